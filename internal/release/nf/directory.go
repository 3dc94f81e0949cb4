package nf

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

const (
	// maxValidity bounds how long an answer of the NRF is used.
	maxValidity = 30 * time.Second
	// minValidity is how long a failure, an empty answer or a doubted one is.
	minValidity = time.Second
)

// Search says how to ask the NRF for one type of function.
type Search struct {
	Target Type
	// Requester is the type that idlewheel gives as its own.
	Requester Type
	// Service is the service whose address is wanted. An SCP has none.
	Service string
	// ByName puts Service in the query too.
	ByName bool
}

// Directory knows the functions of one type: those that the settings fix, or
// else those that the NRF lists. It is safe for concurrent use.
type Directory struct {
	client *Client
	nrf    Peer
	search Search
	fixed  []Peer

	turn    chan struct{} // held while the NRF is asked; guards the rest
	peers   []Peer
	err     error
	asked   time.Time
	expires time.Time
}

// NewDirectory returns a Directory, which has asked nothing yet.
func NewDirectory(client *Client, conf config.Release, search Search) *Directory {
	d := &Directory{client: client, nrf: At(NRF, conf.NRF), search: search, turn: make(chan struct{}, 1)}
	switch {
	case search.Target == SMF:
		for _, smf := range conf.SMFs {
			peer := At(SMF, smf.URL)
			peer.N4 = smf.N4.Unmap()
			d.fixed = append(d.fixed, peer)
		}
	case search.Target == AMF:
		for _, amf := range conf.AMFs {
			d.fixed = append(d.fixed, At(AMF, amf))
		}
	case search.Target == SCP && conf.SCP != "":
		d.fixed = []Peer{At(SCP, conf.SCP)}
	}
	return d
}

// Peers returns the functions, which may be none. The list must not be changed.
// While the NRF is away, its last answer stands.
func (d *Directory) Peers(ctx context.Context) ([]Peer, error) {
	peers, err := d.lookUp(ctx, false)
	if len(peers) > 0 {
		return peers, nil
	}
	return nil, err
}

// Some is like Peers, but none is an error.
func (d *Directory) Some(ctx context.Context) ([]Peer, error) {
	peers, err := d.Peers(ctx)
	if err == nil && len(peers) == 0 {
		return nil, fmt.Errorf("the NRF lists no %s", d.search.Target)
	}
	return peers, err
}

// Fresh is like Peers, but takes no answer that is more than a second old.
func (d *Directory) Fresh(ctx context.Context) ([]Peer, error) {
	peers, err := d.lookUp(ctx, true)
	if err != nil {
		return nil, err
	}
	return peers, nil
}

func (d *Directory) lookUp(ctx context.Context, fresh bool) ([]Peer, error) {
	if len(d.fixed) > 0 || d.nrf.Root == "" {
		return d.fixed, nil
	}
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if time.Since(d.asked) < minValidity || !fresh && time.Now().Before(d.expires) {
		return d.peers, d.err
	}
	peers, validity, err := d.discover(ctx)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	switch {
	case err == nil:
		d.peers = peers
	case len(d.peers) > 0:
		validity = maxValidity // a silent NRF must not slow each call down
	}
	d.err, d.asked, d.expires = err, time.Now(), time.Now().Add(validity)
	return d.peers, err
}

func (d *Directory) discover(ctx context.Context) ([]Peer, time.Duration, error) {
	query := url.Values{"target-nf-type": {string(d.search.Target)}, "requester-nf-type": {string(d.search.Requester)}}
	if d.search.ByName {
		query.Set("service-names", d.search.Service)
	}
	resp, err := d.client.Do(ctx, Request{To: d.nrf, Method: http.MethodGet, Path: "/nnrf-disc/v1/nf-instances?" + query.Encode(), MaxAnswer: 16 << 20})
	if err != nil {
		return nil, 0, fmt.Errorf("look for the %s: %v", d.search.Target, err) //nolint:errorlint // its doubt is not the caller's
	}
	if resp.Status != http.StatusOK {
		return nil, 0, fmt.Errorf("look for the %s: %w", d.search.Target, resp.Unexpected(d.nrf))
	}
	return d.search.read(resp, d.nrf)
}

// read takes the peers out of a SearchResult (TS 29.510 6.2.6.2.2).
func (s Search) read(resp *Response, nrf Peer) (peers []Peer, validity time.Duration, err error) {
	var result struct {
		ValidityPeriod uint32
		NFInstances    []profile
	}
	if err := resp.Decode(&result); err != nil {
		return nil, 0, fmt.Errorf("%s: %w", nrf, err)
	}
	for _, p := range result.NFInstances {
		root := p.root(s.Service, strings.HasPrefix(nrf.Root, "https:"))
		peer := At(s.Target, root)
		if callable(root) && cmp.Or(p.NFStatus, "REGISTERED") == "REGISTERED" && !slices.Contains(peers, peer) {
			peers = append(peers, peer)
		}
	}
	if len(peers) > 0 {
		validity = min(time.Duration(result.ValidityPeriod)*time.Second, maxValidity)
	}
	return peers, validity, nil
}

func callable(root string) bool {
	_, ok := sbi.ParseURI(root)
	return ok && !strings.ContainsFunc(root, func(r rune) bool { return r <= ' ' || r > '~' || r == '?' || r == '#' })
}

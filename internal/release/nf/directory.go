package nf

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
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
	u, err := url.Parse(root)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && u.User == nil &&
		!strings.ContainsFunc(root, func(r rune) bool { return r <= ' ' || r > '~' || r == '?' || r == '#' })
}

// profile is the part of an NFProfile that says where a function is.
type profile struct {
	NFStatus                     string
	FQDN                         string
	IPv4Addresses, IPv6Addresses []string
	NFServices                   []service
	NFServiceList                map[string]service
	SCPInfo                      struct{ SCPPorts map[string]uint16 }
}

type service struct {
	ServiceName, Scheme, FQDN, APIPrefix string
	IPEndPoints                          []endPoint
}

type endPoint struct {
	IPv4Address, IPv6Address string
	Port                     uint16
}

// root returns the apiRoot of a service, or an SCP's for no name, or "" if there is none.
func (p *profile) root(name string, secure bool) string {
	if name == "" {
		ports := p.SCPInfo.SCPPorts
		scheme := "http"
		if ports["https"] != 0 && (secure || ports["http"] == 0) || len(ports) == 0 && secure {
			scheme = "https"
		}
		return p.rootOf(service{Scheme: scheme, IPEndPoints: []endPoint{{Port: ports[scheme]}}})
	}
	services := slices.Clone(p.NFServices)
	for _, s := range p.NFServiceList {
		services = append(services, s)
	}
	for _, s := range services {
		if s.ServiceName == name {
			return p.rootOf(s)
		}
	}
	return ""
}

func (p *profile) rootOf(s service) string {
	if strings.Contains(s.APIPrefix, "://") { // free5GC puts the whole root there, and its scheme field is wrong
		return s.APIPrefix
	}
	end, name := first(s.IPEndPoints), cmp.Or(s.FQDN, p.FQDN)
	host := cmp.Or(end.IPv4Address, end.IPv6Address, first(p.IPv4Addresses), first(p.IPv6Addresses), name)
	usual := uint16(80)
	if s.Scheme == "https" {
		host, usual = cmp.Or(name, host), 443 // a certificate names a host
	}
	return s.Scheme + "://" + net.JoinHostPort(host, strconv.Itoa(int(cmp.Or(end.Port, usual)))) + "/" + strings.TrimLeft(s.APIPrefix, "/")
}

func first[T any](list []T) (element T) {
	if len(list) > 0 {
		element = list[0]
	}
	return element
}

// Package open5gs releases PDU sessions on an unmodified Open5GS.
//
// Open5GS has no call that releases a session and tells the UE. So the adapter
// gives the SMF the release request that the UE itself would send, and gives the
// SMF's answer to the AMF. N4 carries the reference of the SM context: it is the
// TEID of the session's FAR towards the SMF.
package open5gs

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Core is Open5GS.
var Core = release.Core{Name: "open5gs", First: identify, ReversesSD: true, Open: open}

// The SMF aborts if a direct caller hangs up while it waits for the UPF. Behind
// an SCP it never sees that.
var errNoSCP = errors.New("the core has no SCP, and without one its SMF aborts if idlewheel is killed in the middle of a release")

const noSCPRemedy = "start Open5GS's SCP, or accept that risk with release.riskSmfCrash"

type adapter struct {
	env              release.Env
	client           *nf.Client
	smfs, amfs, scps *nf.Directory

	mu sync.Mutex
	// proved maps an N4 address to the SMF whose release N4 has shown.
	proved map[netip.Addr]nf.Peer
}

func open(env release.Env) (release.Adapter, error) {
	conf := env.Config
	if conf.NRF == "" && conf.SCP == "" && !conf.RiskSMFCrash && !env.DryRun {
		return nil, fmt.Errorf("%w: name one in release.scp, or accept that risk with release.riskSmfCrash", errNoSCP)
	}
	client, err := nf.NewClient(nf.Options{TLS: conf.TLS})
	if err != nil {
		return nil, fmt.Errorf("release.tls: %w", err)
	}
	// The NRF shows each function only to the types that usually call it.
	return &adapter{
		env: env, client: client, proved: map[netip.Addr]nf.Peer{},
		smfs: nf.NewDirectory(client, conf, nf.Search{Target: nf.SMF, Requester: nf.AMF, Service: "nsmf-pdusession", ByName: true}),
		amfs: nf.NewDirectory(client, conf, nf.Search{Target: nf.AMF, Requester: nf.SMF, Service: "namf-comm", ByName: true}),
		scps: nf.NewDirectory(client, conf, nf.Search{Target: nf.SCP, Requester: nf.AF}),
	}, nil
}

func (a *adapter) Run(ctx context.Context) {
	<-ctx.Done()
	a.client.Close()
}

func (*adapter) Observe([]session.Change) {}

// route returns the SCP for an attempt, or "" for direct calls.
func (a *adapter) route(ctx context.Context, attempt int) (string, error) {
	scps, err := a.scps.Peers(ctx)
	switch {
	case err != nil:
		return "", err
	case len(scps) > 0:
		return scps[attempt%len(scps)].Root, nil
	case !a.env.Config.RiskSMFCrash && !a.env.DryRun:
		return "", fmt.Errorf("%w: %s", errNoSCP, noSCPRemedy)
	}
	return "", nil
}

// candidates returns the SMFs that may be the one at an N4 address. It names as
// few as it can, since the question disturbs a context that is just being removed.
func (a *adapter) candidates(n4 netip.Addr, listed []nf.Peer) []nf.Peer {
	a.mu.Lock()
	proved := a.proved[n4]
	a.mu.Unlock()
	for _, fits := range []func(nf.Peer) bool{
		func(p nf.Peer) bool { return p.N4 == n4 },
		func(p nf.Peer) bool { return p == proved },
		func(p nf.Peer) bool { return !p.N4.IsValid() && hostOf(p) == n4.String() },
		func(p nf.Peer) bool { return !p.N4.IsValid() },
	} {
		if found := slices.DeleteFunc(slices.Clone(listed), func(p nf.Peer) bool { return !fits(p) }); len(found) > 0 {
			return found
		}
	}
	return nil
}

func (a *adapter) prove(n4 netip.Addr, smf nf.Peer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.proved[n4] = smf
}

func hostOf(p nf.Peer) string {
	u, err := url.Parse(p.Root)
	if err != nil {
		return ""
	}
	return u.Hostname()
}

func contextPath(ref pfcp.TEID, operation string) string {
	return fmt.Sprintf("/nsmf-pdusession/v1/sm-contexts/%d/%s", ref, operation)
}

// owner is whose session an SM context is. The zero value is no context.
type owner struct {
	supi sbi.SUPI
	id   sbi.PDUSessionID
}

var invalidHandover = regexp.MustCompile(`^\[(.+):(\d+)\] Invalid hoState`)

// ownerOf asks an SMF for a handover that makes no sense. It refuses, keeps the
// session, and names the session in its refusal. This must never be used to poll.
func (a *adapter) ownerOf(ctx context.Context, smf nf.Peer, via string, ref pfcp.TEID) (owner, error) {
	resp, err := a.client.Do(ctx, nf.Request{To: smf, Via: via, Path: contextPath(ref, "modify"), Body: nf.JSON(`{"hoState":"NONE"}`)})
	if err != nil {
		return owner{}, err
	}
	return readOwner(resp, smf)
}

func readOwner(resp *nf.Response, smf nf.Peer) (owner, error) {
	problem := resp.Problem()
	if match := invalidHandover.FindStringSubmatch(problem); match != nil && resp.Status == 400 {
		if id, err := strconv.ParseUint(match[2], 10, 4); err == nil && id != 0 {
			return owner{sbi.SUPI(match[1]), sbi.PDUSessionID(id)}, nil
		}
	}
	if resp.Status == 404 || resp.Status == 400 && strings.HasPrefix(problem, "Invalid resource name") { // it was being removed
		return owner{}, nil
	}
	return owner{}, resp.Unexpected(smf)
}

// amfHolds sends an AMF a status notification with no body, which it refuses
// in one way if it has the session, and in another if it has not.
func (a *adapter) amfHolds(ctx context.Context, amf nf.Peer, via string, o owner) (bool, error) {
	path := fmt.Sprintf("/namf-callback/v1/%s/sm-context-status/%d", url.PathEscape(string(o.supi)), o.id)
	resp, err := a.client.Do(ctx, nf.Request{To: amf, Via: via, Path: path})
	switch {
	case err != nil:
		return false, err
	case resp.Status == 404:
		return false, nil
	case resp.Status == 400 && len(resp.Body) == 0:
		return true, nil
	}
	return false, resp.Unexpected(amf)
}

// findAMF returns the AMF that holds a session, or the zero Peer if each says that it does not.
func (a *adapter) findAMF(ctx context.Context, via string, o owner) (nf.Peer, error) {
	var asked []nf.Peer
	var failure error
	for _, list := range []func(context.Context) ([]nf.Peer, error){a.amfs.Peers, a.amfs.Fresh} {
		amfs, err := list(ctx)
		if err != nil {
			return nf.Peer{}, err
		}
		for _, amf := range amfs {
			if slices.Contains(asked, amf) {
				continue
			}
			asked = append(asked, amf)
			holds, err := a.amfHolds(ctx, amf, via, o)
			if holds {
				return amf, nil
			}
			if err != nil {
				failure = err
			}
		}
	}
	if len(asked) == 0 {
		return nf.Peer{}, errors.New("the NRF lists no AMF")
	}
	return nf.Peer{}, failure
}

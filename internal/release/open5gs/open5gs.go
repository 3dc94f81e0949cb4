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
	"slices"
	"sync"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/session"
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

// remember notes which SMF is behind an N4 address, or with the zero Peer that this is not known.
func (a *adapter) remember(n4 netip.Addr, smf nf.Peer) {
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

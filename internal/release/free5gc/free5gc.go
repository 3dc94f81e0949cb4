// Package free5gc releases sessions on an unmodified free5GC.
//
// Its N4 names neither the subscriber nor the slice, and its SMF tells nobody of
// a release. So the adapter joins each session to an SM context by the UE's
// address, through the listings of the AMF and the SMF, and then tells each
// party itself. It also adopts the sessions that are older than the first start.
package free5gc

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/free5gc/gtp5g"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Core is free5GC.
var Core = release.Core{
	Name:       "free5gc",
	First:      stepProve,
	NamesLater: true,
	Open:       func(env release.Env) (release.Adapter, error) { return open(env) },
}

type adapter struct {
	env        release.Env
	client     *nf.Client
	enrolment  *enrolment
	smfs, amfs *nf.Directory
	roster     *roster
	topologies topologies
	joiner     joiner
	adoption   adoption
}

func open(env release.Env) (*adapter, error) {
	a := &adapter{
		env:        env,
		enrolment:  newEnrolment(env),
		roster:     newRoster(),
		joiner:     joiner{pace: rate.NewLimiter(lookupsPerSecond, 1), minPause: minListingPause, contexts: map[nf.Peer]map[contextRef]smContext{}},
		topologies: topologies{bySMF: map[nf.Peer]datedTopology{}},
		adoption:   adoption{dump: gtp5g.Sessions},
	}
	// The functions close an idle HTTP/2 connection after a millisecond.
	client, err := nf.NewClient(nf.Options{TLS: env.Config.TLS, HTTP1: true, Token: a.enrolment.token})
	if err != nil {
		return nil, err
	}
	a.client, a.enrolment.client = client, client
	a.smfs = nf.NewDirectory(client, env.Config, nf.Search{Target: nf.SMF, Requester: nf.AF, Service: "nsmf-pdusession"})
	a.amfs = nf.NewDirectory(client, env.Config, nf.Search{Target: nf.AMF, Requester: nf.AF, Service: "namf-comm"})
	return a, nil
}

// Run adopts the older sessions and names all sessions. Then it leaves the NRF.
func (a *adapter) Run(ctx context.Context) {
	defer a.client.Close()
	var work sync.WaitGroup
	work.Go(func() {
		if a.persist(ctx, "cannot list the sessions", a.takeRoll) {
			a.join(ctx)
		}
	})
	if a.env.Config.Adopt {
		work.Go(func() { a.persist(ctx, "cannot adopt the older sessions yet", a.adopt) })
	}
	work.Wait()
	if err := a.enrolment.leave(context.WithoutCancel(ctx)); err != nil {
		a.env.Log.Warn("cannot deregister from the NRF", slog.Any("error", err))
	}
}

// persist tries until it succeeds or ctx ends, and logs each new kind of failure.
func (a *adapter) persist(ctx context.Context, warning string, try func(context.Context) error) bool {
	var last string
	return retry.Until(ctx, time.Minute, func() error { return try(ctx) }, func(err error) {
		if err.Error() != last {
			a.env.Log.Warn(warning, slog.Any("error", err))
		}
		last = err.Error()
	})
}

// Observe keeps the roster.
func (a *adapter) Observe(changes []session.Change) { a.roster.observe(changes) }

func (a *adapter) takeRoll(ctx context.Context) error {
	var present []session.Change
	err := a.eachSession(ctx, session.Query{}, func(s session.Info) {
		present = append(present, session.Change{Kind: session.Established, Identity: s.Identity})
	})
	if err == nil {
		a.roster.start(present)
	}
	return err
}

func (a *adapter) eachSession(ctx context.Context, q session.Query, visit func(session.Info)) error {
	for {
		page, err := a.env.Keeper.Sessions(ctx, q)
		if err != nil {
			return err
		}
		for _, s := range page.Sessions {
			visit(s)
		}
		if page.Next == 0 {
			return nil
		}
		q.From = page.Next
	}
}

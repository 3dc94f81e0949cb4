package free5gc

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/session"
)

// A listing takes each UE's lock in turn, and races with NGAP in a way that can
// end the AMF. The risk grows with the core's size, and so does the pause after one.
const (
	minListingPause = 2 * time.Second
	maxListingPause = 45 * time.Second
	pausePerUE      = 10 * time.Millisecond
	// maxFruitlessPause is reached while only sessions wait that earlier listings could not name.
	maxFruitlessPause = 5 * time.Minute

	lookupsPerSecond = 500
)

// joiner is the state of the join's goroutine.
type joiner struct {
	pace     *rate.Limiter
	minPause time.Duration
	// contexts are what each SMF has said of the refs in the last listing. The
	// zero value stands for a ref that it does not have.
	contexts map[nf.Peer]map[contextRef]smContext
}

// join names sessions until ctx ends. It makes a listing only while one lacks a name.
func (a *adapter) join(ctx context.Context) {
	var again <-chan time.Time
	var fruitless time.Duration
	var warned string
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.roster.arrived:
			fruitless = 0
		case <-again:
		}
		again = nil
		strangers := a.roster.strangers()
		if len(strangers) == 0 {
			continue
		}
		r := round{adapter: a}
		r.run(ctx, strangers)
		if r.fault != nil && r.fault.Error() != warned && ctx.Err() == nil {
			a.env.Log.Warn("cannot name a session, so it will not be released", slog.Any("error", r.fault))
			warned = r.fault.Error()
		}
		pause := min(max(time.Duration(r.ues)*pausePerUE, a.joiner.minPause), maxListingPause)
		retry.Sleep(ctx, pause)
		if r.left > 0 {
			again = time.After(fruitless)
			fruitless = min(2*fruitless+pause, maxFruitlessPause)
		}
		if r.ues == 0 { // no listing was paid for
			fruitless = min(fruitless, 5*pause)
		}
	}
}

// round is one attempt to name the sessions that have no name.
type round struct {
	*adapter
	refs map[contextRef]bool
	// unlisted is why an AMF's part of refs is missing.
	unlisted error
	ues      int   // that were listed
	left     int   // sessions that it could not name
	fault    error // the first failure that is more than a doubt
}

// match is a session and its context, with rules 1 and 2 proved.
type match struct {
	session *session.Identity
	context smContext
	home    *upf
}

func (r *round) fail(why error, sessions ...*session.Identity) {
	for _, s := range sessions {
		r.roster.note(s.Ref, why)
	}
	r.left += len(sessions)
	if _, mild := errors.AsType[doubt](why); !mild {
		r.fault = cmp.Or(r.fault, why)
	}
}

func (r *round) run(ctx context.Context, strangers []stranger) {
	smfs, err := r.smfs.Some(ctx)
	bySMF := map[nf.Peer][]*session.Identity{}
	for i := range strangers {
		s := &strangers[i].Identity
		smf, unpaired := r.smfOf(s, smfs)
		if why := cmp.Or(err, unpaired); why != nil {
			r.fail(why, s)
		} else {
			bySMF[smf] = append(bySMF[smf], s)
		}
	}
	if len(bySMF) == 0 {
		return
	}
	r.list(ctx)
	maps.DeleteFunc(r.joiner.contexts, func(smf nf.Peer, _ map[contextRef]smContext) bool { return !slices.Contains(smfs, smf) })
	for smf, sessions := range bySMF {
		if err := r.name(ctx, smf, sessions); err != nil {
			r.fail(err, sessions...)
		}
	}
}

func (r *round) list(ctx context.Context) {
	var amfs []nf.Peer
	amfs, r.unlisted = r.amfs.Some(ctx)
	r.refs = map[contextRef]bool{}
	for _, amf := range amfs {
		ues, err := r.listUEs(ctx, amf)
		r.unlisted = cmp.Or(r.unlisted, err)
		r.ues += len(ues)
		for _, ref := range refsOf(ues) {
			r.refs[ref] = true
		}
	}
}

// name joins the sessions of one SMF. An error stands for all of them.
func (r *round) name(ctx context.Context, smf nf.Peer, sessions []*session.Identity) error {
	// This also shows that a 404 from the SMF means no context, and not no such route.
	if _, err := r.topologyOf(ctx, smf); err != nil {
		return err
	}
	fresh, err := r.learn(ctx, smf)
	if err != nil {
		return err
	}
	byAddress := map[netip.Addr][]smContext{}
	for _, c := range r.joiner.contexts[smf] {
		if c.Address.IsValid() {
			byAddress[c.Address] = append(byAddress[c.Address], c)
		}
	}
	var matches []match
	for _, s := range sessions {
		m, err := r.match(ctx, s, byAddress[s.UEAddress], fresh)
		switch {
		case errors.Is(err, nf.ErrNoAnswer):
			return err
		case errors.Is(err, errUnlisted):
			r.fail(cmp.Or(r.unlisted, err), s)
		case err != nil:
			r.fail(err, s)
		default:
			matches = append(matches, m)
		}
	}
	for some := range slices.Chunk(matches, session.MaxPage) {
		if err := r.bind(ctx, some); err != nil {
			return err
		}
	}
	return nil
}

// learn asks an SMF about the listed refs that are new, and returns those.
func (r *round) learn(ctx context.Context, smf nf.Peer) (fresh map[contextRef]bool, err error) {
	known := r.joiner.contexts[smf]
	if known == nil {
		known = map[contextRef]smContext{}
		r.joiner.contexts[smf] = known
	}
	if r.unlisted == nil {
		maps.DeleteFunc(known, func(ref contextRef, _ smContext) bool { return !r.refs[ref] })
	}
	fresh = map[contextRef]bool{}
	for ref := range r.refs {
		if _, asked := known[ref]; !asked {
			if err := r.lookUp(ctx, smf, ref); err != nil {
				return nil, err
			}
			fresh[ref] = true
		}
	}
	return fresh, nil
}

func (r *round) lookUp(ctx context.Context, smf nf.Peer, ref contextRef) error {
	if err := r.joiner.pace.Wait(ctx); err != nil {
		return err
	}
	c, err := r.readContext(ctx, smf, ref)
	switch {
	case errors.Is(err, errUnreadable):
		r.fault = cmp.Or(r.fault, err)
	case errors.Is(err, errNotFound):
	case err != nil:
		return err
	case !c.Address.IsValid():
		return nil // it may get one yet
	}
	r.joiner.contexts[smf][ref] = c
	return nil
}

// match picks a session's context from those that have had its address.
func (r *round) match(ctx context.Context, s *session.Identity, candidates []smContext, fresh map[contextRef]bool) (m match, err error) {
	var live []smContext
	for _, c := range candidates {
		// An answer from before the session says nothing about it.
		if !fresh[c.Ref] {
			if err := r.lookUp(ctx, c.SMF, c.Ref); err != nil {
				return m, err
			}
		}
		live = append(live, r.joiner.contexts[c.SMF][c.Ref])
	}
	m.session = s
	m.context, err = theOne(s, live)
	if err != nil {
		return m, err
	}
	m.home, err = r.homeOf(ctx, s, &m.context)
	return m, err
}

func (r *round) bind(ctx context.Context, matches []match) error {
	if _, err := r.env.Keeper.Barrier(ctx); err != nil {
		return err
	}
	matches = slices.DeleteFunc(matches, func(m match) bool {
		err := r.stillAlone(ctx, m.session)
		if err != nil {
			r.fail(err, m.session)
		}
		return err != nil
	})
	names := make([]session.Naming, len(matches))
	for i := range matches {
		names[i] = matches[i].naming()
	}
	if err := r.env.Keeper.Name(ctx, names...); err != nil {
		return err
	}
	for _, m := range matches {
		r.roster.bind(m.session.Ref, m.context.Ref)
	}
	return nil
}

func (m *match) naming() session.Naming {
	return session.Naming{Ref: m.session.Ref, SUPI: m.context.SUPI, SNSSAI: m.context.Slice, DNN: m.context.DNN, Branch: m.home.behindAnother()}
}

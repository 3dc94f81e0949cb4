package free5gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// namingWait is how long a job waits for the join's first try, and doubtWait for a later one.
	namingWait = time.Second
	doubtWait  = 10 * time.Second
	// confirmTimeout covers the resends of a report.
	confirmTimeout = 15 * time.Second
)

// prove is the harmless step: it finds the session's context, and proves that it is this session's.
func (a *adapter) prove(ctx context.Context, job *release.Job, st *state) release.Result {
	s := &job.Session
	bound, listed := a.roster.binding(s.Ref)
	if !listed || needsName(s) {
		return unproved(job, cmp.Or[error](a.roster.why(s.Ref), errNotJoined))
	}
	m, amf, err := a.find(ctx, s, bound)
	if err != nil {
		return unproved(job, err)
	}
	if s.SNSSAI != m.context.Slice || s.DNN != m.context.DNN {
		if bound != "" {
			return release.Refuse("N4 and its context name different slices or DNNs")
		}
		// The release was ordered under a wrong name, and may not be due under the right one.
		if err := a.env.Keeper.Name(ctx, m.naming()); err != nil {
			return release.Retry(err)
		}
		a.roster.bind(s.Ref, m.context.Ref)
		return release.Postpone(namingWait, "its slice and DNN have just been learnt")
	}
	a.roster.bind(s.Ref, m.context.Ref)
	now, err := a.withTunnels(ctx, s.Ref)
	if err := cmp.Or(err, m.home.alone(now.Peers)); err != nil {
		return unproved(job, err)
	}
	if job.ForInactivity() && !a.env.DryRun {
		if err := a.confirm(ctx, s.Ref); err != nil {
			return unproved(job, err)
		}
	}
	job.PDUSessionID = m.context.ID
	*st = state{Ref: m.context.Ref, SMF: m.context.SMF, AMF: amf, TellGNB: m.context.Active}
	return release.Next(stepReleaseContext)
}

// unproved is the result for a job that cannot begin.
func unproved(job *release.Job, why error) release.Result {
	_, refused := errors.AsType[refusal](why)
	_, doubted := errors.AsType[doubt](why)
	switch {
	case errors.Is(why, errEnded):
		return release.Cancel("%v", why)
	case errors.Is(why, errNotJoined):
		return release.Postpone(namingWait, "%v", why)
	case refused, doubted && job.Cause == sbi.CauseUnspecified: // an operator is waiting
		return release.Refuse("%v", why)
	case doubted:
		return release.Postpone(doubtWait, "%v", why)
	}
	return release.Retry(why)
}

// find proves rules 1 to 4 anew for a session that has a SUPI, and returns its
// AMF too. Only a session that is not bound yet, as after a restart, is looked
// for among the UE's contexts.
func (a *adapter) find(ctx context.Context, s *session.Identity, bound contextRef) (m match, amf nf.Peer, err error) {
	smfs, err := a.smfs.Some(ctx)
	if err != nil {
		return m, amf, err
	}
	smf, err := a.smfOf(s, smfs)
	if err != nil {
		return m, amf, err
	}
	if _, err := a.topologyOf(ctx, smf); err != nil {
		return m, amf, err
	}
	amfs, err := a.amfs.Some(ctx)
	if err != nil {
		return m, amf, err
	}
	holders, unheard := a.holders(ctx, amfs, s)
	refs := []contextRef{bound}
	if bound == "" {
		refs = slices.Collect(maps.Keys(holders))
	}
	contexts, err := a.readContexts(ctx, smf, refs)
	if err != nil {
		return m, amf, err
	}
	if bound != "" && len(contexts) == 0 {
		return m, amf, a.orphan(ctx, s)
	}
	m.session = s
	m.context, err = theOne(s, contexts)
	amf, held := holders[m.context.Ref]
	if !held && unheard != nil {
		return m, amf, unheard // do not begin what could not be finished
	}
	if err != nil {
		return m, amf, err
	}
	m.home, err = a.homeOf(ctx, s, &m.context)
	if err != nil {
		return m, amf, err
	}
	return m, cmp.Or(amf, amfs[0]), a.aloneNow(ctx, s)
}

// holders returns the refs of a session's UE, each with its AMF, and the error of an AMF that did not say.
func (a *adapter) holders(ctx context.Context, amfs []nf.Peer, s *session.Identity) (holders map[contextRef]nf.Peer, unheard error) {
	holders = map[contextRef]nf.Peer{}
	for _, amf := range amfs {
		accesses, err := a.readUE(ctx, amf, s.SUPI)
		if !errors.Is(err, errNotFound) {
			unheard = cmp.Or(unheard, err)
		}
		for _, ref := range refsOf(accesses) {
			holders[ref] = amf
		}
	}
	return holders, unheard
}

func (a *adapter) aloneNow(ctx context.Context, s *session.Identity) error {
	if _, err := a.env.Keeper.Barrier(ctx); err != nil {
		return err
	}
	return a.stillAlone(ctx, s)
}

// orphan says why a session whose context has gone is not released.
func (a *adapter) orphan(ctx context.Context, s *session.Identity) error {
	if err := a.aloneNow(ctx, s); errors.Is(err, errEnded) {
		return err
	}
	return refuse("its SMF no longer has its context")
}

// confirm proves rule 5, where reports are on.
func (a *adapter) confirm(ctx context.Context, ref session.Ref) error {
	ctx, cancel := context.WithTimeout(ctx, confirmTimeout)
	defer cancel()
	answer, err := a.env.Keeper.Confirm(ctx, ref)
	switch {
	case err != nil:
		return fmt.Errorf("its SMF has not answered a report on N4: %w", err)
	case answer == session.Denied:
		return refuse("its SMF did not accept a report of it on N4, so its address may be another's")
	case answer == session.Ended:
		return errEnded
	}
	return nil
}

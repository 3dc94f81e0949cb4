package open5gs

import (
	"context"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
)

// successors returns the UE's sessions on this UPF that came after the job's own,
// or, once that has gone, after the job began.
func (t attempt) successors(ctx context.Context) ([]session.Info, error) {
	if _, err := t.env.Keeper.Barrier(ctx); err != nil {
		return nil, err
	}
	page, err := t.env.Keeper.Sessions(ctx, session.Query{SUPI: t.job.Session.SUPI})
	own := func(s session.Info) bool { return s.Ref == t.job.Session.Ref && s.CPSEID == t.job.Session.CPSEID }
	oldest := time.Since(t.job.Begun)
	if i := slices.IndexFunc(page.Sessions, own); i >= 0 {
		oldest = page.Sessions[i].Age
	}
	return slices.DeleteFunc(page.Sessions, func(s session.Info) bool { return own(s) || s.Age > oldest }), err
}

// superseded reports whether a later session of the UE has got the same reference.
// That is a slot's number, and the SMF's answers cannot tell the two apart.
func (t attempt) superseded(ctx context.Context) (bool, error) {
	successors, err := t.successors(ctx)
	return slices.ContainsFunc(successors, t.sameContext), err
}

func (t attempt) sameContext(other session.Info) bool {
	return other.SMF == t.job.Session.SMF && other.Context == t.job.Session.Context
}

// stillThere reports whether the SMF still has the context of a job that has begun.
func (t attempt) stillThere(ctx context.Context) (bool, error) {
	o, err := t.ownerOf(ctx, t.SMF, t.Via, t.job.Session.Context)
	if err != nil || o != t.owner() {
		return false, err
	}
	superseded, err := t.superseded(ctx)
	return !superseded, err
}

// replaced reports whether N4 shows a new session of the UE with the same id.
func (t attempt) replaced(ctx context.Context) (bool, error) {
	successors, err := t.successors(ctx)
	for _, other := range successors {
		if t.UPFFault != "" && t.sameContext(other) { // which is being removed
			continue
		}
		if other.SMF != t.job.Session.SMF {
			t.Told = true // its id cannot be asked for
			continue
		}
		if o, err := t.ownerOf(ctx, t.SMF, t.Via, other.Context); err != nil || o == t.owner() {
			return true, err
		}
	}
	return false, err
}

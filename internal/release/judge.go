package release

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// keeperTimeout bounds the wait for the session loop, or for a fleet's coordinator.
	keeperTimeout = 5 * time.Second
	// reportWait is how long a release waits for a PFCP report that has no answer.
	reportWait = 3 * time.Second
	// lookAgain is the wait for something that passes quickly.
	lookAgain = 100 * time.Millisecond

	sessionEnded = "the session has ended"
	isBranch     = "this UPF carries only a branch of the session, which may be busy elsewhere"
)

var errUnsettled = errors.New("N4 is about to change the session, or has just ended it")

// judge returns nil if a job may go on to release its session now. It is the one
// place that decides so, and it reads the stamps last. The first look fills in
// job.Session.
func (t *task) judge(ctx context.Context, job *Job, first bool) error {
	ctx, cancel := context.WithTimeout(ctx, keeperTimeout)
	defer cancel()
	if first {
		if err := t.look(ctx, job, true); err != nil {
			return err
		}
		return t.wanted(ctx, job)
	}
	if err := t.wanted(ctx, job); err != nil {
		return err
	}
	return t.look(ctx, job, false)
}

// wanted asks whoever wanted the release whether they still do, and whether anyone objects.
func (t *task) wanted(ctx context.Context, job *Job) error {
	s := t.service
	s.mu.Lock()
	held, asked := s.holding(job.Cause), len(t.askers) > 0
	respite := time.Until(t.since.Add(s.comeBacks.respite(t.ref, firstSliceRespite, maxSliceRespite)))
	s.mu.Unlock()
	switch {
	case s.finishing:
		return Cancel("releases have been turned off").AsError()
	case job.Cause == sbi.CauseUnspecified && !asked:
		return Cancel("the operator is no longer waiting").AsError()
	case held != nil && job.Cause == sbi.CauseUnspecified:
		return Refuse("releases are held, since %s: %s", held.Reason, held.Remedy()).AsError()
	case held != nil:
		return Postpone(0, "%s", held.Reason).AsError()
	case job.ForInactivity() || job.Cause == sbi.CauseUnspecified:
		return nil
	case respite > 0:
		return Postpone(respite, "its UE came back at once after a release").AsError()
	}
	cause, err := s.opts.Due(ctx, t.ref, job.Session.SUPI)
	switch {
	case err != nil:
		return fmt.Errorf("ask whether the slice is still closed or revoked: %w", err)
	case cause == "":
		return Cancel("the slice no longer calls for it").AsError()
	}
	job.Cause = cause
	return nil
}

func (t *task) look(ctx context.Context, job *Job, first bool) error {
	found, err := t.Look(ctx, job)
	if err != nil {
		return err
	}
	if first && found.Exists {
		job.Session = found.Identity
	}
	switch {
	case !job.Begun.IsZero() && (!found.Exists || found.Changing):
		return errUnsettled // perhaps by this job's own call, so it must not be dropped
	case !found.Exists:
		return Cancel(sessionEnded).AsError()
	case found.Branch:
		return Refuse(isBranch).AsError()
	case found.MissedN4:
		return Refuse("an N4 message about the session may have been missed, so its context may be another session's").AsError()
	case found.Changing:
		return Postpone(lookAgain, "N4 is changing the session").AsError()
	case found.Emergency && job.Cause != sbi.CauseUnspecified:
		return Cancel("it is an emergency session").AsError()
	case !job.ForInactivity():
		return nil
	case found.TimerSource == session.TimerFromSMF:
		return Cancel("the SMF set this timer itself, and decides what follows its report").AsError()
	case !found.StillIdle && found.State == session.StateIdle && found.Timer > found.Idle:
		return Postpone(found.Timer-found.Idle, "its timer has been made longer").AsError()
	case found.State == session.StateUnwatched:
		return Cancel("the session is unwatched: %s", found.Unwatched).AsError()
	case !found.StillIdle:
		return Cancel("the session is no longer idle").AsError()
	case first && found.State == session.StateReporting && found.Idle < found.Timer+reportWait:
		return Postpone(5*lookAgain, "the SMF has not answered the PFCP report yet").AsError()
	}
	return nil
}

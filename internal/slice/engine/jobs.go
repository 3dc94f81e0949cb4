package engine

import (
	"context"
	"strconv"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// Releaser releases sessions whose SM context an AMF has named, over Nsmf.
type Releaser interface {
	// Release does not block, and calls none of the job's functions itself.
	Release(Job)
}

// Job is the release of one session. Its functions are called one at a time, and may block.
type Job struct {
	// ContextURI is the session's smContextUri, and StatusURI its smContextStatusUri, if known.
	ContextURI, StatusURI string
	Cause                 sbi.Cause
	// Released says that only the AMF is left to tell.
	Released bool
	// Due is asked just before each request to the SMF. False ends the job, and
	// an error puts the attempt off.
	Due func(ctx context.Context) (bool, error)
	// NeedsNAS reports whether the UE was connected when Due last said yes, so
	// that only a NAS message could tell it.
	NeedsNAS func() bool
	// OnReleased is called once the SMF has released, and before the AMF is told.
	OnReleased func()
	// Done is called when the job ends, unless the Releaser is closed first.
	Done func(Ending)
}

// Ending is how a Job ended. The zero value says that it was called off.
type Ending struct {
	Completed bool
	// Step and Reason are set if it was given up, and HeldBy may still hold the session.
	Step, Reason string
	HeldBy       []event.Party
}

// A job is a Job as it is stored: apart from its session, which N4 may end
// before the AMF has been told.
type job struct {
	Number uint64 `json:"number"`
	slice.Release
	// Released says that only the AMF is left to tell.
	Released bool `json:"released,omitempty"`

	done bool
}

func (j *job) key() string { return jobPrefix + strconv.FormatUint(j.Number, 10) }

// usesNsmf reports whether the settings choose Nsmf. A core's own way comes
// first, since it tells the UE.
func (e *Engine) usesNsmf() bool {
	return len(e.parts.Config.Nsmf.Hosts) > 0 && e.parts.Config.Release.Core == ""
}

// mayCall reports whether a release is to be made over Nsmf. Where NAS must reach
// the UE, the SMF's answer holds messages that only the AMF can deliver.
func (e *Engine) mayCall(r slice.Release) bool {
	conf := e.parts.Config
	return !conf.DryRun && e.usesNsmf() && (r.Procedure == event.ReleaseSMContext || conf.Nsmf.ReleaseConnected)
}

// jobsFor numbers the releases that are to be made, counting on from *last.
func (e *Engine) jobsFor(releases []slice.Release, last *uint64) (jobs []*job) {
	for _, r := range releases {
		if e.mayCall(r) {
			*last++
			jobs = append(jobs, &job{Number: *last, Release: r})
		}
	}
	return jobs
}

// submit starts a job that is stored.
func (e *Engine) submit(j *job) {
	if e.parts.Config.DryRun {
		return
	}
	// If the engine has stopped, the job stays as it is stored, for the next one.
	change := func(fn func()) {
		_ = e.do(context.Background(), fact, func() error {
			fn()
			e.changedJobs = append(e.changedJobs, j)
			return nil
		})
	}
	latest := j.Release // the Releaser's own copy
	e.parts.Releaser.Release(Job{
		ContextURI: j.ContextURI, StatusURI: j.StatusURI, Cause: j.Cause, Released: j.Released,
		Due:      func(ctx context.Context) (bool, error) { return e.stillDue(ctx, &latest) },
		NeedsNAS: func() bool { return latest.Procedure == event.UpdateSMContext },
		OnReleased: func() {
			change(func() {
				j.Release, j.Released = latest, true
				e.machine.Released(j.Release)
			})
		},
		Done: func(ending Ending) {
			change(func() {
				j.done = true
				e.tellEnding(j, ending)
			})
		},
	})
}

func (e *Engine) tellEnding(j *job, ending Ending) {
	ev := event.Event{Time: e.now.Wall, Type: event.SessionReleaseCompleted, SUPI: j.SUPI, Slice: event.Slice{PDUSessionID: new(j.ID), Cause: j.Cause}}
	if !ending.Completed {
		ev.Type, ev.Step, ev.Reason, ev.HeldBy = event.SessionReleaseFailed, ending.Step, event.Reason(ending.Reason), ending.HeldBy
	}
	if ending.Completed || ending.Reason != "" {
		e.machine.Out.Events = append(e.machine.Out.Events, ev)
	}
}

// stillDue is asked before each attempt at a release, which it brings up to date.
func (e *Engine) stillDue(ctx context.Context, r *slice.Release) (due bool, err error) {
	err = e.do(ctx, read, func() error {
		*r, due = e.machine.Pending(*r)
		due = due && e.mayCall(*r)
		return nil
	})
	if err != nil && ctx.Err() == nil {
		return false, nil // the engine has stopped, and the next one takes up the stored job
	}
	if due && r.Cause == sbi.CauseSliceInactivity {
		return e.parts.Service.StillIdle(ctx, r.Ref)
	}
	return due, err
}

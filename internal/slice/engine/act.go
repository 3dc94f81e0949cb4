package engine

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/pfcp"
)

// serviceBatch is the most that one call gives the session loop to do.
const serviceBatch = 1000

// decisionTypes are the machine's events, each with its bit in a Node Report if it has one.
var decisionTypes = map[event.Type]session.SliceReportKind{
	event.SliceDeregistered:       session.SliceDeregistered,
	event.SliceUnavailable:        session.SliceUnavailable,
	event.SliceAvailable:          session.SliceAvailable,
	event.SliceRevoked:            session.SliceRevoked,
	event.SliceClosing:            0,
	event.SessionReleaseRequested: 0,
	event.UEUpdateDue:             0,
}

// act hands the Service its part of the machine's output, which must be durable,
// and then empties that.
func (e *Engine) act() {
	out, conf, service := &e.machine.Out, e.parts.Config, e.parts.Service
	defer out.Reset()
	e.unsentTimers = append(e.unsentTimers, out.Timers...)
	for len(e.unsentTimers) > 0 {
		n := min(len(e.unsentTimers), serviceBatch)
		if !e.tellService("set timer values", func(ctx context.Context) error { return service.SetTimers(ctx, e.unsentTimers[:n]...) }) {
			break
		}
		if e.unsentTimers = e.unsentTimers[n:]; len(e.unsentTimers) == 0 {
			e.unsentTimers = nil
		}
	}

	sending := !conf.DryRun
	for refs := range slices.Chunk(out.Due, serviceBatch) {
		if sending && conf.PFCP.ReportDue {
			sending = e.tellService("report due sessions", func(ctx context.Context) error { return service.ReportDue(ctx, refs...) })
		}
	}
	for i := range out.Events {
		ev := &out.Events[i]
		kind, isDecision := decisionTypes[ev.Type]
		if !isDecision || !e.tells(ev) {
			continue
		}
		if e.decisions[ev.Type]++; sending && conf.PFCP.NodeReports && kind != 0 {
			report := session.SliceReport{EnterpriseID: conf.PFCP.EnterpriseID, Kind: kind, SNSSAI: ev.SNSSAI, SUPI: ev.SUPI, Access: ev.AccessType}
			sending = e.tellService("send a Node Report", func(ctx context.Context) error {
				err := service.ReportNode(ctx, report)
				if errors.Is(err, pfcp.ErrBacklog) { // the other SMFs have it, and get the next
					e.warn("an SMF is too far behind, and misses Node Reports", err)
					return nil
				}
				return err
			})
		}
	}
}

// tellService makes one call, and reports whether it succeeded.
func (e *Engine) tellService(what string, call func(context.Context) error) bool {
	ctx, cancel := context.WithTimeout(e.ctx, serviceTimeout)
	defer cancel()
	err := call(ctx)
	if err != nil {
		e.warn("the slice timers could not "+what, err)
	}
	return err == nil
}

// A job is a release over Nsmf. It is stored apart from its session, which N4
// may end before the AMF has been told.
type job struct {
	Number uint64 `json:"number"`
	slice.Release
	// Released says that only the AMF is left to tell.
	Released bool `json:"released,omitempty"`

	done bool
}

func (j *job) key() string { return jobPrefix + strconv.FormatUint(j.Number, 10) }

// mayCall reports whether a release is idlewheel's to make. Where NAS must reach
// the UE, the SMF's answer holds messages that only the AMF can deliver.
func (e *Engine) mayCall(r slice.Release) bool {
	conf := e.parts.Config
	return !conf.DryRun && len(conf.Nsmf.Hosts) > 0 && (r.Procedure == event.ReleaseSMContext || conf.Nsmf.ReleaseConnected)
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
	e.parts.Releaser.Release(nsmf.Job{
		ContextURI: j.ContextURI, StatusURI: j.StatusURI, Cause: j.Cause, Released: j.Released,
		Due: func(ctx context.Context) (bool, error) { return e.stillDue(ctx, j.Release) },
		OnReleased: func() {
			change(func() {
				j.Released = true
				e.machine.Released(j.Release)
			})
		},
		Done: func(nsmf.Outcome) { change(func() { j.done = true }) },
	})
}

// stillDue is asked before each attempt at a release.
func (e *Engine) stillDue(ctx context.Context, r slice.Release) (due bool, err error) {
	err = e.do(ctx, read, func() error {
		r, due = e.machine.Pending(r)
		due = due && e.mayCall(r)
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

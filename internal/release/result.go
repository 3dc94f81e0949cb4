package release

import (
	"errors"
	"fmt"
	"time"
)

// ErrForgotten says that a reboot or a detach has emptied the session table
// since the job began, so N4 can no longer tell what became of its session.
var ErrForgotten = errors.New("idlewheel has lost sight of the session since its release began")

// Outcome is how a job ended.
type Outcome string

// The outcomes.
const (
	// Completed: nobody holds the session any more.
	Completed Outcome = "completed"
	// Failed: it was given up after it had begun, and Job.HeldBy may hold the session.
	Failed Outcome = "failed"
	// Refused: it did not begin, since it could not be proved safe.
	Refused Outcome = "refused"
	// Cancelled: it was no longer due, or something else ended the session.
	Cancelled Outcome = "cancelled"
	// Rehearsed: a dry run would have begun it.
	Rehearsed Outcome = "dry-run"
)

// Outcomes lists them all.
var Outcomes = []Outcome{Completed, Failed, Refused, Cancelled, Rehearsed}

// Result is what a step has come to. Make one with the functions below.
type Result struct {
	// Outcome is set if the job has ended.
	Outcome Outcome
	// Next is set if it goes on to a step, which may be the same one.
	Next Step
	// Err is set if the step is to be tried again.
	Err error
	// Wait is the least time before the job goes on.
	Wait time.Duration
	// Reason tells an operator why the job has ended, or waits.
	Reason string
}

// Next goes on to a step.
func Next(step Step) Result { return Result{Next: step} }

// Retry runs the step again after a growing pause. A job that has not begun
// starts again from its first step, for as long as it is due. One that has begun
// fails when a step has kept failing for ten minutes.
func Retry(err error) Result {
	if v, ok := errors.AsType[verdict](err); ok {
		return v.Result
	}
	return Result{Err: err}
}

// verdict is an error that Retry turns into a Result of another kind.
type verdict struct{ Result }

func (v verdict) Error() string { return v.Reason }

// AsError returns an error for which Retry gives r. An Owner's Begin uses it to end a job.
func (r Result) AsError() error { return verdict{r} }

// After makes Next or Retry wait at least d. No worker is held meanwhile.
func (r Result) After(d time.Duration) Result {
	r.Wait = d
	return r
}

// Postpone starts a job that has not begun again after d, and counts no failure.
func Postpone(d time.Duration, format string, args ...any) Result {
	return Result{Wait: d, Reason: fmt.Sprintf(format, args...)}
}

// Complete ends a job whose every step is done.
func Complete() Result { return Result{Outcome: Completed} }

// Fail gives up a job that has begun. Set Job.HeldBy first.
func Fail(format string, args ...any) Result { return ending(Failed, format, args) }

// Refuse ends a job that has done no harm, and says what cannot be proved.
func Refuse(format string, args ...any) Result { return ending(Refused, format, args) }

// Cancel ends a job that has done no harm, and has nothing left to do.
func Cancel(format string, args ...any) Result { return ending(Cancelled, format, args) }

// Afresh drops a job that had begun, but whose harmful call turns out to have
// had no effect. The session is judged again.
func Afresh(format string, args ...any) Result { return Postpone(0, format, args...) }

func ending(outcome Outcome, format string, args []any) Result {
	return Result{Outcome: outcome, Reason: fmt.Sprintf(format, args...)}
}

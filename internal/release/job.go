package release

import (
	"context"
	"encoding/json"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Step names a step of a release, such as "tell-ue". It is stored, and shown in events.
type Step string

// Job is the release of one session. Until Begin has succeeded it has done no
// harm: it may be called off between two steps, and a restart starts it afresh.
// From then on it is stored after each step, and goes on until its adapter ends it.
type Job struct {
	// Session is as the last look before the first step found it.
	Session session.Identity
	Cause   sbi.Cause
	Step    Step
	// Begun is when Begin last succeeded, or zero.
	Begun time.Time
	// Failures counts the attempts at this step that have ended in Retry.
	Failures int
	// Resumed says that this step may have run before a restart.
	Resumed bool

	// The rest is the adapter's to set.

	PDUSessionID sbi.PDUSessionID
	// HeldBy lists who may still hold the session if the job is given up now.
	HeldBy []event.Party
	// Peer names the queue of the next step. It starts as the SMF's N4 address.
	Peer string
	// State is what the adapter must remember: see WithState.
	State json.RawMessage

	// Owner is whoever wants the release.
	Owner Owner

	// shield keeps a stop from ending the step's context, or reports that it is too late.
	shield       func() bool
	failingSince time.Time
}

// Owner is the side of a job that knows why it exists.
type Owner interface {
	// Begin stores the job and then takes the last look. See Job.Begin.
	Begin(ctx context.Context, job *Job) error
	// Look returns the job's session as it stands now, or session.Standing{} if
	// it has ended. It returns ErrForgotten if that cannot be known any more.
	Look(ctx context.Context, job *Job) (session.Standing, error)
	// Called tells of one of a step's calls.
	Called(job *Job, call Call)
	// Stepped is called after each step from which the job goes on.
	Stepped(job *Job, result Result)
	// Ended is called after the last. A result with no Outcome means that the
	// job has done no harm, and is the Owner's to offer again after result.Wait.
	Ended(job *Job, result Result)
}

// Begin must be called just before each attempt at the first harmful call. It
// makes the job durable with its Step and State, and then takes the last look:
// the session must still be this one, and its release still due. On an error
// make no call, and return Retry(err): the job is then put off, called off or
// counted as a dry run's, as the error says.
func (j *Job) Begin(ctx context.Context) error {
	if j.shield != nil && !j.shield() {
		return errStopping
	}
	j.shield = nil
	return j.Owner.Begin(ctx, j)
}

// Look returns the job's session as it stands once all N4 so far has been followed.
func (j *Job) Look(ctx context.Context) (session.Standing, error) { return j.Owner.Look(ctx, j) }

// ForInactivity reports whether the release is due only while the session is idle.
func (j *Job) ForInactivity() bool { return j.Cause == sbi.CauseSliceInactivity }

// WithState runs a step with the job's State decoded, and encodes it again
// afterwards. What a step must remember across Begin, an earlier step must set.
func WithState[S any](job *Job, step func(state *S) Result) Result {
	var state S
	if job.State != nil {
		if err := json.Unmarshal(job.State, &state); err != nil {
			return Fail("its stored state cannot be read: %v", err)
		}
	}
	result := step(&state)
	encoded, err := json.Marshal(&state)
	if err != nil {
		return Fail("its state cannot be stored: %v", err)
	}
	job.State = encoded
	return result
}

package release

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/retry"
)

const (
	// maxPause bounds the wait between a job's attempts, and maxRest a silent peer's rest.
	maxPause = 30 * time.Second
	maxRest  = 5 * time.Second
	// giveUpAfter bounds the attempts at one step of a job that has begun. Its
	// calls may come to name a new session of the UE, so a very late one does harm.
	giveUpAfter = 10 * time.Minute
	// stepTimeout is for a step that hangs. It is far longer than any call may take.
	stepTimeout = 2 * time.Minute
	// finishWithin is how long a clean stop lets jobs that have begun take further steps.
	finishWithin = 5 * time.Second
)

var errStopping = errors.New("the daemon is stopping")

// Runner takes jobs through their steps, at each peer's pace. It is safe for concurrent use.
type Runner struct {
	stepper  Stepper
	queue    queue
	stopping context.Context
	stop     context.CancelFunc
	active   atomic.Int64 // jobs that have started and not ended
}

// NewRunner returns a Runner with no jobs.
func NewRunner(stepper Stepper, pace Pace) *Runner {
	r := &Runner{stepper: stepper, queue: queue{pace: pace, lanes: map[string]*lane{}}}
	r.stopping, r.stop = context.WithCancel(context.Background())
	return r
}

// Offer queues a job that is made only when its turn has come, so that a storm
// of them costs little. Either function may call it off: stale, which may be nil
// and must not block, by returning true, and start by returning nil.
func (r *Runner) Offer(peer string, p Priority, stale func() bool, start func(context.Context) *Job) {
	r.queue.add(peer, p, work{stale, func() {
		r.active.Add(1)
		if job := r.unlessStopping(start); job != nil {
			job.Peer = peer
			r.run(job)
		} else {
			r.active.Add(-1)
		}
	}})
}

func (r *Runner) unlessStopping(start func(context.Context) *Job) *Job {
	if r.stopping.Err() != nil {
		return nil
	}
	return start(r.stopping)
}

// Resume queues a job that had begun before a restart.
func (r *Runner) Resume(job *Job) {
	job.Resumed = true
	r.active.Add(1)
	r.requeue(job, Ordered, 0)
}

func (r *Runner) requeue(job *Job, p Priority, wait time.Duration) {
	time.AfterFunc(wait, func() { r.queue.add(job.Peer, p, work{do: func() { r.run(job) }}) })
}

// run takes a job's steps until it ends or has to wait.
func (r *Runner) run(job *Job) {
	for {
		peer, step := job.Peer, job.Step
		result := r.step(job)
		r.queue.heard(peer, !errors.Is(result.Err, nf.ErrNoAnswer))
		if result.Err != nil {
			result = job.failed(result)
		}
		if result.Next != "" {
			job.Step, job.Failures, job.Resumed = result.Next, 0, job.Resumed && result.Next == step
		}
		if result.Next == "" && (result.Err == nil || job.Begun.IsZero()) {
			job.Owner.Ended(job, result)
			r.active.Add(-1)
			return
		}
		job.Owner.Stepped(job, result)
		switch {
		case result.Err != nil || job.Peer != peer:
			r.requeue(job, Ordered, result.Wait)
			return
		case result.Wait > 0:
			r.requeue(job, Unpaced, result.Wait)
			return
		}
	}
}

// step runs one step. A stop cuts it short only while it can have done no harm.
func (r *Runner) step(job *Job) Result {
	ctx, cancel := context.WithTimeout(context.Background(), stepTimeout)
	defer cancel()
	job.shield = nil
	if job.Begun.IsZero() {
		if r.stopping.Err() != nil {
			return Retry(errStopping)
		}
		job.shield = context.AfterFunc(r.stopping, cancel)
		defer job.shield()
	}
	return r.stepper.Step(nf.WithTrace(ctx, func(request string, resp *nf.Response, err error) {
		job.Owner.Called(job, newCall(job.Step, request, resp, err))
	}), job)
}

// failed counts a failed attempt, and returns what follows it.
func (j *Job) failed(result Result) Result {
	if j.Failures == 0 || j.failingSince.IsZero() {
		j.failingSince = time.Now()
	}
	j.Failures++
	if !j.Begun.IsZero() && time.Since(j.failingSince) > giveUpAfter {
		return Fail("given up after %v: %v", giveUpAfter, result.Err)
	}
	result.Wait, result.Reason = max(result.Wait, retry.Pause(j.Failures, maxPause)), result.Err.Error()
	return result
}

// Close lets no job begin, gives those that have begun a moment to finish, and
// waits for the calls under way. It never hangs up on a harmful one.
func (r *Runner) Close() {
	r.stop()
	for until := time.Now().Add(finishWithin); r.active.Load() > 0 && time.Now().Before(until); {
		time.Sleep(10 * time.Millisecond)
	}
	r.queue.close()
}

// Package nsmf releases PDU sessions over Nsmf_PDUSession (TS 29.502) in the
// AMF's place, and then tells the AMF, which the SMF takes to know already.
// It cannot tell the UE. Its jobs are the slice engine's, which stores them.
package nsmf

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

const maxCalls = 64 // under way to one host

// The steps. The last is never run: it names what Nsmf leaves undone.
const (
	releaseContext release.Step = "release-context"
	tellAMF        release.Step = "tell-amf"
	tellUE         release.Step = "tell-ue"
)

// outcome is how a job is counted.
type outcome string

const (
	released  outcome = "released"  // and the AMF knows, which tells an idle UE when it next connects
	untold    outcome = "untold"    // the SMF has released, but the AMF or a connected UE does not know
	cancelled outcome = "cancelled" // it was no longer due
	unknown   outcome = "unknown"   // the SMF has no such context
	refused   outcome = "refused"   // the SMF said no for good, or may not be called
)

// Releaser runs the engine's jobs. It is safe for concurrent use.
type Releaser struct {
	client   *client
	runner   *release.Runner
	log      *slog.Logger
	complain rate.Sometimes
	outcomes *prometheus.CounterVec
	retries  prometheus.Counter
	pending  prometheus.Gauge
}

// New returns a Releaser. With no hosts listed, it allows no URI. The registry may be nil.
func New(conf config.Nsmf, log *slog.Logger, registry prometheus.Registerer) (*Releaser, error) {
	c, err := newClient(conf)
	if err != nil {
		return nil, err
	}
	with := promauto.With(registry)
	r := &Releaser{
		client:   c,
		log:      log,
		complain: rate.Sometimes{Interval: 10 * time.Second},
		outcomes: with.NewCounterVec(prometheus.CounterOpts{
			Name: "idlewheel_nsmf_releases_total", Help: "Releases over Nsmf that have ended, by outcome.",
		}, []string{"outcome"}),
		retries: with.NewCounter(prometheus.CounterOpts{
			Name: "idlewheel_nsmf_retries_total", Help: "Calls to an SMF or an AMF that failed and will be made again.",
		}),
		pending: with.NewGauge(prometheus.GaugeOpts{
			Name: "idlewheel_nsmf_pending", Help: "Releases over Nsmf that are under way or waiting.",
		}),
	}
	for _, o := range []outcome{released, untold, cancelled, unknown, refused} {
		r.outcomes.WithLabelValues(string(o))
	}
	r.runner = release.NewRunner(steps{}, release.Pace{Rate: conf.Rate, Calls: maxCalls})
	return r, nil
}

// Close waits for the calls under way, and leaves the other jobs to the next start.
func (r *Releaser) Close() {
	r.runner.Close()
	r.client.transport.CloseIdleConnections()
}

// Release implements engine.Releaser.
func (r *Releaser) Release(job engine.Job) {
	r.pending.Inc()
	t := &task{Job: job, releaser: r}
	if job.Released {
		r.runner.Resume(&release.Job{Step: tellAMF, Begun: time.Now(), Peer: r.hostOf(job.StatusURI), HeldBy: untoldParties(), Owner: t})
	} else {
		t.offer(0)
	}
}

// hostOf names a URI's queue. Those that may not be called share one, and fail in their turn.
func (r *Releaser) hostOf(uri string) string {
	target, err := r.client.resolve(uri)
	if err != nil {
		return ""
	}
	return hostPort(target)
}

func untoldParties() []event.Party { return []event.Party{event.UE, event.GNB, event.AMF} }

// A task is the release.Owner of an engine's job.
type task struct {
	engine.Job
	releaser *Releaser
	// inDoubt is set once a request may have taken effect without an answer.
	inDoubt  bool
	notFound bool
}

func (t *task) offer(failures int) {
	t.releaser.runner.Offer(t.releaser.hostOf(t.ContextURI), release.Ordered, nil, func(context.Context) *release.Job {
		return &release.Job{Step: releaseContext, Failures: failures, HeldBy: event.Everyone(), Owner: t}
	})
}

type steps struct{}

func (steps) Step(ctx context.Context, job *release.Job) release.Result {
	t := job.Owner.(*task) //nolint:forcetypeassert // this runner has no other
	if job.Step == releaseContext {
		return t.releaseContext(ctx, job)
	}
	err := t.releaser.client.notify(ctx, t.StatusURI, t.Cause)
	switch {
	case final(err) && !notFound(err): // an AMF without the session needs no telling
		return release.Fail("the SMF has released the session, but the AMF could not be told: %v", err)
	case err != nil && !notFound(err):
		return again(err)
	case t.NeedsNAS():
		job.Step, job.HeldBy = tellUE, []event.Party{event.UE, event.GNB}
		return release.Fail("the SMF has released the session, but the UE is connected, and Nsmf cannot tell it")
	}
	return release.Complete()
}

func (t *task) releaseContext(ctx context.Context, job *release.Job) release.Result {
	switch err := t.releaser.client.release(ctx, t.ContextURI, t.Cause, job.Begin); {
	case err == nil || notFound(err) && t.inDoubt:
	case final(err):
		t.notFound = notFound(err)
		return release.Refuse("the SMF did not release the session: %v", err)
	default:
		t.inDoubt = t.inDoubt || errors.Is(err, nf.ErrInDoubt)
		return again(err)
	}
	t.OnReleased()
	job.Begun, job.HeldBy = time.Now(), untoldParties()
	if t.StatusURI == "" {
		job.Step = tellAMF
		return release.Fail("the SMF has released the session, but it has no smContextStatusUri, so neither the AMF nor the UE was told")
	}
	job.Peer = t.releaser.hostOf(t.StatusURI)
	return release.Next(tellAMF)
}

func notFound(err error) bool {
	answer, answered := errors.AsType[*statusError](err)
	return answered && answer.notFound()
}

func final(err error) bool {
	answer, answered := errors.AsType[*statusError](err)
	return errors.Is(err, errNotAllowed) || answered && !answer.transient()
}

func again(err error) release.Result {
	if answer, answered := errors.AsType[*statusError](err); answered {
		return release.Retry(err).After(answer.retryAfter)
	}
	return release.Retry(err)
}

// Begin leaves job.Begun alone: the engine has stored the job, and it may be
// called off for as long as the SMF has not said yes.
func (t *task) Begin(ctx context.Context, _ *release.Job) error {
	switch due, err := t.Due(ctx); {
	case err != nil:
		return fmt.Errorf("check that the release is still due: %w", err)
	case !due && t.inDoubt:
		return release.Fail("the SMF's answer was lost, and the release is no longer due: if it took effect, the AMF and the UE were not told").AsError()
	case !due:
		return release.Cancel("the release is no longer due").AsError()
	}
	return nil
}

func (*task) Look(context.Context, *release.Job) (session.Standing, error) {
	return session.Standing{}, release.ErrForgotten
}

func (*task) Called(*release.Job, release.Call) {}

func (t *task) Stepped(job *release.Job, result release.Result) {
	if result.Err != nil {
		t.releaser.retries.Inc()
		t.releaser.warn("an Nsmf call failed, and will be made again", job, result)
	}
}

func (t *task) Ended(job *release.Job, result release.Result) {
	if result.Outcome == "" {
		t.Stepped(job, result)
		time.AfterFunc(result.Wait, func() { t.offer(job.Failures) })
		return
	}
	ending := engine.Ending{Completed: result.Outcome == release.Completed}
	if result.Outcome == release.Failed || result.Outcome == release.Refused {
		ending.Step, ending.Reason, ending.HeldBy = string(job.Step), result.Reason, job.HeldBy
		t.releaser.warn("a release over Nsmf was not completed", job, result)
	}
	counted := map[release.Outcome]outcome{release.Completed: released, release.Failed: untold, release.Cancelled: cancelled, release.Refused: refused}[result.Outcome]
	if t.notFound {
		counted = unknown
	}
	t.releaser.pending.Dec()
	t.releaser.outcomes.WithLabelValues(string(counted)).Inc()
	t.Done(ending)
}

// warn names only the host, since the path of a URI may hold a SUPI.
func (r *Releaser) warn(msg string, job *release.Job, result release.Result) {
	r.complain.Do(func() { r.log.Warn(msg, "host", job.Peer, "error", result.Reason) })
}

// Package nsmf releases PDU sessions over Nsmf_PDUSession (TS 29.502) in the
// AMF's place, and then tells the AMF, which the SMF takes to know already.
package nsmf

import (
	"context"
	"errors"
	"log/slog"
	"net/url"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

const (
	maxWorkers = 64 // calls under way to one host
	maxPause   = 30 * time.Second
	// notifyFor bounds the attempts to tell an AMF. Its URI may come to name a
	// new session of the UE, so a very late notification does more harm than good.
	notifyFor = 10 * time.Minute
)

// Outcome is how a Job ended.
type Outcome string

// The outcomes of a Job.
const (
	// Released: the SMF has released the session, and the AMF, if there is a StatusURI, knows.
	Released Outcome = "released"
	// Untold: the SMF has released the session, but the AMF refused the news or stayed away.
	Untold Outcome = "untold"
	// Cancelled: Due said no.
	Cancelled Outcome = "cancelled"
	// Unknown: the SMF has no such context.
	Unknown Outcome = "unknown"
	// Refused: the SMF said no for good, or may not be called.
	Refused Outcome = "refused"
)

// Job is the release of one session. Its functions are called one at a time,
// on the Releaser's goroutines, and may block.
type Job struct {
	// ContextURI is the session's smContextUri, and StatusURI its smContextStatusUri, if known.
	ContextURI, StatusURI string
	Cause                 sbi.Cause
	// Released says that only the AMF is left to tell.
	Released bool
	// Due is asked just before each request to the SMF. False ends the job, and
	// an error puts the attempt off.
	Due func(ctx context.Context) (bool, error)
	// OnReleased, if set, is called once the SMF has released and before the AMF is told.
	OnReleased func()
	// Done is called when the job ends, unless the Releaser is closed first.
	Done func(Outcome)
}

type task struct {
	Job
	failures int
	// inDoubt is set once a request may have taken effect without an answer.
	inDoubt    bool
	releasedAt time.Time
}

// queue is the work for one host and port. Releaser.mu guards its fields.
type queue struct {
	tasks   []*task
	workers int
	silent  int // calls in a row that got no answer
	pace    *rate.Limiter
}

// Releaser runs jobs. Each host has its own queue and pace, so one that is
// down holds up no other. It is safe for concurrent use.
type Releaser struct {
	client   *client
	rate     rate.Limit
	log      *slog.Logger
	complain rate.Sometimes
	outcomes *prometheus.CounterVec
	retries  prometheus.Counter
	pending  prometheus.Gauge

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	mu      sync.Mutex
	queues  map[string]*queue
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
		rate:     rate.Limit(conf.Rate),
		log:      log,
		complain: rate.Sometimes{Interval: 10 * time.Second},
		queues:   map[string]*queue{},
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
	for _, outcome := range []Outcome{Released, Untold, Cancelled, Unknown, Refused} {
		r.outcomes.WithLabelValues(string(outcome))
	}
	r.ctx, r.stop = context.WithCancel(context.Background())
	return r, nil
}

// Close abandons the jobs, and waits for their functions to return.
func (r *Releaser) Close() {
	r.mu.Lock()
	r.stop()
	r.mu.Unlock()
	r.workers.Wait()
	r.client.transport.CloseIdleConnections()
}

// Allows returns why a URI may not be called, or nil.
func (r *Releaser) Allows(uri string) error {
	_, err := r.client.resolve(uri)
	return err
}

// Release starts a job. It does not block, and calls none of the job's functions itself.
func (r *Releaser) Release(job Job) {
	r.pending.Inc()
	r.enqueue(&task{Job: job, releasedAt: time.Now()})
}

func (t *task) uri() string {
	if t.Released {
		return t.StatusURI
	}
	return t.ContextURI
}

func (r *Releaser) enqueue(t *task) {
	var host string // URIs that may not be called share a queue, and fail in their turn
	if target, err := r.client.resolve(t.uri()); err == nil {
		host = hostPort(target)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return
	}
	q := r.queues[host]
	if q == nil {
		q = &queue{pace: rate.NewLimiter(r.rate, 1)}
		r.queues[host] = q
	}
	q.tasks = append(q.tasks, t)
	if q.workers < maxWorkers {
		q.workers++
		r.workers.Go(func() { r.work(q) })
	}
}

func (r *Releaser) next(q *queue) (t *task, silent int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(q.tasks) == 0 {
		q.workers--
		q.tasks = nil
		return nil, 0
	}
	t, q.tasks[0], q.tasks = q.tasks[0], nil, q.tasks[1:]
	return t, q.silent
}

func (r *Releaser) work(q *queue) {
	for t, silent := r.next(q); t != nil; t, silent = r.next(q) {
		// A host that is down is probed by each worker now and then, not by each job.
		if silent > maxWorkers && !retry.Sleep(r.ctx, retry.Pause(silent/maxWorkers, maxPause)) {
			return
		}
		if q.pace.Wait(r.ctx) != nil {
			return
		}
		err := r.attempt(t)
		if r.ctx.Err() != nil {
			return
		}
		r.mu.Lock()
		if q.silent++; !errors.Is(err, errNoAnswer) {
			q.silent = 0
		}
		r.mu.Unlock()
		r.settle(t, err)
	}
}

func (r *Releaser) attempt(t *task) error {
	if t.Released {
		return r.client.notify(r.ctx, t.StatusURI, t.Cause)
	}
	return r.client.release(r.ctx, t.ContextURI, t.Cause, t.Due)
}

// settle takes a task to its next step after an attempt.
func (r *Releaser) settle(t *task, err error) {
	answer, answered := errors.AsType[*statusError](err)
	notFound := answered && answer.notFound()
	final := errors.Is(err, errNotAllowed) || answered && !answer.transient()
	switch {
	case errors.Is(err, errNotDue):
		r.finish(t, Cancelled)
	case t.Released && (err == nil || notFound): // an AMF without the session needs no telling
		r.finish(t, Released)
	case err == nil || notFound && t.inDoubt:
		r.released(t)
	case t.Released && (final || time.Since(t.releasedAt) > notifyFor):
		r.warn("an SMF released a session, but its AMF could not be told", t, err)
		r.finish(t, Untold)
	case notFound:
		r.finish(t, Unknown)
	case final:
		r.warn("a release over Nsmf was refused", t, err)
		r.finish(t, Refused)
	default:
		r.warn("an Nsmf call failed, and will be made again", t, err)
		r.retries.Inc()
		t.failures++
		t.inDoubt = t.inDoubt || errors.Is(err, errInDoubt)
		pause := retry.Pause(t.failures, maxPause)
		if answered {
			pause = max(pause, answer.retryAfter)
		}
		time.AfterFunc(pause, func() { r.enqueue(t) })
	}
}

func (r *Releaser) released(t *task) {
	if t.OnReleased != nil {
		t.OnReleased()
	}
	if t.StatusURI == "" {
		r.finish(t, Released)
		return
	}
	t.Released, t.releasedAt, t.failures = true, time.Now(), 0
	r.enqueue(t)
}

func (r *Releaser) finish(t *task, outcome Outcome) {
	r.pending.Dec()
	r.outcomes.WithLabelValues(string(outcome)).Inc()
	t.Done(outcome)
}

// warn names only the host, since the path of a URI may hold a SUPI.
func (r *Releaser) warn(msg string, t *task, err error) {
	r.complain.Do(func() {
		var host string
		if target, err := url.Parse(t.uri()); err == nil {
			host = target.Host
		}
		r.log.Warn(msg, "host", host, "error", err)
	})
}

package output

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
)

const (
	maxPause = 30 * time.Second
	// saveEvery bounds what a crash makes a busy output repeat.
	saveEvery = 50 * time.Millisecond
)

// sink is where a reader's events go.
type sink interface {
	Name() string
	// Deliver deals with at least one entry from the start, and says how many.
	Deliver(ctx context.Context, entries []event.Entry) (int, error)
	Close()
}

type metrics struct {
	events, failures, gaps *prometheus.CounterVec
	failing                *prometheus.GaugeVec
}

func newMetrics(registry prometheus.Registerer) metrics {
	with, labels := promauto.With(registry), []string{"output"}
	counter := func(name, help string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return metrics{
		events:   counter("idlewheel_output_events_total", "Events that an output has delivered, or passed over as not of its types."),
		failures: counter("idlewheel_output_failures_total", "Failed attempts to deliver events."),
		gaps:     counter("idlewheel_output_gaps_total", "Times that an output fell behind the log's retention and lost events."),
		failing: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "idlewheel_output_failing", Help: "1 while an output's last attempt has failed.",
		}, labels),
	}
}

// reader moves one sink through the log.
type reader struct {
	source  event.Log
	sink    sink
	log     *slog.Logger
	at      atomic.Uint64           // the last event that was dealt with
	trouble atomic.Pointer[trouble] // nil while it works
	missed  atomic.Bool             // some events
	stop    context.CancelFunc
	done    chan struct{}

	complain               rate.Sometimes
	events, failures, gaps prometheus.Counter
	failing                prometheus.Gauge
}

func (o *Outputs) startReader(s sink) (*reader, error) {
	name := s.Name()
	at, err := startingPoint(o.source, name)
	if err != nil {
		return nil, fmt.Errorf("find the place of the output %s: %w", name, err)
	}
	ctx, stop := context.WithCancel(context.Background())
	r := &reader{
		source: o.source, sink: s, log: o.log.With("output", name), stop: stop, done: make(chan struct{}),
		complain: rate.Sometimes{Interval: maxPause},
		events:   o.metrics.events.WithLabelValues(name),
		failures: o.metrics.failures.WithLabelValues(name),
		gaps:     o.metrics.gaps.WithLabelValues(name),
		failing:  o.metrics.failing.WithLabelValues(name),
	}
	r.at.Store(uint64(at))
	go r.run(ctx)
	return r, nil
}

func startingPoint(source event.Log, name string) (event.ID, error) {
	ctx, cancel := context.WithTimeout(context.Background(), cursorWait)
	defer cancel()
	at, known, err := source.Cursor(ctx, name)
	if known || err != nil {
		return at, err
	}
	bounds, err := source.Bounds(ctx)
	// A cursor that cannot be saved now, as on a full disk, is saved after a delivery.
	if err == nil {
		_ = source.SetCursor(ctx, name, bounds.Last)
	}
	return bounds.Last, err
}

func (r *reader) position() event.ID { return event.ID(r.at.Load()) }

func (r *reader) run(ctx context.Context) {
	defer close(r.done)
	defer r.sink.Close()
	for ctx.Err() == nil {
		var entries []event.Entry
		read := func() (err error) {
			entries, err = r.read(ctx)
			return err
		}
		if retry.Until(ctx, time.Second, read, r.failed) {
			r.deliver(ctx, entries)
		}
	}
}

func (r *reader) read(ctx context.Context) ([]event.Entry, error) {
	entries, err := r.source.Read(ctx, r.position())
	if gone, ok := errors.AsType[*event.GoneError](err); ok {
		r.gaps.Inc()
		r.missed.Store(true)
		r.log.Error("an output has lost events that the log does not have: if it fell behind, speed it up, or raise events.retention and events.maxSize",
			"after", gone.After, "resumesAfter", gone.Dropped)
		r.at.Store(uint64(gone.Dropped))
		return nil, nil
	}
	return entries, err
}

func (r *reader) deliver(ctx context.Context, entries []event.Entry) {
	saved, savedAt := r.position(), time.Now()
	save := func() {
		if saved == r.position() {
			return
		}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		if err := r.source.SetCursor(ctx, r.sink.Name(), r.position()); err != nil {
			r.complain.Do(func() { r.log.Warn("cannot save an output's place; a restart will repeat events", "error", err) })
		}
		saved, savedAt = r.position(), time.Now()
	}
	defer save()
	send := func() error {
		n, err := r.sink.Deliver(ctx, entries)
		if err != nil {
			save()
			return err
		}
		r.at.Store(uint64(entries[n-1].ID))
		r.events.Add(float64(n))
		r.recovered()
		entries = entries[n:]
		return nil
	}
	for len(entries) > 0 && ctx.Err() == nil && retry.Until(ctx, maxPause, send, r.failed) {
		if time.Since(savedAt) > saveEvery {
			save()
		}
	}
}

func (r *reader) recovered() {
	if r.trouble.Load() != nil {
		r.trouble.Store(nil)
		r.failing.Set(0)
		r.log.Info("events are delivered again")
	}
}

func (r *reader) failed(err error) {
	now := trouble{since: time.Now(), last: err}
	if earlier := r.trouble.Load(); earlier != nil {
		now.since = earlier.since
	}
	r.trouble.Store(&now)
	r.failures.Inc()
	r.failing.Set(1)
	r.complain.Do(func() { r.log.Warn("cannot deliver events; they wait in the log", "error", err) })
}

// Package output feeds the event log to standard output and to webhooks. Each
// output has a goroutine and a cursor of its own, so none holds up another.
package output

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
)

// PrinterName is the name of standard output's cursor, and its label in metrics.
const PrinterName = "json"

const (
	// flushWait is how long Close lets standard output catch up.
	flushWait = 2 * time.Second
	// cursorWait bounds the look-up of the cursors at a start or a reload.
	cursorWait = 10 * time.Second
)

// Options say where events go.
type Options struct {
	Webhooks []config.Webhook
	// Events takes one JSON object a line. It may be nil, and it may block.
	Events   io.Writer
	Log      *slog.Logger
	Registry prometheus.Registerer // may be nil
}

// Outputs are the running readers of one log.
type Outputs struct {
	source  event.Log
	log     *slog.Logger
	metrics metrics
	printer *reader

	// running has all readers, for those who must not wait for a reload.
	running atomic.Pointer[[]*reader]

	mu    sync.Mutex
	hooks []*reader
}

// Start starts the outputs. Each goes on from its cursor, or with the next
// event if it has none.
func Start(source event.Log, opts Options) (*Outputs, error) {
	o := &Outputs{source: source, log: opts.Log, metrics: newMetrics(opts.Registry)}
	if opts.Events != nil {
		var err error
		o.printer, err = o.startReader(&printer{w: opts.Events})
		if err != nil {
			return nil, err
		}
	}
	if err := o.Reload(opts.Webhooks); err != nil {
		o.Close()
		return nil, err
	}
	return o, nil
}

// Reload replaces the webhooks. One that keeps its URL keeps its place. Settings
// that cannot be used leave the old webhooks running.
func (o *Outputs) Reload(webhooks []config.Webhook) error {
	hooks, err := NewWebhooks(webhooks)
	if err == nil {
		err = checkPlaces(o.source, hooks)
	}
	if err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stopHooks()
	var errs []error
	for _, hook := range hooks {
		r, err := o.startReader(hook)
		if err != nil {
			errs = append(errs, err)
			continue
		}
		o.hooks = append(o.hooks, r)
	}
	running := slices.Clone(o.hooks)
	if o.printer != nil {
		running = append(running, o.printer)
	}
	o.running.Store(&running)
	return errors.Join(errs...)
}

// Places is the part of an event.Log that knows where its readers are.
type Places interface {
	Cursor(ctx context.Context, reader string) (event.ID, bool, error)
}

// Check returns the error that Start would for these webhooks, and changes nothing.
func Check(places Places, webhooks []config.Webhook) error {
	hooks, err := NewWebhooks(webhooks)
	if err != nil {
		return err
	}
	return checkPlaces(places, hooks)
}

// NewWebhooks is NewWebhook for a configuration's list, which it checks as a whole.
func NewWebhooks(webhooks []config.Webhook) (hooks []*Webhook, err error) {
	for _, conf := range webhooks {
		hook, err := NewWebhook(conf)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(hooks, func(h *Webhook) bool { return h.conf.URL == conf.URL }) {
			return nil, errors.New("two webhooks have the same url: merge their types")
		}
		hooks = append(hooks, hook)
	}
	return hooks, nil
}

func checkPlaces(places Places, hooks []*Webhook) error {
	ctx, cancel := context.WithTimeout(context.Background(), cursorWait)
	defer cancel()
	for _, hook := range hooks {
		if _, _, err := places.Cursor(ctx, hook.Name()); err != nil {
			return fmt.Errorf("find the place of the output %s: %w", hook.Name(), err)
		}
	}
	return nil
}

func (o *Outputs) stopHooks() {
	for _, r := range o.hooks {
		r.stop()
		<-r.done
		o.metrics.failing.DeleteLabelValues(r.sink.Name())
	}
	o.hooks = nil
}

// Close stops the outputs. What a webhook has not accepted stays in the log.
// Standard output gets a moment to catch up, and is left behind if it blocks.
func (o *Outputs) Close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stopHooks()
	if o.printer == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), flushWait)
	defer cancel()
	bounds, err := o.source.Bounds(ctx)
	for err == nil && o.printer.position() < bounds.Last && o.printer.trouble.Load() == nil && retry.Sleep(ctx, 5*time.Millisecond) {
		continue
	}
	o.printer.stop()
	select {
	case <-o.printer.done:
	case <-ctx.Done():
	}
}

// Package output feeds the event log to standard output and to webhooks. Each
// output has a goroutine and a cursor of its own, so none holds up another.
package output

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"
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

	mu    sync.Mutex
	hooks []*reader
}

// Start starts the outputs. Each goes on from its cursor, or with the next
// event if it has none.
func Start(source event.Log, opts Options) (*Outputs, error) {
	o := &Outputs{source: source, log: opts.Log, metrics: newMetrics(opts.Registry)}
	if opts.Events != nil {
		var err error
		if o.printer, err = o.startReader(&printer{w: opts.Events}); err != nil {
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
	var hooks []*Webhook
	names := map[string]bool{}
	for _, conf := range webhooks {
		hook, err := NewWebhook(conf)
		if err != nil {
			return err
		}
		if names[hook.Name()] {
			return errors.New("two webhooks have the same url: merge their types")
		}
		names[hook.Name()] = true
		hooks = append(hooks, hook)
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
	return errors.Join(errs...)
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
	for err == nil && o.printer.position() < bounds.Last && retry.Sleep(ctx, 5*time.Millisecond) {
		continue
	}
	o.printer.stop()
	select {
	case <-o.printer.done:
	case <-ctx.Done():
	}
}

// printer writes events as lines.
type printer struct {
	w   io.Writer
	buf []byte
}

func (*printer) Name() string { return PrinterName }

func (*printer) Close() {}

// Deliver writes no more than a pipe takes in one piece, so that neither a
// kill nor a log line on the same pipe can split an event.
func (p *printer) Deliver(_ context.Context, entries []event.Entry) (int, error) {
	const pipeBuf = 4096
	p.buf = p.buf[:0]
	n := 0
	for _, e := range entries {
		longer := append(e.AppendJSON(p.buf), '\n')
		if len(longer) > pipeBuf && n > 0 {
			break
		}
		p.buf = longer
		n++
	}
	if _, err := p.w.Write(p.buf); err != nil {
		return 0, err
	}
	return n, nil
}

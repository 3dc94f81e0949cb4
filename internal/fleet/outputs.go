package fleet

import (
	"context"
	"errors"
	"sync"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/store"
)

// outputs are a coordinator's readers of the fleet's events. Each coordinator
// may print them, and only the owner of the lead partition feeds the webhooks.
type outputs struct {
	*eventLog
	local   store.Cursors
	readers *output.Outputs

	mu       sync.Mutex
	webhooks []config.Webhook
	leading  bool
}

func startOutputs(ctx context.Context, l *link, y *layout, opts Options) (*outputs, error) {
	log, err := newEventLog(l, y)
	if err != nil {
		return nil, err
	}
	o := &outputs{eventLog: log, local: store.Cursors{Dir: opts.Config.StateDir}}
	o.readers, err = output.Start(o, output.Options{Events: opts.Events, Log: opts.Log, Registry: opts.Registry})
	if err != nil {
		return nil, err
	}
	if err := o.reload(ctx, opts.Config.Webhooks); err != nil {
		o.close()
		return nil, err
	}
	return o, nil
}

func (o *outputs) close() { o.readers.Close() }

// Cursor finds standard output's place in the state folder, and a webhook's in NATS.
func (o *outputs) Cursor(ctx context.Context, reader string) (event.ID, bool, error) {
	if reader == output.PrinterName {
		return o.local.Cursor(ctx, reader)
	}
	msg, err := o.layout.cursors.last(ctx, o.link.subject("cursors", reader))
	if err != nil || msg.Sequence == 0 {
		return 0, false, err
	}
	d := decoder{rest: msg.Data}
	at := event.ID(d.uint())
	return at, true, d.err
}

func (o *outputs) SetCursor(ctx context.Context, reader string, at event.ID) error {
	if reader == output.PrinterName {
		return o.local.SetCursor(ctx, reader, at)
	}
	_, err := o.link.publish(ctx, o.link.subject("cursors", reader), appendUints(nil, uint64(at)))
	return err
}

// reload gives a new webhook its place at once, whoever will feed it, so that
// it misses nothing that this coordinator decides from now on.
func (o *outputs) reload(ctx context.Context, webhooks []config.Webhook) error {
	hooks, err := output.NewWebhooks(webhooks)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	for _, hook := range hooks {
		if err := o.link.insist(ctx, "note a webhook's place", func() error { return o.place(ctx, hook.Name()) }); err != nil {
			return errors.New("the webhooks cannot be set up while NATS is away")
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.leading {
		if err := o.readers.Reload(webhooks); err != nil {
			return err
		}
	}
	o.webhooks = webhooks
	return nil
}

func (o *outputs) place(ctx context.Context, reader string) error {
	if _, known, err := o.Cursor(ctx, reader); known || err != nil {
		return err
	}
	bounds, err := o.Bounds(ctx)
	if err == nil {
		_, err = o.link.publish(ctx, o.link.subject("cursors", reader), appendUints(nil, uint64(bounds.Last)), jetstream.WithExpectLastSequencePerSubject(0))
	}
	return err
}

// lead feeds the webhooks until the returned function is called.
func (o *outputs) lead(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var starting sync.WaitGroup
	starting.Go(func() { _ = o.link.insist(ctx, "start the webhooks", func() error { return o.setLeading(true) }) })
	return func() {
		cancel()
		starting.Wait()
		_ = o.setLeading(false) // stopping them cannot fail
	}
}

func (o *outputs) setLeading(leading bool) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.leading = leading
	if !leading {
		return o.readers.Reload(nil)
	}
	return o.readers.Reload(o.webhooks)
}

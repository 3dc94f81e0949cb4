package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

const (
	agentKey = "~a"
	// joinWait is how long a new host's start waits for the fleet to know of it.
	joinWait = 3 * time.Second
	// maxUnsaved bounds what waits for space on a full disk; later events are dropped.
	maxUnsaved = 8 << 20
	// maxDeletes bounds the published parcels that one commit removes.
	maxDeletes = 50_000
)

// agentState is the agent's record in the host's store.
type agentState struct {
	Format string
	// Epoch and Seq name the last change that was consumed.
	Epoch     session.Epoch
	Seq       uint64
	Published *progress
}

// Agent takes the slice engine's place on a host of a fleet. It makes the
// host's own events, and keeps its changes until NATS has them.
type Agent struct {
	host         hostID
	sessions     session.Service
	store        *store.Store
	outputs      *output.Outputs
	link         *link
	publisher    *publisher
	instructions instructionCopy

	consumed, dropped atomic.Uint64

	mu           sync.Mutex // guards the rest
	state, saved agentState
	batch        store.Batch
	gap          bool   // events were lost since the last one in a batch
	oldest       uint64 // the first parcel that may still be stored

	stop    context.CancelFunc
	running sync.WaitGroup
}

// HostOptions are what the consumer of a host's session changes needs: an Agent,
// or the daemon's own slice engine where there is no fleet.
type HostOptions struct {
	// Dir is the state folder.
	Dir     string
	Config  *config.Config
	Service session.Service
	// Events takes one JSON object a line. It may be nil.
	Events   io.Writer
	Log      *slog.Logger
	Registry prometheus.Registerer // may be nil
}

// OpenAgent starts an Agent, whether or not NATS can be reached. When it
// returns, the Service has the timer values that the fleet last gave.
func OpenAgent(ctx context.Context, opts HostOptions) (*Agent, error) {
	return openAgent(ctx, opts, currentBoot())
}

func openAgent(ctx context.Context, opts HostOptions, in boot) (_ *Agent, err error) {
	a := &Agent{sessions: opts.Service}
	a.store, err = store.Open(opts.Dir, store.Options{Retention: opts.Config.Events, Log: opts.Log})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = a.closeParts()
		}
	}()
	a.host, err = loadHostID(opts.Dir)
	if err != nil {
		return nil, err
	}
	a.link, err = dial(opts.Config, "host "+a.host.String(), opts.Log)
	if err != nil {
		return nil, err
	}
	if err := a.load(ctx, in); err != nil {
		return nil, fmt.Errorf("read this host's place in its fleet from the store in %s: %w", opts.Dir, err)
	}
	a.outputs, err = output.Start(a.store, output.Options{Webhooks: opts.Config.Webhooks, Events: opts.Events, Log: opts.Log, Registry: opts.Registry})
	if err != nil {
		return nil, err
	}
	a.register(opts.Registry)
	if len(opts.Config.Slices.Slices) > 0 {
		opts.Log.Warn("a host of a fleet ignores the slices in its configuration: give them to the coordinators")
	}

	var running context.Context
	running, a.stop = context.WithCancel(context.WithoutCancel(ctx))
	a.running.Go(func() { a.run(running) })
	a.running.Go(func() { a.saveNowAndThen(running) })
	a.awaitJoining(ctx)
	return a, nil
}

func (a *Agent) load(ctx context.Context, in boot) error {
	a.state = agentState{Format: format, Published: &progress{}}
	err := a.store.Load(agentKey, func(_, value []byte) error { return json.Unmarshal(value, &a.state) })
	switch {
	case a.state.Format != format:
		return fmt.Errorf("it has the format %q, and this idlewheel reads %q; run the version that wrote it", a.state.Format, format)
	case err != nil || a.state.Published == nil:
		return errors.Join(errDamaged, err)
	}
	a.saved = a.state
	if a.state.Epoch != a.sessions.Epoch() {
		a.state.Epoch, a.state.Seq = a.sessions.Epoch(), 0
	}
	a.consumed.Store(a.state.Seq)
	a.publisher = &publisher{link: a.link, host: a.host, boot: in, sessions: a.sessions, progress: a.state.Published, moved: make(chan struct{})}
	a.publisher.outbox, a.oldest, err = loadOutbox(a.store, a.state.Published.Head)
	if err != nil {
		return err
	}
	a.instructions.sessions, a.instructions.save = a.sessions, func(write func(*store.Batch)) {
		a.mu.Lock()
		defer a.mu.Unlock()
		write(&a.batch)
	}
	return a.instructions.load(ctx, a.store)
}

// awaitJoining gives a new host a moment to register, since the fleet cannot
// wait for a host that it has never heard of.
func (a *Agent) awaitJoining(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, joinWait)
	defer cancel()
	p, err := a.publisher.await(ctx, func(p *progress) bool { return p.Life != 0 || !a.link.nc.IsConnected() })
	if err != nil || p.Life == 0 {
		a.link.log.Warn("this host has not joined its fleet yet, and its sessions do not count there until it has", "host", a.host.String())
	}
}

func (a *Agent) run(ctx context.Context) {
	attempt := func() error {
		y, err := a.link.setUp(ctx)
		if err != nil {
			return err
		}
		return a.serve(ctx, y)
	}
	retry.Until(ctx, maxPause, attempt, func(err error) { a.link.warn("this host is out of touch with its fleet; session timers go on", err) })
}

// serve runs all of the host's dealings with a fleet until one of them fails.
func (a *Agent) serve(ctx context.Context, y *layout) error {
	// The place among the orders is fixed before the host registers, and so before any for it.
	from, err := a.firstOrder(ctx, y)
	if err != nil {
		return err
	}
	ends := make([]chan listPosition, y.partitions())
	group, ctx := errgroup.WithContext(ctx)
	for partition := range ends {
		ends[partition] = make(chan listPosition, 1)
		group.Go(func() error { return a.followList(ctx, partition, len(ends), ends[partition]) })
	}
	group.Go(func() error { return a.answerRolls(ctx, ends) })
	group.Go(func() error { return a.answerIdle(ctx) })
	group.Go(func() error { return a.publisher.run(ctx, y) })
	group.Go(func() error { return a.obey(ctx, y, from) })
	group.Go(func() error { return a.forwardEvents(ctx) })
	return group.Wait()
}

// Consume returns once the changes and their events are durable, or are waiting
// for space on the disk. Repeats are ignored. One goroutine calls it.
func (a *Agent) Consume(_ context.Context, changes []session.Change) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	for len(changes) > 0 && changes[0].Seq <= a.state.Seq {
		changes = changes[1:]
	}
	if len(changes) == 0 {
		return nil
	}
	if missed := changes[0].Seq - a.state.Seq - 1; missed > 0 && a.state.Seq > 0 {
		a.link.log.Warn("some session changes never reached this host's store, as after a restart on a full disk, and their events are lost", "missed", missed)
		a.drop(missed)
	}
	full := a.store.Full()
	room := !full || a.batch.Size() < maxUnsaved
	for i := range changes {
		switch e, ok := event.FromChange(&changes[i]); {
		case ok && room:
			a.emit(&e)
		case ok:
			a.drop(1)
		}
	}
	a.state.Seq = changes[len(changes)-1].Seq
	a.consumed.Store(a.state.Seq)
	data := packParcel(a.state.Epoch, changes)
	if key := a.publisher.outbox.add(data); key != nil && room {
		a.batch.Put(key, data)
	}
	if full {
		return nil // saveNowAndThen tries again
	}
	return a.save()
}

// drop accounts for lost events. Readers learn of the gap when they come to the next one.
func (a *Agent) drop(n uint64) {
	a.dropped.Add(n)
	a.gap = true
}

func (a *Agent) emit(e *event.Event) {
	if a.gap {
		a.batch.MarkGap()
	}
	a.gap = false
	a.batch.Emit(e)
}

// save commits the batch, with how far the publisher has come. The caller holds mu.
func (a *Agent) save() error {
	a.state.Published = a.publisher.current()
	if a.batch.Empty() && a.state == a.saved && a.oldest == a.state.Published.Head {
		return nil
	}
	for n := 0; a.oldest < a.state.Published.Head && n < maxDeletes && !a.store.Full(); n++ {
		a.batch.Delete(parcelKey(a.oldest))
		a.oldest++
	}
	before := len(a.batch.Writes())
	a.batch.Put([]byte(agentKey), toJSON(a.state))
	switch err := a.store.Commit(context.Background(), &a.batch); {
	case errors.Is(err, store.ErrFull):
		a.batch.CutWrites(before) // or each try would add a record, until they crowd out the events
		return nil
	case err != nil:
		return err
	}
	a.batch.Reset()
	a.saved = a.state
	return nil
}

func (a *Agent) lockAndSave() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.save()
}

func (a *Agent) saveNowAndThen(ctx context.Context) {
	for retry.Sleep(ctx, 500*time.Millisecond) {
		if err := a.lockAndSave(); err != nil {
			a.link.log.Error("cannot save this host's place in its fleet", "error", err)
		}
	}
}

func (a *Agent) saveCursor(ctx context.Context, name string, at event.ID) {
	if err := a.store.SetCursor(ctx, name, at); err != nil {
		a.link.warn("cannot save this host's place among the "+name+"; a restart may repeat or miss some", err)
	}
}

// Store returns the host's store. The agent's own keys begin with a tilde.
func (a *Agent) Store() *store.Store { return a.store }

// Mount adds the host's event stream, and its part of the status.
func (a *Agent) Mount(server *api.Server) {
	api.MountEvents(server, a.store)
	api.MountAgent(server)
	server.OnStatus(a.outputs.AddNotices)
	server.OnStatus(func(_ context.Context, status *api.Status) error {
		status.Fleet = &api.FleetStatus{Name: a.link.name, ID: a.host.String(), Connected: a.link.nc.IsConnected(), Agent: new(a.status())}
		status.Notices = append(status.Notices, a.link.notices()...)
		return nil
	})
}

func (a *Agent) status() api.AgentStatus {
	p := a.publisher.current()
	backlog := a.consumed.Load()
	if p.Epoch == a.sessions.Epoch() {
		backlog -= min(p.Seq, backlog)
	}
	return api.AgentStatus{Joined: p.Life != 0, Backlog: backlog}
}

// Reload applies new webhooks. On an error the old ones stay.
func (a *Agent) Reload(conf *config.Config) error { return a.outputs.Reload(conf.Webhooks) }

// Close stops the agent. The fleet waits for the host until it is back, or retired.
func (a *Agent) Close() error {
	a.stop()
	a.running.Wait()
	return errors.Join(a.lockAndSave(), a.closeParts())
}

func (a *Agent) closeParts() error {
	if a.link != nil {
		a.link.nc.Close()
	}
	if a.outputs != nil {
		a.outputs.Close()
	}
	return a.store.Close()
}

// Package engine runs the slice timers: it feeds a slice.Machine with requests,
// N4 changes and the time, makes its decisions durable, and then acts on them.
package engine

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

const (
	// maxSleep bounds how long a step of the wall clock goes unnoticed.
	maxSleep = 250 * time.Millisecond
	// maxGather bounds how long a turn takes calls, so that timers get theirs.
	maxGather = 10 * time.Millisecond
	// serviceTimeout bounds the wait for a Service that has stopped answering.
	serviceTimeout = 5 * time.Second
)

// Journal is where an Engine's state and events become durable.
type Journal interface {
	// Load calls fn for each key with this prefix.
	Load(prefix string, fn func(key, value []byte) error) error
	// Commit writes all of a batch or nothing. After store.ErrFull the engine
	// tries again; any other error stops it.
	Commit(ctx context.Context, b *store.Batch) error
}

// Parts are what an Engine needs.
type Parts struct {
	Journal Journal
	// Service is called on the engine's goroutine, so it must not wait for Consume.
	Service  session.Service
	Config   *config.Config
	Releaser Releaser
	// Orders, if set, takes the slices' orders once they are durable, and all that
	// stand at Start. It must not block, or keep the list.
	Orders func([]slice.Order)
	Log    *slog.Logger

	// NoSessionEvents leaves the events of N4 changes to someone else, and
	// NoSliceEvents those about a whole slice.
	NoSessionEvents, NoSliceEvents bool
	// Held makes deregistrations wait for SetHorizon, in place of asking the Service.
	Held bool
}

// An Engine is the goroutine that owns a slice.Machine. It works in turns: it
// runs the calls that are waiting and the timers that are due, commits all that
// they did at once, and only then acts and answers. It implements Slices,
// and is safe for concurrent use.
type Engine struct {
	calls   chan *call
	horizon atomic.Pointer[time.Time]
	wake    chan struct{}
	stop    context.CancelFunc
	done    chan struct{}
	failure error // why the goroutine ended early; read it after done

	// The rest belongs to the goroutine.
	ctx     context.Context
	parts   Parts
	clock   clock
	machine *slice.Machine
	now     slice.Now
	ledger
	follower

	decisions map[event.Type]uint64
	complain  rate.Sometimes
}

// A call is a function that another goroutine wants run on the engine's.
type call struct {
	kind callKind
	run  func() error
	err  error
	done chan struct{}
}

type callKind uint8

const (
	read  callKind = iota // changes nothing, and sees no write that may yet be refused
	write                 // is undone and refused unless it becomes durable
	fact                  // has happened, so it stands even if the disk is full
)

var errStopped = slice.Errorf(slice.Unavailable, "the slice timers have stopped: try again shortly")

// Load reads the Journal and writes nothing. Call Start next.
func Load(parts Parts) (*Engine, error) { return load(parts, systemClock()) }

// New loads the Journal and starts an Engine. The context bounds only that.
func New(ctx context.Context, parts Parts) (*Engine, error) {
	e, err := Load(parts)
	if err == nil {
		err = e.Start(ctx)
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}

// Start gives the Service the stored timer values, takes up the pending releases,
// and starts the goroutine.
func (e *Engine) Start(ctx context.Context) error {
	e.ctx = ctx
	e.act()
	if len(e.unsentTimers) > 0 {
		return errors.New("the session loop did not take the stored timer values")
	}
	e.ctx, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	for _, j := range e.newJobs {
		e.submit(j)
	}
	e.newJobs = nil
	go e.loop()
	return nil
}

// Close stops the engine, and returns the error that stopped it earlier, if any.
func (e *Engine) Close() error {
	e.stop()
	<-e.done
	e.askers.Wait()
	return e.failure
}

// do has the engine run fn. Once it has been taken, a call is seen through.
func (e *Engine) do(ctx context.Context, kind callKind, fn func() error) error {
	c := &call{kind: kind, run: fn, done: make(chan struct{})}
	select {
	case e.calls <- c:
		<-c.done
		return c.err
	case <-e.done:
		return cmp.Or(e.failure, errStopped)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (e *Engine) loop() {
	defer close(e.done)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for e.failure == nil {
		var first *call
		select {
		case first = <-e.calls:
		case <-timer.C:
		case <-e.wake:
		case <-e.ctx.Done():
			return
		}
		e.turn(first)
		timer.Reset(e.sleep())
	}
	e.parts.Log.Error("the slice timers have stopped, since their state cannot be written", "error", e.failure)
}

func (e *Engine) sleep() time.Duration {
	if e.full {
		return maxSleep
	}
	next := e.machine.Next()
	if e.meta.Scanning {
		next = min(next, e.nextPage)
	}
	return min(next-e.meta.Clock.Offset-e.clock.monotonic(), maxSleep)
}

func (e *Engine) readClock() {
	e.now.Steady, e.now.Wall = e.meta.Clock.read(e.clock)
	e.machine.SetTime(e.now)
}

func (e *Engine) turn(first *call) {
	var facts, writes []*call
	for c, began := first, time.Now(); c != nil; c = e.waiting(began, len(writes)) {
		switch c.kind {
		case read:
			e.run(c)
			close(c.done)
		case fact:
			e.run(c)
			facts = append(facts, c)
		case write:
			writes = append(writes, c)
		}
	}
	e.readClock()
	if e.advance() { // what it let go shares this commit
		e.advance()
	}

	beforeWrites := e.machine.Out.Mark()
	for _, c := range writes {
		e.run(c)
	}
	err := e.commit(len(writes) > 0)
	if err != nil {
		e.machine.Undo(beforeWrites)
		e.machine.Out.Compact()
	}
	for _, c := range writes {
		if errors.Is(err, store.ErrFull) {
			c.err = slice.Errorf(slice.NoSpace, "nothing was changed: %v", err)
		} else if err != nil {
			c.err = err
		}
		close(c.done)
	}
	if !errors.Is(err, store.ErrFull) {
		e.failure = err
	}
	for _, c := range facts {
		c.err = cmp.Or(e.failure, c.err)
		close(c.done)
	}
}

// advance does what is due. It reports whether held deregistrations may now go on.
func (e *Engine) advance() bool {
	if !e.full { // a decision that cannot be stored waits
		e.machine.Advance()
	}
	waited := e.machine.Waiting()
	e.followN4()
	return waited && !e.machine.Waiting()
}

// waiting returns another call for this turn, or nil.
func (e *Engine) waiting(began time.Time, writes int) *call {
	const maxWrites = 256
	if writes == maxWrites || time.Since(began) > maxGather {
		return nil
	}
	select {
	case c := <-e.calls:
		return c
	default:
		return nil
	}
}

// run runs a call at the present time, so that no timer starts before its cause.
// It leaves nothing of a write that is refused.
func (e *Engine) run(c *call) {
	e.readClock()
	mark := e.machine.Out.Mark()
	c.err = c.run()
	if c.err != nil {
		e.machine.Undo(mark)
	}
}

// Reload applies a new configuration. No timer is lost.
func (e *Engine) Reload(conf *config.Config) error {
	return e.do(context.Background(), fact, func() error {
		e.parts.Config, e.swappedSD = conf, sbi.SNSSAI{}
		e.machine.Configure(conf.Slices)
		return nil
	})
}

// warn logs a fault of the Service, at a limited rate.
func (e *Engine) warn(msg string, err error) {
	if e.ctx.Err() == nil {
		e.complain.Do(func() { e.parts.Log.Warn(msg, "error", err) })
	}
}

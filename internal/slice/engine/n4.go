package engine

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

const (
	// maxBacklog is the most events that wait for space on the disk before those
	// of N4 sessions are dropped.
	maxBacklog = 20_000
	// staleAfter is the age at which news of an idle session is checked before its
	// release is requested. A restart or a backlog makes it that old.
	staleAfter = 100 * time.Millisecond
	// pageEvery paces a scan of the session table.
	pageEvery = 5 * time.Millisecond
)

// follower is the engine's place in N4.
type follower struct {
	cursor    session.Cursor // of the scan
	nextPage  time.Duration
	dropped   uint64
	gap       bool // the log has yet to show that events were dropped
	swappedSD sbi.SNSSAI

	asking  bool // for a barrier
	askers  sync.WaitGroup
	barrier atomic.Pointer[barrier]
}

// A barrier says that the N4 changes up to a time have numbers up to a Seq.
type barrier struct {
	at  time.Duration
	seq uint64
}

// Consume applies N4 changes, and returns once their events and effects are
// durable, or are waiting for space on the disk. Repeats are ignored.
func (e *Engine) Consume(ctx context.Context, changes []session.Change) error {
	return e.do(ctx, fact, func() error {
		for i := range changes {
			e.consume(&changes[i])
		}
		return nil
	})
}

func (e *Engine) consume(c *session.Change) {
	if c.Seq <= e.meta.Seq {
		return
	}
	out := &e.machine.Out
	if c.Seq != e.meta.Seq+1 {
		e.parts.Log.Warn("some N4 changes never reached the store, so the slice timers read all sessions again", "missed", c.Seq-e.meta.Seq-1)
		e.meta.Generation = slice.Generation{Number: e.meta.Generation.Number + 1}
		e.machine.SetGeneration(e.meta.Generation)
		out.Scan, e.now.Seen = true, 0
		e.drop(c.Seq - e.meta.Seq - 1)
		e.machine.SetTime(e.now)
	}
	e.meta.Seq = c.Seq
	switch ev, ok := event.FromChange(c); {
	case !ok || e.parts.NoSessionEvents:
	case e.full && len(out.Events) >= maxBacklog:
		e.drop(1)
	default:
		out.Events = append(out.Events, ev)
	}
	if c.Kind == session.Established && e.swappedSD.IsZero() && e.machine.Misspelt(c.SNSSAI) {
		e.hintSwap(c.SNSSAI)
	}
	mark := out.Mark()
	e.machine.Observe(c)
	if c.Kind == session.Idle && out.Mark() != mark && e.now.Wall.Sub(c.Time) > staleAfter && e.wokeUp(c.Ref) {
		e.machine.Undo(mark) // the request for its release
	}
}

// wokeUp reports whether a session that was idle may have carried a packet since.
func (e *Engine) wokeUp(ref session.Ref) bool {
	ctx, cancel := context.WithTimeout(e.ctx, serviceTimeout)
	defer cancel()
	page, err := e.parts.Service.Sessions(ctx, session.Query{Ref: ref})
	found := page.Sessions
	return err != nil || len(found) == 0 || found[0].Idle < found[0].Timer || found[0].State == session.StateUnwatched
}

// drop accounts for changes whose events are lost.
func (e *Engine) drop(n uint64) {
	if !e.parts.NoSessionEvents {
		e.dropped, e.gap = e.dropped+n, true
	}
}

// hintSwap says, once, that swapSD looks needed.
func (e *Engine) hintSwap(seen sbi.SNSSAI) {
	e.swappedSD = seen.SwapSD()
	if e.machine.Slice(e.swappedSD).SessInactTimer == nil { // otherwise the session loop knows the slice, and has said so
		e.parts.Log.Warn("N4 names a configured slice with the bytes of its SD reversed, as Open5GS does: check the swapSD setting",
			"configured", e.swappedSD.String(), "seen", seen.String())
	}
}

// SetHorizon tells an engine with Parts.Held that it has consumed every N4 change
// up to t, a reading of time.Now in this process. It does not block.
func (e *Engine) SetHorizon(t time.Time) {
	e.horizon.Store(&t)
	e.nudge()
}

// nudge brings on a turn.
func (e *Engine) nudge() {
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

// followN4 fetches the sessions that the machine lacks, and tells it how far it
// has seen.
func (e *Engine) followN4() {
	out := &e.machine.Out
	if e.lookUp() != nil {
		out.Scan = true
	}
	if e.meta.Scanning && !e.full && e.now.Steady >= e.nextPage {
		e.scan()
	}
	if e.meta.Scanning || out.Scan {
		return
	}
	if !e.parts.Held {
		e.askHorizon()
	} else if t := e.horizon.Load(); t != nil {
		e.now.Seen = max(e.now.Seen, e.now.Steady-time.Since(*t))
		e.machine.SetTime(e.now)
	}
}

// askHorizon finds out how far the changes go, if a deregistration waits for that.
func (e *Engine) askHorizon() {
	if !e.asking && e.machine.Waiting() {
		e.askBarrier()
		select { // as a rule it comes at once
		case <-e.wake:
		case <-time.After(2 * time.Millisecond):
		}
	}
	if b := e.barrier.Load(); b != nil && b.seq <= e.meta.Seq {
		e.now.Seen, e.asking = max(e.now.Seen, b.at), false
		e.barrier.Store(nil)
		e.machine.SetTime(e.now)
		if e.machine.Waiting() {
			e.nudge() // for a later one
		}
	}
}

// askBarrier asks on another goroutine, since the Service's answer may wait for Consume.
func (e *Engine) askBarrier() {
	e.asking = true
	b := &barrier{at: e.now.Steady}
	e.askers.Go(func() {
		ask := func() (err error) {
			b.seq, err = e.parts.Service.Barrier(e.ctx)
			return err
		}
		if retry.Until(e.ctx, serviceTimeout, ask, func(err error) { e.warn("the slice timers could not ask how far N4 has been followed", err) }) {
			e.barrier.Store(b)
			e.nudge()
		}
	})
}

// scan reads one page of the session table. A page is never older than the
// changes consumed, and those that it already shows change nothing when they come.
func (e *Engine) scan() {
	e.nextPage = e.now.Steady + maxSleep
	e.tellService("read the sessions", func(ctx context.Context) error {
		page, err := e.parts.Service.Sessions(ctx, session.Query{From: e.cursor})
		if err != nil {
			return err
		}
		for i := range page.Sessions {
			e.machine.Found(&page.Sessions[i].Identity)
		}
		e.cursor, e.meta.Scanning, e.nextPage = page.Next, page.Next != 0, e.now.Steady+pageEvery
		return nil
	})
}

// lookUp answers the machine's lookups. They go out together, so that the session
// loop takes many in one turn.
func (e *Engine) lookUp() error {
	const together = 64
	out := &e.machine.Out
	for len(out.Lookups) > 0 {
		ctx, cancel := context.WithTimeout(e.ctx, serviceTimeout)
		var group errgroup.Group
		group.SetLimit(together)
		found := make([][]session.Info, len(out.Lookups))
		for i, who := range out.Lookups {
			group.Go(func() (err error) {
				found[i], err = who.Find(ctx, e.parts.Service)
				return err
			})
		}
		err := group.Wait()
		cancel()
		out.Lookups = out.Lookups[:0]
		if err != nil {
			e.warn("the slice timers could not look up sessions", err)
			return slice.Errorf(slice.Unavailable, "the UE's N4 sessions cannot be read now, and nothing was changed: %v", err)
		}
		for _, sessions := range found {
			for i := range sessions {
				e.machine.Found(&sessions[i].Identity)
			}
		}
	}
	return nil
}

package daemon

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// maxLag is how far behind the tap may be for timers to run. Without this
	// allowance, N4 that never pauses would stop them for good.
	maxLag = 10 * time.Millisecond
	// maxViewAge is how long ago the hooks may have been checked for timers to run.
	maxViewAge = time.Second
	// longestSleep bounds how late a change of the host, or a loss, is noticed.
	longestSleep = 200 * time.Millisecond

	datagramsPerTurn = 512
	changesPerBatch  = 4096
)

// loop is the goroutine that owns the core.
type loop struct {
	core    *session.Core
	epoch   session.Epoch
	tap     *bpf.Tap
	tunnels *bpf.Table
	watcher *host.Watcher
	mark    *tapMark

	// running is set while the loop may read the tap and run timers: not before
	// the service has given it the stored timer values, and not while stopping.
	running atomic.Bool
	// turns counts the turns, for the watchdog.
	turns atomic.Uint64
	// undelivered is set while a change has not been acknowledged.
	undelivered atomic.Bool

	calls   chan *call
	waiting []*call // for the tap to be drained
	stopped chan struct{}

	// One batch of changes goes back and forth between the loop and deliver.
	batches, consumed chan []session.Change
	batch             []session.Change // nil while deliver has it
}

func newLoop(s *state, watcher *host.Watcher, core *session.Core) *loop {
	return &loop{
		core: core, epoch: session.Epoch(s.file.ID()), tap: s.probe.Tap(), tunnels: s.probe.Tunnels(), watcher: watcher, mark: s.mark,
		calls: make(chan *call, 256), stopped: make(chan struct{}),
		batches: make(chan []session.Change, 1), consumed: make(chan []session.Change, 1),
		batch: make([]session.Change, 0, changesPerBatch),
	}
}

func (l *loop) run(ctx context.Context) {
	defer close(l.stopped)
	defer context.AfterFunc(ctx, l.tap.Wake)()
	for ctx.Err() == nil {
		sleep := l.turn()
		l.turns.Add(1)
		if sleep > 0 {
			l.tap.Wait(sleep)
		}
	}
}

// turn does a bounded amount of each kind of work, and returns how long the loop
// may sleep.
func (l *loop) turn() time.Duration {
	l.serve()
	sleep := longestSleep
	if l.running.Load() && !l.core.Congested() {
		sleep = l.step()
	}
	if l.handOver() || len(l.calls) > 0 {
		return 0
	}
	if sleep > 0 && (!l.running.Load() || l.core.Congested()) {
		l.pause()
		return 0
	}
	return sleep
}

// pause waits without the tap, which would not let a loop that cannot read it sleep.
func (l *loop) pause() {
	select {
	case c := <-l.calls:
		l.accept(c)
	case batch := <-l.consumed:
		l.acknowledge(batch)
	case <-time.After(session.Tick):
	}
}

// step follows N4, and then runs the timers if it has a true picture to run them on.
func (l *loop) step() time.Duration {
	view, hostChecked := l.watcher.View()
	l.core.SetHost(view)
	horizon, tapDrained := l.follow()
	vouched := l.watcher.Vouched(hostChecked)
	l.core.SetChecked(vouched)
	now := bpf.Now()
	switch {
	case l.core.Congested():
		return longestSleep
	case now-horizon > maxLag:
		return 0
	case now-hostChecked > maxViewAge:
		return session.Tick
	}
	callWantsCheck := l.serveWaiting(horizon, vouched)
	more := l.core.Congested() || l.core.Advance(horizon)
	if callWantsCheck || l.core.WantsCheck() {
		l.watcher.Hurry()
	}
	sleep := longestSleep
	switch {
	case more || !tapDrained:
		return 0
	case callWantsCheck:
		sleep = time.Millisecond
	case len(l.waiting) > 0:
		return 0
	}
	if next, ok := l.core.Next(); ok {
		return min(next-bpf.Now(), sleep)
	}
	return sleep
}

// follow passes datagrams to the core, and returns a time up to which it has seen all.
func (l *loop) follow() (horizon time.Duration, all bool) {
	start := bpf.Now()
	for n := 0; n < datagramsPerTurn && !l.core.Congested(); n++ {
		d, ok := l.tap.Next()
		if !ok {
			all = l.tap.Drained()
			break
		}
		l.watcher.Observe(d)
		l.core.Observe(d)
		// A crash just here repeats this one datagram, which changes nothing twice.
		l.mark.position = l.tap.Position()
		horizon = d.Time
	}
	l.mark.position = l.tap.Position()
	l.tap.Consume(l.mark.position)
	if all {
		return start, true
	}
	return min(horizon, start), false
}

// handOver gives deliver the next batch of changes if it is done with the last.
// It reports whether an acknowledgement made room.
func (l *loop) handOver() (acked bool) {
	select {
	case batch := <-l.consumed:
		l.acknowledge(batch)
		acked = true
	default:
	}
	if l.batch != nil {
		if batch := l.core.Changes(l.batch); len(batch) > 0 {
			l.batch = nil
			l.batches <- batch
		}
	}
	l.undelivered.Store(l.batch == nil)
	return acked
}

func (l *loop) acknowledge(batch []session.Change) {
	l.core.Ack(batch[len(batch)-1].Seq)
	l.batch = batch[:0]
}

// deliver passes the core's changes to consume until ctx ends or consume fails.
func (l *loop) deliver(ctx context.Context, consume func(context.Context, []session.Change) error) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case batch := <-l.batches:
			boot := time.Now().Add(-bpf.Now())
			for i := range batch {
				batch[i].Time = boot.Add(batch[i].At)
			}
			if err := consume(ctx, batch); err != nil {
				return err
			}
			l.consumed <- batch
			l.tap.Wake()
		}
	}
}

// finish stops the timers and waits a moment for the changes so far to be
// delivered. Any that are not stay in the session file for the next start.
func (l *loop) finish() {
	l.running.Store(false)
	for turns, deadline := l.turns.Load(), time.Now().Add(2*time.Second); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		l.tap.Wake()
		if l.turns.Load() > turns+1 && !l.undelivered.Load() {
			return
		}
	}
}

package bench

import (
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/wheel"
)

// timerWheel runs on a simulated clock, which moves only in expire.
type timerWheel struct {
	w    *wheel.Wheel
	now  time.Duration
	due  []wheel.ID
	rand *rand.Rand
}

func newTimerWheel(ids int) timerSet {
	t := &timerWheel{w: wheel.New(timerTick, 0), rand: rand.New(rand.NewPCG(3, 4))}
	t.w.Grow(ids)
	return t
}

func (t *timerWheel) start(ops []timerOp) {
	for _, op := range ops {
		t.w.Set(op.id, t.now+op.timeout)
	}
}

func (t *timerWheel) reset(ops []timerOp) { t.start(ops) }

func (t *timerWheel) stop(ops []timerOp) {
	for _, op := range ops {
		t.w.Stop(op.id)
	}
}

// expire runs the wheel as an event loop would, waking whenever Next says. The
// meter so takes in every cascade of a timer's life.
func (t *timerWheel) expire(ops []timerOp, m *timerMeter) {
	t.due = t.due[:0]
	m.run(func() int {
		for len(t.due) < len(ops) {
			t.now, _ = t.w.Next()
			t.due, _ = t.w.Advance(t.now, t.due)
		}
		return len(t.due)
	})
	for _, id := range t.due {
		t.w.Set(id, t.now+timerTimeout(t.rand))
	}
}

func (t *timerWheel) close() {}

// timerBatch is the wheel through SetAll and StopAll. Copying the ids and working
// out the deadlines are on the meter, as they would be for a caller.
type timerBatch struct {
	*timerWheel
	ids       [timerBatchSize]wheel.ID
	deadlines [timerBatchSize]time.Duration
}

const timerBatchSize = 256

func newTimerBatch(ids int) timerSet {
	return &timerBatch{timerWheel: newTimerWheel(ids).(*timerWheel)}
}

func (t *timerBatch) start(ops []timerOp) {
	for batch := range slices.Chunk(ops, timerBatchSize) {
		for i, op := range batch {
			t.ids[i], t.deadlines[i] = op.id, t.now+op.timeout
		}
		t.w.SetAll(t.ids[:len(batch)], t.deadlines[:len(batch)])
	}
}

func (t *timerBatch) reset(ops []timerOp) { t.start(ops) }

func (t *timerBatch) stop(ops []timerOp) {
	for batch := range slices.Chunk(ops, timerBatchSize) {
		for i, op := range batch {
			t.ids[i] = op.id
		}
		t.w.StopAll(t.ids[:len(batch)])
	}
}

// timerRuntime is time.AfterFunc, with a callback that knows its id. Unlike a
// timer with a channel, that needs no goroutine while it waits.
type timerRuntime struct {
	timers []*time.Timer
	burst  timerBurst
}

func newTimerRuntime(ids int) timerSet {
	return &timerRuntime{timers: make([]*time.Timer, ids)}
}

func (t *timerRuntime) start(ops []timerOp) {
	for _, op := range ops {
		id := op.id
		t.timers[id] = time.AfterFunc(op.timeout, func() { t.burst.fired(id) })
	}
}

func (t *timerRuntime) reset(ops []timerOp) {
	for _, op := range ops {
		t.timers[op.id].Reset(op.timeout)
	}
}

func (t *timerRuntime) stop(ops []timerOp) {
	for _, op := range ops {
		t.timers[op.id].Stop()
		t.timers[op.id] = nil
	}
}

func (t *timerRuntime) expire(ops []timerOp, m *timerMeter) { t.burst.run(t, ops, m) }

func (t *timerRuntime) close() {
	for _, timer := range t.timers {
		if timer != nil {
			timer.Stop()
		}
	}
}

// timerBurst expires timers that run on the real clock, and collects their ids
// as the wheel's caller gets them.
type timerBurst struct {
	due        []wheel.ID
	next, done atomic.Int64
	finished   chan struct{}
}

// run moves the timers into the near future and meters their expiry. They come
// due at a million a second, which is dense enough that the cost of sleeping and
// waking does not count against them.
func (t *timerBurst) run(set timerSet, ops []timerOp, m *timerMeter) {
	t.due, t.finished = make([]wheel.ID, len(ops)), make(chan struct{})
	t.next.Store(0)
	t.done.Store(0)
	// The garbage of setting them up must not be collected on the meter.
	gcPercent := debug.SetGCPercent(-1)
	// Leave time to set them all, and for the implementation to settle.
	first := time.Now().Add(20*time.Millisecond + time.Duration(len(ops))*2*time.Microsecond)
	set.stop(ops)
	for i, op := range ops {
		set.start([]timerOp{{op.id, time.Until(first) + time.Duration(i)*time.Microsecond}})
	}
	time.Sleep(time.Until(first) - timerTick)
	m.run(func() int {
		left := len(ops) - int(t.done.Load()) // on a busy machine, some have gone
		<-t.finished
		return left
	})
	debug.SetGCPercent(gcPercent)
	set.start(ops)
}

func (t *timerBurst) fired(id wheel.ID) {
	n := len(t.due)
	t.due[t.next.Add(1)-1] = id
	if t.done.Add(1) == int64(n) {
		close(t.finished)
	}
}

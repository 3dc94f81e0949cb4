package bench

import (
	"math/bits"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/wheel"
)

// timerAdvancer is the part of wheel.Wheel that BenchmarkTimerPause drives.
type timerAdvancer interface {
	Set(id wheel.ID, deadline time.Duration)
	Advance(now time.Duration, due []wheel.ID) ([]wheel.ID, bool)
}

func newTimerGrown(ids int) timerAdvancer {
	w := wheel.New(timerTick, 0)
	w.Grow(ids)
	return w
}

// timerCall is one call of Advance.
type timerCall struct {
	now, took time.Duration
	first     bool // it returned the first timer of its tick
}

// BenchmarkTimerPause runs n timers to their end, tick by tick, and reports the
// longest call of Advance as ns/op. One more timer is due in every tick, and
// late-ns is the longest that a tick waited for its first timer: what cascading
// costs, as opposed to a backlog of due timers.
//
// Times are the thread's CPU time. The calls are the same in every run, so each
// counts with its best of three. That removes interrupts and the pauses of a
// virtual machine, which raw-ns, the longest call of the last run, includes.
func BenchmarkTimerPause(b *testing.B) {
	const n = 10_000_000
	for _, load := range []struct {
		name     string
		deadline func(*rand.Rand) time.Duration
	}{
		{"spread", timerTimeout},
		{"shared", func(*rand.Rand) time.Duration { return timerLongest }},
	} {
		for _, impl := range []struct {
			name string
			make func(ids int) timerAdvancer
		}{
			{"wheel", newTimerGrown},
			{"unbounded", new(timerClassic).restart},
		} {
			b.Run("deadlines="+load.name+"/n=10M/impl="+impl.name, func(b *testing.B) {
				if testing.Short() {
					b.Skip("large case")
				}
				ids := newTimerLoad(n, 0).pending
				var best []timerCall
				var raw time.Duration
				for b.Loop() {
					best = timerCalls(b, impl.make, ids, load.deadline)
					for range 2 {
						calls := timerCalls(b, impl.make, ids, load.deadline)
						raw, _ = timerWorst(calls)
						for i, c := range calls {
							best[i].took = min(best[i].took, c.took)
						}
					}
				}
				longest, late := timerWorst(best)
				b.ReportMetric(float64(longest), "ns/op")
				b.ReportMetric(float64(late), "late-ns")
				b.ReportMetric(float64(raw), "raw-ns")
			})
		}
	}
}

func timerCalls(b *testing.B, create func(int) timerAdvancer, ids []wheel.ID, deadline func(*rand.Rand) time.Duration) []timerCall {
	const ticks = int(timerLongest / timerTick)
	n := len(ids)
	w, r := create(n+ticks), rand.New(rand.NewPCG(5, 6))
	for _, id := range ids {
		w.Set(id, deadline(r))
	}
	for i := range ticks {
		w.Set(wheel.ID(n+i), time.Duration(i+1)*timerTick)
	}
	due := slices.Repeat([]wheel.ID{1}, n+1) // written, so that no page fault is timed
	calls := make([]timerCall, 0, 2*ticks)
	runtime.GC()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	expired := 0
	for now := timerTick; now <= timerLongest; now += timerTick {
		before := expired
		for more := true; more; {
			start := timerCPU(unix.CLOCK_THREAD_CPUTIME_ID)
			due, more = w.Advance(now, due[:0])
			took := timerCPU(unix.CLOCK_THREAD_CPUTIME_ID) - start
			calls = append(calls, timerCall{now, took, expired == before && len(due) > 0})
			expired += len(due)
		}
	}
	if expired != n+ticks {
		b.Fatalf("%d of %d timers expired", expired, n+ticks)
	}
	return calls
}

// timerWorst plays the calls back on one core, where each waits for its tick
// and for the call before it.
func timerWorst(calls []timerCall) (longest, late time.Duration) {
	var clock time.Duration
	for _, c := range calls {
		clock = max(clock, c.now) + c.took
		longest = max(longest, c.took)
		if c.first {
			late = max(late, clock-c.now)
		}
	}
	return longest, late
}

// timerClassic is the textbook hierarchical wheel, which cascades a whole slot
// when its time comes. Otherwise it has every advantage: it overlaps its cache
// misses as package wheel does, and spends nothing on being able to stop a
// timer. It must be advanced to every tick in turn.
type timerClassic struct {
	ticks []uint64 // by id
	slots [4][64][]wheel.ID
	now   uint64
}

// restart keeps the slots' memory, so that from the second run on no cascade
// pays for allocating.
func (c *timerClassic) restart(ids int) timerAdvancer {
	c.ticks, c.now = make([]uint64, ids), 0
	return c
}

func (c *timerClassic) Set(id wheel.ID, deadline time.Duration) {
	c.ticks[id] = uint64((deadline + timerTick - 1) / timerTick)
	c.file(id, c.ticks[id])
}

func (c *timerClassic) file(id wheel.ID, tick uint64) {
	level := (bits.Len64(tick^c.now|1) - 1) / 6
	slot := &c.slots[level][tick>>(6*level)%64]
	*slot = append(*slot, id)
}

func (c *timerClassic) Advance(now time.Duration, due []wheel.ID) ([]wheel.ID, bool) {
	c.now = uint64(now / timerTick)
	for level := min(bits.TrailingZeros64(c.now)/6, len(c.slots)-1); level > 0; level-- {
		slot := &c.slots[level][c.now>>(6*level)%64]
		var ticks [128]uint64
		for ids := range slices.Chunk(*slot, len(ticks)) {
			for i, id := range ids {
				ticks[i] = c.ticks[id]
			}
			for i, id := range ids {
				c.file(id, ticks[i])
			}
		}
		*slot = (*slot)[:0]
	}
	slot := &c.slots[0][c.now%64]
	due = append(due, *slot...)
	*slot = (*slot)[:0]
	return due, false
}

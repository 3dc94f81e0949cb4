package wheel

import (
	"math"
	"slices"
	"testing"
	"time"
)

// population returns the number of timers in each level.
func population(w *Wheel) []int {
	w.catchUp()
	counts := make([]int, len(w.levels))
	for l := range w.levels {
		for _, s := range w.levels[l].slots {
			counts[l] += int(s.count)
		}
	}
	return counts
}

func crowd(n int, deadline time.Duration) *Wheel {
	w := New(testTick, 0)
	w.Grow(n)
	for id := range ID(n) {
		w.Set(id, deadline)
	}
	return w
}

func TestOneCallHandlesAtMostMaxBatchAfterAStall(t *testing.T) {
	const n = 50 * MaxBatch
	w := crowd(n, day+time.Second)
	expired := 0
	for more := true; more; {
		before := population(w)
		var due []ID
		due, more = w.Advance(2*day, nil)
		expired += len(due)
		left := 0
		for l, after := range population(w) {
			left += max(before[l]-after, 0)
		}
		if left > MaxBatch {
			t.Fatalf("one call took %d timers out of their levels", left)
		}
	}
	if expired != n {
		t.Fatalf("%d of %d timers expired", expired, n)
	}
}

// A crowd shares one deadline, and a probe is due in every tick before it.
func TestCascadeIsSpreadOutAndDelaysNoTimer(t *testing.T) {
	const n = 300 * MaxBatch
	for name, c := range map[string]struct {
		ticks     int
		postponed bool
	}{
		"at the start of a span": {ticks: 3 << 12},
		"inside a span":          {ticks: 3<<12 + 1000},
		"in level 1":             {ticks: 2 << 6},
		"postponed at the end":   {ticks: 3<<12 + 1000, postponed: true},
		"postponed in level 0":   {ticks: 100, postponed: true},
	} {
		t.Run(name, func(t *testing.T) {
			w := crowd(n, time.Duration(c.ticks)*testTick)
			for i := 1; i <= c.ticks; i++ {
				w.Set(ID(n+i), time.Duration(i)*testTick)
			}
			for i := 1; i <= c.ticks; i++ {
				now := time.Duration(i) * testTick
				for id := ID(0); c.postponed && i == c.ticks && id < n; id++ {
					w.Set(id, day)
				}
				due, more := w.Advance(now, nil)
				if i == c.ticks && !c.postponed {
					if len(due) < MaxBatch-stepCost {
						t.Fatalf("the crowd's first call returned %d ids: it had cascading left to do", len(due))
					}
					return
				}
				if !slices.Equal(due, []ID{ID(n + i)}) {
					t.Fatalf("the first call of tick %d returned %v", i, due)
				}
				if _, calls := expireAll(w, now); more && calls > n/64/MaxBatch+1 {
					t.Fatalf("tick %d took %d more calls: more than its share of the cascade", i, calls)
				}
			}
		})
	}
}

func TestDueTimersOvertakeAnUnfinishedCascade(t *testing.T) {
	const n = 300 * MaxBatch
	w := crowd(n, 128*testTick)
	w.Set(n, 101*testTick)
	if _, more := w.Advance(100*testTick, nil); !more {
		t.Fatal("half of the cascade was done in one call")
	}
	if due, _ := w.Advance(101*testTick, nil); !slices.Equal(due, []ID{n}) {
		t.Fatalf("got %v, want the due timer", due)
	}
}

func TestNextPacesACascade(t *testing.T) {
	const n = 300 * MaxBatch
	w := crowd(n, time.Hour)
	for now, _ := w.Next(); now < time.Hour; now, _ = w.Next() {
		if due, calls := expireAll(w, now); len(due) > 0 || calls > n/64/MaxBatch+1 {
			t.Fatalf("waking at %v took %d calls and returned %d ids", now, calls, len(due))
		}
	}
	if ready := population(w)[0]; ready != n {
		t.Fatalf("%d of %d timers are in level 0 at their deadline", ready, n)
	}
}

func TestLoneTimerLetsTheLoopSleep(t *testing.T) {
	for timeout, most := range map[time.Duration]int{
		time.Second: 1, time.Minute: 2, time.Hour: 4, math.MaxUint32 * time.Second: 7,
	} {
		w := crowd(1, timeout)
		var now time.Duration
		wakes := 0
		for ; w.Len() > 0; wakes++ {
			now, _ = w.Next()
			w.Advance(now, nil)
		}
		if now != timeout || wakes > most {
			t.Errorf("a timer of %v came at %v, after %d wake-ups; want at most %d", timeout, now, wakes, most)
		}
		if next, ok := w.Next(); ok {
			t.Errorf("Next() = %v on an empty wheel", next)
		}
	}
}

func TestJumpOfYearsTakesOneCallAndKeepsTheOrder(t *testing.T) {
	w := New(time.Microsecond, 0)
	var want []ID
	for id := range ID(30) {
		w.Set(id, time.Second<<id)
		want = append(want, id)
	}
	if due, calls := expireAll(w, time.Second<<30); calls != 1 || !slices.Equal(due, want) {
		t.Fatalf("%d calls returned %v", calls, due)
	}
}

func TestStoppedCrowdIsSweptInBoundedCallsAndNeverReturned(t *testing.T) {
	const n = 20 * MaxBatch
	for _, deadline := range []time.Duration{10 * testTick, time.Hour} {
		w := crowd(n, deadline)
		for id := range ID(n - 1) {
			w.Stop(id + 1)
		}
		due, calls := expireAll(w, deadline)
		if !slices.Equal(due, []ID{0}) || calls < n/MaxBatch || slices.Max(population(w)) > 0 {
			t.Errorf("%d calls returned %v, and left %v in the levels", calls, due, population(w))
		}
	}
}

func TestNextDueSleepsThroughCascades(t *testing.T) {
	const timers, first = 200_000, time.Hour
	wakes := func(ask func(*Wheel) (time.Duration, bool)) (n int) {
		w := New(10*time.Millisecond, 0)
		for id := range ID(timers) {
			w.Set(id, first+time.Duration(id)*time.Microsecond)
		}
		for now, _ := ask(w); now < first; now, _ = ask(w) {
			for more := true; more; {
				_, more = w.Advance(now, nil)
			}
			n++
		}
		if w.Len() != timers {
			t.Fatalf("%d of %d timers are left before the first is due", w.Len(), timers)
		}
		return n
	}
	if all, due := wakes((*Wheel).Next), wakes((*Wheel).NextDue); all < 100 || due > 3 {
		t.Errorf("Next woke %d times and NextDue %d, want at least 100, and one for each level at most", all, due)
	}
}

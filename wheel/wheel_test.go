package wheel

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	testTick = 10 * time.Millisecond
	day      = 24 * time.Hour
)

// expireAll returns every timer that is due by now, and the calls that took.
func expireAll(w *Wheel, now time.Duration) (due []ID, calls int) {
	for more := true; more; calls++ {
		due, more = w.Advance(now, due)
	}
	return due, calls
}

func wantDue(t *testing.T, w *Wheel, now time.Duration, want ...ID) {
	t.Helper()
	if got, _ := expireAll(w, now); !slices.Equal(got, want) {
		t.Fatalf("due at %v: %v, want %v", now, got, want)
	}
}

// wantExpiry checks that id comes at the given time and not a nanosecond sooner.
func wantExpiry(t *testing.T, w *Wheel, id ID, at time.Duration) {
	t.Helper()
	wantDue(t, w, at-1)
	wantDue(t, w, at, id)
}

func TestDeadlineRoundsUpToAMultipleOfTheTick(t *testing.T) {
	for deadline, want := range map[time.Duration]time.Duration{
		time.Second - 1: time.Second,
		time.Second:     time.Second,
		time.Second + 1: time.Second + testTick,
	} {
		w := New(testTick, 3*time.Millisecond)
		w.Set(1, deadline)
		wantExpiry(t, w, 1, want)
	}
}

func TestExactAroundEveryLevelBoundary(t *testing.T) {
	var edges []time.Duration
	for shift := 0; shift <= 60; shift += spanBits {
		for spans := range time.Duration(4) {
			edges = append(edges, max(spans<<shift-1, 0), spans<<shift, spans<<shift+1)
		}
	}
	for _, now := range edges {
		for _, deadline := range slices.Concat(edges, []time.Duration{math.MaxInt64}) {
			if deadline > now {
				w := New(1, now)
				w.Set(1, deadline)
				w.Set(2, plus(now, deadline))
				wantDue(t, w, deadline-1)
				if due, _ := expireAll(w, deadline); !slices.Contains(due, 1) {
					t.Fatalf("a timer set at %d is not due at %d, its deadline", now, deadline)
				}
				wantDue(t, w, plus(now, deadline)-1)
			}
		}
	}
}

func TestLongTimeoutsAreNeitherClampedNorWrapped(t *testing.T) {
	for _, tick := range []time.Duration{1, time.Millisecond, testTick, time.Second} {
		for _, timeout := range []time.Duration{8 * day, 400 * day, math.MaxUint32 * time.Second} {
			const now = 56 * 365 * day // the Unix epoch is a usable origin
			w := New(tick, now)
			w.Set(1, now+timeout)
			wantExpiry(t, w, 1, now+timeout)
		}
	}
}

func TestGreatestDeadlineComesDueOnlyAtTheGreatestTime(t *testing.T) {
	w := New(testTick, 0)
	w.Set(1, math.MaxInt64)
	wantExpiry(t, w, 1, math.MaxInt64)
}

func TestFarTimerDoesNotHideNearOnes(t *testing.T) {
	w := New(time.Millisecond, 0)
	w.Set(0, math.MaxInt64)
	for now := time.Duration(0); now < 1000*day; now += 13*day + time.Second {
		wantDue(t, w, now)
		w.Set(1, now+5*time.Millisecond)
		if next, _ := w.Next(); next != now+5*time.Millisecond {
			t.Fatalf("at %v, Next() is %v away, want 5ms", now, next-now)
		}
		wantExpiry(t, w, 1, now+5*time.Millisecond)
	}
}

func TestResetIsExactWhereverTheCursorStands(t *testing.T) {
	aheads := []time.Duration{1, 2, 63, 64, 65, 127, 128, 129, 192, 4096, 8191, 8192, 8193}
	for now := range time.Duration(ringSize + 2) {
		for _, from := range aheads {
			for _, to := range aheads {
				w := New(time.Hour, now*time.Hour)
				w.Set(1, (now+from)*time.Hour)
				w.Set(1, (now+to)*time.Hour)
				wantExpiry(t, w, 1, (now+to)*time.Hour)
				wantDue(t, w, (now+from+to)*time.Hour)
			}
		}
	}
}

func TestTimerSetOnALaggingWheelIsNotEarly(t *testing.T) {
	w := New(testTick, 0)
	for id := range ID(3 * MaxBatch) {
		w.Set(id, time.Second)
	}
	if _, more := w.Advance(time.Hour, nil); !more {
		t.Fatal("one call dealt with three batches")
	}
	const late = 3 * MaxBatch
	w.Set(late, time.Hour+time.Second)
	if due, _ := expireAll(w, time.Hour); slices.Contains(due, late) {
		t.Fatal("the new timer came with the backlog")
	}
	wantExpiry(t, w, late, time.Hour+time.Second)
}

func TestPassedDeadlineIsDueAtOnce(t *testing.T) {
	for _, deadline := range []time.Duration{time.Hour, time.Second, 0, -1, math.MinInt64} {
		w := New(testTick, time.Hour)
		w.Set(1, deadline)
		if next, _ := w.Next(); next > time.Hour {
			t.Fatalf("Next() = %v for a deadline of %v", next, deadline)
		}
		wantDue(t, w, time.Hour, 1)
	}
}

func TestTimeGoingBackFiresNothing(t *testing.T) {
	w := New(testTick, 0)
	w.Set(1, 0)
	wantExpiry(t, w, 1, 0)
	wantDue(t, w, time.Hour)
	w.Set(1, time.Hour-time.Second)
	w.Set(2, time.Hour+time.Second)
	for _, now := range []time.Duration{time.Hour - 2*time.Second, 0, math.MinInt64} {
		wantDue(t, w, now)
	}
	wantDue(t, w, time.Hour, 1)
	wantExpiry(t, w, 2, time.Hour+time.Second)
}

func TestStopOfAnExpiredOrUnknownTimerHarmsNoOther(t *testing.T) {
	w := New(testTick, 0)
	w.Set(1, testTick)
	wantDue(t, w, testTick, 1)
	w.Set(2, 2*testTick) // takes the place in the pool that 1 had
	for _, id := range []ID{1, 1, 3, 63, 64, math.MaxUint32} {
		if _, pending := w.Deadline(id); pending || w.Stop(id) {
			t.Errorf("timer %d counts as pending", id)
		}
	}
	if w.Len() != 1 {
		t.Fatalf("Len() = %d, want 1", w.Len())
	}
	wantExpiry(t, w, 2, 2*testTick)
}

func TestReusedIDNeverGetsTheFormerExpiry(t *testing.T) {
	// The ids change hands while their slot waits, cascades and expires.
	const n = 4 * MaxBatch
	for calls := range 8 {
		w := New(testTick, 0)
		for id := range ID(n) {
			w.Set(id, time.Minute)
		}
		for range calls {
			w.Advance(time.Minute, nil)
		}
		for id := range ID(n) {
			w.Stop(id)
			w.Set(id, time.Hour)
		}
		wantDue(t, w, time.Hour-1)
		if due, _ := expireAll(w, time.Hour); len(due) != n {
			t.Fatalf("%d of %d new timers expired", len(due), n)
		}
	}
}

func TestStoppedTimerCausesNoWakeUp(t *testing.T) {
	w := New(testTick, 0)
	w.Set(0, day)
	want, _ := w.Next()
	for _, deadline := range []time.Duration{testTick, time.Second, time.Minute, time.Hour} {
		w.Set(1, deadline)
		w.Stop(1)
		if next, _ := w.Next(); next != want {
			t.Fatalf("Next() = %v after a timer for %v was stopped, want %v", next, deadline, want)
		}
	}
}

func TestAdvanceAppends(t *testing.T) {
	w := New(testTick, 0)
	w.Set(1, testTick)
	w.Set(2, day)
	if due, _ := w.Advance(testTick, []ID{2}); !slices.Equal(due, []ID{2, 1}) {
		t.Fatalf("got %v, want [2 1]", due)
	}
	wantExpiry(t, w, 2, day)
}

// churn resets, postpones, stops and expires timers with ids below n.
func churn(w *Wheel, r *rand.Rand, n int, now time.Duration, due []ID) time.Duration {
	for range n {
		id := ID(r.IntN(n))
		if deadline, ok := w.Deadline(id); ok && r.IntN(2) == 0 {
			w.Set(id, deadline+time.Second)
		} else if r.IntN(8) == 0 {
			w.Stop(id)
		} else {
			w.Set(id, now+time.Duration(r.Int64N(1<<r.IntN(60))))
		}
	}
	now += time.Duration(r.Int64N(int64(time.Minute)))
	for more := true; more; {
		due, more = w.Advance(now, due[:0])
		w.Next()
	}
	return now
}

func TestNothingAllocatesAfterGrow(t *testing.T) {
	for _, n := range []int{1, 100, 10_000} {
		// The count is the whole process's. Averaging over a few wheels, rounded
		// down, drops a stray allocation of the runtime but not one of each wheel.
		const runs = 8
		wheels := make([]*Wheel, runs+1)
		for i := range wheels {
			wheels[i] = New(testTick, 0)
			wheels[i].Grow(n)
		}
		r, due := rand.New(rand.NewPCG(1, 1)), make([]ID, 0, MaxBatch)
		allocs := testing.AllocsPerRun(runs, func() {
			now := time.Duration(0)
			for range 20 {
				now = churn(wheels[0], r, n, now, due)
			}
			wheels = wheels[1:]
		})
		if allocs != 0 {
			t.Errorf("%d timers: %v allocations", n, allocs)
		}
	}
}

func TestPoolHoldsATimerInEverySlot(t *testing.T) {
	for _, each := range []int{1, chunkSize + 1} {
		var deadlines []time.Duration
		for shift := 0; shift < 60; shift += spanBits {
			for span := range time.Duration(ringSize) {
				deadlines = append(deadlines, slices.Repeat([]time.Duration{span << shift}, each)...)
			}
		}
		m := newTwin(t, 1, 0)
		m.w.Grow(len(deadlines))
		for id, deadline := range deadlines {
			m.set(ID(id), deadline)
		}
		m.check()
		if due, _ := expireAll(m.w, math.MaxInt64); len(due) != len(deadlines) {
			t.Fatalf("%d of %d timers expired", len(due), len(deadlines))
		}
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestAtMost24BytesATimerAfterChurn(t *testing.T) {
	before := liveHeap()
	w := New(testTick, 0)
	n := 0
	for n < 100_000 || n < len(w.timers) {
		w.Set(ID(n), time.Hour)
		n++
	}
	w.Set(ID(n), time.Hour) // the worst case: it has just grown, for one more id
	r, now := rand.New(rand.NewPCG(1, 1)), time.Duration(0)
	for range 20 {
		now = churn(w, r, n, now, nil)
	}
	if got := float64(liveHeap()-before) / float64(n); got > 24 {
		t.Fatalf("%.1f bytes a timer", got)
	}
	runtime.KeepAlive(w)
}

func TestSmallWheelIsSmall(t *testing.T) {
	before := liveHeap()
	wheels := make([]*Wheel, 100)
	for i := range wheels {
		wheels[i] = New(testTick, 0)
		for id := range ID(10) {
			wheels[i].Set(id, time.Second<<id)
		}
	}
	if got := (liveHeap() - before) / int64(len(wheels)); got > 12<<10 {
		t.Fatalf("a wheel of ten timers takes %d bytes", got)
	}
	runtime.KeepAlive(wheels)
}

func TestStorageHoldsNoPointers(t *testing.T) {
	var check func(typ reflect.Type)
	check = func(typ reflect.Type) {
		switch kind := typ.Kind(); {
		case kind == reflect.Struct:
			for field := range typ.Fields() {
				check(field.Type)
			}
		case kind == reflect.Array:
			check(typ.Elem())
		case kind > reflect.Uint64:
			t.Errorf("the collector has to scan a %v", typ)
		}
	}
	for _, typ := range []reflect.Type{reflect.TypeFor[timer](), reflect.TypeFor[position](), reflect.TypeFor[level]()} {
		check(typ)
	}
}

func TestMisusePanicsWithTheCause(t *testing.T) {
	for want, misuse := range map[string]func(){
		"tick is 0s":                 func() { New(0, 0) },
		"time is -1s":                func() { New(testTick, -time.Second) },
		"has 1 ids and 0 deadlines":  func() { New(testTick, 0).SetAll([]ID{1}, nil) },
		"id 4294967294 is too large": func() { New(testTick, 0).SetAll([]ID{1, math.MaxUint32 - 1}, []time.Duration{0, 0}) },
		"id 4294967295 is too large": func() { New(testTick, 0).Set(math.MaxUint32, 0) },
	} {
		t.Run(want, func(t *testing.T) {
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
					t.Errorf("panic: %s", got)
				}
			}()
			misuse()
		})
	}
}

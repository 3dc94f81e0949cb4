package wheel_test

import (
	"fmt"
	"time"

	"github.com/idlewheel/idlewheel/wheel"
)

func Example() {
	w := wheel.New(10*time.Millisecond, 0)
	w.Set(1, 3*time.Second)
	w.Set(2, time.Hour)
	w.Set(3, time.Minute)
	w.Set(1, 5*time.Second) // reset
	w.Stop(3)

	// On a simulated clock, jump from one piece of work to the next.
	var due []wheel.ID
	for now, ok := w.Next(); ok; now, ok = w.Next() {
		due, _ = w.Advance(now, due[:0])
		for _, id := range due {
			fmt.Println("timer", id, "at", now)
		}
	}
	// Output:
	// timer 1 at 5s
	// timer 2 at 1h0m0s
}

// One goroutine owns the wheel and sleeps on one runtime timer. Others reach it
// through a channel.
func Example_eventLoop() {
	type request struct {
		id      wheel.ID
		timeout time.Duration
	}
	requests := make(chan request, 2)
	requests <- request{1, 20 * time.Millisecond}
	requests <- request{2, 40 * time.Millisecond}

	start := time.Now()
	w := wheel.New(time.Millisecond, 0)
	due := make([]wheel.ID, 0, wheel.MaxBatch)
	alarm := time.NewTimer(0)
	for left := 2; left > 0; left -= len(due) {
		select {
		case r := <-requests:
			w.Set(r.id, time.Since(start)+r.timeout)
		case <-alarm.C:
		}
		// If there is more to do, Next is in the past and the alarm rings at
		// once, so requests are served between the batches.
		due, _ = w.Advance(time.Since(start), due[:0])
		for _, id := range due {
			fmt.Println("timer", id)
		}
		if next, ok := w.Next(); ok {
			alarm.Reset(next - time.Since(start))
		}
	}
	// Output:
	// timer 1
	// timer 2
}

// An idle timeout need not touch the wheel for each packet. Store the time, and
// look at it when the timer expires.
func Example_idleTimeout() {
	const timeout = 30 * time.Second
	w := wheel.New(time.Second, 0)
	lastSeen := make([]time.Duration, 2)
	w.Set(0, timeout)
	w.Set(1, timeout)
	lastSeen[1] = 20 * time.Second // a packet

	for now, ok := w.Next(); ok; now, ok = w.Next() {
		due, _ := w.Advance(now, nil)
		for _, id := range due {
			if deadline := lastSeen[id] + timeout; deadline > now {
				w.Set(id, deadline)
			} else {
				fmt.Println("connection", id, "is idle at", now)
			}
		}
	}
	// Output:
	// connection 0 is idle at 30s
	// connection 1 is idle at 50s
}

func ExampleWheel_Advance() {
	w := wheel.New(10*time.Millisecond, 0)
	w.Grow(1_000_000)
	for id := range wheel.ID(1_000_000) {
		w.Set(id, time.Minute)
	}

	expired, largest := 0, 0
	due := make([]wheel.ID, 0, wheel.MaxBatch)
	for more := true; more; {
		due, more = w.Advance(time.Hour, due[:0])
		expired += len(due)
		largest = max(largest, len(due))
	}
	fmt.Println(expired, "timers, at most", largest, "at a time")
	// Output: 1000000 timers, at most 1024 at a time
}

// Handling one id of a batch may hand a later one to a new owner. The new
// owner's timer is then pending, which tells the two apart.
func ExampleWheel_Advance_reusedID() {
	w := wheel.New(time.Second, 0)
	w.Set(1, time.Second)
	w.Set(2, 2*time.Second)

	due, _ := w.Advance(2*time.Second, nil)
	for _, id := range due {
		if _, pending := w.Deadline(id); pending {
			continue
		}
		fmt.Println("timer", id)
		if id == 1 {
			w.Set(2, time.Hour)
		}
	}
	// Output: timer 1
}

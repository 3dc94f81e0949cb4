package wheel

import (
	"fmt"
	"math"
	"time"
)

// ID names a timer. The caller chooses it, typically as an index into a table
// of its own. Keep ids dense: memory follows the largest one, which must be
// below 2^31-1.
type ID uint32

// maxIDs keeps every position in the pool within 32 bits.
const maxIDs = math.MaxInt32

// A Wheel holds at most one pending timer for each [ID]. Make one with [New].
// It is not safe for concurrent use.
type Wheel struct {
	timers  []timer // by ID
	pool    pool    // the memory of all slots
	levels  []level // finest first; enough of them for any deadline
	pending int

	tick time.Duration
	// cursor is the tick whose timers Advance hands out next. It never passes
	// the time given to Advance, nor an occupied slot.
	cursor tick
	// horizon is the latest deadline that level 0 can hold.
	horizon time.Duration
}

// timer is what the wheel knows of one id. The deadline is kept in halves so
// that alignment does not pad 12 bytes to 16.
type timer struct {
	low, high uint32
	at        position // zero unless the timer is pending
}

func (t *timer) deadline() time.Duration { return time.Duration(t.low) | time.Duration(t.high)<<32 }

func (t *timer) setDeadline(d time.Duration) { t.low, t.high = uint32(d), uint32(d>>32) }

// New returns an empty wheel whose time is now. Deadlines are rounded up to a
// multiple of tick. New panics if tick is not positive or now is negative.
func New(tick, now time.Duration) *Wheel {
	if tick <= 0 {
		panic(fmt.Sprintf("wheel: tick is %v, must be positive", tick))
	}
	if now < 0 {
		panic(fmt.Sprintf("wheel: time is %v, must not be negative: choose an earlier origin", now))
	}
	w := &Wheel{tick: tick}
	w.levels = make([]level, levelFor(w.ceil(math.MaxInt64))+1)
	w.moveCursor(w.floor(now))
	return w
}

// Grow makes room for the ids below n, so that no later call allocates on their
// account. It is optional: without it, Set grows the wheel by a quarter at a
// time, and copies it to do so. Grow panics if n exceeds 2^31-1.
func (w *Wheel) Grow(n int) {
	if n > len(w.timers) {
		w.resize(uint64(n))
	}
}

func (w *Wheel) growFor(id ID) {
	roomy := min(uint64(len(w.timers))*5/4+16, maxIDs)
	w.resize(max(uint64(id)+1, roomy))
}

func (w *Wheel) resize(ids uint64) {
	if ids > maxIDs {
		panic(fmt.Sprintf("wheel: id %d is too large: number the timers from 0, and below %d", ids-1, maxIDs))
	}
	w.timers = resized(w.timers, int(ids))
	w.pool.reserve(int(ids), len(w.levels)*ringSize)
}

// Set starts the timer id, or moves it if it is pending. A deadline that has
// passed is due at once. Postponing is the cheapest case: it mostly just stores
// the deadline.
func (w *Wheel) Set(id ID, deadline time.Duration) {
	if uint(id) >= uint(len(w.timers)) {
		w.growFor(id)
	}
	t := &w.timers[id]
	old := t.deadline()
	t.setDeadline(deadline)
	switch {
	case t.at == 0:
		w.pending++
	case deadline >= old && old > w.horizon:
		// The timer is above level 0, so a cascade will read the new deadline
		// before the old one comes. Level 0 is kept exact: there, postponed
		// timers would stand in the way of due ones.
		return
	default:
		w.unfile(t.at)
	}
	t.at = w.file(id, deadline)
}

// Stop cancels the timer id and reports whether it was pending. A timer that
// Advance has returned is no longer pending.
func (w *Wheel) Stop(id ID) bool {
	if uint(id) >= uint(len(w.timers)) {
		return false
	}
	t := &w.timers[id]
	if t.at == 0 {
		return false
	}
	w.unfile(t.at)
	t.at = 0
	w.pending--
	return true
}

// Deadline returns the deadline of the timer id, exactly as it was set, and
// whether the timer is pending.
func (w *Wheel) Deadline(id ID) (time.Duration, bool) {
	if uint(id) >= uint(len(w.timers)) || w.timers[id].at == 0 {
		return 0, false
	}
	return w.timers[id].deadline(), true
}

// Len returns the number of pending timers.
func (w *Wheel) Len() int { return w.pending }

// tick is a time in units of Wheel.tick.
type tick uint64

// ceil returns the first tick that is not before d.
func (w *Wheel) ceil(d time.Duration) tick {
	return (tick(max(d, 0)) + tick(w.tick) - 1) / tick(w.tick)
}

// floor returns the last tick that is not after d, which must not be negative.
func (w *Wheel) floor(d time.Duration) tick {
	if d == math.MaxInt64 {
		return w.ceil(d) // the inverse of timeOf, so that every timer can come due
	}
	return tick(d) / tick(w.tick)
}

// timeOf returns the time of t, or the greatest Duration if t lies beyond it.
func (w *Wheel) timeOf(t tick) time.Duration {
	if t > math.MaxInt64/tick(w.tick) {
		return math.MaxInt64
	}
	return time.Duration(t) * w.tick
}

package wheel

import (
	"encoding/binary"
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
	// active has a bit for each id, set while its timer is pending. It is small
	// enough to stay cached, so starting a timer waits for no memory, and
	// expiring one does not touch its entry in timers.
	active  []uint64
	timers  []timer // by ID; meaningless unless active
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

// timer is what the wheel knows of one id.
type timer struct {
	when [8]byte // as bytes, so that alignment does not pad the 12 to 16
	at   position
}

func (t *timer) deadline() time.Duration { return time.Duration(binary.NativeEndian.Uint64(t.when[:])) }

func (t *timer) setDeadline(d time.Duration) { binary.NativeEndian.PutUint64(t.when[:], uint64(d)) }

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
// account. It is optional: Set grows the wheel too, by at least a quarter, but
// has to copy it to do so. Grow panics if n exceeds 2^31-1.
func (w *Wheel) Grow(n int) {
	if n > len(w.timers) {
		w.grow(uint64(n))
	}
}

func (w *Wheel) growAndSet(id ID, deadline time.Duration) {
	w.grow(uint64(id) + 1)
	w.Set(id, deadline)
}

func (w *Wheel) grow(least uint64) {
	if least > maxIDs {
		panic(fmt.Sprintf("wheel: id %d is too large: number the timers from 0, and below %d", least-1, maxIDs))
	}
	ids := int(min(max(least, uint64(len(w.timers))*5/4, 16), maxIDs))
	w.timers = resized(w.timers, ids)
	w.active = resized(w.active, (ids-1)/64+1)
	w.pool.reserve(ids, len(w.levels)*ringSize)
}

// Set starts the timer id, or moves it if it is pending. A deadline that has
// passed is due at once. Postponing is the cheapest case: it mostly just stores
// the deadline.
func (w *Wheel) Set(id ID, deadline time.Duration) {
	// Each case ends in its own call, which keeps register spills out of the
	// others. The fewer stores a call makes, the more calls overlap their misses.
	if uint(id) >= uint(len(w.timers)) {
		w.growAndSet(id, deadline)
		return
	}
	switch t := &w.timers[id]; {
	case !w.isActive(id):
		w.active[id/64] |= 1 << (id % 64)
		w.pending++
		w.file(id, deadline)
	case deadline >= t.deadline() && t.deadline() > w.horizon:
		// The timer is above level 0, so a cascade will read the new deadline
		// before the old one comes. Level 0 is kept exact: there, postponed
		// timers would stand in the way of due ones.
		t.setDeadline(deadline)
	default:
		w.unfile(t.at)
		w.file(id, deadline)
	}
}

// Stop cancels the timer id and reports whether it was pending. A timer that
// Advance has returned is no longer pending.
func (w *Wheel) Stop(id ID) bool {
	if !w.isActive(id) {
		return false
	}
	w.deactivate(id)
	w.unfile(w.timers[id].at)
	return true
}

func (w *Wheel) isActive(id ID) bool {
	return int(id/64) < len(w.active) && w.active[id/64]&(1<<(id%64)) != 0
}

func (w *Wheel) deactivate(id ID) {
	w.active[id/64] &^= 1 << (id % 64)
	w.pending--
}

// Deadline returns the deadline of the timer id, exactly as it was set, and
// whether the timer is pending.
func (w *Wheel) Deadline(id ID) (time.Duration, bool) {
	if !w.isActive(id) {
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

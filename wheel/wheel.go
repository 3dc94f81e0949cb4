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

// noID is above all ids.
const noID ID = math.MaxUint32

// maxIDs keeps every position in the pool within 32 bits.
const maxIDs = math.MaxInt32

// A Wheel holds at most one pending timer for each [ID]. Make one with [New].
// It is not safe for concurrent use, not even by callers that only ask: any
// method may finish work that an earlier one put off.
type Wheel struct {
	// active has a bit for each id, set while its timer is pending. It is small
	// enough to stay cached, so stopping a timer waits for no memory.
	active  []uint64
	timers  []timer // by ID
	pool    pool    // the memory of all slots
	levels  []level // finest first; enough of them for any deadline
	pending int

	tick time.Duration
	// cursor is the tick whose timers Advance hands out next. It never passes
	// the time given to Advance, nor an occupied slot.
	cursor tick

	backlog backlog
}

func bit(id ID) uint64 { return 1 << (id % 64) }

// timer is what the wheel knows of one id.
type timer struct {
	// These are bytes, so that alignment does not pad the 14 to 16.
	when [8]byte
	at   [4]byte
	slot slotID // where it is filed, which a stopped timer may still be
}

func (t *timer) position() position { return position(binary.NativeEndian.Uint32(t.at[:])) }

func (t *timer) setPosition(at position) { binary.NativeEndian.PutUint32(t.at[:], uint32(at)) }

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
// account. It is optional: Set grows the wheel too, by at least a fifth, but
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
	ids := int(min(max(least, uint64(len(w.timers))*6/5, 16), maxIDs))
	w.timers = resized(w.timers, ids)
	w.active = resized(w.active, (ids-1)/64+1)
	w.pool.reserve(ids, len(w.levels)*ringSize)
}

// Set starts the timer id, or moves it if it is pending. A deadline that has
// passed is due at once. Postponing is the cheapest case: it mostly just stores
// the deadline.
func (w *Wheel) Set(id ID, deadline time.Duration) {
	if uint(id) >= uint(len(w.timers)) {
		w.growAndSet(id, deadline)
		return
	}
	full := w.backlog.push(id, deadline)
	if full {
		w.turn()
	}
}

func (w *Wheel) activate(id ID) {
	if word := &w.active[id/64]; *word&bit(id) == 0 {
		*word |= bit(id)
		w.pending++
	}
}

func (w *Wheel) deactivate(id ID) {
	w.active[id/64] &^= bit(id)
	w.pending--
}

// Stop cancels the timer id and reports whether it was pending. A timer that
// Advance has returned is no longer pending.
func (w *Wheel) Stop(id ID) bool {
	// The id stays in its slot until the wheel comes to it, or it is set again.
	w.catchUpWith(id)
	if !w.isPending(id) {
		return false
	}
	w.deactivate(id)
	return true
}

func (w *Wheel) isPending(id ID) bool {
	return int(id/64) < len(w.active) && w.active[id/64]&bit(id) != 0
}

// Deadline returns the deadline of the timer id, exactly as it was set, and
// whether the timer is pending.
func (w *Wheel) Deadline(id ID) (time.Duration, bool) {
	w.catchUpWith(id)
	if !w.isPending(id) {
		return 0, false
	}
	return w.timers[id].deadline(), true
}

// Len returns the number of pending timers.
func (w *Wheel) Len() int {
	w.catchUp()
	return w.pending
}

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

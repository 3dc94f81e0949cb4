package wheel

import (
	"math/bits"
	"time"
)

// A slot of level l spans 64^l ticks. A level has 128 slots, not 64, so it
// covers both the current and the next span of the level above. That overlap
// is what lets a slot cascade early: all through the span before its own, every
// timer in it already fits lower down, and no new timer is filed in it.
const (
	spanBits = 6
	ringSize = 2 << spanBits
)

// A level is a ring of slots. Span number n of the level, which starts at tick
// n<<shift(l), is in slot n%ringSize.
type level struct {
	slots    [ringSize]slot
	occupied [2]uint64 // bit i is set exactly when slots[i] is not empty
	// rate is how many timers a tick the slot after the cursor's must shed. It
	// is fixed when the cursor enters a span.
	rate uint32
}

// shift returns the base-2 logarithm of the ticks in a span of level l.
func shift(l int) uint { return uint(l) * spanBits % 64 }

// levelFor returns a level that can hold any timer this many ticks ahead.
func levelFor(ahead tick) int { return int(uint(bits.Len64(uint64(ahead|1))-1) / spanBits) }

// first returns the first occupied span from the cursor's on. A word of occupied
// is one span of the level above, so the bits before the cursor's are clear.
func (v *level) first(from tick) (span tick, ok bool) {
	word, bit := from/64%2, from%64
	if b := v.occupied[word] >> bit; b != 0 {
		return from + tick(bits.TrailingZeros64(b)), true
	}
	if b := v.occupied[word^1]; b != 0 {
		return from - bit + 64 + tick(bits.TrailingZeros64(b)), true
	}
	return 0, false
}

// file puts id in the finest level that reaches its deadline.
func (w *Wheel) file(id ID, deadline time.Duration) {
	due := max(w.ceil(deadline), w.cursor)
	l := levelFor(due - w.cursor)
	if l > 0 && due>>shift(l) == w.cursor>>shift(l)+1 {
		l--
	}
	v, i := &w.levels[l], uint8(due>>shift(l)%ringSize)
	s := &v.slots[i]
	at := s.top + 1
	if s.count%chunkSize == 0 {
		at = w.pool.acquire(chunk{below: s.top, level: uint8(l), index: i})
		v.occupied[i/64] |= 1 << (i % 64)
	}
	*s = slot{top: at, count: s.count + 1}
	w.pool.ids[at] = id
	t := &w.timers[id]
	t.setDeadline(deadline)
	t.at = at
}

// unfile takes the id at the given position out of its slot.
func (w *Wheel) unfile(at position) {
	c := w.pool.chunks[at/chunkSize]
	v, i := &w.levels[c.level], c.index%ringSize
	s := &v.slots[i]
	top := w.pool.ids[s.top]
	w.pool.ids[at] = top
	w.timers[top].at = at
	w.pool.drop(s, 1)
	v.vacate(i)
}

// take moves up to n ids from the slot of a span to the end of ids.
func (w *Wheel) take(v *level, span tick, n int, ids []ID) []ID {
	i := uint8(span % ringSize)
	ids = w.pool.take(&v.slots[i], n, ids)
	v.vacate(i)
	return ids
}

// vacate marks slot i as empty if it is.
func (v *level) vacate(i uint8) {
	if v.slots[i].count == 0 {
		v.occupied[i/64] &^= 1 << (i % 64)
	}
}

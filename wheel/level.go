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

// slotID names one slot of one level.
type slotID uint16

// nowhere is the slotID of a timer that is in no slot.
const nowhere slotID = 0

func slotAt(l int, span tick) slotID { return slotID(l+1)*ringSize + slotID(span%ringSize) }

func (id slotID) level() int { return int(id/ringSize) - 1 }

// mustMove returns 0 if a timer with this deadline may stay in an occupied slot,
// and else 1. It may if the slot's cascade comes first, which files it anew. Level
// 0 keeps none, since postponed timers would there stand in the way of due ones.
func (w *Wheel) mustMove(id slotID, deadline time.Duration) (must uint) {
	s := shift(id.level())
	from := w.cursor >> s
	span := from + (tick(id)-from)%ringSize
	if deadline <= time.Duration(span<<s-1)*w.tick {
		must = 1
	}
	if s == 0 {
		must = 1
	}
	return must
}

// file puts a timer in the finest level that reaches its deadline.
func (w *Wheel) file(id ID, t *timer) {
	due := max(w.ceil(t.deadline()), w.cursor)
	l := levelFor(due - w.cursor)
	span := due >> shift(l)
	if l > 0 && span == w.cursor>>shift(l)+1 {
		l--
		span = due >> shift(l)
	}
	v, i := &w.levels[l], span%ringSize
	s := &v.slots[i]
	at := s.top + 1
	if s.count%chunkSize == 0 {
		at = w.pool.acquire(s.top)
		v.occupied[i/64] |= 1 << (i % 64)
	}
	s.top = at
	s.count++
	w.pool.ids[at] = id
	t.slot = slotAt(l, span)
	t.setPosition(at)
}

// unfile takes the id at a position out of its slot, and returns the id that was
// on top. That now has the position, unless it is the same.
func (w *Wheel) unfile(in slotID, at position) (top ID) {
	v, i := &w.levels[in.level()], uint8(in%ringSize)
	s, ids := &v.slots[i], w.pool.ids
	top = ids[s.top]
	ids[at], ids[s.top] = top, noID
	w.pool.drop(s, 1)
	v.vacate(i)
	return top
}

// take removes up to n ids from the slot of a span, and says how many. It appends
// those that are pending to ids. The others were stopped, and are now gone.
func (w *Wheel) take(v *level, span tick, n int, ids []ID) (_ []ID, taken int) {
	i, kept := uint8(span%ringSize), len(ids)
	ids = w.pool.take(&v.slots[i], n, ids)
	v.vacate(i)
	all := ids[kept:]
	w.fetch(all)
	for _, id := range all {
		w.timers[id].slot = nowhere
		if w.isPending(id) {
			ids[kept] = id
			kept++
		}
	}
	return ids[:kept], len(all)
}

// vacate marks slot i as empty if it is.
func (v *level) vacate(i uint8) {
	if v.slots[i].count == 0 {
		v.occupied[i/64] &^= 1 << (i % 64)
	}
}

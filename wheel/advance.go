package wheel

import (
	"math"
	"time"
)

// MaxBatch is the most timers that one call of [Wheel.Advance] handles, and so
// the most ids that it returns.
const MaxBatch = 1024

const (
	// stepCost is what moving the cursor counts for against MaxBatch.
	stepCost = 2
	// minRate is the least that a cascade moves in a tick, so that a thinly
	// filled slot wakes the caller once and not at every tick.
	minRate = 256
	// gatherSize is how many timers are read before any of them is handled.
	gatherSize = 128
	// pruneSize is the most stopped timers that Next drops from one level.
	pruneSize = 32

	never tick = math.MaxUint64
)

// Advance moves the wheel to now, appends the ids of due timers to due and
// returns the result. Those timers are no longer pending. They come in the
// order of their ticks, in no particular order within one; a timer that was
// already overdue when it was set counts as due in the tick of the wheel then.
//
// If more is true the call stopped at its bound, perhaps with no id to show for
// it: call again, with the same time or a later one. Once more is false, every
// timer due by now has been returned. A time before the wheel's current tick
// returns nothing.
//
// The batch is the caller's, and Set and Stop do not edit it. If handling one id
// can set the timer of another, skip the ids that [Wheel.Deadline] reports as
// pending again.
func (w *Wheel) Advance(now time.Duration, due []ID) (ids []ID, more bool) {
	w.catchUp()
	target := w.floor(max(now, 0))
	if now < 0 || target < w.cursor {
		return due, false
	}
	for budget := MaxBatch; budget > 0; {
		if w.levels[0].slots[w.cursor%ringSize].count > 0 {
			var taken int
			due, taken = w.expire(min(budget, gatherSize), due)
			budget -= taken
			continue
		}
		// Due timers go first: a cascade runs only when the cursor has reached
		// the present, or cannot move on without it.
		if w.cursor < target {
			if to := min(target, w.limit()); to > w.cursor {
				w.moveCursor(to)
				budget -= stepCost
				continue
			}
		}
		l, excess := w.behind()
		if excess == 0 {
			return due, false
		}
		n := min(excess, budget)
		w.cascade(l, n)
		budget -= n
	}
	return due, true
}

// Next returns the time at which Advance next has work, or false if no timer is
// pending. It is safe to sleep until then, unless Set is called meanwhile. The
// time may have passed. The work may be a cascade that returns no id: a lone
// timer causes at most one such call for each factor of 64 ticks that it is
// away. Timers that were stopped in great numbers may still cause theirs.
func (w *Wheel) Next() (time.Duration, bool) { return w.next(w.cascadeStart) }

// NextDue is like [Wheel.Next], but leaves out the cascades that can wait: it
// returns a time before which no timer is due. With millions of timers, cascades
// would wake the caller at most ticks. One that sleeps until NextDue saves that,
// and Advance then does the cascades of the whole sleep, so bound the sleep.
func (w *Wheel) NextDue() (time.Duration, bool) {
	return w.next(func(l int, span tick) tick { return span << shift(l) })
}

// next returns the earliest due timer, or the earliest time that workAt gives for a coarser slot.
func (w *Wheel) next(workAt func(l int, span tick) tick) (time.Duration, bool) {
	if w.Len() == 0 {
		return 0, false
	}
	next, ok := w.firstInUse(0)
	if !ok {
		next = never
	}
	for l := 1; l < len(w.levels); l++ {
		if span, ok := w.firstInUse(l); ok {
			next = min(next, workAt(l, span))
		}
	}
	return w.timeOf(max(next, w.cursor)), true
}

// firstInUse returns the first occupied span of level l. It drops a few stopped
// timers from the front, so that they cause no wake-up.
func (w *Wheel) firstInUse(l int) (span tick, ok bool) {
	v := &w.levels[l]
	for left := pruneSize; ; left-- {
		span, ok = v.first(w.cursor >> shift(l))
		if !ok || left == 0 || w.isPending(w.pool.ids[v.slots[span%ringSize].top]) {
			return span, ok
		}
		var stopped [1]ID
		w.take(v, span, 1, stopped[:0])
	}
}

// expire takes up to n ids from the cursor's tick, and appends the due ones.
func (w *Wheel) expire(n int, due []ID) (_ []ID, taken int) {
	before := len(due)
	due, taken = w.take(&w.levels[0], w.cursor, n, due)
	for _, id := range due[before:] {
		w.deactivate(id)
	}
	return due, taken
}

// limit returns how far the cursor may move: to the next due timer, and no
// further than the last tick before an occupied slot of a higher level.
func (w *Wheel) limit() tick {
	limit, ok := w.levels[0].first(w.cursor)
	if !ok {
		limit = never
	}
	// A slot of level l starts after the cursor's span of that level ends.
	for l := 1; l < len(w.levels) && limit>>shift(l) > w.cursor>>shift(l); l++ {
		if span, ok := w.levels[l].first(w.cursor >> shift(l)); ok {
			limit = min(limit, span<<shift(l)-1)
		}
	}
	return limit
}

// moveCursor sets the cursor, and the pace of each cascade that this opens.
func (w *Wheel) moveCursor(to tick) {
	from := w.cursor
	w.cursor = to
	for l := 1; l < len(w.levels) && from>>shift(l) != to>>shift(l); l++ {
		v := &w.levels[l]
		v.rate = rateFor(l, v.slots[(to>>shift(l)+1)%ringSize].count)
	}
}

// rateFor returns the timers a tick that empty a slot of level l within a span.
func rateFor(l int, count uint32) uint32 {
	return max(uint32(uint64(count)>>shift(l))+1, minRate)
}

// cascadeStart returns the tick from which an occupied slot of level l must
// shed timers, to be empty a tick before its span begins.
func (w *Wheel) cascadeStart(l int, span tick) tick {
	v := &w.levels[l]
	count, rate := v.slots[span%ringSize].count, v.rate
	if span > w.cursor>>shift(l)+1 {
		rate = rateFor(l, count)
	}
	return span<<shift(l) - tick((count-1)/rate+1)
}

// behind returns the level whose cascade is both behind its pace and the first
// that has to finish, and by how many timers. If none is, excess is zero.
func (w *Wheel) behind() (l, excess int) {
	for l := 1; l < len(w.levels); l++ {
		v, span := &w.levels[l], w.cursor>>shift(l)+1
		count := v.slots[span%ringSize].count
		if count > 0 && w.cascadeStart(l, span) <= w.cursor {
			ticksLeft := span<<shift(l) - 1 - w.cursor
			return l, int(count - v.rate*uint32(ticksLeft))
		}
	}
	return 0, 0
}

// cascade files n timers of the slot after the cursor's in level l anew.
func (w *Wheel) cascade(l, n int) {
	var buffer [gatherSize]ID
	for ; n > 0; n -= gatherSize {
		ids, _ := w.take(&w.levels[l], w.cursor>>shift(l)+1, min(n, gatherSize), buffer[:0])
		for _, id := range ids {
			w.file(id, &w.timers[id])
		}
	}
}

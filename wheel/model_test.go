package wheel

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

// twin runs a wheel beside the naive model, a map of deadlines, and fails the
// test where the two disagree.
type twin struct {
	t         *testing.T
	w         *Wheel
	tick, now time.Duration
	deadlines map[ID]time.Duration
	// overdue holds the timers set with a deadline that had passed, for which
	// no order is promised.
	overdue map[ID]bool
	last    time.Duration // when the timer returned last came due
	batch   []ID
}

func newTwin(t *testing.T, tick, now time.Duration) *twin {
	return &twin{
		t: t, w: New(tick, now), tick: tick, now: now,
		deadlines: map[ID]time.Duration{}, overdue: map[ID]bool{},
	}
}

// plus adds a duration that is not negative, and stops at the greatest one.
func plus(a, b time.Duration) time.Duration {
	if a+b < a {
		return math.MaxInt64
	}
	return a + b
}

// dueAt is the contract: the first multiple of the tick at or after deadline.
func (m *twin) dueAt(deadline time.Duration) time.Duration {
	deadline = max(deadline, 0)
	return plus(deadline, (m.tick-deadline%m.tick)%m.tick)
}

func (m *twin) set(id ID, deadline time.Duration) {
	m.w.Set(id, deadline)
	m.deadlines[id], m.overdue[id] = deadline, deadline <= m.now
}

func (m *twin) stop(id ID) {
	_, want := m.deadlines[id]
	if got := m.w.Stop(id); got != want {
		m.t.Fatalf("Stop(%d) = %v, want %v", id, got, want)
	}
	delete(m.deadlines, id)
}

func (m *twin) setAll(ids []ID, deadlines []time.Duration) {
	m.w.SetAll(ids, deadlines)
	for i, id := range ids {
		m.deadlines[id], m.overdue[id] = deadlines[i], deadlines[i] <= m.now
	}
}

func (m *twin) stopAll(ids []ID) {
	m.w.StopAll(ids)
	for _, id := range ids {
		delete(m.deadlines, id)
	}
}

// advance calls Advance once.
func (m *twin) advance(now time.Duration) (more bool) {
	m.now = now
	m.batch, more = m.w.Advance(now, m.batch[:0])
	if len(m.batch) > MaxBatch {
		m.t.Fatalf("Advance(%d) returned %d ids", now, len(m.batch))
	}
	for _, id := range m.batch {
		deadline, pending := m.deadlines[id]
		switch {
		case !pending:
			m.t.Fatalf("Advance(%d) returned %d, which is not pending", now, id)
		case deadline > now:
			m.t.Fatalf("Advance(%d) returned %d early: its deadline is %d", now, id, deadline)
		case m.overdue[id]:
		case m.dueAt(deadline) < m.last:
			m.t.Fatalf("timer %d, due at %d, came after one due at %d", id, m.dueAt(deadline), m.last)
		default:
			m.last = m.dueAt(deadline)
		}
		delete(m.deadlines, id)
	}
	if !more {
		m.checkNothingDue()
	}
	return more
}

func (m *twin) checkNothingDue() {
	for id, deadline := range m.deadlines {
		if m.dueAt(deadline) <= m.now {
			m.t.Fatalf("Advance(%d) left %d behind: its deadline is %d", m.now, id, deadline)
		}
	}
	if next, ok := m.w.Next(); ok && next <= m.now {
		m.t.Fatalf("Next() = %d after Advance(%d) had no more to do: a loop would spin", next, m.now)
	}
}

func (m *twin) check() {
	if m.w.Len() != len(m.deadlines) {
		m.t.Fatalf("Len() = %d, want %d", m.w.Len(), len(m.deadlines))
	}
	next, ok := m.w.Next()
	if ok != (len(m.deadlines) > 0) {
		m.t.Fatalf("Next() reports %v with %d timers", ok, len(m.deadlines))
	}
	due, hasDue := m.w.NextDue()
	if hasDue != ok || due < next {
		m.t.Fatalf("NextDue() = %d, %v, after Next() = %d, %v", due, hasDue, next, ok)
	}
	for id, want := range m.deadlines {
		m.checkDeadline(id)
		if due > max(m.dueAt(want), m.now) {
			m.t.Fatalf("NextDue() = %d would sleep through %d, the deadline of %d", due, want, id)
		}
	}
	m.checkSlots()
}

func (m *twin) checkDeadline(id ID) {
	want, pending := m.deadlines[id]
	if got, ok := m.w.Deadline(id); ok != pending || got != want {
		m.t.Fatalf("Deadline(%d) = %d, %v, want %d, %v", id, got, ok, want, pending)
	}
}

// checkSlots verifies what no result shows until much later: occupancy bits,
// counts, that each timer knows its place, and that no chunk has leaked.
func (m *twin) checkSlots() {
	filed, chunks := 0, 0
	p := &m.w.pool
	for l := range m.w.levels {
		v := &m.w.levels[l]
		for i, s := range v.slots {
			if bit := v.occupied[i/64]>>(i%64)&1 == 1; bit != (s.count > 0) {
				m.t.Fatalf("level %d, slot %d has %d timers, but its bit is %v", l, i, s.count, bit)
			}
			for at, left := s.top, s.count; left > 0; left-- {
				id := p.ids[at]
				if t := &m.w.timers[id]; t.slot != slotAt(l, tick(i)) || t.position() != at {
					m.t.Fatalf("timer %d is at %d in level %d, slot %d, but has %+v", id, at, l, i, t)
				}
				if m.w.isPending(id) {
					filed++
				}
				if at%chunkSize == 0 {
					at = p.below[at/chunkSize]
				} else {
					at--
				}
			}
			chunks += int(s.count+chunkSize-1) / chunkSize
		}
	}
	for at := p.free; at != 0; at = p.below[at/chunkSize] {
		chunks++
	}
	if filed != m.w.Len() || chunks != int(p.fresh/chunkSize) {
		m.t.Fatalf("slots hold %d of %d timers; %d of %d chunks are accounted for", filed, m.w.Len(), chunks, p.fresh/chunkSize)
	}
}

// drain follows Next or NextDue until no timer is left.
func (m *twin) drain() {
	ask := []func() (time.Duration, bool){m.w.Next, m.w.NextDue}[len(m.deadlines)%2]
	for next, ok := ask(); ok; next, ok = ask() {
		m.advance(max(next, m.now))
	}
	m.check()
}

// A chooser returns a number below n. It is the only source of a run's choices.
type chooser func(n uint64) uint64

// later returns a time from now on, of any magnitude up to 2^bits ticks, and
// often next to the boundary of a span.
func (m *twin) later(choose chooser, bits uint64) time.Duration {
	ticks := time.Duration(choose(1 << choose(bits+1)))
	if choose(3) == 0 {
		span := time.Duration(1) << (spanBits * choose(bits/spanBits+1))
		ticks = span*time.Duration(1+choose(3)) - m.now/m.tick%span - 2 + time.Duration(choose(4))
	}
	t := plus(m.now, min(max(ticks, 0), math.MaxInt64/m.tick)*m.tick)
	if choose(2) == 0 {
		return plus(t, time.Duration(choose(uint64(m.tick))))
	}
	return max(t-t%m.tick, m.now)
}

// play runs the given number of operations against the model.
func play(t *testing.T, choose chooser, steps int) {
	tick := []time.Duration{1, 3, time.Microsecond, 10 * time.Millisecond, time.Second, 1 << 58}[choose(6)]
	m := newTwin(t, tick, time.Duration(choose(1<<choose(64))))
	ids := []uint64{4, 100, 3 * MaxBatch}[choose(3)]
	reach := 4 + choose(57)
	for range steps {
		id := ID(choose(ids))
		switch op := choose(36); {
		case op >= 32: // a batch, in which ids come more than once
			batch := make([]ID, choose(3*maxMoving))
			deadlines, base := make([]time.Duration, len(batch)), m.later(choose, reach)
			for i := range batch {
				batch[i], deadlines[i] = ID(choose(ids)), min(base, m.later(choose, reach))
			}
			if op == 32 {
				m.stopAll(batch)
			} else {
				m.setAll(batch, deadlines)
			}
		case op < 10:
			m.set(id, m.later(choose, reach))
		case op < 14:
			m.set(id, plus(m.deadlines[id], m.later(choose, reach)-m.now))
		case op < 15:
			m.set(id, m.now-time.Duration(choose(1<<choose(64))))
		case op < 16: // a crowd, in one tick or a few
			deadline, width := m.later(choose, reach), 1+choose(200)
			for i := range ID(choose(ids)) {
				m.set(i, plus(deadline, time.Duration(uint64(i)%width)*min(tick, time.Hour)))
			}
		case op < 20:
			m.stop(id)
		case op < 26:
			if next, ok := m.w.Next(); ok {
				m.advance(max(next, m.now))
			}
		case op < 31:
			m.advance(m.later(choose, min(reach, 8)))
		default:
			m.advance(m.later(choose, reach))
		}
		// Asking empties the backlog, so it is often left for later.
		switch choose(4) {
		case 0:
			m.check()
		case 1:
			m.checkDeadline(id)
		}
	}
	m.drain()
}

func TestAgreesWithNaiveModel(t *testing.T) {
	for seed := range uint64(300) {
		t.Run("", func(t *testing.T) { // the subtest's number is its seed
			play(t, rand.New(rand.NewPCG(seed, 0)).Uint64N, 300)
		})
	}
}

func FuzzAgreesWithNaiveModel(f *testing.F) {
	f.Add([]byte("\x03\x00\x00\x01\x20 one timer after another, and then the time moves on"))
	f.Fuzz(func(t *testing.T, script []byte) {
		steps := min(len(script)/4, 200)
		play(t, func(n uint64) (v uint64) {
			for rest := n - 1; rest > 0 && len(script) > 0; rest >>= 8 {
				v, script = v<<8|uint64(script[0]), script[1:]
			}
			return v % n
		}, steps)
	})
}

package slice

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/wheel"
)

const (
	tick  = 10 * time.Millisecond
	never = time.Duration(math.MaxInt64)

	// One Advance visits at most stepVisits UEs from the queues and as many
	// from sweeps, and looks at the marks of at most stepSlots.
	stepVisits = 256
	stepSlots  = 32 << 10
	// catchUp is how much of the pace a late Advance may make up for.
	catchUp = 100 * time.Millisecond
	// stepped is the least jump of the wall clock that is taken for a step.
	stepped = 20 * time.Millisecond
)

// agenda is the work that waits. None of it is stored: it follows from the records.
type agenda struct {
	origin   time.Time // the wall clock's time when the steady clock was zero
	reviewAt time.Time // when a slice's validity next needs a look

	due    []wheel.ID
	held   []heldUE  // in the order of their since
	paced  [2][]slot // UEs whose own validity needs a look: those that go first, and the rest
	sweeps []sweep
	// nextTurn is when the next UE's paced work may be done.
	nextTurn time.Duration
}

// heldUE is a UE with a deadline that Now.Seen had not reached at since.
type heldUE struct {
	slot  slot
	since time.Duration
}

// A sweep visits each UE that has a mark, in two passes over the table.
type sweep struct {
	of     marks
	second bool
	next   slot
}

// SetTime moves the clocks. Nothing expires until Advance, or until an operation
// comes upon it.
func (m *Machine) SetTime(now Now) {
	m.now = now
	if origin := now.Wall.Add(-now.Steady); origin.Sub(m.origin).Abs() >= stepped {
		m.origin, m.reviewAt = origin, time.Time{}
		m.sweep(markOwnValidity) // their timers were set by the old offset
	}
}

// Advance does a bounded part of what is due. Timers come first, so paced work
// delays none. Call it again when Next says.
func (m *Machine) Advance() {
	if !m.now.Wall.Before(m.reviewAt) {
		m.reviewSlices()
	}
	m.due, _ = m.timers.Advance(m.now.Steady, m.due[:0])
	for _, s := range m.due {
		m.expire(s)
	}
	for n := 0; n < stepVisits && len(m.held) > 0 && m.held[0].since <= m.now.Seen; n++ {
		s := m.held[0].slot
		m.held = m.held[1:]
		*m.ues.marks(s) &^= markHeld
		m.visit(s)
	}
	m.pace()
}

// Next returns when Advance has work, on the steady clock, if neither the wall
// clock steps nor Now.Seen moves.
func (m *Machine) Next() time.Duration {
	next := m.onSteady(m.reviewAt)
	if at, ok := m.timers.Next(); ok {
		next = min(next, at)
	}
	if len(m.held) > 0 && m.held[0].since <= m.now.Seen {
		next = m.now.Steady
	}
	switch {
	case m.pacing() && m.nextTurn <= m.now.Steady:
		next = m.now.Steady
	case m.pacing():
		next = min(next, max(m.nextTurn, m.now.Steady+tick)) // a tick's turns share a commit
	}
	return next
}

// Waiting reports whether a deregistration waits for Now.Seen.
func (m *Machine) Waiting() bool { return len(m.held) > 0 && m.held[0].since > m.now.Seen }

// onSteady returns when the wall clock will show t, or a time in the lookahead.
func (m *Machine) onSteady(t time.Time) time.Duration {
	return m.now.Steady + min(max(t.Sub(m.now.Wall), 0), lookahead)
}

// arm sets a UE's marks, and its timer to its next deadline.
func (m *Machine) arm(s slot, u *ue) {
	marks := m.ues.marks(s)
	*marks = *marks&queueMarks | markUsed
	if u.connected() {
		*marks |= markConnected
	}
	if u.supportsValidity {
		*marks |= markSupporting
	}
	next := never
	for i := range u.members {
		e := &u.members[i]
		*marks |= sliceMark(e.id)
		for _, home := range e.homes {
			*marks |= sliceMark(home)
		}
		for _, at := range e.deregisterAt {
			if at > m.now.Steady {
				next = min(next, at)
			} else if at != 0 && *marks&markHeld == 0 {
				*marks |= markHeld
				m.held = append(m.held, heldUE{s, m.now.Steady})
			}
		}
		next = min(next, cmp.Or(e.graceEnds, never))
		if c := m.ownTerms(e).calendar; c != nil {
			*marks |= markOwnValidity
			next = min(next, m.onSteady(m.nextNotice(c, m.ownWarning(e))))
		}
	}
	for i := range u.legs {
		*marks |= sliceMark(u.legs[i].slice)
	}
	if next == never {
		m.timers.Stop(s)
	} else {
		m.timers.Set(s, next)
	}
}

// expire handles a UE's timer. Its own validity may be that of a million other
// UEs too, so that waits for its turn.
func (m *Machine) expire(s slot) {
	u := m.openRecord("", *m.ues.record(s))
	passed := func(at time.Duration) bool { return at != 0 && at <= m.now.Steady }
	if slices.ContainsFunc(u.members, func(e member) bool { return passed(e.graceEnds) || slices.ContainsFunc(e.deregisterAt[:], passed) }) {
		m.save(u)
		return
	}
	m.arm(s, u)
	if marks := m.ues.marks(s); *marks&markPaced == 0 {
		m.startPacing()
		*marks |= markPaced
		queue := &m.paced[1]
		if m.goesFirst(*marks) {
			queue = &m.paced[0]
		}
		*queue = append(*queue, s)
	}
}

// visit does what is due for the UE in a slot, if there is one, and reports whether it changed.
func (m *Machine) visit(s slot) bool {
	record := *m.ues.record(s)
	return record != "" && m.save(m.openRecord("", record))
}

func (m *Machine) goesFirst(marks marks) bool {
	switch m.config.Pacing.Order {
	case IdleFirst:
		return marks&markConnected == 0
	case SupportingFirst:
		return marks&markSupporting != 0
	case NonSupportingFirst:
		return marks&markSupporting == 0
	}
	return marks&markConnected != 0
}

func (m *Machine) pacing() bool { return len(m.sweeps)+len(m.paced[0])+len(m.paced[1]) > 0 }

// startPacing keeps the time in which there was no work from being made up for.
func (m *Machine) startPacing() {
	if !m.pacing() {
		m.nextTurn = max(m.nextTurn, m.now.Steady)
	}
}

// sweep starts to visit the UEs that have a mark, or starts over.
func (m *Machine) sweep(of marks) {
	m.startPacing()
	m.sweeps = append(slices.DeleteFunc(m.sweeps, func(s sweep) bool { return s.of == of }), sweep{of: of})
}

// pace gives UEs their turns. One that needs nothing costs no turn.
func (m *Machine) pace() {
	m.nextTurn = max(m.nextTurn, m.now.Steady-catchUp)
	turn := time.Second / time.Duration(cmp.Or(m.config.Pacing.Rate, DefaultRate))
	slots := stepSlots
	for n := 0; n < stepVisits && m.nextTurn <= m.now.Steady; n++ {
		s, ok := m.nextPaced(&slots)
		if !ok {
			break
		}
		if m.visit(s) {
			m.nextTurn += turn
		}
	}
	if len(m.sweeps) > 1 { // a long sweep must not keep a short one waiting
		m.sweeps = append(m.sweeps[1:], m.sweeps[0])
	}
}

// nextPaced returns the UE whose turn it is, looking at no more than *slots.
func (m *Machine) nextPaced(slots *int) (slot, bool) {
	for i, queue := range m.paced {
		if len(queue) > 0 {
			m.paced[i] = queue[1:]
			*m.ues.marks(queue[0]) &^= markPaced
			return queue[0], true
		}
	}
	for ; *slots > 0 && len(m.sweeps) > 0; *slots-- {
		switch w := &m.sweeps[0]; {
		case w.next < m.ues.size:
			marks := *m.ues.marks(w.next)
			w.next++
			if marks&w.of != 0 && m.goesFirst(marks) != w.second {
				return w.next - 1, true
			}
		case w.second:
			m.sweeps = m.sweeps[1:]
		default:
			w.second, w.next = true, 0
		}
	}
	return 0, false
}

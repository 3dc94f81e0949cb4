package slice

import (
	"cmp"
	"iter"
	"slices"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// applyDue does all that is due for a UE. Calling it again changes nothing.
func (m *Machine) applyDue(u *ue) {
	u.legs = slices.DeleteFunc(u.legs, func(l leg) bool { return !m.matters(u, &l) })
	for i := range u.sessions {
		u.member(u.sessions[i].slice)
	}
	for i := range u.legs {
		if l := &u.legs[i]; !l.slice.IsZero() && !l.ended {
			u.member(l.slice)
		}
		m.setLegTimer(u, &u.legs[i])
	}

	// What the UE may use comes first, since the events show it.
	for i := range u.members {
		m.followRevocations(u, &u.members[i])
		m.followValidity(u, &u.members[i])
		m.restrict(u, &u.members[i])
	}
	for i := 0; i < len(u.notes); i++ {
		m.signal(u, u.notes[i])
	}
	u.notes = u.notes[:0]

	for i := 0; i < len(u.members); i++ {
		m.releaseDue(u, &u.members[i])
		for n := range accessTypes {
			m.runTimer(u, &u.members[i], n) // which may add members
		}
		e := &u.members[i]
		m.updateTold(u, e)
		e.partial, e.unseen = e.partial&e.allowed, e.unseen&e.allowed
	}
	if u.owedUpdate && u.connected() {
		m.signal(u, updateNote(sbi.SNSSAI{}, event.ReasonConnected, needNow))
	}
	u.owedUpdate = u.owedUpdate && u.registered != 0
	u.members = slices.DeleteFunc(u.members, func(e member) bool {
		return !e.configured && !e.isDefault && !e.pending && !e.denied && e.allowed == 0 && e.own == "" && len(e.homes) == 0 && u.used(e.id) == 0
	})
}

// A bound is one of the validities that bear on a member.
type bound struct {
	of       string // as a ValidityTime names it
	schedule *Schedule
	validity
}

// bounds yields the serving slice's validity, the home slices' and the UE's own.
func (m *Machine) bounds(e *member) iter.Seq[bound] {
	return func(yield func(bound) bool) {
		serving, own := m.slice(e.id), m.ownTerms(e)
		more := yield(bound{"SLICE", &serving.Schedule, serving.validity})
		if len(e.homes) == 0 { // the digests in records count one
			more = more && yield(bound{})
		}
		for _, id := range e.homes {
			home := m.slice(id)
			more = more && yield(bound{"HOME_SLICE", &home.Schedule, home.validity})
		}
		_ = more && yield(bound{"UE", &own.Schedule, own.validity})
	}
}

// availability returns whether the serving slice, one of its home slices and the
// UE's own validity are all open. If not, until is when the last of them opens.
func (m *Machine) availability(e *member) status {
	home := status{open: len(e.homes) == 0}
	for _, id := range e.homes {
		if now := m.slice(id).calendar.at(m.now.Wall); now.open || !home.open && !now.gone() && (home.gone() || now.until.Before(home.until)) {
			home = now
		}
	}
	all := status{open: true}
	for _, now := range [...]status{m.slice(e.id).calendar.at(m.now.Wall), home, m.ownTerms(e).calendar.at(m.now.Wall)} {
		switch {
		case now.gone():
			return now
		case !now.open && now.until.After(all.until):
			all = now
		}
	}
	return all
}

// homeOf says how one of a member's home slices stands. Any other slice is open.
func (m *Machine) homeOf(u *ue, e *member, home sbi.SNSSAI) (denied bool, now status) {
	if !slices.Contains(e.homes, home) {
		return false, status{open: true}
	}
	return u.denied(home), m.slice(home).calendar.at(m.now.Wall)
}

func (m *Machine) ownWarning(e *member) Seconds {
	return valueOf(cmp.Or(m.ownTerms(e).WarnBefore, m.slice(e.id).WarnBefore))
}

// followValidity acts on a slice that has closed or opened for the UE
// (TS 23.501 5.15.16).
func (m *Machine) followValidity(u *ue, e *member) {
	if e.own != "" || e.notice != (notice{}) {
		m.announce(&e.notice, m.ownTerms(e).calendar, m.ownWarning(e), event.Event{SUPI: u.supi(), SNSSAI: e.id})
	}
	now := m.availability(e)
	if e.closed != now.open && e.gone == now.gone() {
		return
	}
	wasUsable, wasConfigured := e.usable(), m.inConfigured(u, e)
	e.closed, e.gone = !now.open, now.gone()
	reconfigured := m.inConfigured(u, e) != wasConfigured
	if e.revoked || e.usable() == wasUsable && !reconfigured {
		return
	}
	// A supporting UE has the validity times, and makes the change by itself.
	n := updateNote(e.id, event.ReasonAvailable, needUpdate)
	n.reconfigured = reconfigured
	if u.supportsValidity {
		n.need = needNothing
	}
	if e.closed {
		n.lost, n.implicit = wasUsable, u.supportsValidity && !valueOf(m.slice(e.id).ExplicitDeregistration)
		n.fields = event.Slice{Reason: event.ReasonUnavailable, Until: now.until, Permanent: e.gone, RejectCause: e.rejection()}
	}
	u.notes = append(u.notes, n)
}

// inConfigured reports whether the slice is in the configured NSSAI as the UE should have it.
func (m *Machine) inConfigured(u *ue, e *member) bool {
	return e.configured && !e.gone && !m.withdrawn(u, e)
}

// withdrawn reports whether the slice is out of the configured NSSAI until it returns.
func (m *Machine) withdrawn(u *ue, e *member) bool {
	return e.closed && !e.gone && !u.supportsValidity && valueOf(m.slice(e.id).UpdateConfiguredNSSAI)
}

// rejection returns why the slice is in the UE's rejected NSSAI, or "".
func (e *member) rejection() event.RejectCause {
	switch {
	case e.revoked:
		return event.RejectedNSSAA
	case e.gone:
		return event.RejectedInPLMN
	case e.closed:
		return event.RejectedInArea
	}
	return ""
}

// keeps reports whether the UE's sessions outlast the slice's closing. That is
// for supporting UEs, and for those of which no AMF has said that they are not.
func (m *Machine) keeps(u *ue, e *member) bool {
	return e.closed && !e.gone && m.keepsWhileClosed(u, e)
}

func (m *Machine) keepsWhileClosed(u *ue, e *member) bool {
	return valueOf(m.slice(e.id).KeepSessions) && (u.supportsValidity || !u.declared)
}

// restrict takes away what the UE may not have. Where no AMF says what is
// allowed, it adds the slices that have sessions.
func (m *Machine) restrict(u *ue, e *member) {
	if u.registered == 0 {
		e.allowed |= u.used(e.id)
	}
	switch {
	case e.revoked || e.gone:
		e.allowed = 0
	case m.keeps(u, e):
		e.allowed &= u.used(e.id)
	case e.closed && (u.supportsValidity || u.registered == 0 || m.withdrawn(u, e)):
		e.allowed = 0 // the UE must ask again; any other gets the slice back when it returns
	}
}

// onDemand reports whether usage control applies to the UE on the slice, and
// with which timer (TS 23.501 5.15.15).
func (m *Machine) onDemand(u *ue, e *member) (timer Seconds, applies bool) {
	s, own := m.slice(e.id), m.ownTerms(e)
	exempt := valueOf(s.Emergency) || u.roaming || u.anonymous() || valueOf(s.SupportingUEsOnly) && !u.supportsUsage
	if exempt || !u.subscribed(e) || !valueOf(cmp.Or(own.OnDemand, s.OnDemand)) {
		return 0, false
	}
	return valueOf(cmp.Or(own.DeregInactTimer, s.DeregInactTimer)), true
}

// runTimer starts, stops and expires the deregistration timer of one access (TS 24.501 4.6.2.9).
func (m *Machine) runTimer(u *ue, e *member, n int) {
	at, on := &e.deregisterAt[n], accessSet(1<<n)
	if (e.allowed|e.wentIdle)&on == 0 {
		*at = 0
		return
	}
	timer, applies := m.onDemand(u, e)
	atOnce := applies && valueOf(m.slice(e.id).DeregisterAtOnce)
	used, wentIdle := (u.used(e.id)|u.doubtful())&on != 0, e.wentIdle&on != 0
	e.wentIdle &^= on
	switch {
	case e.usable()&on == 0 || used || e.unseen&on != 0 || timer == 0 && !atOnce:
		*at = 0
	case *at != 0: // a new value waits for the next start
	case atOnce && wentIdle:
		*at = max(m.now.Steady, 1)
	case timer > 0:
		*at, wentIdle = m.now.Steady+timer.Duration(), false
	}
	switch {
	case *at == 0 && u.registered == 0 && !used:
		e.allowed &^= on // nothing would ever end what N4 implied
	case *at == 0:
	case *at <= min(m.now.Steady, m.now.Seen):
		*at, e.allowed = 0, e.allowed&^on
		expiry := note{kind: event.SliceDeregistered, slice: e.id, lost: on, need: needUpdate, fields: event.Slice{AccessType: accessTypes[n]}}
		if u.supportsUsage && !wentIdle { // its own timer has run out too
			expiry.need, expiry.implicit = needNothing, true
		}
		m.signal(u, expiry)
	case wentIdle:
		e.wentIdle |= on
	}
}

// updateTold notices that a supporting UE holds an outdated timer or validity.
func (m *Machine) updateTold(u *ue, e *member) {
	var timer, validity uint32
	if u.registered != 0 && u.subscribed(e) {
		if u.supportsUsage {
			timer = 1
			if value, applies := m.onDemand(u, e); applies {
				timer = 2 + uint32(value)
			}
		}
		if u.supportsValidity {
			for b := range m.bounds(e) {
				validity = validity*31 + b.digest
			}
			validity = max(validity, 1)
		}
	}
	if e.toldTimer != timer && min(e.toldTimer, timer) != 0 {
		m.signal(u, updateNote(e.id, event.ReasonTimerChanged, needUpdate))
	}
	if e.toldValidity != validity && min(e.toldValidity, validity) != 0 {
		m.signal(u, updateNote(e.id, event.ReasonValidityChanged, needUpdate))
	}
	e.toldTimer, e.toldValidity = timer, validity
}

// setLegTimer gives a leg an inactivity timer of its own where the API knows
// more than N4 does: that it is for an emergency, or its slice, or its UE.
func (m *Machine) setLegTimer(u *ue, l *leg) {
	id, unnamed := l.slice, false
	if s := u.sessionOf(l); s != nil {
		id, unnamed = s.slice, l.anonymous || l.slice.IsZero()
	}
	var own *Seconds
	if e := u.find(id); e != nil {
		own = m.ownTerms(e).SessInactTimer
	}
	timer, exempt := cmp.Or(own, m.slice(id).SessInactTimer), valueOf(m.slice(id).Emergency)
	switch {
	case !l.emergency && u.emergency(l), exempt && own != nil, unnamed && timer != nil && (exempt || u.roaming):
		l.timer = 1
	case unnamed && timer != nil:
		l.timer = uint64(*timer) + 1
	default:
		l.timer = 0
	}
}

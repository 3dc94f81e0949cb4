package slice

import (
	"cmp"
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
		m.followValidity(u, &u.members[i])
		m.restrict(u, &u.members[i])
	}
	for i := 0; i < len(u.notes); i++ {
		m.signal(u, u.notes[i])
	}
	u.notes = u.notes[:0]

	for i := range u.members {
		e := &u.members[i]
		m.releaseDue(u, e)
		m.runTimers(u, e)
		m.updateTold(u, e)
		e.partial, e.unseen = e.partial&e.allowed, e.unseen&e.allowed
	}
	if u.owedUpdate && u.connected() {
		m.signal(u, updateNote(sbi.SNSSAI{}, event.ReasonConnected, needNow))
	}
	u.owedUpdate = u.owedUpdate && u.registered != 0
	u.members = slices.DeleteFunc(u.members, func(e member) bool {
		return !e.configured && !e.isDefault && !e.revoked && e.allowed == 0 && e.own == "" && e.home.IsZero() && u.used(e.id) == 0
	})
}

// validities returns those that bear on a member: the serving slice's, the home
// slice's and its own.
func (m *Machine) validities(e *member) [3]validity {
	return [...]validity{m.slice(e.id).validity, m.slice(e.home).validity, m.ownTerms(e).validity}
}

// availability returns whether all of a member's validities are open. If not,
// until is when the last of the closed ones opens.
func (m *Machine) availability(e *member) status {
	all := status{open: true}
	for _, v := range m.validities(e) {
		switch now := v.calendar.at(m.now.Wall); {
		case now.gone():
			return now
		case !now.open && now.until.After(all.until):
			all = now
		}
	}
	return all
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
	return e.closed && !e.gone && valueOf(m.slice(e.id).KeepSessions) && (u.supportsValidity || !u.declared)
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

// runTimers starts, stops and expires the deregistration timers (TS 24.501 4.6.2.9).
func (m *Machine) runTimers(u *ue, e *member) {
	timer, applies := m.onDemand(u, e)
	atOnce := applies && valueOf(m.slice(e.id).DeregisterAtOnce)
	used := u.used(e.id) | u.doubtful()
	for n := range accessTypes {
		at := &e.deregisterAt[n]
		switch {
		case !e.usable().has(n) || (used | e.unseen).has(n) || timer == 0 && !atOnce:
			*at = 0
		case *at != 0: // a new value waits for the next start
		case atOnce && e.wentIdle.has(n):
			*at = max(m.now.Steady, 1)
		case timer > 0:
			*at, e.wentIdle = m.now.Steady+timer.Duration(), e.wentIdle&^(1<<n)
		}
		if *at != 0 && *at <= min(m.now.Steady, m.now.Seen) {
			*at = 0
			e.allowed &^= 1 << n
			expiry := note{kind: event.SliceDeregistered, slice: e.id, need: needUpdate, fields: event.Slice{AccessType: accessTypes[n]}}
			if u.supportsUsage && !e.wentIdle.has(n) {
				expiry.need = needNothing // its own timer has run out too
			}
			m.signal(u, expiry)
		}
		if *at != 0 {
			continue
		}
		e.wentIdle &^= 1 << n
		if u.registered == 0 && !used.has(n) {
			e.allowed &^= 1 << n // nothing would ever end what N4 implied
		}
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
			for _, v := range m.validities(e) {
				validity = validity*31 + v.digest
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
	var timer *Seconds
	if s := u.sessionOf(l); s != nil && (l.anonymous || l.slice.IsZero()) {
		timer = cmp.Or(m.ownTerms(u.member(s.slice)).SessInactTimer, m.slice(s.slice).SessInactTimer)
	}
	switch {
	case !l.emergency && u.emergency(l):
		l.timer = 1
	case timer != nil:
		l.timer = uint64(*timer) + 1
	default:
		l.timer = 0
	}
}

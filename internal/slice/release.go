package slice

import (
	"cmp"
	"slices"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Release is a release that is due, of a session whose SM context is known.
type Release struct {
	SUPI       sbi.SUPI         `json:"supi"`
	ID         sbi.PDUSessionID `json:"pduSessionId"`
	Cause      sbi.Cause        `json:"cause"`
	Procedure  event.Procedure  `json:"procedure"`
	ContextURI string           `json:"smContextUri"`
	StatusURI  string           `json:"smContextStatusUri,omitempty"`
	// Ref is the N4 session that was idle, in a release for inactivity.
	Ref session.Ref `json:"ref,omitempty"`
}

// Order says that an N4 session must go, since its slice has closed or has been
// revoked. It needs no AMF. Orders follow from the records, so they may repeat.
type Order struct {
	Ref  session.Ref
	SUPI sbi.SUPI // empty if N4 gives none, and no AMF claims the session
	// Cause is empty when the order is called off, or the session has ended.
	Cause sbi.Cause
}

// SawContext reports whether the machine has held a session whose SM context is
// known. Until then it gives no Release.
func (m *Machine) SawContext() bool { return m.sawContext }

// releaseDue requests the release of each session that may not stay, once.
func (m *Machine) releaseDue(u *ue, e *member) {
	if e.graceEnds <= m.now.Steady {
		e.graceEnds = 0
	}
	for s, l := range u.uses(e.id) {
		cause := m.causeFor(u, e, s, l)
		if cause != "" && (s != nil && s.due != cause || s == nil && l.due != cause) {
			m.requestRelease(u, s, l, cause)
		}
		if s == nil {
			m.setDue(l, cause)
			continue
		}
		s.due = cause
		for _, part := range u.parts(s) {
			m.setDue(part, cause)
		}
	}
}

// causeFor returns why a session may not stay, or "". One of s and l may be nil.
func (m *Machine) causeFor(u *ue, e *member, s *pdu, l *leg) sbi.Cause {
	// A leg with no SUPI that is not joined may be another UE's.
	if s == nil && l.anonymous && m.slice(e.id).calendar.at(m.now.Wall).open || u.spared(s, l) {
		return ""
	}
	homeDenied, home := m.homeOf(u, e, valueOf(s).home)
	switch {
	case (e.revoked || homeDenied) && e.graceEnds == 0:
		return sbi.CauseSliceNotAuthorized
	case e.gone || home.gone() || (e.closed || !home.open) && !m.keepsWhileClosed(u, e):
		return sbi.CauseSliceNotAvailable
	}
	return ""
}

func (m *Machine) setDue(l *leg, cause sbi.Cause) {
	if cause != "" && l.due == "" {
		m.Out.Due = append(m.Out.Due, l.ref)
	}
	l.due = cause
}

// requestRelease tells of a release that is due. One of s and l may be nil.
func (m *Machine) requestRelease(u *ue, s *pdu, l *leg, cause sbi.Cause) {
	e := event.Event{Type: event.SessionReleaseRequested, SUPI: u.supi(), Slice: event.Slice{Cause: cause}}
	if l != nil {
		e.UPF, e.SMF, e.UPSEID, e.CPSEID = l.upf, l.smf, l.upSEID, l.cpSEID
		e.SNSSAI, e.DNN, e.UEAddress = l.slice, l.dnn, l.v4
	}
	if s != nil {
		e.SNSSAI, e.DNN = s.slice, cmp.Or(s.dnn, e.DNN)
		e.PDUSessionID, e.Procedure = new(s.id), m.procedure(u, s, cause)
	}
	m.emit(e)
	if s != nil && s.contextURI != "" {
		r := Release{SUPI: e.SUPI, ID: s.id, Cause: cause, Procedure: e.Procedure, ContextURI: s.contextURI, StatusURI: s.statusURI}
		if cause == sbi.CauseSliceInactivity {
			r.Ref = l.ref
		}
		m.Out.Releases = append(m.Out.Releases, r)
	}
}

func (m *Machine) procedure(u *ue, s *pdu, cause sbi.Cause) event.Procedure {
	silent := cause == sbi.CauseSliceNotAvailable && u.supportsValidity && valueOf(m.slice(s.slice).SilentRelease)
	if silent || s.accesses&^u.idle == 0 {
		return event.ReleaseSMContext
	}
	return event.UpdateSMContext
}

// orders returns those that stand for one UE.
func (m *Machine) orders(u *ue) (orders []Order) {
	for _, l := range m.liveLegs(u) {
		if l.due != "" && !l.ended {
			orders = append(orders, Order{Ref: l.ref, SUPI: u.supi(), Cause: l.due})
		}
	}
	return orders
}

// changeOrders gives out the difference between two sets of orders.
func (m *Machine) changeOrders(from, to []Order) {
	for _, old := range from {
		if !slices.ContainsFunc(to, func(o Order) bool { return o.Ref == old.Ref }) {
			m.Out.Orders = append(m.Out.Orders, Order{Ref: old.Ref, SUPI: old.SUPI})
		}
	}
	for _, o := range to {
		if !slices.Contains(from, o) {
			m.Out.Orders = append(m.Out.Orders, o)
		}
	}
}

// Due returns the cause of the Order that stands for a session now, or "". It
// knows of a slice's reopening before paced work has reached the UE.
func (m *Machine) Due(ref session.Ref, supi sbi.SUPI) sbi.Cause {
	u := m.holding(ref, supi)
	if u == nil {
		return ""
	}
	defer m.Out.truncate(m.Out.Mark())
	m.applyDue(u)
	if l := u.leg(ref); l != nil && !l.ended {
		return l.due
	}
	return ""
}

// Pending returns r as it stands now, and false if it is no longer due. For
// inactivity, the stamps are still to be asked.
func (m *Machine) Pending(r Release) (Release, bool) {
	u := m.open(string(r.SUPI))
	defer m.Out.truncate(m.Out.Mark())
	m.applyDue(u)
	s := u.session(r.ID)
	if s == nil || s.contextURI != r.ContextURI || s.emergency {
		return r, false
	}
	r.Procedure = m.procedure(u, s, r.Cause)
	if r.Cause == sbi.CauseSliceInactivity {
		l := u.leg(r.Ref)
		return r, l != nil && u.carriesAll(l, s)
	}
	return r, s.due == r.Cause
}

// Released ends the session that r concerned, if it is still there.
func (m *Machine) Released(r Release) {
	if s := m.open(string(r.SUPI)).session(r.ID); s != nil && s.contextURI == r.ContextURI {
		_ = m.DeleteSession(r.SUPI, r.ID, r.Cause) // it has just been found
	}
}

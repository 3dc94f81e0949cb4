package slice

import (
	"slices"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

var errUnknownUE = Errorf(NotFound, "no UE has this SUPI: PUT /v1/ues/{supi} first")

// openKnown is open for a UE that must exist.
func (m *Machine) openKnown(supi sbi.SUPI) (*ue, error) {
	if err := invalid(validateIdentity("supi", supi)); err != nil {
		return nil, err
	}
	u := m.open(string(supi))
	if !u.visible() {
		return nil, errUnknownUE
	}
	return u, nil
}

// PutUE replaces what the AMF has said of a UE. Timers that still apply run on.
// A slice that is closed or revoked does not become allowed.
func (m *Machine) PutUE(supi sbi.SUPI, in *UE) error {
	if err := invalid(validateIdentity("supi", supi), in.validate()); err != nil {
		return err
	}
	u := m.open(string(supi))
	m.declare(u, in)
	m.save(u)
	return nil
}

// Sync is DeleteUE and PutUE for many UEs, and replaces their sessions too.
func (m *Machine) Sync(b *Batch) error {
	if err := b.Validate(); err != nil {
		return err
	}
	for _, supi := range b.Delete {
		m.forget(m.open(string(supi)))
	}
	for i := range b.UEs {
		in := &b.UEs[i]
		u := m.open(string(in.SUPI))
		m.declare(u, &in.UE)
		u.endSessions(func(s *pdu) bool {
			return !slices.ContainsFunc(in.Sessions, func(n NumberedSession) bool { return n.ID == s.id })
		})
		for i := range in.Sessions {
			u.putSession(in.Sessions[i].ID, &in.Sessions[i].Session)
		}
		m.save(u)
	}
	return nil
}

func (m *Machine) declare(u *ue, in *UE) {
	u.declared, u.gpsi, u.roaming = true, in.GPSI, in.Roaming
	u.supportsUsage, u.supportsValidity = in.SupportsUsageControl, in.SupportsValidity
	u.hasConfigured = in.ConfiguredNSSAI != nil
	for i := range u.members {
		e := &u.members[i]
		// The AMF has dropped a withdrawn slice as it was told, but it is still to come back.
		e.configured = e.configured && m.withdrawn(u, e)
		e.isDefault, e.pending, e.homes, e.own = false, false, nil, ""
	}
	for _, id := range in.ConfiguredNSSAI {
		u.member(id).configured = true
	}
	for _, id := range in.DefaultNSSAI {
		u.member(id).isDefault = true
	}
	for _, mapping := range in.MappingOfNSSAI {
		e := u.member(mapping.Serving)
		if at, known := slices.BinarySearchFunc(e.homes, mapping.Home, Compare); !known {
			e.homes = slices.Insert(e.homes, at, mapping.Home)
		}
	}
	for _, id := range in.PendingNSSAI {
		u.member(id).pending = true
	}
	for _, own := range in.Slices {
		u.member(own.SNSSAI).own = toJSON(termsInForce(in.Slices, own.SNSSAI))
	}
	u.register(in.Accesses)
}

// termsInForce merges what the sources say of one slice.
func termsInForce(all []OwnTerms, id sbi.SNSSAI) (terms Terms) {
	for rank := range sources {
		for _, own := range all {
			if own.SNSSAI == id && own.Source.rank() == rank {
				terms = own.over(terms)
			}
		}
	}
	return terms
}

func (u *ue) register(accesses map[sbi.AccessType]sbi.Access) {
	was := u.registered
	u.registered, u.idle = 0, 0
	for t, a := range accesses {
		u.registered |= accessOf(t)
		if a.CMState == sbi.Idle {
			u.idle |= accessOf(t)
		}
	}
	if was|u.registered == 0 {
		return // N4 goes on deciding what is allowed
	}
	u.leave(was &^ u.registered)
	for i := range u.members {
		// Likewise a closed one in the allowed NSSAI.
		if e := &u.members[i]; e.closed {
			e.allowed &= u.registered
		} else {
			e.allowed = 0
		}
	}
	for _, t := range accessTypes {
		on := accessOf(t)
		for _, id := range accesses[t].PartiallyAllowedNSSAI {
			e := u.member(id)
			e.allowed, e.partial = e.allowed|on, e.partial|on
		}
		for _, id := range accesses[t].AllowedNSSAI {
			e := u.member(id)
			e.allowed, e.partial = e.allowed|on, e.partial&^on
		}
	}
}

// leave ends the sessions that have no access but these.
func (u *ue) leave(accesses accessSet) {
	for i := range u.legs {
		if l := &u.legs[i]; l.accesses&^accesses == 0 && u.alone(l) {
			l.ended = true
		}
	}
	u.endSessions(func(s *pdu) bool { return s.accesses&^accesses == 0 })
	for i := range u.sessions {
		u.sessions[i].accesses &^= accesses
	}
}

// endSessions ends the API's sessions that match, and their legs.
func (u *ue) endSessions(match func(*pdu) bool) {
	for i := range u.sessions {
		if s := &u.sessions[i]; match(s) {
			for _, l := range u.parts(s) {
				l.ended = true
			}
		}
	}
	u.sessions = slices.DeleteFunc(u.sessions, func(s pdu) bool { return match(&s) })
}

// DeleteUE forgets a UE, with its timers and revocations.
func (m *Machine) DeleteUE(supi sbi.SUPI) error {
	u, err := m.openKnown(supi)
	if err == nil {
		m.forget(u)
	}
	return err
}

func (m *Machine) forget(u *ue) {
	u.leave(allAccesses)
	*u = ue{name: u.name, legs: u.legs, generation: u.generation}
	m.save(u)
}

// PutSession adds or changes a session. A new one needs its slice allowed on
// its accesses, unless it is for an emergency.
func (m *Machine) PutSession(supi sbi.SUPI, id sbi.PDUSessionID, in *Session) error {
	if err := invalid(in.validate()); err != nil {
		return err
	}
	u, err := m.openKnown(supi)
	if err != nil {
		return err
	}
	mark := m.Out.Mark()
	m.applyDue(u) // a sweep may not have come to it yet
	if err := m.admit(u, id, in); err != nil {
		m.Out.truncate(mark)
		return err
	}
	u.putSession(id, in)
	m.save(u)
	return nil
}

func (m *Machine) admit(u *ue, id sbi.PDUSessionID, in *Session) error {
	on := accessOf(in.AccessTypes...)
	needed := on
	switch s := u.session(id); {
	case s == nil && len(u.sessions) == MaxSessions:
		return Errorf(Invalid, "the UE has %d sessions already: delete one first", MaxSessions)
	case s != nil && s.slice == in.SNSSAI:
		needed &^= s.accesses
	}
	e := valueOf(u.find(in.SNSSAI))
	homeDenied, home := m.homeOf(u, &e, in.HomeSNSSAI)
	if in.Emergency || needed == 0 || e.usable()&needed == needed && !homeDenied && home.open {
		return nil
	}
	why := "is not in the UE's allowed NSSAI on this access"
	switch {
	case e.revoked || homeDenied:
		why = "has been revoked for the UE"
	case e.closed || !home.open:
		why = "is outside its validity time"
	}
	return &Error{
		Kind:         NotAllowed,
		Detail:       "slice " + in.SNSSAI.String() + " " + why + ": reject the session, and give the UE its allowed NSSAI",
		AllowedNSSAI: u.allows(on),
	}
}

func (u *ue) putSession(id sbi.PDUSessionID, in *Session) {
	s := u.session(id)
	if s == nil {
		u.sessions = append(u.sessions, pdu{})
		s = &u.sessions[len(u.sessions)-1]
	}
	if s.slice != in.SNSSAI || s.contextURI != in.ContextURI {
		s.due = "" // what was requested concerned another session, or could not be sent
	}
	*s = pdu{
		id: id, slice: in.SNSSAI, home: in.HomeSNSSAI, accesses: accessOf(in.AccessTypes...), emergency: in.Emergency,
		dnn: sbi.CanonicalDNN(in.DNN), address: in.UEAddress.Unmap().WithZone(""),
		contextURI: in.ContextURI, statusURI: in.StatusURI, due: s.due,
	}
}

// DeleteSession ends a session. Only sbi.CauseSliceInactivity makes a difference.
func (m *Machine) DeleteSession(supi sbi.SUPI, id sbi.PDUSessionID, cause sbi.Cause) error {
	u, err := m.openKnown(supi)
	if err != nil {
		return err
	}
	s := u.session(id)
	if s == nil {
		return Errorf(NotFound, "the UE has no session %d: it may have ended on N4 already", id)
	}
	if cause == sbi.CauseSliceInactivity {
		u.member(s.slice).wentIdle |= s.accesses
	}
	u.endSessions(func(s *pdu) bool { return s.id == id })
	m.save(u)
	return nil
}

package slice

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// anonymousName cannot be a SUPI, which has no control characters.
func anonymousName(ref session.Ref) string { return "\x00" + strconv.FormatUint(uint64(ref), 16) }

// network returns what identifies a UE's address: all of IPv4, and the /64 of IPv6.
func network(a netip.Addr) netip.Addr {
	if a.Is6() {
		return netip.PrefixFrom(a, 64).Masked().Addr()
	}
	return a
}

func newLeg(id *session.Identity) leg {
	return leg{
		ref: id.Ref, slice: id.SNSSAI, emergency: id.Emergency,
		accesses:  cmp.Or(accessOf(id.Accesses...), accessOf(sbi.Access3GPP)),
		anonymous: !isIdentity(string(id.SUPI)),
		dnn:       cmp.Or(id.DNN, sbi.CanonicalDNN(id.NetworkInstance)),
		v4:        id.UEAddress, v6: network(id.UEPrefix.Addr()),
		upf: id.UPF, smf: id.SMF, upSEID: id.UPSEID, cpSEID: id.CPSEID,
		branch: id.Branch, intermediate: id.Intermediate,
	}
}

// loseSight keeps a leg that may outlive its record from ever counting as ended.
func (u *ue) loseSight(l *leg) {
	for i := range u.members {
		if e := &u.members[i]; l.slice.IsZero() || l.slice == e.id {
			e.unseen |= l.accesses
		}
	}
}

// matters reports whether a leg is worth holding.
func (m *Machine) matters(u *ue, l *leg) bool {
	switch reach := m.slice(l.slice).reach(); {
	case u.anonymous():
		return reach == allSessions
	case l.anonymous: // it is this UE's only while a session claims it
		return l.ended || slices.ContainsFunc(u.sessions, func(s pdu) bool { return l.matches(&s) })
	default: // a leg on an unknown slice could be what keeps a known one in use
		return u.followed() || reach != noSessions || l.slice.IsZero() && len(u.members) > 0
	}
}

// lookFor asks for the N4 sessions that matter to u and did not to its predecessor.
func (m *Machine) lookFor(old, u *ue) {
	if !u.anonymous() && (u.followed() && !old.followed() || len(old.legs) == MaxSessions && len(u.legs) < MaxSessions) {
		m.Out.Lookups = append(m.Out.Lookups, session.Who{SUPI: u.supi()})
	}
	for i := range u.sessions {
		s := &u.sessions[i]
		was := valueOf(old.session(s.id))
		if s.address == was.address && s.dnn == was.dnn && s.slice == was.slice {
			continue
		}
		for _, address := range slices.Compact([]netip.Addr{was.address, s.address}) {
			if address.IsValid() {
				m.Out.Lookups = append(m.Out.Lookups, session.Who{UEAddress: address})
			}
		}
	}
}

// Found takes a session that a lookup or a scan has turned up.
func (m *Machine) Found(id *session.Identity) { m.place(id, 0) }

// Observe follows one change on N4.
func (m *Machine) Observe(c *session.Change) {
	if c.Kind == session.Established || c.Kind == session.Modified {
		m.place(&c.Identity, c.Kind)
		return
	}
	u := m.holding(c.Ref, c.SUPI)
	if u == nil {
		return
	}
	l := u.leg(c.Ref)
	s := u.sessionOf(l)
	if c.Kind == session.Idle {
		// An SMF that set the timer itself has its report, and decides what follows.
		if s != nil && c.Releasable && c.TimerSource != session.TimerFromSMF && !u.emergency(l) && u.carriesAll(l, s) {
			m.requestRelease(u, s, l, sbi.CauseSliceInactivity)
		}
		return
	}
	// The PDU session outlives an intermediate UPF's removal, a second anchor's, and
	// a UPF's restart after which the SMF restores it. In doubt, the AMF ends it.
	id, accesses, whole := l.slice, l.accesses, !l.branch && !l.intermediate
	if s != nil {
		s.entryGone, s.anchorGone = s.entryGone || !l.branch, s.anchorGone || !l.intermediate
		id, accesses = s.slice, s.accesses
		whole = s.entryGone && s.anchorGone && len(u.parts(s)) == 1 && c.Ending != pfcp.UPFRestarted
	}
	if ended := valueOf(s).id; whole && s != nil {
		u.endSessions(func(other *pdu) bool { return other.id == ended })
	}
	if e := u.find(id); whole && e != nil && c.WasIdle {
		e.wentIdle |= accesses
	}
	m.dropLeg(u, c.Ref)
}

func (m *Machine) dropLeg(u *ue, ref session.Ref) {
	u.legs = slices.DeleteFunc(u.legs, func(l leg) bool { return l.ref == ref })
	m.save(u)
}

// place puts a session with the UE that it belongs to, if it matters there.
// The kind is zero unless it comes with a change.
func (m *Machine) place(id *session.Identity, kind session.Kind) {
	fresh, name := newLeg(id), string(id.SUPI)
	if fresh.anonymous {
		name = m.claimant(&fresh)
	}
	if holder := m.holder(id.Ref); holder != "" && holder != cmp.Or(name, anonymousName(id.Ref)) {
		u := m.open(holder)
		if u.leg(id.Ref).ended {
			return
		}
		m.dropLeg(u, id.Ref)
	}
	if name == "" {
		if m.slice(id.SNSSAI).reach() != allSessions && m.holder(id.Ref) == "" {
			return
		}
		name = anonymousName(id.Ref)
	}
	_, record := m.ues.find(name)
	if record == "" && m.slice(id.SNSSAI).reach() == noSessions {
		return
	}
	u := m.openRecord(name, record)
	// A core whose N4 lacks the SUPI or the slice gives them with a later change.
	l := u.leg(id.Ref)
	arrived := kind == session.Established || kind == session.Modified && (l == nil || l.slice.IsZero())
	switch {
	case l != nil:
		fresh.ended, fresh.due = l.ended, l.due
		*l = fresh
	case len(u.legs) < MaxSessions:
		u.legs = append(u.legs, fresh)
	}
	if l := u.leg(id.Ref); arrived && l != nil && !l.ended {
		switch s := u.sessionOf(l); {
		case s != nil:
			s.entryGone, s.anchorGone = false, false
		case !l.slice.IsZero() && m.availability(u.member(l.slice)).open:
			// The core has just let the UE onto the slice, whatever the AMF last told us.
			u.member(l.slice).allowed |= l.accesses & u.registered
		}
	}
	m.save(u)
}

// holding opens the UE that holds a session, and returns nil if none does.
func (m *Machine) holding(ref session.Ref, supi sbi.SUPI) *ue {
	_, record := m.ues.find(cmp.Or(m.holder(ref), string(supi)))
	if record == "" {
		return nil
	}
	if u := m.openRecord("", record); u.leg(ref) != nil {
		return u
	}
	return nil
}

// holder returns the name of the UE that holds a session with no SUPI, or "".
func (m *Machine) holder(ref session.Ref) string {
	for s := range m.ues.candidates(m.ues.refKey(ref)) {
		if u := m.load(&m.other, "", *m.ues.record(s)); len(m.liveLegs(u)) > 0 && u.leg(ref) != nil {
			return u.name
		}
	}
	return ""
}

// claimant returns the name of the one UE that has a session like l, or "".
func (m *Machine) claimant(l *leg) (name string) {
	for _, address := range [...]netip.Addr{l.v4, l.v6} {
		if !address.IsValid() {
			continue
		}
		for s := range m.ues.candidates(m.ues.addressKey(address)) {
			u := m.load(&m.other, "", *m.ues.record(s))
			if u.name == name || !slices.ContainsFunc(u.sessions, func(s pdu) bool { return l.matches(&s) }) {
				continue
			}
			if name != "" {
				return ""
			}
			name = u.name
		}
	}
	return name
}

package slice

import (
	"cmp"
	"slices"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// A revocation names a slice of the UE's home network (TS 23.501 5.15.10). It is
// kept under that name, and the serving slices follow from the UE's mapping.

// homesOf returns the home slices that a serving slice stands for. One that is
// not mapped is its own, unless the mapping gives that home slice to another.
func (u *ue) homesOf(e *member) []sbi.SNSSAI {
	if len(e.homes) > 0 || slices.ContainsFunc(u.members, func(other member) bool { return slices.Contains(other.homes, e.id) }) {
		return e.homes
	}
	return []sbi.SNSSAI{e.id}
}

func (u *ue) denied(home sbi.SNSSAI) bool {
	e := u.find(home)
	return e != nil && e.denied
}

// Revoke withdraws a home slice from the UE with the SUPI, known or not, or else
// from each UE with the GPSI. A repeat changes nothing.
func (m *Machine) Revoke(r Revocation) error {
	names, err := m.revokees(r)
	if err != nil {
		return err
	}
	mark := m.Out.Mark()
	for _, name := range names {
		u := m.open(name)
		if u.denied(r.SNSSAI) {
			continue
		}
		if u.revocations() == maxRevocations {
			m.Undo(mark)
			return Errorf(Invalid, "the UE has %d revoked slices already: authorise one again first", maxRevocations)
		}
		u.member(r.SNSSAI).denied = true
		for i := range u.members {
			// Its other home slices may keep it allowed, and then only this one's sessions go.
			if e := &u.members[i]; slices.Contains(e.homes, r.SNSSAI) {
				m.startGrace(e)
			}
		}
		m.save(u)
	}
	return nil
}

func (m *Machine) revokees(r Revocation) (names []string, err error) {
	if r.SUPI != "" {
		return []string{string(r.SUPI)}, invalid(validateSNSSAI(r.SNSSAI), validateIdentity("supi", r.SUPI))
	}
	if err := invalid(validateSNSSAI(r.SNSSAI), validateIdentity("gpsi or the supi", r.GPSI)); err != nil {
		return nil, err
	}
	for s := range m.ues.candidates(m.ues.textKey(string(r.GPSI))) {
		if u := m.load(&m.other, "", *m.ues.record(s)); u.gpsi == r.GPSI {
			names = append(names, u.name)
		}
	}
	if len(names) == 0 {
		return nil, Errorf(NotFound, "no UE has this GPSI: give the supi too, or put the UE with its gpsi first")
	}
	return names, nil
}

// Authorize undoes a revocation, and calls off the releases that have not
// happened. It takes the home slice that was revoked, or else a serving slice
// from the rejected NSSAI. The UE must ask for the slice again.
func (m *Machine) Authorize(supi sbi.SUPI, id sbi.SNSSAI) error {
	u, err := m.openKnown(supi)
	if err != nil {
		return err
	}
	switch e := u.find(id); {
	case e != nil && e.denied:
		e.denied = false
	case e != nil && e.revoked:
		for _, home := range e.homes {
			u.member(home).denied = false
		}
	default:
		return Errorf(NotFound, "slice %s is not revoked for the UE", id)
	}
	m.save(u)
	return nil
}

// followRevocations rejects a serving slice once all its home slices are denied, or takes that back.
func (m *Machine) followRevocations(u *ue, e *member) {
	homes := u.homesOf(e)
	revoked := len(homes) > 0 && !slices.ContainsFunc(homes, func(home sbi.SNSSAI) bool { return !u.denied(home) })
	switch {
	case revoked && !e.revoked:
		u.notes = append(u.notes, note{
			kind: event.SliceRevoked, slice: e.id, lost: e.usable(), need: needNow,
			fields: event.Slice{RejectCause: event.RejectedNSSAA, GracePeriod: uint32(m.startGrace(e))},
		})
	case e.revoked && !revoked:
		e.graceEnds = 0
		u.notes = append(u.notes, updateNote(e.id, event.ReasonAuthorized, needUpdate))
	}
	e.revoked = revoked
}

// startGrace starts the serving slice's grace period, or else a home slice's, and returns it.
func (m *Machine) startGrace(e *member) Seconds {
	grace := m.slice(e.id).RevocationGrace
	for _, home := range e.homes {
		grace = cmp.Or(grace, m.slice(home).RevocationGrace)
	}
	if valueOf(grace) > 0 {
		e.graceEnds = m.now.Steady + grace.Duration()
	}
	return valueOf(grace)
}

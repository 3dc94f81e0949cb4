package slice

import (
	"slices"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// A note is a decision about a UE, of which an AMF may have to tell it.
type note struct {
	kind   event.Type
	slice  sbi.SNSSAI
	fields event.Slice
	need   need

	reconfigured bool      // the configured NSSAI changed
	lost         accessSet // where the slice was taken away
	implicit     bool      // left with nothing, the UE deregisters by itself
}

// need says how soon a UE must hear of a decision.
type need uint8

const (
	needNothing need = iota
	needUpdate       // may wait for an idle UE to connect
	needNow
)

func updateNote(id sbi.SNSSAI, reason event.Reason, need need) note {
	return note{kind: event.UEUpdateDue, slice: id, need: need, fields: event.Slice{Reason: reason}}
}

// signal gives the event for a note. If the note has lost accesses, it may add members.
func (m *Machine) signal(u *ue, n note) {
	e := event.Event{Type: n.kind, SUPI: u.supi(), SNSSAI: n.slice, Slice: n.fields}
	if u.registered == 0 { // no AMF has told of it, so there is no NSSAI to update
		if n.kind != event.UEUpdateDue {
			m.emit(e)
		}
		return
	}
	e.Accesses = make(map[sbi.AccessType]event.Access, len(accessTypes))
	for i, t := range accessTypes {
		if !u.registered.has(i) {
			continue
		}
		var fallback event.Fallback
		if on := accessOf(t); n.lost&on != 0 && len(u.allows(on)) == 0 {
			fallback = m.fallBack(u, on, n)
		}
		if fallback == event.DefaultSlice {
			n.need = max(n.need, needUpdate)
			if n.implicit { // without the update, it would count itself deregistered
				n.need = needNow
			}
		}
		e.Accesses[t] = event.Access{Access: u.access(i), Fallback: fallback}
	}
	if n.reconfigured {
		e.ConfiguredNSSAI = m.configuredNSSAI(u)
	}
	switch {
	case n.need == needNothing:
		e.Signalling = event.NoSignalling
	case n.need == needUpdate && m.config.Pacing.WaitForIdle && !u.connected():
		e.Signalling, u.owedUpdate = event.Deferred, true
	default:
		e.Signalling, u.owedUpdate = event.ConfigurationUpdate, false
	}
	m.emit(e)
}

// fallBack decides what becomes of a UE that has no slice left on an access.
func (m *Machine) fallBack(u *ue, on accessSet, n note) event.Fallback {
	if slices.ContainsFunc(u.members, func(e member) bool { return e.pending && !e.revoked && e.id != n.slice }) {
		return "" // that one's authentication decides
	}
	isDefault := func(e *member) bool { return e.isDefault }
	if !slices.ContainsFunc(u.members, func(e member) bool { return e.isDefault }) {
		for _, id := range m.config.DefaultNSSAI {
			u.member(id)
		}
		isDefault = func(e *member) bool { return slices.Contains(m.config.DefaultNSSAI, e.id) }
	}
	stays := false // some session is not released, and needs the registration
	for i := range u.members {
		e := &u.members[i]
		// A slice on demand would only be deregistered in its turn, and bring this one back.
		_, onDemand := m.onDemand(u, e)
		if isDefault(e) && !e.revoked && m.availability(e).open && (!onDemand || n.kind != event.SliceDeregistered) {
			e.allowed, e.partial = e.allowed|on, e.partial&^on
		}
		for s, l := range u.uses(e.id) {
			here := (valueOf(s).accesses|valueOf(l).accesses)&on != 0
			stays = stays || here && (m.keeps(u, e) && !e.revoked || u.spared(s, l))
		}
	}
	switch {
	case len(u.allows(on)) > 0:
		return event.DefaultSlice
	case stays:
		return ""
	case n.implicit:
		return event.ImplicitDeregistration
	}
	return event.NetworkDeregistration
}

func (m *Machine) configuredNSSAI(u *ue) []sbi.SNSSAI {
	list := []sbi.SNSSAI{}
	for i := range u.members {
		if e := &u.members[i]; m.inConfigured(u, e) {
			list = append(list, e.id)
		}
	}
	return list
}

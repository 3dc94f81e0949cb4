package slice

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// model is the rules written the plain way: maps, whole seconds, and a look at
// everything after each step. Its UEs are registered on both accesses.
type model struct {
	steady, wall int
	slices       [modelSlices]modelSlice
	ues          map[sbi.SUPI]*modelUE
	said         []string
}

const modelSlices = 3

type modelSlice struct {
	timer, grace int // a timer of 0 is a slice that is not on demand
	from, to     int // closed in between
	closed       bool
}

type modelUE struct {
	supporting, roaming bool
	allowed, returns    map[modelPlace]bool
	deadline            map[modelPlace]int
	releaseAt           map[int]int // by revoked slice
	sessions            map[int]*modelSession
}

type modelPlace struct{ slice, access int }

// A modelSession comes from the API if its number is below 4, or else from N4.
type modelSession struct {
	slice     int
	accesses  accessSet
	emergency bool
	due       sbi.Cause
}

func modelID(n int) sbi.SNSSAI { return sbi.NewSNSSAI(uint8(n+1), sbi.NoSD) }

func (m *model) say(kind event.Type, supi sbi.SUPI, slice int, rest ...any) {
	m.said = append(m.said, fmt.Sprint(kind, " ", supi, " ", modelID(slice), rest))
}

func (m *model) applyDue() {
	for n := range m.slices {
		s := &m.slices[n]
		if closed := s.from <= m.wall && m.wall < s.to; closed != s.closed {
			s.closed = closed
			m.say(map[bool]event.Type{true: event.SliceUnavailable, false: event.SliceAvailable}[closed], "", n)
		}
		for supi, u := range m.ues {
			m.applyToUE(supi, u, n)
		}
	}
}

func (m *model) applyToUE(supi sbi.SUPI, u *modelUE, n int) {
	s := m.slices[n]
	releaseAt, revoked := u.releaseAt[n]
	var used accessSet
	for _, pdu := range u.sessions {
		if pdu.slice != n {
			continue
		}
		used |= pdu.accesses
		var due sbi.Cause
		switch {
		case pdu.emergency:
		case revoked && m.steady >= releaseAt:
			due = sbi.CauseSliceNotAuthorized
		case s.closed:
			due = sbi.CauseSliceNotAvailable
		}
		if due != pdu.due && due != "" {
			m.say(event.SessionReleaseRequested, supi, n, due)
		}
		pdu.due = due
	}
	for access, name := range accessTypes {
		p := modelPlace{n, access}
		wanted := (u.allowed[p] || u.returns[p]) && !revoked
		u.allowed[p], u.returns[p] = wanted && !s.closed, wanted && s.closed && !u.supporting
		deadline, running := u.deadline[p]
		switch {
		case !u.allowed[p] || used.has(access) || s.timer == 0 || u.roaming:
			delete(u.deadline, p)
		case !running:
			u.deadline[p] = m.steady + s.timer
		case m.steady >= deadline:
			delete(u.deadline, p)
			u.allowed[p] = false
			m.say(event.SliceDeregistered, supi, n, name)
		}
	}
}

// twins drives a machine and the model with the same operations.
type twins struct {
	*world
	model model
}

func (x *twins) supi(t *rapid.T) sbi.SUPI {
	return rapid.SampledFrom([]sbi.SUPI{"a", "b", "c"}).Draw(t, "supi")
}

func (x *twins) known(t *rapid.T) (sbi.SUPI, *modelUE) {
	supi := x.supi(t)
	if x.model.ues[supi] == nil {
		t.Skip()
	}
	return supi, x.model.ues[supi]
}

var (
	anySlice   = rapid.IntRange(0, modelSlices-1)
	anySeconds = rapid.IntRange(0, 6)
)

func (x *twins) PutSlice(t *rapid.T) {
	n := anySlice.Draw(t, "slice")
	s := &x.model.slices[n]
	s.timer, s.grace = anySeconds.Draw(t, "timer"), anySeconds.Draw(t, "grace")
	s.from = x.model.wall + anySeconds.Draw(t, "from")
	s.to = s.from + anySeconds.Draw(t, "length")
	x.slice(modelID(n).String(), fmt.Sprintf(
		`{'onDemand':%t,'deregInactTimer':%d,'revocationGrace':%d,'validity':[{'recurTimeWindow':{'endTime':T%+d}},{'recurTimeWindow':{'startTime':T%+d}}]}`,
		s.timer > 0, s.timer, s.grace, s.from, s.to))
}

func (x *twins) drawUE(t *rapid.T) (*UE, map[modelPlace]bool) {
	ue := &UE{SupportsValidity: rapid.Bool().Draw(t, "supporting"), Roaming: anySeconds.Draw(t, "roaming") == 6, Accesses: map[sbi.AccessType]sbi.Access{}}
	allowed := map[modelPlace]bool{}
	for access, name := range accessTypes {
		var a sbi.Access
		for _, n := range rapid.SliceOfDistinct(anySlice, rapid.ID).Draw(t, "allowed") {
			a.AllowedNSSAI, allowed[modelPlace{n, access}] = append(a.AllowedNSSAI, modelID(n)), true
		}
		ue.Accesses[name] = a
	}
	return ue, allowed
}

func (x *twins) PutUE(t *rapid.T) {
	supi := x.supi(t)
	if x.model.ues[supi] == nil {
		x.model.ues[supi] = &modelUE{
			returns: map[modelPlace]bool{}, deadline: map[modelPlace]int{}, releaseAt: map[int]int{}, sessions: map[int]*modelSession{},
		}
	}
	ue, allowed := x.drawUE(t)
	u := x.model.ues[supi]
	u.supporting, u.roaming, u.allowed = ue.SupportsValidity, ue.Roaming, allowed
	x.do(x.Machine.PutUE(supi, ue))
}

func (x *twins) DeleteUE(t *rapid.T) {
	supi, u := x.known(t)
	x.do(x.Machine.DeleteUE(supi))
	for _, n := range slices.Sorted(maps.Keys(u.sessions)) {
		x.n4(session.Released, modelN4(supi, n))
	}
	delete(x.model.ues, supi)
}

func modelN4(supi sbi.SUPI, n int) session.Identity {
	return onN4(session.Ref(supi[0])<<8|session.Ref(n), supi, "")
}

func (x *twins) StartSession(t *rapid.T) {
	supi, u := x.known(t)
	n := rapid.IntRange(1, 6).Draw(t, "session")
	s := &modelSession{slice: anySlice.Draw(t, "slice"), accesses: accessSet(rapid.IntRange(1, 3).Draw(t, "accesses")), emergency: anySeconds.Draw(t, "emergency") == 6}
	if u.sessions[n] != nil {
		t.Skip()
	}
	admitted := true
	for access := range accessTypes {
		if p := (modelPlace{s.slice, access}); s.accesses.has(access) {
			u.allowed[p] = u.allowed[p] || n >= 4 && !x.model.slices[s.slice].closed
			admitted = admitted && u.allowed[p]
		}
	}
	if n >= 4 {
		id := modelN4(supi, n)
		id.SNSSAI, id.Accesses, id.Emergency = modelID(s.slice), s.accesses.types(), s.emergency
		x.n4(session.Established, id)
		u.sessions[n] = s
		return
	}
	err := x.PutSession(supi, sbi.PDUSessionID(n), &Session{SNSSAI: modelID(s.slice), AccessTypes: s.accesses.types(), Emergency: s.emergency})
	if !admitted && !s.emergency {
		x.refused(NotAllowed, err)
		return
	}
	x.do(err)
	u.sessions[n] = s
}

func (x *twins) EndSession(t *rapid.T) {
	supi, u := x.known(t)
	if len(u.sessions) == 0 {
		t.Skip()
	}
	n := rapid.SampledFrom(slices.Sorted(maps.Keys(u.sessions))).Draw(t, "session")
	delete(u.sessions, n)
	if n >= 4 {
		x.n4(session.Released, modelN4(supi, n))
	} else {
		x.do(x.DeleteSession(supi, sbi.PDUSessionID(n), ""))
	}
}

func (x *twins) RevokeOrAuthorize(t *rapid.T) {
	supi, u := x.known(t)
	n := anySlice.Draw(t, "slice")
	if _, revoked := u.releaseAt[n]; revoked {
		delete(u.releaseAt, n)
		x.do(x.Authorize(supi, modelID(n)))
		return
	}
	u.releaseAt[n] = x.model.steady + x.model.slices[n].grace
	x.model.say(event.SliceRevoked, supi, n)
	x.revoke(supi, modelID(n).String())
}

func (x *twins) Wait(t *rapid.T) {
	d := anySeconds.Draw(t, "seconds")
	for range d {
		x.model.steady, x.model.wall = x.model.steady+1, x.model.wall+1
		x.model.applyDue()
	}
	x.pass(time.Duration(d) * time.Second)
}

func (x *twins) StepClock(t *rapid.T) {
	d := rapid.IntRange(-6, 6).Draw(t, "seconds")
	x.model.wall += d
	x.step(time.Duration(d) * time.Second)
}

func (x *twins) Restart(t *rapid.T) {
	d := anySeconds.Draw(t, "away")
	x.model.steady, x.model.wall = x.model.steady+d, x.model.wall+d
	x.restart(time.Duration(d) * time.Second)
}

// WriteAndUndo is nothing to the model.
func (x *twins) WriteAndUndo(t *rapid.T) {
	mark := x.Out.Mark()
	ue, _ := x.drawUE(t)
	_ = x.Machine.DeleteUE(x.supi(t))
	x.must(x.Machine.PutSlice(modelID(anySlice.Draw(t, "slice")), parse[Settings](`{'source':'UDM','decommissionTime':T-999,'sessInactTimer':1}`)))
	x.must(x.Machine.PutUE(x.supi(t), ue))
	x.must(x.Revoke(Revocation{SUPI: x.supi(t), SNSSAI: modelID(0)}))
	x.Undo(mark)
	x.run()
}

func (x *twins) Check(*rapid.T) {
	x.model.applyDue()
	var got []string
	for _, e := range x.events {
		var rest []any
		switch e.Type {
		case event.UEUpdateDue:
			continue
		case event.SliceDeregistered:
			rest = []any{e.AccessType}
		case event.SessionReleaseRequested:
			rest = []any{e.Cause}
		}
		got = append(got, fmt.Sprint(e.Type, " ", e.SUPI, " ", e.SNSSAI, rest))
	}
	x.equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(x.model.said)))
	x.events, x.model.said = nil, nil

	var total Counts
	ordered := map[session.Ref]sbi.Cause{}
	for supi, u := range x.model.ues {
		status := x.status(supi)
		for p, allowed := range u.allowed {
			x.equal(slices.Contains(status.Accesses[accessTypes[p.access]].AllowedNSSAI, modelID(p.slice)), allowed)
			if allowed && (p.access == 0 || !u.allowed[modelPlace{p.slice, 0}]) {
				total.UEs++
			}
		}
		total.Add(Counts{Sessions: len(u.sessions), DeregistrationTimers: len(u.deadline), Revocations: len(u.releaseAt)}, 1)
		for n, s := range u.sessions {
			ref := modelN4(supi, n).Ref
			if n >= 4 {
				x.equal(x.Due(ref, supi), s.due)
			}
			if s.due == "" {
				continue
			}
			total.PendingReleases++
			if n >= 4 {
				ordered[ref] = s.due
			}
		}
	}
	x.equal(x.Stats(), Stats{UEs: len(x.model.ues), Total: total})
	x.equal(len(x.ues.first), len(x.model.ues))
	x.equal(x.ordered, ordered)
	for key, value := range x.values {
		x.equal(value == skipped && x.model.ues[key.SUPI].roaming, true)
	}
}

func TestMachineAgreesWithANaiveModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x := &twins{newWorld(t, Config{}), model{ues: map[sbi.SUPI]*modelUE{}}}
		for range modelSlices {
			x.PutSlice(t)
			x.Check(t)
			x.PutUE(t)
			x.Check(t)
		}
		t.Repeat(map[string]func(*rapid.T){
			"": x.Check, "slice": x.PutSlice, "ue": x.PutUE, "delete": x.DeleteUE, "start": x.StartSession, "end": x.EndSession,
			"revoke": x.RevokeOrAuthorize, "wait": x.Wait, "step": x.StepClock, "restart": x.Restart, "undo": x.WriteAndUndo,
		})
	})
}

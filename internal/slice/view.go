package slice

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Status is a slice as it stands now.
type Status struct {
	SNSSAI sbi.SNSSAI `json:"snssai"`
	// Settings are those in force. Their Source is the strongest that gave any.
	Settings
	Availability
	Counts
	Given []Settings `json:"given,omitempty" doc:"What each source gave through the API."`
}

// Availability is where a validity stands.
type Availability struct {
	Available bool      `json:"available"`
	Until     time.Time `json:"until,omitzero" doc:"When that changes, if it does."`
}

// UEStatus is a UE as it stands now.
type UEStatus struct {
	SUPI                 sbi.SUPI `json:"supi"`
	GPSI                 sbi.GPSI `json:"gpsi,omitempty"`
	Roaming              bool     `json:"roaming,omitempty"`
	SupportsUsageControl bool     `json:"supportsUsageControl,omitempty"`
	SupportsValidity     bool     `json:"supportsValidity,omitempty"`
	Inferred             bool     `json:"inferred,omitempty" doc:"No AMF has registered the UE, so its allowed NSSAI comes from N4."`
	UpdateDeferred       bool     `json:"updateDeferred,omitempty" doc:"A configuration update waits for the UE to connect."`

	Accesses        map[sbi.AccessType]sbi.Access `json:"accesses"`
	ConfiguredNSSAI []sbi.SNSSAI                  `json:"configuredNssai"`
	RejectedNSSAI   []Rejected                    `json:"rejectedNssai"`
	PendingNSSAI    []sbi.SNSSAI                  `json:"pendingNssai,omitempty"`
	OnDemandNSSAI   []OnDemand                    `json:"onDemandNssai"`
	ValidityTimes   []ValidityTime                `json:"validityTimes"`
	Timers          []Timer                       `json:"timers"`
	Sessions        []SessionStatus               `json:"sessions"`
}

// Rejected is an entry of the rejected NSSAI.
type Rejected struct {
	SNSSAI sbi.SNSSAI        `json:"snssai"`
	Cause  event.RejectCause `json:"cause"`
}

// OnDemand is an entry of the on-demand NSSAI.
type OnDemand struct {
	SNSSAI          sbi.SNSSAI `json:"snssai"`
	DeregInactTimer Seconds    `json:"deregInactTimer,omitempty"`
}

// ValidityTime is one of the schedules that bear on a UE's slice.
type ValidityTime struct {
	SNSSAI sbi.SNSSAI `json:"snssai"`
	Of     string     `json:"of" enum:"SLICE,HOME_SLICE,UE" doc:"Whose schedule it is. The slice is available while its own, the UE's and one home slice's are open."`
	Schedule
	Availability
}

// TimerType names one of a UE's timers.
type TimerType string

// The types of timer.
const (
	DeregistrationTimer TimerType = "DEREGISTRATION"
	GraceTimer          TimerType = "REVOCATION_GRACE"
)

// Timer is a running timer.
type Timer struct {
	Type       TimerType      `json:"type" enum:"DEREGISTRATION,REVOCATION_GRACE"`
	SNSSAI     sbi.SNSSAI     `json:"snssai"`
	AccessType sbi.AccessType `json:"accessType,omitempty"`
	Remaining  float64        `json:"remaining" doc:"In seconds."`
	Held       bool           `json:"held,omitempty" doc:"It has run out, and waits until N4 is known up to its deadline."`
}

// SessionStatus is a session that the API, N4 or both have told of.
type SessionStatus struct {
	ID          *sbi.PDUSessionID `json:"pduSessionId,omitempty"`
	SNSSAI      sbi.SNSSAI        `json:"snssai,omitzero"`
	AccessTypes []sbi.AccessType  `json:"accessTypes"`
	DNN         string            `json:"dnn,omitempty"`
	UEAddress   netip.Addr        `json:"ueAddress,omitzero"`
	Emergency   bool              `json:"emergency,omitempty"`
	ContextURI  string            `json:"smContextUri,omitempty"`
	ReleaseDue  sbi.Cause         `json:"releaseDue,omitempty"`
	N4          *N4Status         `json:"n4,omitempty"`
	OtherParts  []N4Status        `json:"otherParts,omitempty" doc:"Its parts on further UPFs."`
}

// N4Status is a session's part on a UPF.
type N4Status struct {
	Ref    session.Ref `json:"-"`
	UPF    netip.Addr  `json:"upf,omitzero"`
	UPSEID pfcp.SEID   `json:"upSeid"`
	// Remaining is for the caller to fill in, since the session loop has the timer.
	Remaining *float64 `json:"remaining,omitempty" doc:"Seconds left on its inactivity timer, if no packet comes."`
}

// SecondsLeft returns d as the API gives time that is left.
func SecondsLeft(d time.Duration) float64 { return float64(max(d, 0).Milliseconds()) / 1000 }

func (m *Machine) availabilityOf(v validity) Availability {
	now := v.calendar.at(m.now.Wall)
	return Availability{Available: now.open, Until: now.until}
}

// Slice describes a slice.
func (m *Machine) Slice(id sbi.SNSSAI) Status {
	s := m.slice(id)
	return Status{id, s.Settings, m.availabilityOf(s.validity), valueOf(m.counts[id]), s.Given}
}

// Slices describes the slices that have settings, in order of SST and SD.
func (m *Machine) Slices() []Status {
	list := make([]Status, 0, len(m.slices))
	for _, id := range slices.SortedFunc(maps.Keys(m.slices), Compare) {
		if m.slices[id].defined {
			list = append(list, m.Slice(id))
		}
	}
	return list
}

// UE describes a UE as it will be once paced work has reached it.
func (m *Machine) UE(supi sbi.SUPI) (UEStatus, error) {
	u, err := m.openKnown(supi)
	if err != nil {
		return UEStatus{}, err
	}
	return m.describe(u), nil
}

// Cursor is a place in the table of UEs. Zero is its start.
type Cursor uint32

// UEs describes up to limit UEs, all or those that have to do with a slice. The
// next page starts at the cursor, which is zero after the last. A page may be
// empty and have a next.
func (m *Machine) UEs(of sbi.SNSSAI, from Cursor, limit int) ([]UEStatus, Cursor) {
	list, wanted := []UEStatus{}, markUsed
	if !of.IsZero() {
		wanted = sliceMark(of)
	}
	for s, decoded := slot(from), 0; s < m.ues.size; s++ {
		if len(list) == limit || decoded == limit+stepVisits || s-slot(from) == stepSlots {
			return list, Cursor(s)
		}
		if *m.ues.marks(s)&wanted == 0 {
			continue
		}
		decoded++
		if u := m.openRecord("", *m.ues.record(s)); u.visible() && !u.anonymous() && (of.IsZero() || u.find(of) != nil) {
			list = append(list, m.describe(u))
		}
	}
	return list, 0
}

func (m *Machine) describe(u *ue) UEStatus {
	defer m.Out.truncate(m.Out.Mark())
	m.applyDue(u)
	v := UEStatus{
		SUPI: u.supi(), GPSI: u.gpsi, Roaming: u.roaming,
		SupportsUsageControl: u.supportsUsage, SupportsValidity: u.supportsValidity,
		Inferred: u.registered == 0, UpdateDeferred: u.owedUpdate,
		Accesses: map[sbi.AccessType]sbi.Access{}, ConfiguredNSSAI: m.configuredNSSAI(u),
		RejectedNSSAI: []Rejected{}, OnDemandNSSAI: []OnDemand{}, ValidityTimes: []ValidityTime{},
		Timers: []Timer{}, Sessions: []SessionStatus{},
	}
	for n, t := range accessTypes {
		if a := u.access(n); u.registered.has(n) || len(a.AllowedNSSAI) > 0 {
			v.Accesses[t] = a
		}
	}
	for i := range u.members {
		m.describeMember(&v, u, &u.members[i])
		v.describeSessions(u, u.members[i].id)
	}
	v.describeSessions(u, sbi.SNSSAI{})
	return v
}

func (m *Machine) describeMember(v *UEStatus, u *ue, e *member) {
	if e.denied && len(u.homesOf(e)) == 0 && !e.configured && e.allowed == 0 {
		return // it only names a home slice
	}
	if cause := e.rejection(); cause != "" {
		v.RejectedNSSAI = append(v.RejectedNSSAI, Rejected{e.id, cause})
	}
	if timer, applies := m.onDemand(u, e); applies && (m.inConfigured(u, e) || !u.hasConfigured) {
		v.OnDemandNSSAI = append(v.OnDemandNSSAI, OnDemand{e.id, timer})
	}
	if e.pending {
		v.PendingNSSAI = append(v.PendingNSSAI, e.id)
	}
	for b := range m.bounds(e) {
		if b.calendar != nil {
			v.ValidityTimes = append(v.ValidityTimes, ValidityTime{e.id, b.of, *b.schedule, m.availabilityOf(b.validity)})
		}
	}
	for n, at := range e.deregisterAt {
		if at != 0 {
			v.Timers = append(v.Timers, Timer{DeregistrationTimer, e.id, accessTypes[n], SecondsLeft(at - m.now.Steady), at <= m.now.Steady})
		}
	}
	if e.graceEnds != 0 && u.used(e.id) != 0 {
		v.Timers = append(v.Timers, Timer{Type: GraceTimer, SNSSAI: e.id, Remaining: SecondsLeft(e.graceEnds - m.now.Steady)})
	}
}

func (v *UEStatus) describeSessions(u *ue, id sbi.SNSSAI) {
	for s, l := range u.uses(id) {
		d := SessionStatus{SNSSAI: id}
		if l != nil {
			d.AccessTypes, d.DNN, d.UEAddress, d.Emergency, d.ReleaseDue = l.accesses.types(), l.dnn, cmp.Or(l.v4, l.v6), l.emergency, l.due
			d.N4 = &N4Status{Ref: l.ref, UPF: l.upf, UPSEID: l.upSEID}
		}
		if s != nil {
			d.ID, d.AccessTypes, d.ContextURI, d.ReleaseDue = new(s.id), s.accesses.types(), s.contextURI, s.due
			d.DNN, d.UEAddress, d.Emergency = cmp.Or(s.dnn, d.DNN), cmp.Or(s.address, d.UEAddress), s.emergency || d.Emergency
		}
		for _, part := range u.parts(s) {
			if part != l {
				d.OtherParts = append(d.OtherParts, N4Status{Ref: part.ref, UPF: part.upf, UPSEID: part.upSEID})
			}
		}
		v.Sessions = append(v.Sessions, d)
	}
}

package slice

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/wheel"
)

// Now is one instant on the clocks that a Machine follows.
type Now struct {
	// Steady never steps, and goes on across restarts: the deadlines in records
	// are on it. Inactivity timers and grace periods follow it.
	Steady time.Duration
	// Wall may step. Validity times follow it.
	Wall time.Time
	// Seen is the time on the steady clock up to which every N4 change has been
	// observed. A deregistration waits until Seen has passed its deadline, since
	// a session that would have stopped its timer may still be on its way.
	Seen time.Duration
}

// Output is what a Machine has decided since the last Reset. Store the Records
// and Events together, and only then act on the rest.
type Output struct {
	Records []Record // the last of a name wins
	Events  []event.Event

	Timers   []session.TimerValue
	Releases []Release
	Due      []session.Ref // N4 sessions whose release is due
	Orders   []Order

	// Lookups find N4 sessions that have come to matter, and Scan asks for all
	// of them. Give the results to Found, and hold Now.Seen back meanwhile.
	Lookups []session.Who
	Scan    bool
}

// Reset empties o, and keeps its space.
func (o *Output) Reset() { o.truncate(Mark{}) }

// Compact keeps only the last record of each name. It voids all Marks.
func (o *Output) Compact() {
	seen := make(map[Record]bool, len(o.Records))
	slices.Reverse(o.Records)
	o.Records = slices.DeleteFunc(o.Records, func(r Record) bool {
		name := Record{Kind: r.Kind, Name: r.Name}
		repeat := seen[name]
		seen[name] = true
		return repeat
	})
}

// A Mark is a point in an Output that Undo can go back to, until the next Reset.
type Mark struct {
	records, events, timers, releases, due, orders, lookups int
	scan                                                    bool
}

// Mark returns the present point.
func (o *Output) Mark() Mark {
	return Mark{len(o.Records), len(o.Events), len(o.Timers), len(o.Releases), len(o.Due), len(o.Orders), len(o.Lookups), o.Scan}
}

func (o *Output) truncate(to Mark) {
	*o = Output{
		cut(o.Records, to.records), cut(o.Events, to.events), cut(o.Timers, to.timers),
		cut(o.Releases, to.releases), cut(o.Due, to.due), cut(o.Orders, to.orders), cut(o.Lookups, to.lookups), to.scan,
	}
}

// cut shortens a list, and lets go of what the rest pointed to.
func cut[T any](list []T, n int) []T { return slices.Delete(list, n, len(list)) }

// Generation names a run of N4 changes that has no gap. Sessions of any other
// are dropped.
type Generation struct {
	Number uint64 `json:"number"`
	// Unseen says that the earlier sessions may be alive, only no longer known,
	// so their going starts no timer.
	Unseen bool `json:"unseen,omitempty"`
}

// A Machine holds slices and UEs, and decides what is due. One goroutine owns it.
// Its methods work at the time last given to SetTime. Those that refuse a request
// return an *Error, and have changed nothing.
type Machine struct {
	// Out gathers the decisions.
	Out Output

	now        Now
	config     Config
	generation Generation

	slices map[sbi.SNSSAI]*sliceState
	counts map[sbi.SNSSAI]*Counts
	terms  map[string]*ownTerms // parsed member.own

	sawContext bool // some session has had an smContextUri

	ues    table
	timers *wheel.Wheel // each UE's earliest deadline
	agenda

	// Scratch space: the UE being worked on, and another to compare with.
	cur, other       ue
	buf              []byte
	oldKeys, newKeys []key
}

// New returns a machine with no UEs. The configuration must be valid. Restore
// any records before anything else.
func New(now Now, config Config, generation Generation) *Machine {
	m := &Machine{
		now:        now,
		config:     config,
		generation: generation,
		slices:     map[sbi.SNSSAI]*sliceState{},
		counts:     map[sbi.SNSSAI]*Counts{},
		terms:      map[string]*ownTerms{},
		ues:        newTable(),
		timers:     wheel.New(tick, now.Steady),
	}
	m.origin = now.Wall.Add(-now.Steady)
	for _, c := range config.Slices {
		m.installSlice(m.buildSlice(sliceRecord{ID: c.SNSSAI}))
	}
	m.sweep(markUsed) // what fell due while nobody was running
	return m
}

// Restore takes back the Value of a Record. Out then has its timer values,
// due sessions and orders again.
func (m *Machine) Restore(record string) error {
	kind, err := kindOf(record)
	if err != nil {
		return err
	}
	if kind == SliceRecord {
		return m.restoreSlice(record)
	}
	u := &m.cur
	if err := u.decode("", record); err != nil {
		return err
	}
	for i := range u.members {
		if _, err := m.parseTerms(u.members[i].own); err != nil {
			return fmt.Errorf("%w: %w", errDamaged, err)
		}
	}
	m.install(u, record)
	for _, l := range m.liveLegs(u) {
		if l.due != "" {
			m.Out.Due = append(m.Out.Due, l.ref)
		}
	}
	return nil
}

// Undo takes back all that the machine did since the mark.
func (m *Machine) Undo(to Mark) {
	for _, r := range slices.Backward(m.Out.Records[to.records:]) {
		if r.Kind == SliceRecord {
			m.undoSlice(r)
		} else {
			m.install(m.load(&m.cur, r.Name, r.old), r.old)
		}
	}
	m.Out.truncate(to)
}

// SetGeneration drops the N4 sessions of earlier generations.
func (m *Machine) SetGeneration(g Generation) {
	m.generation = g
	m.sweep(markUsed)
}

// load decodes a record that the machine has made or checked.
func (m *Machine) load(u *ue, name, record string) *ue {
	if err := u.decode(name, record); err != nil {
		panic(err)
	}
	return u
}

// open returns the UE of this name, or a new one, to be changed and saved.
func (m *Machine) open(name string) *ue {
	_, record := m.ues.find(name)
	return m.openRecord(name, record)
}

func (m *Machine) openRecord(name, record string) *ue {
	u := m.load(&m.cur, name, record)
	if u.generation != m.generation.Number {
		for i := range u.legs {
			if l := &u.legs[i]; m.generation.Unseen && u.alone(l) {
				u.loseSight(l)
			}
		}
		u.legs, u.generation = u.legs[:0], m.generation.Number
	}
	return u
}

// liveLegs returns the legs of a UE that may not have been opened.
func (m *Machine) liveLegs(u *ue) []leg {
	if u.generation != m.generation.Number {
		return nil
	}
	return u.legs
}

// save does what is due for u, and makes it the UE's state. It reports whether that changed.
func (m *Machine) save(u *ue) bool {
	m.applyDue(u)
	m.buf = m.buf[:0]
	if u.visible() || len(u.legs) > 0 {
		m.buf = u.encode(m.buf)
	}
	s, old := m.ues.find(u.name)
	if old == string(m.buf) {
		if old != "" {
			m.arm(s, u)
		}
		return false
	}
	record := string(m.buf)
	m.Out.Records = append(m.Out.Records, Record{Kind: UERecord, Name: u.name, Value: record, old: old})
	m.lookFor(m.install(u, record), u)
	return true
}

// install puts u, whose record this is, in its predecessor's place, and brings
// up to date all that derives from records. It returns the predecessor.
func (m *Machine) install(u *ue, record string) *ue {
	s, oldRecord := m.ues.find(u.name)
	old := m.load(&m.other, u.name, oldRecord)
	m.oldKeys, m.newKeys = m.oldKeys[:0], m.newKeys[:0]
	if oldRecord == "" {
		s = m.ues.take()
	} else {
		m.oldKeys = m.ues.keys(m.oldKeys, old)
	}
	if record == "" {
		m.ues.release(s)
		m.timers.Stop(s)
	} else {
		m.newKeys = m.ues.keys(m.newKeys, u)
		*m.ues.record(s) = record
		m.arm(s, u)
	}
	m.ues.reindex(s, m.oldKeys, m.newKeys)
	m.sawContext = m.sawContext || slices.ContainsFunc(u.sessions, func(s pdu) bool { return s.contextURI != "" })
	m.count(u, 1)
	m.count(old, -1)
	m.changeTimers(m.timerValues(old), m.timerValues(u))
	m.changeOrders(m.orders(old), m.orders(u))
	return old
}

// timerValues returns the session inactivity timers that come from one UE.
func (m *Machine) timerValues(u *ue) (values []session.TimerValue) {
	for i := range u.members {
		e := &u.members[i]
		switch timer := m.ownTerms(e).SessInactTimer; {
		case u.roaming: // whatever the slice says now, so that no sweep need outrun a new value
			values = append(values, session.TimerValue{SUPI: u.supi(), SNSSAI: e.id, Skip: true})
		case timer != nil:
			values = append(values, session.TimerValue{SUPI: u.supi(), SNSSAI: e.id, Timer: timer.Duration()})
		}
	}
	for _, l := range m.liveLegs(u) {
		if l.timer != 0 {
			values = append(values, session.TimerValue{Ref: l.ref, Timer: Seconds(l.timer - 1).Duration()})
		}
	}
	return values
}

// changeTimers gives out the difference between two sets of values.
func (m *Machine) changeTimers(from, to []session.TimerValue) {
	for _, old := range from {
		replaces := func(v session.TimerValue) bool { return v.Ref == old.Ref && v.SNSSAI == old.SNSSAI }
		if !slices.ContainsFunc(to, replaces) {
			old.Timer, old.Skip, old.Remove = 0, false, true
			m.Out.Timers = append(m.Out.Timers, old)
		}
	}
	for _, v := range to {
		if !slices.Contains(from, v) {
			m.Out.Timers = append(m.Out.Timers, v)
		}
	}
}

// Counts say how much a Machine holds of a slice.
type Counts struct {
	UEs                  int `json:"ues" doc:"UEs for which it is allowed."`
	Sessions             int `json:"sessions" doc:"Sessions that the slice timers follow."`
	DeregistrationTimers int `json:"deregistrationTimers"`
	PendingReleases      int `json:"pendingReleases" doc:"Sessions whose release is due."`
	Revocations          int `json:"revocations"`
}

// Add adds n times d to c.
func (c *Counts) Add(d Counts, n int) {
	c.UEs += n * d.UEs
	c.Sessions += n * d.Sessions
	c.DeregistrationTimers += n * d.DeregistrationTimers
	c.PendingReleases += n * d.PendingReleases
	c.Revocations += n * d.Revocations
}

// count adds a UE to its slices' counts, or with n = -1 takes it away.
func (m *Machine) count(u *ue, n int) {
	one := func(is bool) int {
		if is {
			return 1
		}
		return 0
	}
	for i := range u.members {
		e := &u.members[i]
		d := Counts{UEs: one(e.usable() != 0), Revocations: one(e.revoked)}
		for _, at := range e.deregisterAt {
			d.DeregistrationTimers += one(at != 0)
		}
		for s, l := range u.uses(e.id) {
			d.Sessions++
			d.PendingReleases += one(s != nil && s.due != "" || l != nil && l.due != "")
		}
		total := m.counts[e.id]
		if total == nil {
			total = new(Counts)
			m.counts[e.id] = total
		}
		total.Add(d, n)
		if *total == (Counts{}) && m.slices[e.id] == nil {
			delete(m.counts, e.id)
		}
	}
}

// Stats describe a whole Machine.
type Stats struct {
	UEs int `json:"ues"`
	// Held is the number of UEs whose deregistration has waited for Now.Seen.
	Held int `json:"held"`
	// Pacing says that paced work is under way.
	Pacing bool `json:"pacing"`
	// Total sums all slices, with or without settings.
	Total Counts `json:"total"`
}

// Stats returns the present figures.
func (m *Machine) Stats() Stats {
	s := Stats{UEs: m.ues.len(), Held: len(m.held), Pacing: m.pacing()}
	for _, c := range m.counts {
		s.Total.Add(*c, 1)
	}
	return s
}

func (m *Machine) emit(e event.Event) {
	e.Time = m.now.Wall
	m.Out.Events = append(m.Out.Events, e)
}

// Compare orders slices by SST, then by SD with none first.
func Compare(a, b sbi.SNSSAI) int {
	return cmp.Or(cmp.Compare(a.SST(), b.SST()), cmp.Compare(packSNSSAI(a), packSNSSAI(b)))
}

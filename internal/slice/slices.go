package slice

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// sliceRecord is what is stored of a slice, as JSON.
type sliceRecord struct {
	ID     sbi.SNSSAI `json:"snssai"`
	Given  []Settings `json:"given,omitempty"` // by the API, one for each source
	Notice notice     `json:"notice,omitzero"`
	// Tracked says which of its N4 sessions have been asked for.
	Tracked reach `json:"tracked,omitempty"`
}

// reach says which of a slice's N4 sessions matter.
type reach uint8

const (
	noSessions    reach = iota
	namedSessions       // those with a SUPI
	allSessions
)

// notice is what has been announced of a validity.
type notice struct {
	Closed bool  `json:"closed,omitempty"`
	Warned int64 `json:"warned,omitempty"` // the closing last warned of, in Unix seconds
}

// sliceState is a slice's record, and what follows from it and the configuration.
type sliceState struct {
	sliceRecord
	Settings      // those in force
	defined  bool // some source has settings for it
	validity
}

// validity is a Schedule, compiled.
type validity struct {
	calendar *calendar
	digest   uint32 // of what a UE is told; zero without a calendar
}

// noSlice stands for a slice that has no settings.
var noSlice sliceState

func newValidity(s Schedule) (v validity, err error) {
	v.calendar, err = newCalendar(s)
	if v.calendar == nil {
		return v, err
	}
	s.WarnBefore = nil
	text, err := json.Marshal(s)
	v.digest = uint32(xxhash.Sum64(text))
	return v, err
}

// toJSON encodes settings that have been validated.
func toJSON[T Terms | Settings | sliceRecord](v T) string {
	text, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return string(text)
}

func (r sliceRecord) encode() string {
	if len(r.Given) == 0 && r.Notice == (notice{}) && r.Tracked == noSessions {
		return ""
	}
	return string([]byte{firstVersion, byte(SliceRecord)}) + toJSON(r)
}

// reach returns which N4 sessions the slice needs followed.
func (s *sliceState) reach() reach {
	switch {
	case s.calendar != nil:
		return allSessions
	case valueOf(s.OnDemand):
		return namedSessions
	}
	return noSessions
}

func (s *sliceState) timerValues() []session.TimerValue {
	if s.SessInactTimer == nil {
		return nil
	}
	if valueOf(s.Emergency) { // off, or a shorter timer of the host's could apply
		return []session.TimerValue{{SNSSAI: s.ID}}
	}
	return []session.TimerValue{{SNSSAI: s.ID, Timer: s.SessInactTimer.Duration()}}
}

// SessionTimers returns the session timers that c alone gives to its slices,
// for a session core that runs without a Machine.
func (c Config) SessionTimers() (values []session.TimerValue) {
	m := Machine{config: c}
	for _, s := range c.Slices {
		values = append(values, m.buildSlice(sliceRecord{ID: s.SNSSAI}).timerValues()...)
	}
	return values
}

func (m *Machine) slice(id sbi.SNSSAI) *sliceState { return cmp.Or(m.slices[id], &noSlice) }

// Misspelt reports whether a slice on N4 has no settings, and would have some
// with the bytes of its SD reversed.
func (m *Machine) Misspelt(id sbi.SNSSAI) bool {
	return m.slice(id.SwapSD()).defined && !m.slice(id).defined
}

// buildSlice works out the settings in force.
func (m *Machine) buildSlice(r sliceRecord) *sliceState {
	var layers []Settings
	for _, c := range m.config.Slices {
		if c.SNSSAI == r.ID {
			layers = append(layers, c.Settings)
		}
	}
	layers = append(layers, r.Given...)
	slices.SortStableFunc(layers, func(a, b Settings) int { return a.Source.rank() - b.Source.rank() })
	s := &sliceState{sliceRecord: r, defined: len(layers) > 0}
	for _, layer := range layers {
		s.Settings = layer.over(s.Settings)
	}
	s.validity, _ = newValidity(s.Schedule) // each layer is valid, and windows come with their zone
	return s
}

func (m *Machine) installSlice(s *sliceState) {
	m.changeTimers(m.slice(s.ID).timerValues(), s.timerValues())
	m.slices[s.ID] = s
	if !s.defined && s.encode() == "" {
		delete(m.slices, s.ID)
	}
	m.reviewAt = time.Time{}
}

func (m *Machine) restoreSlice(record string) error {
	var r sliceRecord
	err := cmp.Or(json.Unmarshal([]byte(record[2:]), &r), validateSNSSAI(r.ID))
	for _, s := range r.Given {
		err = cmp.Or(err, s.Validate())
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	m.installSlice(m.buildSlice(r))
	return nil
}

func (m *Machine) undoSlice(r Record) {
	id, _ := sbi.ParseSNSSAI(r.Name)
	if r.swept {
		m.sweeps = slices.DeleteFunc(m.sweeps, func(s sweep) bool { return s.of == sliceMark(id) })
	}
	if r.old == "" {
		m.installSlice(m.buildSlice(sliceRecord{ID: id}))
	} else if err := m.restoreSlice(r.old); err != nil {
		panic(err)
	}
}

// saveSlice makes s the slice's state, announces what is due, and starts the
// work for its UEs.
func (m *Machine) saveSlice(s *sliceState) {
	old := m.slice(s.ID)
	m.announce(&s.Notice, s.calendar, valueOf(s.WarnBefore), event.Event{SNSSAI: s.ID})
	s.Tracked = s.reach()
	m.Out.Scan = m.Out.Scan || s.Tracked > old.Tracked
	sweeps := len(m.sweeps)
	if s.Notice.Closed != old.Notice.Closed || toJSON(s.Settings) != toJSON(old.Settings) {
		m.sweep(sliceMark(s.ID))
	}
	if value, was := s.encode(), old.encode(); value != was {
		m.Out.Records = append(m.Out.Records, Record{Kind: SliceRecord, Name: s.ID.String(), Value: value, old: was, swept: len(m.sweeps) > sweeps})
	}
	m.installSlice(s)
}

// reviewSlices acts on windows that have opened or closed, or are about to.
func (m *Machine) reviewSlices() {
	next := endOfTime
	for _, id := range slices.SortedFunc(maps.Keys(m.slices), Compare) {
		s := *m.slices[id]
		if s.Tracked != s.reach() || s.Notice != m.noticeNow(s.Notice, s.calendar, valueOf(s.WarnBefore)) {
			m.saveSlice(&s)
		}
		if at := m.nextNotice(s.calendar, valueOf(s.WarnBefore)); at.Before(next) {
			next = at
		}
	}
	m.reviewAt = next
}

// noticeNow returns n as it stands once all that is due has been announced.
func (m *Machine) noticeNow(n notice, c *calendar, warning Seconds) notice {
	now := c.at(m.now.Wall)
	if !now.open || now.until.IsZero() {
		return notice{Closed: !now.open}
	}
	n.Closed = false
	if now.until.Sub(m.now.Wall) <= warning.Duration() {
		n.Warned = now.until.Unix()
	}
	return n
}

// announce brings n up to date, with events like e.
func (m *Machine) announce(n *notice, c *calendar, warning Seconds, e event.Event) {
	was, now := *n, c.at(m.now.Wall)
	*n = m.noticeNow(was, c, warning)
	e.Until, e.Permanent = now.until, now.gone()
	if n.Closed != was.Closed {
		e.Type = event.SliceAvailable
		if n.Closed {
			e.Type = event.SliceUnavailable
		}
		m.emit(e)
	}
	if n.Warned != was.Warned && n.Warned != 0 {
		e.Type, e.Permanent = event.SliceClosing, c.search(now.until).gone()
		m.emit(e)
	}
}

// nextNotice returns when announce may next have something to say.
func (m *Machine) nextNotice(c *calendar, warning Seconds) time.Time {
	now := c.at(m.now.Wall)
	at := orEndOfTime(now.recheck)
	if warnAt := now.until.Add(-warning.Duration()); now.open && warnAt.After(m.now.Wall) && warnAt.Before(at) {
		return warnAt
	}
	return at
}

// Configure replaces the configuration, which must be valid. No timer is lost.
// It cannot be undone.
func (m *Machine) Configure(c Config) {
	ids := slices.Collect(maps.Keys(m.slices))
	for _, s := range c.Slices {
		ids = append(ids, s.SNSSAI)
	}
	slices.SortFunc(ids, Compare)
	reordered := c.Pacing.Order != m.config.Pacing.Order
	m.config = c
	for _, id := range slices.Compact(ids) {
		m.giveSlice(id, m.slice(id).Given)
	}
	for i := range m.sweeps {
		if reordered {
			m.sweeps[i] = sweep{of: m.sweeps[i].of}
		}
	}
}

func (m *Machine) giveSlice(id sbi.SNSSAI, given []Settings) {
	r := m.slice(id).sliceRecord
	r.ID, r.Given = id, given
	m.saveSlice(m.buildSlice(r))
}

// givenBut returns a slice's settings from the API, without one source's.
func (m *Machine) givenBut(id sbi.SNSSAI, source Source) []Settings {
	return slices.DeleteFunc(slices.Clone(m.slice(id).Given), func(s Settings) bool { return s.Source.rank() == source.rank() })
}

// PutSlice replaces what one source has said of a slice.
func (m *Machine) PutSlice(id sbi.SNSSAI, s Settings) error {
	if err := invalid(validateSNSSAI(id), s.Validate()); err != nil {
		return err
	}
	if m.slices[id] == nil && len(m.slices) >= MaxSlices {
		return Errorf(Invalid, "there are %d slices already: delete one first", len(m.slices))
	}
	s.Source = cmp.Or(s.Source, SourceLocal)
	m.giveSlice(id, append(m.givenBut(id, s.Source), s))
	return nil
}

// DeleteSlice forgets what a source has said of a slice, or with no source what
// all have. The configuration's settings stay.
func (m *Machine) DeleteSlice(id sbi.SNSSAI, source Source) error {
	if err := invalid(source.validate()); err != nil {
		return err
	}
	var rest []Settings
	if source != "" {
		rest = m.givenBut(id, source)
	}
	if len(rest) == len(m.slice(id).Given) {
		return Errorf(NotFound, "slice %s has no such settings from the API; those from the configuration file go when they leave it", id)
	}
	m.giveSlice(id, rest)
	return nil
}

// ownTerms are a UE's own Terms, compiled.
type ownTerms struct {
	Terms
	validity
}

var noTerms ownTerms

// parseTerms compiles a member's own terms. Many UEs share the same ones.
func (m *Machine) parseTerms(text string) (*ownTerms, error) {
	const cached = 4096
	if text == "" {
		return &noTerms, nil
	}
	if t := m.terms[text]; t != nil {
		return t, nil
	}
	t := new(ownTerms)
	err := json.Unmarshal([]byte(text), &t.Terms)
	if err == nil {
		t.validity, err = newValidity(t.Schedule)
	}
	if err != nil {
		return nil, err
	}
	if len(m.terms) == cached {
		clear(m.terms)
	}
	m.terms[text] = t
	return t, nil
}

// ownTerms is parseTerms for a member that the machine has made or checked.
func (m *Machine) ownTerms(e *member) *ownTerms {
	t, err := m.parseTerms(e.own)
	if err != nil {
		panic(err)
	}
	return t
}

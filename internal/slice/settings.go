package slice

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Limits on what a Machine accepts.
const (
	MaxSlices  = 1024 // slices with settings
	MaxNSSAI   = 16   // S-NSSAIs in one list of a UE, as in NAS
	MaxWindows = 16   // entries in one validity

	// maxDeregTimer is the most that NAS can carry (TS 24.501 9.11.3.108).
	maxDeregTimer Seconds = 1<<24 - 1
	maxWarning    Seconds = 30 * 24 * 3600
)

// Seconds is TS 29.571's DurationSec.
type Seconds uint32

// Duration returns s as a time.Duration.
func (s Seconds) Duration() time.Duration { return time.Duration(s) * time.Second }

// Source says who gave a value. UDM, which also stands for an AF, comes before
// PCF, and PCF before LOCAL (TS 23.501 5.15.15.3). Empty means LOCAL.
type Source string

// The sources.
const (
	SourceLocal Source = "LOCAL"
	SourcePCF   Source = "PCF"
	SourceUDM   Source = "UDM"
)

// sources lists the sources from the weakest to the strongest.
var sources = [...]Source{SourceLocal, SourcePCF, SourceUDM}

// rank is the source's place in sources, or -1.
func (s Source) rank() int { return slices.Index(sources[:], cmp.Or(s, SourceLocal)) }

func (s Source) validate() error {
	if s.rank() >= 0 {
		return nil
	}
	return fmt.Errorf("source %q is unknown: write LOCAL, PCF or UDM", s)
}

// Terms are the settings that a slice has, and that one UE may have for itself.
// A field that is left out leaves the choice to the next source.
type Terms struct {
	OnDemand        *bool    `json:"onDemand,omitempty" doc:"UEs register with the slice only while they need it."`
	DeregInactTimer *Seconds `json:"deregInactTimer,omitempty" maximum:"16777215" doc:"Seconds without a session before an on-demand slice is deregistered. 0 is off."`
	SessInactTimer  *Seconds `json:"sessInactTimer,omitempty" maximum:"4294967295" doc:"Seconds without a packet before a session is idle. 0 is off."`
	Schedule
}

// Schedule says when a slice is available.
type Schedule struct {
	Validity         []RecurTime `json:"validity,omitzero" maxItems:"16" doc:"The windows in which the slice is available. An empty list means always."`
	TimeZone         string      `json:"timeZone,omitempty" maxLength:"64" doc:"The IANA zone in which windows recur. By default, the offset of their startTime."`
	DecommissionTime time.Time   `json:"decommissionTime,omitzero" doc:"When the slice closes for good."`
	WarnBefore       *Seconds    `json:"warnBefore,omitempty" maximum:"2592000" doc:"Seconds before each closing at which slice.closing is sent."`
}

// RecurTime is a window of validity, and how it repeats (TS 29.503).
type RecurTime struct {
	Window       ValidTimePeriod `json:"recurTimeWindow,omitzero" doc:"The first occurrence. Without it, the pattern gives whole days."`
	RecurType    RecurType       `json:"recurType,omitempty" enum:"DAILY,WEEKLY,MONTHLY_BY_DATE,MONTHLY_BY_DAY,YEARLY,WEEKDAYS_ONLY,WEEKENDS_ONLY"`
	RecurMonth   []int           `json:"recurMonth,omitempty" maxItems:"12" doc:"Months, from 1."`
	RecurWeek    []int           `json:"recurWeek,omitempty" maxItems:"64" doc:"Weeks of the month for MONTHLY_BY_DAY, otherwise ISO weeks of the year."`
	RecurDay     []int           `json:"recurDay,omitempty" maxItems:"7" doc:"Days of the week; Monday is 1."`
	RecurDate    []time.Time     `json:"recurDate,omitempty" maxItems:"31" doc:"The days of the month for MONTHLY_BY_DATE, or of the year for YEARLY."`
	RecurEndTime time.Time       `json:"recurEndTime,omitzero" doc:"No occurrence starts after this."`
}

// ValidTimePeriod is a span of time that includes its start and not its end.
// Either may be left out.
type ValidTimePeriod struct {
	StartTime time.Time `json:"startTime,omitzero"`
	EndTime   time.Time `json:"endTime,omitzero"`
}

// RecurType is the pattern in which a window repeats.
type RecurType string

// The patterns.
const (
	Daily         RecurType = "DAILY"
	Weekly        RecurType = "WEEKLY"
	MonthlyByDate RecurType = "MONTHLY_BY_DATE"
	MonthlyByDay  RecurType = "MONTHLY_BY_DAY"
	Yearly        RecurType = "YEARLY"
	WeekdaysOnly  RecurType = "WEEKDAYS_ONLY"
	WeekendsOnly  RecurType = "WEEKENDS_ONLY"
)

// Settings are what one source says of a slice.
type Settings struct {
	Source Source `json:"source,omitempty" enum:"LOCAL,PCF,UDM" doc:"Who gives these values. LOCAL by default."`
	Terms
	Emergency        *bool    `json:"emergency,omitempty" doc:"The slice serves emergency calls, so neither of its timers runs."`
	RevocationGrace  *Seconds `json:"revocationGrace,omitempty" maximum:"4294967295" doc:"Seconds from a revocation to the release of its sessions."`
	DeregisterAtOnce *bool    `json:"deregisterAtOnce,omitempty" doc:"Skip the timer when the last session went for inactivity."`

	// The rest choose the behaviour of 3GPP's drafts over the published text.

	SupportingUEsOnly      *bool `json:"supportingUesOnly,omitempty" doc:"Run the deregistration timer only for UEs that support usage control."`
	SilentRelease          *bool `json:"silentRelease,omitempty" doc:"On closing, release a supporting UE's sessions without NAS, even if it is connected."`
	KeepSessions           *bool `json:"keepSessions,omitempty" doc:"On closing, keep a supporting UE's sessions if the slice will return."`
	UpdateConfiguredNSSAI  *bool `json:"updateConfiguredNssai,omitempty" doc:"While closed, take the slice out of other UEs' configured NSSAI as well."`
	ExplicitDeregistration *bool `json:"explicitDeregistration,omitempty" doc:"Deregister a supporting UE with NAS when a closing leaves it nothing."`
}

// Validate says what is wrong with s, if anything.
func (s Settings) Validate() error { return cmp.Or(s.Source.validate(), s.validate()) }

func (t Terms) validate() error {
	switch {
	case valueOf(t.DeregInactTimer) > maxDeregTimer:
		return fmt.Errorf("deregInactTimer is more than NAS can carry: give at most %d seconds", maxDeregTimer)
	case valueOf(t.WarnBefore) > maxWarning:
		return fmt.Errorf("warnBefore is too long: give at most %d seconds", maxWarning)
	}
	_, err := newValidity(t.Schedule)
	return err
}

// over returns t, with weaker's values where t has none.
func (t Terms) over(weaker Terms) Terms {
	t.OnDemand = cmp.Or(t.OnDemand, weaker.OnDemand)
	t.DeregInactTimer = cmp.Or(t.DeregInactTimer, weaker.DeregInactTimer)
	t.SessInactTimer = cmp.Or(t.SessInactTimer, weaker.SessInactTimer)
	t.WarnBefore = cmp.Or(t.WarnBefore, weaker.WarnBefore)
	if t.Validity == nil {
		t.Validity, t.TimeZone = weaker.Validity, weaker.TimeZone
	}
	if t.DecommissionTime.IsZero() {
		t.DecommissionTime = weaker.DecommissionTime
	}
	return t
}

// over returns s, with weaker's values where s has none.
func (s Settings) over(weaker Settings) Settings {
	return Settings{
		Source:                 cmp.Or(s.Source, SourceLocal),
		Terms:                  s.Terms.over(weaker.Terms),
		Emergency:              cmp.Or(s.Emergency, weaker.Emergency),
		RevocationGrace:        cmp.Or(s.RevocationGrace, weaker.RevocationGrace),
		DeregisterAtOnce:       cmp.Or(s.DeregisterAtOnce, weaker.DeregisterAtOnce),
		SupportingUEsOnly:      cmp.Or(s.SupportingUEsOnly, weaker.SupportingUEsOnly),
		SilentRelease:          cmp.Or(s.SilentRelease, weaker.SilentRelease),
		KeepSessions:           cmp.Or(s.KeepSessions, weaker.KeepSessions),
		UpdateConfiguredNSSAI:  cmp.Or(s.UpdateConfiguredNSSAI, weaker.UpdateConfiguredNSSAI),
		ExplicitDeregistration: cmp.Or(s.ExplicitDeregistration, weaker.ExplicitDeregistration),
	}
}

// valueOf returns what p points to, or the zero value.
func valueOf[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}

// Config is the configuration file's part in slice timers. Its zero value is valid.
type Config struct {
	// Slices yield, field by field, to what the API gives for the same source.
	Slices []Configured `json:"slices"`
	// DefaultNSSAI is offered to a UE that is left with no slice, and has no
	// default of its own.
	DefaultNSSAI []sbi.SNSSAI `json:"defaultNssai"`
	Pacing       Pacing       `json:"pacing"`
}

// Configured is a slice in the configuration file.
type Configured struct {
	SNSSAI sbi.SNSSAI `json:"snssai"`
	Settings
}

// Pacing spreads out the work that one change causes for many UEs.
type Pacing struct {
	// Rate is in UEs a second. Zero means DefaultRate.
	Rate int `json:"rate"`
	// Order says which UEs go first. Empty means ConnectedFirst.
	Order Priority `json:"order"`
	// WaitForIdle puts off an idle UE's configuration update until it connects.
	WaitForIdle bool `json:"waitForIdle"`
}

// DefaultRate is the usual Pacing.Rate.
const DefaultRate = 2000

// Priority names the UEs that paced work reaches first.
type Priority string

// The priorities. Support means support for validity times.
const (
	ConnectedFirst     Priority = "connected-first"
	IdleFirst          Priority = "idle-first"
	SupportingFirst    Priority = "supporting-first"
	NonSupportingFirst Priority = "non-supporting-first"
)

// Validate says what is wrong with c, if anything.
func (c Config) Validate() error {
	switch c.Pacing.Order {
	case "", ConnectedFirst, IdleFirst, SupportingFirst, NonSupportingFirst:
	default:
		return fmt.Errorf("pacing order %q is unknown: write %s, %s, %s or %s",
			c.Pacing.Order, ConnectedFirst, IdleFirst, SupportingFirst, NonSupportingFirst)
	}
	switch {
	case c.Pacing.Rate < 0:
		return fmt.Errorf("pacing rate %d is negative: give the UEs a second", c.Pacing.Rate)
	case len(c.Slices) > MaxSlices:
		return fmt.Errorf("%d slices are too many: give at most %d", len(c.Slices), MaxSlices)
	}
	type layer struct {
		id     sbi.SNSSAI
		source Source
	}
	seen := map[layer]bool{}
	for i, s := range c.Slices {
		l := layer{s.SNSSAI, cmp.Or(s.Source, SourceLocal)}
		switch err := s.Validate(); {
		case s.SNSSAI.IsZero():
			return fmt.Errorf("slice number %d has no snssai: add one, such as 1-00000a", i+1)
		case err != nil:
			return fmt.Errorf("slice %s: %w", s.SNSSAI, err)
		case seen[l]:
			return fmt.Errorf("slice %s is listed twice for source %s: merge the entries", l.id, l.source)
		}
		seen[l] = true
	}
	return validateNSSAI("defaultNssai", c.DefaultNSSAI)
}

func validateNSSAI(field string, list []sbi.SNSSAI) error {
	if len(list) > MaxNSSAI {
		return fmt.Errorf("%s has %d slices: give at most %d", field, len(list), MaxNSSAI)
	}
	for _, id := range list {
		if id.IsZero() {
			return fmt.Errorf("%s has an empty entry: give each an sst", field)
		}
	}
	return nil
}

// Package event defines what idlewheel tells the outside world, its JSON form,
// and how a log of it is read.
package event

import (
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// ID is an event's place in a log. IDs grow, may skip values, and stay the same
// when an event is delivered again. Zero is before the first event.
type ID uint64

// Type says what happened.
type Type string

// The events that N4 and the session timers give.
const (
	SessionEstablished Type = "session.established"
	SessionNamed       Type = "session.named"
	SessionIdle        Type = "session.idle"
	SessionReleased    Type = "session.released"
	SessionOrphaned    Type = "session.orphaned"
)

// Types lists every type of event.
var Types = []Type{
	SessionEstablished, SessionNamed, SessionIdle, SessionReleased, SessionOrphaned, SessionReleaseRequested,
	SliceDeregistered, SliceClosing, SliceUnavailable, SliceAvailable, SliceRevoked, UEUpdateDue,
	SessionReleaseCompleted, SessionReleaseFailed, SessionReleaseRehearsed,
}

// Event is one thing that happened. Its JSON form leaves out what is not known.
type Event struct {
	ID   ID        `json:"id,omitempty"` // given by the log
	Time time.Time `json:"time"`
	Type Type      `json:"type"`

	// The SEIDs are written whenever UPF is known, since zero is a value that peers use.
	UPF    netip.Addr `json:"upf,omitzero"`
	SMF    netip.Addr `json:"smf,omitzero"`
	UPSEID pfcp.SEID  `json:"upSeid,omitzero"`
	CPSEID pfcp.SEID  `json:"cpSeid,omitzero"`

	SUPI            sbi.SUPI     `json:"supi,omitempty"`
	SNSSAI          sbi.SNSSAI   `json:"snssai,omitzero"`
	DNN             string       `json:"dnn,omitempty"`
	NetworkInstance string       `json:"networkInstance,omitempty"`
	UEAddress       netip.Addr   `json:"ueAddress,omitzero"`
	UEPrefix        netip.Prefix `json:"uePrefix,omitzero"`
	Emergency       bool         `json:"emergency,omitempty"`
	Branch          bool         `json:"branch,omitempty"`
	Restored        bool         `json:"restored,omitempty"`

	// Timer is the length in seconds of the timer that ran out.
	Timer       float64             `json:"timer,omitempty"`
	TimerSource session.TimerSource `json:"timerSource,omitempty"`
	TimerRule   session.RuleNumber  `json:"timerRule,omitempty"`
	// WasIdle marks the release of a session whose timer had run out.
	WasIdle bool `json:"wasIdle,omitempty"`

	Slice
}

var changeTypes = [...]Type{
	session.Established: SessionEstablished,
	session.Modified:    SessionNamed,
	session.Idle:        SessionIdle,
	session.Released:    SessionReleased,
	session.Orphaned:    SessionOrphaned,
}

// FromChange returns the event for a change, and false for a change that has none.
func FromChange(c *session.Change) (Event, bool) {
	if int(c.Kind) >= len(changeTypes) || changeTypes[c.Kind] == "" || c.Kind == session.Modified && !c.Named {
		return Event{}, false
	}
	e := Event{
		Time:        c.Time,
		Type:        changeTypes[c.Kind],
		Timer:       c.Timer.Seconds(),
		TimerSource: c.TimerSource,
		TimerRule:   c.TimerRule,
		WasIdle:     c.WasIdle,
		Slice:       Slice{Reason: Reason(c.Ending.String())},
	}
	e.SetSession(&c.Identity)
	return e, true
}

// SetSession fills in the fields that name a session on N4.
func (e *Event) SetSession(id *session.Identity) {
	e.UPF, e.SMF, e.UPSEID, e.CPSEID = id.UPF, id.SMF, id.UPSEID, id.CPSEID
	e.SUPI, e.SNSSAI, e.DNN, e.NetworkInstance = id.SUPI, id.SNSSAI, id.DNN, id.NetworkInstance
	e.UEAddress, e.UEPrefix = id.UEAddress, id.UEPrefix
	e.Emergency, e.Branch, e.Restored = id.Emergency, id.Branch, id.Restored
}

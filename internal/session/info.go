package session

import (
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Epoch names one life of the session table. A reboot or a detach starts a new
// one, in which no earlier Ref or Change number means anything.
type Epoch uint64

// Ref names a session for its whole life, and no other session of its Epoch.
// It is never zero.
type Ref uint64

// Identity is what N4 and the configured rules say of a session.
type Identity struct {
	Ref             Ref          `json:"-"`
	UPF             netip.Addr   `json:"upf"`
	SMF             netip.Addr   `json:"smf"`
	UPSEID          pfcp.SEID    `json:"upSeid"`
	CPSEID          pfcp.SEID    `json:"cpSeid"`
	SUPI            sbi.SUPI     `json:"supi,omitempty"`
	SNSSAI          sbi.SNSSAI   `json:"snssai,omitzero"`
	DNN             string       `json:"dnn,omitempty"` // lower case, without the operator identifier
	NetworkInstance string       `json:"networkInstance,omitempty"`
	UEAddress       netip.Addr   `json:"ueAddress,omitzero"` // IPv4
	UEPrefix        netip.Prefix `json:"uePrefix,omitzero"`  // IPv6
	// Accesses has both types for an MA PDU session. It must not be changed.
	Accesses  []sbi.AccessType `json:"accessTypes"`
	Emergency bool             `json:"emergency,omitempty"`
	// Branch is set where the access side is N9: this UPF may carry only one
	// quiet part of a busy PDU session.
	Branch bool `json:"branch,omitempty"`
	// Intermediate is set where the core side is a tunnel too, so that another UPF is the anchor.
	Intermediate bool `json:"intermediate,omitempty"`
	// Restored is set where the SMF established the session anew after the UPF's restart.
	Restored bool `json:"restored,omitempty"`
	// Context is the TEID of the session's FAR towards the SMF, if it has one and
	// N4 named its slice. Open5GS makes that the reference of its SM context.
	Context pfcp.TEID `json:"-"`
}

// State is where a session stands with its timer.
type State string

// The states of a session.
const (
	StateWatched   State = "watched"   // its timer runs
	StateNoTimer   State = "no-timer"  // no timer applies to it
	StateReporting State = "reporting" // its timer ran out, and the SMF has not answered
	StateIdle      State = "idle"      // its timer ran out, and nothing is left to send
	StateUnwatched State = "unwatched" // see Reason
)

// States lists each State, in the order in which they are shown.
var States = []State{StateWatched, StateReporting, StateIdle, StateNoTimer, StateUnwatched}

// TimerSource says where a timer's value came from.
type TimerSource string

// The sources of a timer's value, in the order in which they are tried.
const (
	TimerFromSMF     TimerSource = "smf"
	TimerExempt      TimerSource = "exempt" // an emergency session, or one in Policy.Exempt
	TimerFromUE      TimerSource = "ue"
	TimerFromSlice   TimerSource = "slice"
	TimerFromRule    TimerSource = "rule"
	TimerFromDefault TimerSource = "default"
)

// RuleNumber is a place in Policy.Rules, counted from 1. Zero is no rule.
type RuleNumber uint32

// Info is a session as it stands now.
type Info struct {
	Identity
	State       State
	Unwatched   Reason
	Timer       time.Duration // zero if there is none
	TimerSource TimerSource
	TimerRule   RuleNumber
	Idle        time.Duration // since its last activity
	Age         time.Duration // since its establishment
	// Reassociated says that its SMF and its UPF have set up their association
	// anew in its lifetime. Some UPFs then drop their sessions without a word.
	Reassociated bool
	// Local and Peers are its tunnels: the UPF's own ends, and the far ones. A
	// Page has them only if its Query asks.
	Local, Peers []pfcp.Tunnel
}

// Kind is the kind of a Change.
type Kind uint8

// The kinds of Change. Their values are stored.
const (
	Established Kind = iota + 1
	Modified         // a field of its Identity changed
	Idle             // its timer ran out
	Released         // N4 ended it
	Orphaned         // its SMF has forgotten it, and so has idlewheel
)

// Change is one step in a session's life.
type Change struct {
	// Seq counts the changes of an Epoch from 1. After a crash, changes that
	// were not acknowledged come again with the same numbers.
	Seq  uint64
	Kind Kind
	// At is on the core's monotonic clock. Time is the same instant on the
	// wall clock, filled in by whoever drives the core.
	At   time.Duration
	Time time.Time
	Identity
	// Timer, TimerSource and TimerRule are set for Idle.
	Timer       time.Duration
	TimerSource TimerSource
	TimerRule   RuleNumber
	// WasBusy is set for Idle if a packet came before the silence.
	WasBusy bool
	// Named is set for Modified if the session has just got its SUPI.
	Named bool
	// Ending is set for Released.
	Ending pfcp.Ending
	// Releasable is set for Idle unless the session is a Branch that the
	// policy leaves alone.
	Releasable bool
	// WasIdle is set for Released if the timer had run out and no packet
	// followed: the session went for inactivity.
	WasIdle bool
}

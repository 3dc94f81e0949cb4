package session

import (
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Stats is a snapshot of the core's counters. Totals count from the start of
// the process.
type Stats struct {
	Sessions  map[State]int
	Unwatched [NumReasons]int
	Tables    []TableUse

	Messages  uint64 // PFCP messages seen
	Malformed uint64 // of those, skipped as malformed or unknown
	Refused   uint64 // sessions not followed, because a table was full

	Expiries uint64 // timers that came due, most of them to be armed again
	Idle     uint64 // timers that ran out
	Lateness Histogram

	SMFs []SMFStats

	// SwappedSD is a configured slice that N4 names only with its SD reversed:
	// a sign that Policy.SwapSD is needed.
	SwappedSD sbi.SNSSAI
}

// TableUse says how full a table is.
type TableUse struct {
	Name     string `json:"name"`
	Used     int    `json:"used"`
	Capacity int    `json:"capacity"`
}

// SMFStats counts the reports to one SMF, by outcome.
type SMFStats struct {
	SMF        netip.Addr `json:"smf"`
	Queued     int        `json:"queued"`
	InFlight   int        `json:"inFlight"`
	Sent       uint64     `json:"sent"` // retransmissions included
	Accepted   uint64     `json:"accepted"`
	Refused    uint64     `json:"refused"`
	Orphaned   uint64     `json:"orphaned"`
	Unanswered uint64     `json:"unanswered"`
	Cancelled  uint64     `json:"cancelled"`
	// LastCause is the PFCP cause of the latest refusal.
	LastCause uint8 `json:"lastCause,omitempty"`
}

// LatenessBounds are the upper bounds of a Histogram's buckets.
var LatenessBounds = [...]time.Duration{
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond,
	250 * time.Millisecond, time.Second, 5 * time.Second, 30 * time.Second,
}

// Histogram counts how long after their deadlines timers were found to have run out.
type Histogram struct {
	// Buckets are not cumulative. The last holds what is beyond all bounds.
	Buckets [len(LatenessBounds) + 1]uint64
	Sum     time.Duration
}

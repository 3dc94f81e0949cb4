package session

import (
	"context"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Service is what a running daemon's session loop offers to other goroutines.
// A call waits for the loop's next turn. Only Barrier and StillIdle wait for the
// tap to be drained, which may in turn wait for the consumer of changes.
type Service interface {
	// Epoch returns the life of the session table that Refs belong to.
	Epoch() Epoch
	// Sessions returns one page of the sessions that match. A page may be empty
	// and still have a Next.
	Sessions(ctx context.Context, q Query) (Page, error)
	// Barrier returns the number of a Change by which every N4 message that was
	// tapped before the call has had its effect.
	Barrier(ctx context.Context) (uint64, error)
	// Stats returns the current counters.
	Stats(ctx context.Context) (Stats, error)
	// SetTimers installs values for slices, UEs and sessions. The loop keeps
	// them in memory only: give them all again after a start.
	SetTimers(ctx context.Context, values ...TimerValue) error
	// StillIdle looks at the tap and the stamps, and reports whether the
	// session exists, is watched, and has been silent for its whole timer.
	StillIdle(ctx context.Context, ref Ref) (bool, error)
	// ReportDue sends a UPIR for sessions whose release is due, busy or not.
	ReportDue(ctx context.Context, refs ...Ref) error
	// ReportNode sends a vendor-specific Node Report to every SMF.
	ReportNode(ctx context.Context, report SliceReport) error
}

// Query selects sessions. Zero fields match all.
type Query struct {
	Ref       Ref        // found at once
	SUPI      sbi.SUPI   // found by an index
	UEAddress netip.Addr // found by an index; an IPv6 address matches by its first 64 bits
	SNSSAI    sbi.SNSSAI
	DNN       string
	State     State
	MinIdle   time.Duration
	SEID      pfcp.SEID // the UPF's or the SMF's
	Unnamed   bool      // only sessions with no SUPI
	From      Cursor
	Limit     int // at most, and by default, MaxPage
	// WithTunnels fills in each session's tunnels.
	WithTunnels bool
}

// MaxPage is the most sessions that a Page holds.
const MaxPage = 1000

// Cursor is a place in the session table. Zero is its start.
type Cursor uint32

// Page is a part of a Query's answer.
type Page struct {
	Sessions []Info
	Next     Cursor // zero after the last page
	// Seq is the number of the last Change that the page reflects.
	Seq uint64
}

// TimerValue is a session inactivity timer for one session (Ref), for one UE
// on a slice (SUPI and SNSSAI), or for a slice (SNSSAI alone).
type TimerValue struct {
	Ref    Ref
	SUPI   sbi.SUPI
	SNSSAI sbi.SNSSAI
	// Timer zero means off. Emergency sessions are given that.
	Timer time.Duration
	// Skip, for a UE, says that its slice's value does not apply to it, as for a
	// roamer. The rules and the default still do.
	Skip bool
	// Remove takes the value away, so that the next row applies.
	Remove bool
}

// SliceReportKind is the bit of a slice's expiry in a Node Report.
type SliceReportKind uint8

// The slice expiries that a Node Report can carry.
const (
	SliceDeregistered SliceReportKind = 1 << iota
	SliceUnavailable
	SliceAvailable
	SliceRevoked
)

// SliceReport is the content of a vendor-specific Node Report.
type SliceReport struct {
	EnterpriseID uint16
	Kind         SliceReportKind
	SNSSAI       sbi.SNSSAI
	SUPI         sbi.SUPI       // empty for a whole slice
	Access       sbi.AccessType // empty for all accesses
}

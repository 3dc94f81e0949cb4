package session

import (
	"context"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Keeper is what the session loop offers on its own host, beyond the Service
// that a fleet's coordinator can stand in for.
type Keeper interface {
	Service
	// Look is the last look before an act. It waits until all N4 up to the call
	// has been followed and the host has been checked, and then reads the stamps.
	Look(ctx context.Context, ref Ref) (Standing, error)
	// Confirm sends a new inactivity report for a session that is still idle,
	// and waits for the SMF's answer, or for ctx to end.
	Confirm(ctx context.Context, ref Ref) (Confirmation, error)
	// Name gives sessions what their N4 lacks. Each that changes gives a
	// Modified change. The names last as long as the sessions.
	Name(ctx context.Context, names ...Naming) error
	// Adopt follows sessions that were established before the tap began. Each
	// that is new gives an Established change, and starts its idle time now.
	Adopt(ctx context.Context, sessions ...pfcp.Adoption) error
	// Explain tells all that is known of a session.
	Explain(ctx context.Context, ref Ref) (Explanation, error)
	// Forget drops a session's record, and reports whether there was one.
	Forget(ctx context.Context, ref Ref) (bool, error)
}

// Standing is what a last look at a session finds.
type Standing struct {
	// Exists is false once the session has ended. The rest is then zero.
	Exists bool
	Info
	// StillIdle says that it is watched, and has been silent for its whole timer.
	StillIdle bool
	// Releasable is false for a Branch that the policy leaves alone.
	Releasable bool
	// Changing says that N4 may be about to change or end it. Look again later.
	Changing bool
	// MissedN4 says that its SEIDs and its Context may be another session's by now.
	MissedN4 bool
}

// Confirmation is how a report that Confirm asked for has ended.
type Confirmation uint8

// The confirmations.
const (
	// NotSent means that reports are off, or that the session is no longer idle.
	NotSent Confirmation = iota
	// Confirmed means cause 1, with this session's UP SEID in the header.
	Confirmed
	// Denied means any other answer.
	Denied
	// Ended means that the session has gone meanwhile.
	Ended
)

// Naming is what a core's own listings say of a session. Zero fields change nothing.
type Naming struct {
	Ref    Ref
	SUPI   sbi.SUPI
	SNSSAI sbi.SNSSAI
	DNN    string
	Branch bool
}

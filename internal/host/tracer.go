package host

import "github.com/idlewheel/idlewheel/internal/session"

// A Tracer sees the packets that XDP programs handle before tc does. The
// Watcher's goroutine owns it.
type Tracer interface {
	// Keep traces the given programs, which are BPF program ids by the index of
	// their interface, and lets go of all others. It is called at the start,
	// when a program changes, and each second while one is not traced.
	Keep(programs map[int]uint32) map[int]Trace
	Close() error
}

// Trace says how far one interface's XDP program is seen.
type Trace struct {
	// Blind is Watched, XDPUntraced or AFXDP, and Err then says why.
	Blind session.Reason
	Err   error
	// Intact is set if the tracing was in place before the call, by this
	// process or an earlier one.
	Intact bool
}

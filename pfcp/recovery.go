package pfcp

import (
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// maxPaths bounds the directed pairs of addresses whose Recovery Time Stamps
// are kept. The pair that has been silent longest makes room.
const maxPaths = 4096

// recoveryStamps holds when each peer last said that it started, to each other.
type recoveryStamps struct {
	mem   Memory
	paths []recoveryStamp // the used ones come first
}

type recoveryStamp struct {
	path    uint64
	seen    time.Duration
	started uint32

	// The stamp in the peer's last Heartbeat Request, and when that was.
	asked   uint32
	askedAt time.Duration
	// ticking is set for a peer that puts the time of day in its Heartbeat
	// Requests, as OAI's SMF does. Only its other stamps are believed.
	ticking bool
}

func newRecoveryStamps(mem Memory) (*recoveryStamps, error) {
	paths, err := arena.Array[recoveryStamp](mem, "pfcp.recovery", maxPaths)
	return &recoveryStamps{mem, paths}, err
}

// entry returns the entry for the stamp in body, ready for changing, and the
// stamp. A new entry starts with that stamp.
func (rs *recoveryStamps) entry(from, to netip.Addr, body ies, now time.Duration) (*recoveryStamp, uint32) {
	value := body.first(ie.RecoveryTimeStamp)
	if len(value) < 4 {
		return nil, 0
	}
	path, stamp := mix(addressKey(from), addressKey(to))|1, be.Uint32(value)
	e := &rs.paths[0]
	for i := range rs.paths {
		other := &rs.paths[i]
		if other.path == path || other.path == 0 {
			e = other
			break
		}
		if other.seen < e.seen {
			e = other
		}
	}
	if arena.Edit(rs.mem, e); e.path != path {
		*e = recoveryStamp{path: path, started: stamp}
	}
	e.seen = now
	return e, stamp
}

// set takes the stamp of a new association, whatever it is.
func (rs *recoveryStamps) set(from, to netip.Addr, body ies, now time.Duration) {
	if e, stamp := rs.entry(from, to, body, now); e != nil {
		e.started = stamp
	}
}

// heartbeatRequest reports whether a Heartbeat Request shows that its sender restarted.
func (rs *recoveryStamps) heartbeatRequest(from, to netip.Addr, body ies, now time.Duration) bool {
	e, stamp := rs.entry(from, to, body, now)
	if e == nil {
		return false
	}
	gained, elapsed := time.Duration(int32(stamp-e.asked))*time.Second, now-e.askedAt
	if gained != 0 && e.asked != 0 && (gained-elapsed).Abs() <= 2*time.Second {
		e.ticking = true
	} else if gained == 0 && elapsed > 2*time.Second {
		e.ticking = false
	}
	e.asked, e.askedAt = stamp, now
	return !e.ticking && e.restarted(stamp)
}

// heartbeatResponse reports whether a Heartbeat Response shows that its sender restarted.
func (rs *recoveryStamps) heartbeatResponse(from, to netip.Addr, body ies, now time.Duration) bool {
	e, stamp := rs.entry(from, to, body, now)
	return e != nil && e.restarted(stamp)
}

// restarted takes a stamp, and reports whether it is later than the last. An
// earlier one marks a stale message. The comparison survives the wrap in 2036.
func (e *recoveryStamp) restarted(stamp uint32) bool {
	later := int32(stamp-e.started) > 0
	if later {
		e.started = stamp
	}
	return later
}

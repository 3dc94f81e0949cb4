package pfcp

import (
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// This file tells from Recovery Time Stamps whether a peer has restarted.

// finding is what a stamp says of its sender.
type finding uint8

const (
	noNews finding = iota
	doubtful
	steady // it has not restarted after all
	// After the rest, it may use its sequence numbers again.
	restarted
	unheard // it has given no stamp before, so nothing can be told
)

// recoveryStamps holds when each peer last said that it started, to each other.
type recoveryStamps struct {
	mem   Memory
	paths []recoveryStamp // the used ones come first
}

type recoveryStamp struct {
	path uint64
	seen time.Duration
	// beats holds the latest Heartbeat Request and Response. Some peers put the
	// true stamp in only one of them.
	beats   [2]beat
	started uint32
	// firm is set once started has been repeated, or came with an association.
	firm bool
	// doubts has a bit for each of the beats that has given a later stamp.
	doubts uint8
	_      [2]byte
}

type beat struct {
	at    time.Duration
	stamp uint32
	// changes counts the latest ones that each had another stamp than the last.
	changes uint8
	// ticking is set for a peer that gives the time of day, as OAI's SMF does.
	ticking bool
	seen    bool
	_       byte
}

// The places in recoveryStamp.beats.
const (
	inRequest = iota
	inResponse
)

func newRecoveryStamps(mem Memory) (*recoveryStamps, error) {
	paths, err := arena.Array[recoveryStamp](mem, "pfcp.stamps", maxPaths)
	return &recoveryStamps{mem, paths}, err
}

func readStamp(body ies) (uint32, bool) {
	value := body.first(ie.RecoveryTimeStamp)
	if len(value) < 4 {
		return 0, false
	}
	return be.Uint32(value), true
}

// later compares two stamps in a way that survives their wrap in 2036.
func later(a, b uint32) bool { return int32(a-b) > 0 }

// entry returns the entry of a path, ready for changing. A new one starts with stamp.
func (rs *recoveryStamps) entry(from, to node, stamp uint32, now time.Duration) (_ *recoveryStamp, known bool) {
	path, e := pathKey(from, to), &rs.paths[0]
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
	arena.Edit(rs.mem, e)
	known = e.path == path
	if !known {
		*e = recoveryStamp{path: path, started: stamp}
	}
	e.seen = now
	return e, known
}

// settle believes a stamp.
func (e *recoveryStamp) settle(stamp uint32, firm bool) finding {
	found := flagIf(e.doubts != 0, steady)
	e.started, e.firm, e.doubts = stamp, firm, 0
	return found
}

// take notes a heartbeat, and reports whether it repeats the stamp of the last
// in a way that the time of day would not.
func (b *beat) take(stamp uint32, now time.Duration) (repeated bool) {
	const leeway, restless = 2 * time.Second, 3
	gained, elapsed := time.Duration(int32(stamp-b.stamp))*time.Second, now-b.at
	switch {
	case !b.seen:
	case gained == 0 && b.ticking && elapsed < leeway:
		return false
	case gained == 0:
		repeated, b.ticking, b.changes = true, false, 0
	default:
		// The first change proves nothing: after a short life, the stamp of a
		// restart is about as much later as the heartbeat is.
		b.changes = min(b.changes+1, restless)
		b.ticking = b.ticking || b.changes == restless || (gained-elapsed).Abs() <= leeway && b.changes > 1
	}
	b.at, b.stamp, b.seen = now, stamp, true
	return repeated
}

// heartbeat takes the stamp of a Heartbeat Request or Response. A later one is
// a restart once the next heartbeat repeats it. An earlier one marks a stale message.
func (f *Follower) heartbeat(from, to node, body ies, place int, now time.Duration) finding {
	stamp, ok := readStamp(body)
	if !ok {
		return noNews
	}
	e, _ := f.stamps.entry(from, to, stamp, now)
	b := &e.beats[place]
	if !b.seen && (stamp != e.started || !e.firm) {
		b.changes = 1
	}
	repeated := b.take(stamp, now)
	switch {
	case stamp == e.started:
		return e.settle(stamp, e.firm || repeated)
	case f.nodes.vouch(to, stamp):
		return e.settle(stamp, true) // another node at this address, or this one by another
	case b.ticking && e.doubts&^(1<<place) == 0:
		return e.settle(e.started, e.firm)
	case b.ticking || !later(stamp, e.started):
		return noNews
	case repeated && e.doubts != 0:
		e.settle(stamp, true)
		if !f.nodes.restart(from, to, stamp) {
			return steady
		}
		return restarted
	}
	found := flagIf(e.doubts == 0, doubtful)
	e.doubts |= 1 << place
	return found
}

// setup takes the stamp of an Association Setup Request or Response.
func (f *Follower) setup(from, to node, body ies, now time.Duration) finding {
	stamp, ok := readStamp(body)
	if !ok {
		return unheard
	}
	e, known := f.stamps.entry(from, to, stamp, now)
	changed := later(stamp, e.started) || e.firm && stamp != e.started
	if a := f.nodes.find(from, to); a != nil {
		changed, known = stamp != a.started, true
	}
	found := e.settle(stamp, true)
	switch {
	case changed:
		return restarted
	case !known:
		return unheard
	}
	return found
}

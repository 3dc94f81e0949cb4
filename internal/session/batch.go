package session

import (
	"iter"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
	"github.com/idlewheel/idlewheel/wheel"
)

// A look at one of millions of sessions is a chain of cache misses: its record,
// then each tunnel's entry. Fetching each link for many sessions at once lets
// the misses overlap.
const batchSize = 32

type batch struct {
	ids      []pfcp.SessionID
	sessions [batchSize]pfcp.Session
	tunnels  []pfcp.Tunnel
}

// sessions yields the sessions with these ids, of those that exist. It reads
// them ahead, so the loop's body must not feed the Follower.
func (c *Core) sessions(ids iter.Seq[pfcp.SessionID]) iter.Seq[*pfcp.Session] {
	return func(yield func(*pfcp.Session) bool) {
		b := &c.batch
		flush := func() bool {
			for i := range c.load(b) {
				if !yield(&b.sessions[i]) {
					return false
				}
			}
			return true
		}
		b.ids = b.ids[:0]
		for id := range ids {
			b.ids = append(b.ids, id)
			if len(b.ids) == batchSize && !flush() {
				return
			}
		}
		flush()
	}
}

// load reads the sessions of b.ids, which it empties, and returns their number.
func (c *Core) load(b *batch) (n int) {
	c.follower.Preload(b.ids)
	for _, id := range b.ids {
		arena.Prefetch(&c.timers[id])
	}
	b.tunnels = b.tunnels[:0]
	for _, id := range b.ids {
		if s := &b.sessions[n]; c.follower.Session(id, s) {
			n++
			for tunnel := range c.onWire(s) {
				b.tunnels = append(b.tunnels, tunnel)
			}
		}
	}
	c.table.Preload(b.tunnels)
	b.ids = b.ids[:0]
	return n
}

func between(from, to pfcp.SessionID) iter.Seq[pfcp.SessionID] {
	return func(yield func(pfcp.SessionID) bool) {
		for id := from; id < to && yield(id); id++ {
			continue
		}
	}
}

func ofTimers(due []wheel.ID) iter.Seq[pfcp.SessionID] {
	return func(yield func(pfcp.SessionID) bool) {
		for _, id := range due {
			if !yield(pfcp.SessionID(id)) {
				return
			}
		}
	}
}

package session

import (
	"github.com/idlewheel/idlewheel/pfcp"
)

// inherited is the set of sessions, from an earlier process, whose tunnels this
// one has not yet added. Their entries go on taking stamps meanwhile, so adding
// them can wait for the first sweep, and a start need not read any session.
type inherited struct {
	bits []uint64
	left int
}

// restore counts the stored sessions. The first sweep enters their tunnels, and
// arms their timers, for which it then has the timer values.
func (c *Core) restore() error {
	limit := c.follower.Limit()
	c.inherited.bits = make([]uint64, limit/64+1)
	for id := range limit {
		t := &c.timers[id]
		if !t.sound() {
			return damagedTimer(id)
		}
		if !c.follower.Has(id) {
			continue
		}
		c.census.add(t, 1)
		c.inherited.bits[id/64] |= 1 << (id % 64)
		c.inherited.left++
		if t.flags&unseenUsage != 0 && c.follower.Session(id, &c.session) {
			c.doubtAddresses(&c.session, t.floor)
		}
	}
	if c.inherited.left == 0 {
		c.dropLeftovers()
	}
	c.restoring, c.sweep.arming = limit > 0, limit > 0
	c.startSweep(urgent)
	return nil
}

// takeOver returns a session's timer, and first enters its tunnels if they are
// still an earlier process's. It must come before any of them is removed.
func (c *Core) takeOver(s *pfcp.Session) timer {
	t, in := c.timers[s.ID], &c.inherited
	word, bit := int(s.ID/64), uint64(1)<<(s.ID%64)
	if word >= len(in.bits) || in.bits[word]&bit == 0 {
		return t
	}
	if t.flags&unlisted == 0 && !c.addTunnels(s, 0) {
		t.flags |= unlisted
	}
	in.bits[word] &^= bit
	in.left--
	if in.left == 0 {
		c.dropLeftovers()
	}
	return t
}

// dropLeftovers removes the entries that no session has claimed.
func (c *Core) dropLeftovers() {
	c.inherited.bits = nil
	c.table.Sweep()
}

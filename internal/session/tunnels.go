package session

import (
	"iter"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// table is a Tunnels with all that the kernel's table adds to it.
type table interface {
	Tunnels
	// AddSince is Add, but leaves out of a new entry's past what the table only
	// guesses, from before the tunnel can have been the session's.
	AddSince(t pfcp.Tunnel, since time.Duration) error
	// Expect and Preload start the cache misses of adding a tunnel, and of reading many.
	Expect(t pfcp.Tunnel)
	Preload(tunnels []pfcp.Tunnel)
	// Sweep drops the entries of an earlier process that were not added again.
	Sweep()
}

// plainTable is a table that guesses nothing, and outlives no process.
type plainTable struct{ Tunnels }

func (p plainTable) AddSince(t pfcp.Tunnel, _ time.Duration) error { return p.Add(t) }

func (plainTable) Expect(pfcp.Tunnel)    {}
func (plainTable) Preload([]pfcp.Tunnel) {}
func (plainTable) Sweep()                {}

func tableOf(tunnels Tunnels) table {
	if t, ok := tunnels.(table); ok {
		return t
	}
	return plainTable{tunnels}
}

// alias returns a tunnel as its packets may show it behind NAT.
func (c *Core) alias(t pfcp.Tunnel) pfcp.Tunnel {
	if c.cfg.Host != nil {
		t.Addr = c.cfg.Host.Alias(t.Addr)
	}
	return t
}

// onWire yields a session's tunnels, and for each whether it is local. One with
// an alias comes twice, since a hook may stand on either side of the translation.
func (c *Core) onWire(s *pfcp.Session) iter.Seq2[pfcp.Tunnel, bool] {
	return func(yield func(pfcp.Tunnel, bool) bool) {
		for tunnel, local := range s.Tunnels() {
			if !yield(tunnel, local) {
				return
			}
			if alias := c.alias(tunnel); alias != tunnel && !yield(alias, local) {
				return
			}
		}
	}
}

// matched reports whether any packet has matched a tunnel at t's address.
func (c *Core) matched(t pfcp.Tunnel) bool {
	return c.evidence != nil && (c.evidence.Matched(t.Addr) || c.evidence.Matched(c.alias(t).Addr))
}

// list enters a session's tunnels, and notes in t whether they fit. None that
// is new can have carried a packet of the session before since.
func (c *Core) list(s *pfcp.Session, t *timer, since, now time.Duration) {
	if !c.addTunnels(s, since) {
		t.flags |= unlisted
		return
	}
	t.flags &^= unlisted
	if c.cfg.Observer != nil {
		c.cfg.Observer.Tunnels(refOf(s), now, s.Tunnels())
	}
}

// addTunnels enters all of a session's tunnels, or none if they do not fit.
func (c *Core) addTunnels(s *pfcp.Session, since time.Duration) bool {
	c.tunnels = c.tunnels[:0]
	for tunnel := range c.onWire(s) {
		if err := c.table.AddSince(tunnel, since); err != nil {
			for _, added := range c.tunnels {
				c.table.Remove(added)
			}
			return false
		}
		c.tunnels = append(c.tunnels, tunnel)
	}
	return true
}

// removeTunnels takes a session's tunnels out, and leaves their last stamps in t.
func (c *Core) removeTunnels(s *pfcp.Session, t *timer) {
	for tunnel := range c.onWire(s) {
		if seen, ok := c.table.LastSeen(tunnel); ok {
			t.active(seen)
		}
		c.table.Remove(tunnel)
	}
}

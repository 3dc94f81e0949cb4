package session

import (
	"iter"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// sinceAdder is a Tunnels that can leave out of a new entry's past what it only
// guesses, from before the entry's tunnel can have been the session's.
type sinceAdder interface {
	AddSince(t pfcp.Tunnel, since time.Duration) error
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
		if err := c.addTunnel(tunnel, since); err != nil {
			for _, added := range c.tunnels {
				c.cfg.Tunnels.Remove(added)
			}
			return false
		}
		c.tunnels = append(c.tunnels, tunnel)
	}
	return true
}

func (c *Core) addTunnel(t pfcp.Tunnel, since time.Duration) error {
	if c.sinceAdder != nil {
		return c.sinceAdder.AddSince(t, since)
	}
	return c.cfg.Tunnels.Add(t)
}

// removeTunnels takes a session's tunnels out, and leaves their last stamps in t.
func (c *Core) removeTunnels(s *pfcp.Session, t *timer) {
	for tunnel := range c.onWire(s) {
		if seen, ok := c.cfg.Tunnels.LastSeen(tunnel); ok {
			t.active(seen)
		}
		c.cfg.Tunnels.Remove(tunnel)
	}
}

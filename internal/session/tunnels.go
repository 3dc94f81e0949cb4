package session

import (
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// onWire returns a tunnel as its packets show it on this host.
func (c *Core) onWire(t pfcp.Tunnel) pfcp.Tunnel {
	if c.cfg.Host != nil {
		t.Addr = c.cfg.Host.Alias(t.Addr)
	}
	return t
}

// list enters a session's tunnels, and notes in t whether they fit.
func (c *Core) list(s *pfcp.Session, t *timer, now time.Duration) {
	if !c.addTunnels(s) {
		t.flags |= unlisted
		return
	}
	t.flags &^= unlisted
	if c.cfg.Observer != nil {
		c.cfg.Observer.Tunnels(refOf(s), now, s.Tunnels())
	}
}

// addTunnels enters all of a session's tunnels, or none if they do not fit.
func (c *Core) addTunnels(s *pfcp.Session) bool {
	c.tunnels = c.tunnels[:0]
	for tunnel := range s.Tunnels() {
		tunnel = c.onWire(tunnel)
		if err := c.cfg.Tunnels.Add(tunnel); err != nil {
			for _, added := range c.tunnels {
				c.cfg.Tunnels.Remove(added)
			}
			return false
		}
		c.tunnels = append(c.tunnels, tunnel)
	}
	return true
}

// removeTunnels takes a session's tunnels out, and leaves their last stamps in t.
func (c *Core) removeTunnels(s *pfcp.Session, t *timer) {
	for tunnel := range s.Tunnels() {
		tunnel = c.onWire(tunnel)
		if seen, ok := c.cfg.Tunnels.LastSeen(tunnel); ok {
			t.active(seen)
		}
		c.cfg.Tunnels.Remove(tunnel)
	}
}

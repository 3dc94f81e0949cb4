package session

import (
	"cmp"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// look returns why a session is unwatched, and the latest time at which it may
// have carried a packet, seen or unseen. It notes in t if N4 was missed.
func (c *Core) look(s *pfcp.Session, t *timer) (reason Reason, last time.Duration) {
	for tunnel, local := range s.Tunnels() {
		if c.cfg.Host != nil {
			sight := c.cfg.Host.Tunnel(tunnel.Addr, local)
			reason, last = cmp.Or(reason, sight.Blind), max(last, sight.Since)
		}
		if t.flags&unlisted == 0 {
			if seen, ok := c.cfg.Tunnels.LastSeen(c.onWire(tunnel, local)); ok {
				last = max(last, seen)
			}
		}
	}
	gap := s.Gap()
	if gap == pfcp.GapLost || t.born < c.cfg.TappedSince || c.lostSince(s, t.born) {
		t.flags |= missedN4
	}
	if c.cfg.Host != nil {
		sight := c.cfg.Host.N4(s.UPF.Addr(), s.SMF)
		if reason = cmp.Or(reason, sight.Blind); sight.Blind != Watched || sight.Since > t.born {
			t.flags |= missedN4
		}
	}
	switch {
	case reason != Watched:
	case gap == pfcp.GapFull || t.flags&unlisted != 0:
		reason = TableFull
	case t.flags&missedN4 != 0:
		reason = N4Lost
	case gap == pfcp.GapNoTunnel:
		reason = NoTunnel
	}
	return reason, last
}

// lostSince reports whether the tap may have lost a message about s. A header
// holds the receiver's SEID, so a request and a response go by different ones.
func (c *Core) lostSince(s *pfcp.Session, since time.Duration) bool {
	if c.cfg.Losses == nil || c.cfg.Losses.LossCount() == 0 {
		return false
	}
	for _, seid := range [...]pfcp.SEID{s.UPSEID, s.CPSEID} {
		if at, ok := c.cfg.Losses.LastLoss(seid); ok && at >= since {
			return true
		}
	}
	return false
}

// onWire returns a tunnel as its packets show it on this host.
func (c *Core) onWire(t pfcp.Tunnel, local bool) pfcp.Tunnel {
	if local && c.cfg.Host != nil {
		t.Addr = c.cfg.Host.Alias(t.Addr)
	}
	return t
}

// addTunnels enters all of a session's tunnels, or none if they do not fit.
func (c *Core) addTunnels(s *pfcp.Session) bool {
	c.tunnels = c.tunnels[:0]
	for tunnel, local := range s.Tunnels() {
		tunnel = c.onWire(tunnel, local)
		if c.cfg.Tunnels.Add(tunnel) != nil {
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
	for tunnel, local := range s.Tunnels() {
		tunnel = c.onWire(tunnel, local)
		if seen, ok := c.cfg.Tunnels.LastSeen(tunnel); ok {
			t.active(seen)
		}
		c.cfg.Tunnels.Remove(tunnel)
	}
}

// noteUnwatched logs, once a minute for each reason, that sessions are affected.
func (c *Core) noteUnwatched(reason Reason, now time.Duration) {
	if reason != Watched && now >= c.census.quietUntil[reason] {
		c.census.quietUntil[reason] = now + time.Minute
		c.cfg.Log.Warn("sessions are unwatched, and will not be reported", "reason", reason.String(), "remedy", reason.Remedy())
	}
}

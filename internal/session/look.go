package session

import (
	"cmp"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// upfMemory is how long a word on N4 vouches for a UPF that has no socket here.
const upfMemory = time.Minute

// stamps are the times of a session's last packets, and zero where none came.
type stamps struct{ uplink, downlink time.Duration }

func (st stamps) last() time.Duration { return max(st.uplink, st.downlink) }

func (c *Core) stampsOf(s *pfcp.Session, t *timer) (st stamps) {
	if t.flags&unlisted != 0 {
		return st
	}
	for tunnel, local := range c.onWire(s) {
		switch seen, ok := c.table.LastSeen(tunnel); {
		case ok && local:
			st.uplink = max(st.uplink, seen)
		case ok:
			st.downlink = max(st.downlink, seen)
		}
	}
	return st
}

// look fills in why a session is unwatched, and the latest time at which it may
// have carried a packet, seen or unseen.
func (c *Core) look(s *pfcp.Session, v *verdict, now time.Duration) {
	sight := c.sight(s, now)
	v.reason, v.last = sight.Blind, max(sight.Since, v.stamps.last())
	if s.Yielded() && v.stamps.uplink > v.floor {
		v.errand = reclaim
	}
	unseen := c.weighUsage(s, v)
	c.weighN4(s, v, now)

	switch gap := s.Gap(); {
	case v.reason != Watched:
	case gap == pfcp.GapFull || v.flags&unlisted != 0:
		v.reason = TableFull
	case v.flags&missedN4 != 0:
		v.reason = N4Lost
	case gap == pfcp.GapNoTunnel:
		v.reason = NoTunnel
	case unseen:
		v.reason = UsageUnseen
	}
}

// sight is the Host's verdict on a session's tunnels and its UPF.
func (c *Core) sight(s *pfcp.Session, now time.Duration) (all Sight) {
	if c.cfg.Host == nil {
		return all
	}
	add := func(sight Sight) {
		all = Sight{Blind: cmp.Or(all.Blind, sight.Blind), Since: max(all.Since, sight.Since)}
	}
	if host, ok := c.cfg.Host.(Living); ok {
		upf := host.UPF(s.UPF)
		if upf.Blind != Watched && c.speaks(s, upf.Since, now) {
			upf.Blind = Watched
		}
		add(upf)
	}
	for tunnel, local := range s.Tunnels() {
		add(c.tunnelSight(s, tunnel, local))
	}
	return all
}

func (c *Core) tunnelSight(s *pfcp.Session, tunnel pfcp.Tunnel, local bool) Sight {
	sight := c.cfg.Host.Tunnel(tunnel.Addr, local)
	if sight.Blind == NoSocket && usesLoopback(s) {
		sight.Blind = Watched // only the kernel reaches such an address, so the kernel carries this session
	}
	return sight
}

func usesLoopback(s *pfcp.Session) bool {
	for tunnel := range s.Tunnels() {
		if tunnel.Addr.IsLoopback() {
			return true
		}
	}
	return false
}

// speaks reports whether a session's UPF has been heard on N4 lately, and after since.
func (c *Core) speaks(s *pfcp.Session, since, now time.Duration) bool {
	heard, ok := c.follower.LastHeard(s.UPF.Addr())
	return ok && heard > since && now-heard < upfMemory
}

// noteUnwatched logs, once a minute for each reason, that sessions are affected.
func (c *Core) noteUnwatched(reason Reason, now time.Duration) {
	if reason != Watched && now >= c.census.quietUntil[reason] {
		c.census.quietUntil[reason] = now + time.Minute
		c.cfg.Log.Warn("sessions are unwatched, and will not be reported", "reason", reason.String(), "remedy", reason.Remedy())
	}
}

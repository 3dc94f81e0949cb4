package session

import (
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// A stray is a G-PDU that matched no tunnel, but carried one of a session's
// TEIDs in the right direction. It may be the session's own packet, with its
// address translated or its rule misread, so it counts as activity.
type stray struct {
	at time.Duration
	to netip.Addr // not valid if that is not known
}

func (last *stray) note(at time.Duration, to netip.Addr) {
	if at > last.at {
		*last = stray{at, to}
	}
}

// lastStray returns the latest stray that may have been a session's own.
func (c *Core) lastStray(s *pfcp.Session) (last stray) {
	if c.evidence == nil {
		return last
	}
	for tunnel, local := range s.Tunnels() {
		c.noteElsewhere(&last, tunnel, local, c.evidence.Strays(tunnel, local))
	}
	for tunnel, local := range s.Dormant() {
		strays := c.evidence.Strays(tunnel, local)
		last.note(strays.Here, tunnel.Addr)
		c.noteElsewhere(&last, tunnel, local, strays)
	}
	return last
}

// noteElsewhere counts the strays to addresses other than a tunnel's own. All gNBs
// use the same small TEIDs, and sessions older than the daemon send to them all
// day. So once packets to a peer are known to match, those to others mean nothing.
func (c *Core) noteElsewhere(last *stray, tunnel pfcp.Tunnel, local bool, strays pfcp.Strays) {
	if max(strays.Elsewhere, strays.Unsure) <= last.at {
		return
	}
	unproven := !c.matched(tunnel) || !local && c.translated(tunnel.Addr)
	if local || unproven {
		last.note(strays.Elsewhere, strays.Addr)
	}
	if unproven {
		last.note(strays.Unsure, netip.Addr{})
	}
}

// translated reports whether NAT has come to rewrite a peer's address that has no alias.
func (c *Core) translated(peer netip.Addr) bool {
	host, ok := c.cfg.Host.(Translating)
	return ok && c.cfg.Host.Alias(peer) == peer && host.Translated(peer)
}

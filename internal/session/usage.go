package session

import (
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// usageSlack allows for the whole seconds in which a Usage Report gives its period.
const usageSlack = 2 * time.Second

// used takes a Usage Report with volume. If nothing was stamped in its period,
// the hooks are blind to this session, whatever the cause.
func (c *Core) used(change *pfcp.Change) {
	s, volume, now := change.Session, change.Volume, change.Time
	v := c.judge(s, c.timers[s.ID], now)
	seen := max(v.stamps.last(), v.stray.at)
	if v.floor > v.born {
		seen = max(seen, v.floor) // which holds the stamps of tunnels that have gone
	}
	// Counters that repeat may be totals, so they raise no doubt.
	if !volume.Repeated && (seen == 0 || seen < volume.Since-usageSlack) {
		v.active(now)
		// Downlink alone may have been buffered or dropped, and never sent.
		if volume.Uplink || c.sendsUnseen(s) {
			v.flags |= unseenUsage
			c.doubtAddresses(s, now)
		}
	}
	c.review(s, v.timer, now)
}

// sendsUnseen reports whether a session forwards to a peer that no packet has matched.
func (c *Core) sendsUnseen(s *pfcp.Session) bool {
	for tunnel, local := range s.Tunnels() {
		if !local && !c.matched(tunnel) {
			return true
		}
	}
	return false
}

// doubtAddresses spreads the doubt about a session to all that have its local
// addresses. The next stamp at an address ends that.
func (c *Core) doubtAddresses(s *pfcp.Session, since time.Duration) {
	for tunnel, local := range s.Tunnels() {
		if _, already := c.doubted[tunnel.Addr]; local && !already {
			if c.doubted == nil {
				c.doubted = map[netip.Addr]time.Duration{}
			}
			c.doubted[tunnel.Addr] = since
			c.startSweep(leisurely)
		}
	}
}

// weighUsage reports whether usage that went unseen still casts doubt on a session.
func (c *Core) weighUsage(s *pfcp.Session, v *verdict) (unseen bool) {
	if v.stamps.last() > v.floor {
		v.flags &^= unseenUsage
	}
	if len(c.doubted) > 0 {
		for tunnel, local := range s.Tunnels() {
			switch since, doubted := c.doubted[tunnel.Addr]; {
			case !local || !doubted:
			case v.stamps.uplink > since:
				delete(c.doubted, tunnel.Addr)
				c.startSweep(leisurely)
			default:
				unseen = true
			}
		}
	}
	return unseen || v.flags&unseenUsage != 0
}

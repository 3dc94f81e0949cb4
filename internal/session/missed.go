package session

import (
	"cmp"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
)

// inFlight is how long after a missed message packets may still follow the old rules.
const inFlight = time.Second

// doubt is what is stored for a session whose N4 may have been missed. No other
// session reads or writes its own. It is never cleared: the times that an earlier
// session left are from before this one was born, and so mean nothing.
type doubt struct {
	// noticed is when the Follower last found that it had missed a message.
	noticed time.Duration
	// shown is when each direction's tunnels were last shown to be right.
	shown stamps
}

// lastMiss returns the latest time at which the tap may have missed a message
// about a session. A header holds the receiver's SEID, so a request and a
// response are lost under different ones.
func (c *Core) lastMiss(s *pfcp.Session) (at time.Duration, blind Reason) {
	at = c.cfg.TappedSince
	if c.cfg.Host != nil {
		sight := c.cfg.Host.N4(s.UPF.Addr(), s.SMF)
		at, blind = max(at, sight.Since), sight.Blind
	}
	if c.cfg.Losses != nil && c.cfg.Losses.LossCount() > 0 {
		for _, seid := range [...]pfcp.SEID{s.UPSEID, s.CPSEID} {
			if lost, ok := c.cfg.Losses.LastLoss(seid); ok {
				at = max(at, lost+1) // it may have come in the instant of the session's birth
			}
		}
	}
	return at, blind
}

// weighN4 sets missedN4 while what is known of a session may be out of date. That
// ends when both directions have since been shown, by packets or by N4, or when
// the peers' sequence numbers show that nothing was missed after all.
func (c *Core) weighN4(s *pfcp.Session, v *verdict, now time.Duration) {
	v.flags &^= missedN4
	missed, blind := c.lastMiss(s)
	if blind != Watched {
		v.reason, v.flags = cmp.Or(v.reason, blind), v.flags|missedN4
		return
	}
	lost := s.Gap() == pfcp.GapLost
	if missed <= v.born && !lost {
		return
	}
	d := c.doubts[s.ID]
	if lost && d.noticed <= v.born {
		d.noticed = now + 1
	}
	sure := max(v.born, min(d.shown.uplink, d.shown.downlink))
	unbroken := d.noticed <= sure && sure < missed && c.follower.Unbroken(s, sure, missed)
	missed = max(missed, d.noticed)
	if unbroken || v.stamps.uplink > missed+inFlight {
		d.shown.uplink = max(d.shown.uplink, missed)
	}
	if unbroken || v.stamps.downlink > missed+inFlight {
		d.shown.downlink = max(d.shown.downlink, missed)
	}
	if min(d.shown.uplink, d.shown.downlink) < missed {
		v.flags |= missedN4
	}
	v.inDoubt, v.doubt, v.alive = true, d, max(missed, v.stamps.last())
}

// restated notes what a Modification says about a session that is in doubt.
func (c *Core) restated(change *pfcp.Change, t *timer) {
	if !change.Missed && t.flags&missedN4 == 0 {
		return
	}
	t.active(change.Time) // it is no ghost
	d := arena.Edit(c.mem, &c.doubts[change.Session.ID])
	if change.Missed {
		d.noticed = change.Time + 1
		return
	}
	if change.ShowsUplink {
		d.shown.uplink = change.Time
	}
	if change.ShowsDownlink {
		d.shown.downlink = change.Time
	}
}

// isGhost reports whether a session's Deletion was probably among the missed
// messages: neither a packet nor N4 has shown it since, for a long time.
func (c *Core) isGhost(v *verdict, now time.Duration) bool {
	after := c.policy.ForgetAfter
	return v.reason == N4Lost && after > 0 && now-max(v.alive, v.floor) >= after
}

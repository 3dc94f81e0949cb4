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
	// carried is a miss that was known by a CP F-SEID which the session no longer has.
	carried time.Duration
	// shown is when each direction's tunnels were last shown to be right.
	shown stamps
	// timerShown is the same for the SMF's own timer.
	timerShown time.Duration
}

// sure returns a time up to which no missed message has left the session out of date.
func (d *doubt) sure() time.Duration { return min(d.shown.uplink, d.shown.downlink, d.timerShown) }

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
// the peers' sequence numbers show that nothing was missed after all. Where
// SMFs are known to change their timers, N4 must give the timer anew too.
func (c *Core) weighN4(s *pfcp.Session, v *verdict, now time.Duration) {
	was := v.flags&missedN4 != 0
	v.flags &^= missedN4
	missed, blind := c.lastMiss(s)
	if blind != Watched {
		v.reason, v.flags, v.missed = cmp.Or(v.reason, blind), v.flags|missedN4, now
		return
	}
	lost := s.Gap() == pfcp.GapLost
	if missed <= v.born && !lost && !was {
		return
	}
	v.inDoubt, v.doubt = true, c.doubts[s.ID]
	d := &v.doubt
	missed = max(missed, d.carried)
	if d.noticed <= v.born && (lost || missed <= v.born) { // format 1 kept no time
		d.noticed = now + 1
	}
	v.missed = missed
	sure := max(v.born, d.sure())
	unbroken := d.noticed <= sure && sure < missed && c.follower.Unbroken(s, sure, missed)
	missed = max(missed, d.noticed)
	if unbroken || v.stamps.uplink > missed+inFlight {
		d.shown.uplink = max(d.shown.uplink, missed)
	}
	if unbroken || v.stamps.downlink > missed+inFlight && !s.Shared() {
		d.shown.downlink = max(d.shown.downlink, missed)
	}
	if unbroken || !*c.smfsChangeTimers {
		d.timerShown = max(d.timerShown, missed)
	}
	if d.sure() >= missed {
		return
	}
	v.flags |= missedN4
	v.alive = max(missed, v.stamps.last(), v.floor)
	if after := c.policy.ForgetAfter; after > 0 && v.reason == Watched && now-v.alive >= after {
		v.errand = ageOut
	}
}

// weighModification notes what a Modification adds to the doubt about a session, or takes from it.
func (c *Core) weighModification(change *pfcp.Change, v *verdict) {
	if change.HasTimer && !*c.smfsChangeTimers {
		*arena.Edit(c.mem, c.smfsChangeTimers) = true
	}
	if !change.Missed && v.flags&missedN4 == 0 {
		return
	}
	if !v.inDoubt {
		v.inDoubt, v.doubt = true, c.doubts[change.Session.ID]
	}
	v.active(change.Time) // so it is no ghost
	if s, before := change.Session, change.Before; s.CPSEID != before.CPSEID || s.SMF != before.SMF {
		v.doubt.carried = max(v.doubt.carried, v.missed)
	}
	switch {
	case change.Missed:
		v.doubt.noticed = change.Time + 1
	case change.Before.Gap() == pfcp.GapLost && change.Session.Gap() != pfcp.GapLost:
		// N4 has restated all that the Follower had missed.
		v.doubt.noticed = 0
		if v.missed <= v.born {
			v.flags &^= missedN4
		}
	}
	if change.HasTimer {
		v.doubt.timerShown = change.Time
	}
	if change.ShowsUplink {
		v.doubt.shown.uplink = change.Time
	}
	if change.ShowsDownlink {
		v.doubt.shown.downlink = change.Time
	}
}

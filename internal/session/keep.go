package session

import (
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// This file is the Core's side of Keeper.

// Look returns a session as it stands. Call it only when every datagram up to
// now has been observed, and the Host has been checked.
func (c *Core) Look(now time.Duration, ref Ref) Standing {
	s := &c.session
	if !c.find(ref, s) {
		return Standing{}
	}
	v := c.judge(s, c.timers[s.ID], now)
	return c.standing(s, &v, now)
}

func (c *Core) standing(s *pfcp.Session, v *verdict, now time.Duration) Standing {
	standing := Standing{
		Exists: true, Info: c.info(s, v, now), Releasable: c.releasable(s, v.source),
		Changing: c.follower.Changing(s.ID), MissedN4: v.flags&missedN4 != 0,
	}
	standing.StillIdle = v.stillIdle(now) && !standing.Changing
	standing.setTunnels(s)
	return standing
}

// Name gives sessions what their N4 lacks. Do not call it while Congested.
func (c *Core) Name(now time.Duration, names ...Naming) {
	for _, n := range names {
		if s := &c.session; c.find(n.Ref, s) {
			c.follower.Name(s.ID, pfcp.Names{
				SUPI: string(n.SUPI), DNN: n.DNN, Branch: n.Branch,
				SST: n.SNSSAI.SST(), SD: n.SNSSAI.SD(), HasSlice: !n.SNSSAI.IsZero(),
			}, now)
		}
	}
}

// Adopt follows sessions from before the tap began. Do not call it while Congested.
func (c *Core) Adopt(now time.Duration, sessions ...pfcp.Adoption) {
	for _, a := range sessions {
		c.follower.Adopt(a, now)
	}
}

// Forget drops a session, and reports whether there was one. Do not call it while Congested.
func (c *Core) Forget(now time.Duration, ref Ref) bool {
	return c.find(ref, &c.session) && c.follower.Forget(c.session.ID, pfcp.Forgotten, now)
}

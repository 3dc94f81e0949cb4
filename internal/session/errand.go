package session

import (
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// An errand is something that a look has found for the Follower to do. It waits
// for the end of Advance, since the Follower may be in the middle of a change,
// and sessions are read ahead. One that a crash loses is found again.
type errand struct {
	ref  Ref
	kind errandKind
}

type errandKind uint8

const (
	noErrand errandKind = iota
	// reclaim is for a session that gave up its downlink, and has shown uplink since.
	reclaim
	// ageOut is for one whose Deletion was probably missed.
	ageOut
)

func (c *Core) noteErrand(s *pfcp.Session, v *verdict) {
	if v.errand != noErrand {
		c.errands = append(c.errands, errand{refOf(s), v.errand})
	}
}

// runErrands does a bounded number of errands, and reports whether more wait.
func (c *Core) runErrands(now time.Duration) (more bool) {
	const most = 1024
	n := min(len(c.errands), most)
	for i := range n {
		e, s := c.errands[i], &c.session
		switch {
		case !c.find(e.ref, s):
		case e.kind == reclaim:
			c.follower.Reclaim(s.ID, now)
		case c.judge(s, c.timers[s.ID], now).errand == ageOut:
			c.follower.Forget(s.ID, pfcp.AgedOut, now)
		}
	}
	c.errands = c.errands[n:]
	return n == most
}

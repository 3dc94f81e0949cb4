package session

import (
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// sweep reviews every session, a part in each call, after a change that may
// concern them all. No report waits for it or depends on it: each expiry looks
// at the host and the policy for itself. It arms the timers that a change brings
// forward, and keeps the counts true.
type sweep struct {
	next     pfcp.SessionID // it goes round, so a new start loses no ground
	limit    pfcp.SessionID // at its start; later sessions were judged at their birth
	left     int
	urgency  urgency
	resumeAt time.Duration
	// arming is set for the first round after a start. It only arms the timers
	// that plainly run, which is quicker, and a whole round follows it.
	arming bool
	// earlier holds the policies that some sessions were last announced under.
	earlier []Policy
}

type urgency bool

const (
	// leisurely takes about a tenth of a core, for changes that make nothing due.
	leisurely urgency = false
	urgent    urgency = true
)

const sweepStep = 1024

func (c *Core) startSweep(u urgency) {
	c.sweep.limit = c.follower.Limit()
	c.sweep.left = int(c.sweep.limit)
	if u == urgent && c.sweep.left > 0 {
		c.sweep.urgency, c.sweep.resumeAt = urgent, 0
	}
}

func (c *Core) advanceSweep(now time.Duration) (more bool) {
	w := &c.sweep
	if w.left == 0 || now < w.resumeAt {
		return false
	}
	if w.next >= w.limit {
		w.next = 0
	}
	from := w.next
	w.next = min(from+pfcp.SessionID(min(sweepStep, w.left)), w.limit)
	w.left -= int(w.next - from)
	for s := range c.sessions(between(from, w.next)) {
		c.revisit(s, now)
	}
	switch {
	case w.left > 0:
	case w.arming:
		w.arming = false
		c.startSweep(urgent)
	default:
		w.urgency, w.earlier = leisurely, nil
	}
	if w.urgency == leisurely {
		w.resumeAt = now + Tick/2
	}
	return w.urgency == urgent
}

func (c *Core) revisit(s *pfcp.Session, now time.Duration) {
	t := c.takeOver(s)
	if t.flags&unlisted != 0 {
		c.list(s, &t, 0, now)
	} else if c.sweep.arming && c.postpone(s, now) {
		return
	}
	c.review(s, t, now)
	if !c.sweep.arming && slices.ContainsFunc(c.sweep.earlier, func(p Policy) bool { return p.sliceOf(s) != c.policy.sliceOf(s) }) {
		c.announce(s, notice{kind: Modified, at: now})
	}
	c.mem.Commit()
}

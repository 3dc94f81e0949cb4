package session

import (
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
)

// review brings a session up to date. It never finds that a timer has run out:
// only expire does, when the tap has been drained.
func (c *Core) review(s *pfcp.Session, t timer, now time.Duration) verdict {
	v := c.judge(s, t, now)
	c.apply(s, &v, now)
	return v
}

// apply stores a verdict and acts on it.
func (c *Core) apply(s *pfcp.Session, v *verdict, now time.Duration) {
	was := c.timers[s.ID]
	if v.reason != was.reason {
		c.noteUnwatched(v.reason, now)
		if c.cfg.Observer != nil {
			c.cfg.Observer.Unwatched(refOf(s), now, v.reason)
		}
	}
	c.store(s.ID, v.timer)
	c.storeDoubt(s.ID, v)
	c.noteErrand(s, v)
	c.steerReport(s.ID, v, was)
	if at, ok := c.nextLook(v, now); ok {
		c.looks.set(s.ID, at)
	} else {
		c.looks.stop(s.ID) // a sweep or a Modification brings it back
	}
}

func (c *Core) storeDoubt(id pfcp.SessionID, v *verdict) {
	if v.inDoubt && c.doubts[id] != v.doubt {
		*arena.Edit(c.mem, &c.doubts[id]) = v.doubt
	}
}

// nextLook returns when a session must be looked at again, if at all.
func (c *Core) nextLook(v *verdict, now time.Duration) (time.Duration, bool) {
	switch {
	case v.reason == N4Lost || v.reason == UsageUnseen || v.reason == UPFGone:
		// These end with a packet or a word on N4, which nothing announces.
		const looksASecond = 20_000
		return now + time.Second*time.Duration(1+c.census.unwatched[v.reason]/looksASecond), true
	case v.value == 0 || v.reason != Watched && v.reason != Stray:
		return 0, false
	case v.phase == counting:
		return lookBy(v.deadline(), v.value, now), true
	default:
		// Nothing announces new traffic. A look once in each period finds it
		// before its own deadline, which is a whole period after it.
		return lookBy(now+v.value, v.value, now), true
	}
}

// lookBy returns when to look at a session whose timer may run out at deadline.
// Most looks find traffic, and waking up costs more than the looks do. So long
// timers are looked at together, a little early, and only the few that turn out
// idle are looked at again on the dot.
func lookBy(deadline, value, now time.Duration) time.Duration {
	const long, together = 2 * time.Minute, 200 * time.Millisecond
	if early := deadline.Truncate(together); value >= long && early > now {
		return early
	}
	return deadline
}

// expire looks at a session whose time on the wheel has come.
func (c *Core) expire(s *pfcp.Session, now time.Duration) {
	c.stats.Expiries++
	if c.postpone(s, now) {
		return
	}
	v := c.judge(s, c.timers[s.ID], now)
	if v.phase != counting || v.reason != Watched || now < v.deadline() {
		c.apply(s, &v, now)
		return
	}
	if until, waits := c.holdsBack(s, &v, now); waits {
		c.apply(s, &v, now)
		c.looks.set(s.ID, until)
		return
	}
	v.floor = v.last
	v.owe()
	c.apply(s, &v, now)
	c.stats.Idle++
	c.stats.Lateness.observe(now - v.deadline())
	c.announce(s, notice{kind: Idle, at: now, choice: v.choice, releasable: c.releasable(s, v.source), wasBusy: v.last > v.born})
}

// postpone arms the timer of a session that has simply been busy, and reports
// whether it was one. That is what most looks find, and it takes no more than the
// stamps: all else that judge weighs can only put a deadline off, and is weighed then.
func (c *Core) postpone(s *pfcp.Session, now time.Duration) bool {
	t := &c.timers[s.ID]
	if t.phase != counting || t.reason != Watched || t.flags&^hasIE != 0 || len(c.doubted) > 0 || s.Yielded() {
		return false
	}
	value := c.choose(s, t).value
	deadline := max(c.stampsOf(s, t).last(), t.floor) + value
	if value == 0 || deadline <= now {
		return false
	}
	c.looks.set(s.ID, lookBy(deadline, value, now))
	return true
}

// holdsBack reports whether a timer that is due must wait, and until when.
func (c *Core) holdsBack(s *pfcp.Session, v *verdict, now time.Duration) (until time.Duration, waits bool) {
	const nameWait = time.Minute
	switch {
	case c.checks.at < v.deadline():
		c.checks.wanted = true
		return now + 1, true // the next tick
	case v.errand == reclaim:
		return now + 1, true
	case c.follower.Changing(s.ID):
		return now + patience(now-v.deadline()), true
	case now < v.born+nameWait && v.source != TimerFromSMF && c.awaitsName(s):
		return v.born + nameWait, true
	}
	return 0, false
}

// patience returns how soon to look again at a session that N4 has kept waiting
// for this long. A response comes at once as a rule, but a restart that is not
// yet confirmed holds all of a peer's sessions for many seconds.
func patience(waited time.Duration) time.Duration { return min(1+waited/8, time.Second) }

package session

import (
	"fmt"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
	"github.com/idlewheel/idlewheel/wheel"
)

// phase is where a session stands in its current idle spell.
type phase uint8

const (
	counting phase = iota // its timer runs
	untimed               // it has no timer
	// In the rest, the timer has run out and no packet has been seen since.
	due    // a report is owed
	unsent // none is owed under the present settings: a dry run, or a branch
	spent  // the SMF has answered, or the UPF has reported by itself
)

func (p phase) idle() bool { return p >= due }

type timerFlags uint8

const (
	hasIE    timerFlags = 1 << iota // the SMF has given a timer
	ieSpent                         // and it has had its one report
	missedN4                        // a message about the session may have been lost
	unlisted                        // its tunnels found no room in the table
	forced                          // a report is owed even if it is busy
)

// timer is what the Core stores for a session. Traffic does not change it: a
// busy session dirties no page.
type timer struct {
	born time.Duration
	// floor is the earliest that the idle time may be counted from. In an idle
	// phase it is the last activity, so any later stamp starts a new spell.
	floor  time.Duration
	ie     uint32 // seconds
	phase  phase
	flags  timerFlags
	reason Reason
	sum    uint8
}

func (t *timer) checksum() uint8 {
	x := uint64(t.born)*0x9e3779b97f4a7c15 ^ uint64(t.floor)
	x = x*0xd6e8feb86659fd93 ^ (uint64(t.ie)<<24 | uint64(t.phase)<<16 | uint64(t.flags)<<8 | uint64(t.reason))
	return uint8(x*0x9e3779b97f4a7c15>>56) ^ 0xa5
}

func (t *timer) sound() bool {
	return t.sum == t.checksum() && t.phase <= spent && t.reason < NumReasons
}

func damagedTimer(id pfcp.SessionID) error {
	return fmt.Errorf("%w: the timer of session %d fails its checksum", arena.ErrDamaged, id)
}

// active notes activity at a time, which ends an idle spell.
func (t *timer) active(at time.Duration) {
	if at > t.floor {
		t.floor = at
		if t.phase.idle() {
			t.phase = counting
		}
	}
}

func (c *Core) store(id pfcp.SessionID, t timer) {
	t.sum = t.checksum()
	if old := &c.timers[id]; *old != t {
		c.census.add(old, -1)
		c.census.add(&t, 1)
		*arena.Edit(c.mem, old) = t
	}
}

// verdict is what a look at a session finds.
type verdict struct {
	timer  // as it should now be stored
	value  time.Duration
	source TimerSource
	last   time.Duration // the idle time counts from here
	sends  bool          // a report may go to the SMF
}

func (v *verdict) deadline() time.Duration { return v.last + v.value }

// judge works out where a session stands, from its stored timer t and from all
// that can change without a word on N4: the stamps, the host and the policy.
// It is the one place that decides whether a session is idle.
func (c *Core) judge(s *pfcp.Session, t timer, now time.Duration) verdict {
	v := verdict{timer: t}
	wasUnwatched := t.reason != Watched
	v.reason, v.last = c.look(s, &v.timer)
	switch {
	case v.reason != Watched:
		if v.phase.idle() {
			v.phase = counting
		}
	case wasUnwatched:
		v.active(now)
	case v.phase.idle():
		v.active(v.last)
	}
	v.last = max(v.last, v.floor)

	if v.flags&hasIE != 0 {
		v.value, v.source = time.Duration(v.ie)*time.Second, TimerFromSMF
	} else {
		v.value, v.source = c.valueFor(s)
	}
	v.sends = c.sends() && c.releasable(s, v.source)
	switch {
	case v.phase == spent:
	case v.value == 0 || v.flags&ieSpent != 0 && !v.phase.idle():
		v.phase, v.value = untimed, 0
	case v.phase == untimed || now < v.deadline(): // the value may have been raised
		v.phase, v.flags = counting, v.flags&^ieSpent
	case v.phase.idle():
		v.owe()
	}
	return v
}

// owe sets the phase of a session whose timer has run out. The SMF's timer has
// one report, and where none is sent the event stands for it.
func (v *verdict) owe() {
	v.phase, v.flags = due, v.flags&^ieSpent
	if !v.sends {
		v.phase = unsent
		v.spendIE()
	}
}

func (t *timer) spendIE() {
	if t.flags&hasIE != 0 {
		t.flags |= ieSpent
	}
}

func (c *Core) releasable(s *pfcp.Session, source TimerSource) bool {
	return !s.Branch || source == TimerFromSMF || c.policy.ReportBranches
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
	if c.owed(v) {
		c.reporter.Request(s.ID)
	} else if was.phase == due || was.flags&forced != 0 { // spares a busy session a cache miss
		c.reporter.Cancel(s.ID)
	}
	switch id := wheel.ID(s.ID); {
	case v.value == 0 || v.reason != Watched:
		c.wheel.Stop(id) // a sweep or a Modification brings it back
	case v.phase == counting:
		c.wheel.Set(id, nextLook(v.deadline(), v.value, now))
	default:
		// Nothing announces new traffic. A look once in each period finds it
		// before its own deadline, which is a whole period after it.
		c.wheel.Set(id, nextLook(now+v.value, v.value, now))
	}
}

// nextLook returns when to look at a session whose timer may run out at deadline.
// Most looks find traffic, and waking up costs more than the looks do. So long
// timers are looked at together, a little early, and only the few that turn out
// idle are looked at again on the dot.
func nextLook(deadline, value, now time.Duration) time.Duration {
	const long, together = 2 * time.Minute, 200 * time.Millisecond
	if early := deadline.Truncate(together); value >= long && early > now {
		return early
	}
	return deadline
}

// owed reports whether a report should be under way. Where N4 may have been
// missed, not even a forced one is: the CP F-SEID may be another session's now.
func (c *Core) owed(v *verdict) bool {
	return v.phase == due || v.flags&forced != 0 && v.flags&missedN4 == 0 && c.sends()
}

// review brings a session up to date. It never finds that a timer has run out:
// only expire does, when the tap has been drained.
func (c *Core) review(s *pfcp.Session, t timer, now time.Duration) verdict {
	v := c.judge(s, t, now)
	c.apply(s, &v, now)
	return v
}

func (c *Core) expire(s *pfcp.Session, now time.Duration) {
	c.stats.Expiries++
	v := c.judge(s, c.timers[s.ID], now)
	if v.phase != counting || v.reason != Watched || now < v.deadline() {
		c.apply(s, &v, now)
		return
	}
	if unchecked := c.checked < v.deadline(); unchecked || c.follower.Changing(s.ID) {
		c.wantsCheck = c.wantsCheck || unchecked
		c.apply(s, &v, now)
		c.wheel.Set(wheel.ID(s.ID), now+1) // the next tick
		return
	}
	v.floor = v.last
	v.owe()
	c.apply(s, &v, now)
	c.stats.Idle++
	c.stats.Lateness.observe(now - v.deadline())
	c.announce(s, notice{kind: Idle, at: now, timer: v.value, source: v.source, releasable: c.releasable(s, v.source)})
}

// reportDue is the last look before a report is sent.
func (c *Core) reportDue(id pfcp.SessionID, now time.Duration) bool {
	s := &c.session
	if !c.follower.Session(id, s) {
		return false
	}
	v := c.review(s, c.timers[id], now)
	if c.owed(&v) && c.follower.Changing(id) {
		c.wheel.Set(wheel.ID(id), now+10*Tick) // which asks for the report again
		return false
	}
	return c.owed(&v)
}

func (c *Core) reportAnswered(id pfcp.SessionID, _ pfcp.Cause, now time.Duration) {
	t := c.timers[id]
	if t.flags &^= forced; t.phase == due {
		t.phase = spent
		t.spendIE()
	}
	if c.follower.Session(id, &c.session) {
		c.review(&c.session, t, now)
	}
}

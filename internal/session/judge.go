package session

import (
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// verdict is what a look at a session finds.
type verdict struct {
	timer // as it should now be stored
	choice
	stamps stamps
	stray  stray
	last   time.Duration // the idle time counts from here
	errand errandKind
	sends  bool // a report may go to the SMF

	// inDoubt is set if N4 may have been missed at any time in the session's
	// life. doubt is then what should be stored of that, missed is the tap's
	// latest miss, and alive is when the session was last known to exist.
	inDoubt       bool
	doubt         doubt
	missed, alive time.Duration
}

func (v *verdict) deadline() time.Duration { return v.last + v.value }

func (v *verdict) stillIdle(now time.Duration) bool {
	return v.phase.idle() && v.value > 0 && now >= v.deadline()
}

// judge works out where a session stands, from its stored timer t and from all
// that can change without a word on N4: the stamps, the host and the policy.
// It is the one place that decides whether a session is idle, and stores nothing.
func (c *Core) judge(s *pfcp.Session, t timer, now time.Duration) verdict {
	v := verdict{timer: t, choice: c.choose(s, &t)}
	v.sends = c.sends() && c.releasable(s, v.source)

	if now > v.born { // at its birth, no packet can yet matter
		v.stamps, v.stray = c.stampsOf(s, &t), c.lastStray(s)
	}
	c.look(s, &v, now)
	if v.stray.at > max(v.last, v.floor) {
		v.last = v.stray.at
		if v.reason == Watched && now < v.deadline() {
			v.reason = Stray
		}
	}
	switch {
	case v.reason != Watched:
		if v.phase.idle() {
			v.phase = counting
		}
	case t.reason != Watched && t.reason != Stray: // strays have times, but an outage has none
		v.active(now)
	case v.phase.idle():
		v.active(v.last)
	}
	v.last = max(v.last, v.floor)

	switch {
	case v.phase == spent:
	case v.value == 0 || v.flags&ieSpent != 0 && !v.phase.idle():
		v.phase, v.value = untimed, 0
		if v.reason == Stray { // which lasts for one timer
			v.reason = Watched
		}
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

func (c *Core) releasable(s *pfcp.Session, source TimerSource) bool {
	return !s.Branch || source == TimerFromSMF || c.policy.ReportBranches
}

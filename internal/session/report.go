package session

import (
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
)

// reportNote is what is stored of a session's latest report, for Explain.
type reportNote struct {
	second uint32 // of the last send, or of the answer
	owner  uint16 // from the session's Generation, so that a note need not be cleared
	sends  uint8
	cause  pfcp.Cause // zero until the answer
}

func ownerOf(s *pfcp.Session) uint16 { return uint16(s.Generation%(1<<16-1)) + 1 }

func (c *Core) noteOf(s *pfcp.Session) reportNote {
	if note := c.reports[s.ID]; note.owner == ownerOf(s) {
		return note
	}
	return reportNote{owner: ownerOf(s)}
}

func (c *Core) storeNote(id pfcp.SessionID, note reportNote, now time.Duration) {
	note.second = uint32(now / time.Second)
	*arena.Edit(c.mem, &c.reports[id]) = note
}

// checks is what the Core knows of the checks of its Host.
type checks struct {
	at time.Duration // when the Host was last found to hold
	// wanted is set when something has had to wait for a later check.
	wanted bool
	// reportsAsked is when reports began to wait for one, or zero.
	reportsAsked time.Duration
}

// allowReports reports whether the Host is known well enough to send. A report
// that pacing held back, or that is sent again, leaves long after the check that
// let its timer run out, and a hook may have gone since.
func (k *checks) allowReports(now time.Duration) bool {
	const fresh, stale = 2 * Tick, 250 * time.Millisecond
	age := now - k.at
	if age <= fresh || k.reportsAsked != 0 && k.at >= k.reportsAsked && age <= stale {
		k.reportsAsked = 0
		return true
	}
	if k.reportsAsked <= k.at {
		k.reportsAsked = now
	}
	k.wanted = true
	return false
}

// advanceReports sends what is due, and reports whether more is.
func (c *Core) advanceReports(now time.Duration) (more bool) {
	c.reportsResume = 0
	if next, ok := c.reporter.Next(); !c.sends() || !ok || next > now {
		return false
	}
	if !c.checks.allowReports(now) {
		c.reportsResume = now + Tick/8
		return false
	}
	more = c.reporter.Advance(now)
	if next, ok := c.reporter.Next(); ok && next <= now+Tick && now-c.checks.at >= Tick {
		c.checks.wanted = true // so that a paced run need not stop for it
	}
	return more
}

// owed reports whether a report should be under way. Where N4 may have been
// missed, not even a forced one is: the CP F-SEID may be another session's now.
func (c *Core) owed(id pfcp.SessionID, v *verdict) bool {
	return v.phase == due || v.flags&forced != 0 && v.flags&missedN4 == 0 && c.sends() ||
		v.phase.idle() && c.confirming[id] != nil
}

// steerReport starts or cancels a session's report, as a new verdict has it.
func (c *Core) steerReport(id pfcp.SessionID, v *verdict, was timer) {
	switch {
	case c.owed(id, v):
		c.reporter.Request(id)
	case was.phase == due || was.flags&forced != 0 || c.confirming[id] != nil: // spares a busy session a cache miss
		c.reporter.Cancel(id)
		c.confirmed(id, NotSent)
	}
}

// reportDue is the last look before a report is sent.
func (c *Core) reportDue(id pfcp.SessionID, now time.Duration) bool {
	s := &c.session
	if !c.follower.Session(id, s) {
		return false
	}
	v := c.review(s, c.timers[id], now)
	if !c.owed(id, &v) {
		return false
	}
	if c.follower.Changing(id) {
		c.looks.set(id, now+max(10*Tick, patience(now-v.deadline()))) // which asks for the report again
		return false
	}
	note := c.noteOf(s)
	if note.cause != 0 || time.Duration(note.second+1)*time.Second <= v.floor {
		note.sends, note.cause = 0, 0
	}
	note.sends = min(note.sends, 254) + 1
	c.storeNote(id, note, now)
	return true
}

func (c *Core) reportHeard(id pfcp.SessionID, answer pfcp.Answer, _ time.Duration) {
	const accepted = 1
	if answer.Cause == accepted && answer.Own {
		c.confirmed(id, Confirmed)
	} else {
		c.confirmed(id, Denied)
	}
}

func (c *Core) reportAnswered(id pfcp.SessionID, cause pfcp.Cause, now time.Duration) {
	t := c.timers[id]
	t.flags &^= forced
	if t.phase == due {
		t.phase = spent
		t.spendIE()
	}
	if s := &c.session; c.follower.Session(id, s) {
		note := c.noteOf(s)
		note.cause = cause
		c.storeNote(id, note, now)
		c.review(s, t, now)
	}
}

// Confirm has a new report sent for a session that is still idle, and calls
// done once, on the Core's goroutine, with the way that it ends.
func (c *Core) Confirm(now time.Duration, ref Ref, done func(Confirmation)) {
	s := &c.session
	if !c.find(ref, s) {
		done(Ended)
		return
	}
	v := c.judge(s, c.timers[s.ID], now)
	if !v.sends || s.Anonymous || !v.stillIdle(now) {
		done(NotSent)
		return
	}
	c.confirmed(s.ID, NotSent)
	c.reporter.Cancel(s.ID)
	c.confirming[s.ID] = done
	c.apply(s, &v, now)
	c.mem.Commit()
}

func (c *Core) confirmed(id pfcp.SessionID, how Confirmation) {
	if done := c.confirming[id]; done != nil {
		delete(c.confirming, id)
		done(how)
	}
}

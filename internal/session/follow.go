package session

import (
	"bytes"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
)

// follow takes what N4 did to a session.
func (c *Core) follow(change pfcp.Change) {
	s, now := change.Session, change.Time
	switch change.Kind {
	case pfcp.Established:
		c.established(&change)
	case pfcp.Modified:
		c.modified(&change)
	case pfcp.Released:
		c.ended(s, notice{kind: Released, at: now, ending: change.Ending})
	case pfcp.Orphaned:
		c.ended(s, notice{kind: Orphaned, at: now})
	case pfcp.Used:
		c.used(&change)
	case pfcp.Buffered:
		t := c.timers[s.ID]
		t.active(now)
		c.review(s, t, now)
		if c.cfg.Observer != nil {
			c.cfg.Observer.Buffered(refOf(s), now)
		}
	case pfcp.Reported:
		v := c.judge(s, c.timers[s.ID], now)
		v.floor, v.phase = v.last, spent
		v.spendIE()
		c.review(s, v.timer, now)
	}
}

func (t *timer) setIE(change *pfcp.Change) {
	if change.HasTimer {
		t.ie, t.flags = uint32(change.Timer/time.Second), t.flags&^ieSpent|hasIE
	}
}

func (c *Core) established(change *pfcp.Change) {
	s, now := change.Session, change.Time
	for tunnel := range s.Tunnels() {
		c.table.Expect(tunnel) // and list it last, when its entry has come from memory
	}
	c.checkSD(s)
	c.announce(s, notice{kind: Established, at: now})
	t := timer{born: now, floor: now}
	t.setIE(change)
	t.sum = t.checksum()
	*arena.Edit(c.mem, &c.timers[s.ID]) = t
	c.census.add(&t, 1)
	c.list(s, &t, change.Asked, now)
	c.review(s, t, now)
}

func (c *Core) modified(change *pfcp.Change) {
	s, before, now := change.Session, change.Before, change.Time
	// The session is judged as it was, so that nothing is forgotten that only
	// its old tunnels and its old CP F-SEID would show.
	v := c.judge(before, c.takeOver(before), now)
	c.weighModification(change, &v)
	c.storeDoubt(s.ID, &v)
	if v.errand == reclaim && s.Yielded() {
		c.noteErrand(s, &v)
	}
	t := v.timer
	t.active(v.last)
	// Adding comes first, so that a tunnel which stays never leaves the table.
	wasListed := t.flags&unlisted == 0
	c.list(s, &t, change.Asked, now)
	if wasListed {
		c.removeTunnels(before, &t)
	}

	wasRunning := t.phase == counting
	t.setIE(change)
	if change.HasTimer && !wasRunning || t.phase == untimed && c.judge(s, t, now).phase == counting {
		t.phase, t.floor = counting, max(t.floor, now)
	}
	if s.CPSEID != before.CPSEID || s.SMF != before.SMF {
		c.reporter.Cancel(s.ID) // and ask anew, of the right SMF
	}
	c.review(s, t, now)
	if c.identityChanged(before, s) {
		c.announce(s, notice{kind: Modified, at: now, named: !hasSUPI(before) && hasSUPI(s)})
	}
}

func (c *Core) identityChanged(a, b *pfcp.Session) bool {
	return a.SMF != b.SMF || a.CPSEID != b.CPSEID || c.policy.sliceOf(a) != c.policy.sliceOf(b) ||
		a.DNN != b.DNN || instanceOf(a) != instanceOf(b) || a.UEAddress != b.UEAddress || a.UEPrefix != b.UEPrefix ||
		a.Access != b.Access || a.Branch != b.Branch || a.Intermediate != b.Intermediate || a.Context != b.Context ||
		!sameSUPI(a, b)
}

func sameSUPI(a, b *pfcp.Session) bool {
	var first, second [supiRoom]byte
	return bytes.Equal(a.AppendSUPI(first[:0]), b.AppendSUPI(second[:0]))
}

func (c *Core) ended(s *pfcp.Session, n notice) {
	v := c.judge(s, c.takeOver(s), n.at)
	if c.cfg.Observer != nil {
		c.cfg.Observer.Ending(c.info(s, &v, n.at))
	}
	n.wasIdle = v.phase.idle()
	c.announce(s, n)
	c.confirmed(s.ID, Ended)
	if v.flags&unlisted == 0 {
		c.removeTunnels(s, &v.timer)
	}
	c.looks.stop(s.ID)
	c.census.add(&c.timers[s.ID], -1)
	if len(c.policy.bySession) > 0 {
		delete(c.policy.bySession, refOf(s))
	}
	if c.census.unwatched[TableFull] > 0 && c.sweep.left == 0 {
		c.startSweep(leisurely) // there may be room for another's tunnels now
	}
}

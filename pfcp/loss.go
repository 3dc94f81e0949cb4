package pfcp

import (
	"slices"
	"time"
)

// This file keeps track of what a missed message may have changed in a session,
// until N4 shows it again.

// lose records that a session may have changed unseen, in the ways that lost says.
func (f *Follower) lose(id SessionID, lost recordFlags, now time.Duration) {
	f.edit(id, &Change{Time: now, Missed: true}, func(s *Session) bool {
		s.flags |= lost
		return true
	})
}

func (f *Follower) loseByCP(d *datagram, seid SEID, lost recordFlags) {
	if id, ok := f.byCP(d.from.addr, d.to.addr, seid); ok {
		f.lose(id, lost, d.Time)
	}
}

// giveUp stops waiting for a response. The UPF may have acted and answered unseen.
func (f *Follower) giveUp(tx *transaction, now time.Duration) {
	if !f.letGo(tx) {
		return
	}
	f.content.reset()
	if body, kept := f.requests.body(tx); kept {
		f.content.readRequest(body)
	}
	f.edit(tx.holds, &Change{Time: now, Missed: true}, func(s *Session) bool {
		s.flags |= f.content.stakes()
		f.suspect(s, &f.content)
		return true
	})
}

// stakes returns what is in doubt after an exchange of which c is the part that
// was seen. Nearly all Modifications change the downlink alone, so the uplink
// is in doubt only if that part names it.
func (c *content) stakes() recordFlags {
	uplink := c.edited(func(e *ruleEdit) bool { return e.kind != kindFAR && e.hasTunnel() })
	return recLostDownlink | flagIf(uplink, recLostUplink)
}

func (e *ruleEdit) hasTunnel() bool { return e.tunnels[0].present || e.tunnels[1].present }

// edited reports whether c has an edit that match accepts, and that did not fail.
func (c *content) edited(match func(*ruleEdit) bool) bool {
	for i := range c.edits {
		if e := &c.edits[i]; match(e) && !slices.Contains(c.failed, e.ruleKey) {
			return true
		}
	}
	return false
}

func (c *content) givesTunnel(key ruleKey) bool {
	return c.edited(func(e *ruleEdit) bool { return e.ruleKey == key && e.hasTunnel() })
}

func (c *content) removes(far bool) bool {
	return c.edited(func(e *ruleEdit) bool { return e.op == opRemove && (e.kind == kindFAR) == far })
}

// statesUplink and statesDownlink report whether that direction of the rules
// that c has led to was stated by c, and so does not rest on earlier messages.
func (c *content) statesUplink(rs rules) bool {
	uplink := func(r *rule) bool { return r.local() && r.carries() }
	if !rs.any(uplink) {
		return c.removes(false)
	}
	return rs.any(func(r *rule) bool { return uplink(r) && c.givesTunnel(r.ruleKey) })
}

func (c *content) statesDownlink(rs rules) bool {
	if !rs.any((*rule).agreedDownlink) {
		return c.removes(true)
	}
	stated := func(r *rule) bool {
		return c.edited(func(e *ruleEdit) bool { return e.ruleKey == r.ruleKey && (e.hasTunnel() || e.hasAction && !e.forwards) })
	}
	return rs.any(func(r *rule) bool { return r.agreedDownlink() && stated(r) }) &&
		!rs.any(func(r *rule) bool { return r.agreedDownlink() && r.carries() && !stated(r) })
}

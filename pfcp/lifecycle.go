package pfcp

import (
	"cmp"
	"time"
)

// This file follows the modification and the end of a session (TS 29.244 6.3).

// learn makes the changes of an exchange to s, but for its group and its names.
func (s *Session) learn(c *content) {
	s.editRules(c)
	if c.hasSlice {
		s.SST, s.SD, s.HasSlice = uint8(c.slice>>24), c.slice&0xffffff, true
	}
	if !s.UEAddress.IsValid() {
		s.UEAddress = c.ueAddress
	}
	if !s.UEPrefix.IsValid() {
		s.UEPrefix = c.uePrefix
	}
	if both := Access3GPP | AccessNon3GPP; c.multiAccess {
		s.Access = both
	} else if c.accesses != 0 && s.Access != both {
		s.Access = c.accesses
	}
}

// name gives s the names of an exchange that it still lacks.
func (t *table) name(s *Session, c *content) {
	for i, wire := range [...]ies{c.dnn, c.instances[0], c.instances[1]} {
		if s.names[i] == 0 && len(wire) > 0 {
			var ok bool
			s.names[i], ok = t.intern(wire)
			s.flags |= flagIf(!ok, recFull)
		}
	}
}

func (c *content) duration() time.Duration { return time.Duration(c.timer) * time.Second }

// edit lets change work on a copy of a session. If change reports a difference,
// the copy is stored, and announced as Modified with what else news holds.
func (f *Follower) edit(id SessionID, news *Change, change func(*Session) bool) bool {
	if !f.Has(id) || f.table.groupOf(id).ended() {
		return false
	}
	s, before := &f.session, &f.prev
	f.table.read(id, before)
	s.copyFrom(before)
	if !change(s) {
		return false
	}
	f.table.update(before, s)
	news.Kind, news.Session, news.Before = Modified, s, before
	f.announce(news)
	return true
}

func (f *Follower) announce(news *Change) {
	news.Asked = cmp.Or(news.Asked, news.Time)
	f.onChange(*news)
}

func (f *Follower) modify(x *exchange) error {
	id := x.session
	switch {
	case !x.found:
		return nil
	case x.cause == causeNoContext && x.sure:
		f.end(id, UnknownToUPF, x.Time)
		return nil
	case !x.sure || !x.complete:
		if x.cause != causeNoContext { // even one that is refused may have had an effect
			f.content.read(x)
			f.lose(id, f.content.stakes(), x.Time)
		}
		return nil
	}
	c := &f.content
	c.read(x)
	if !x.cause.accepted() {
		f.refuse(id, c, x.Time)
		return nil
	}
	// Without its list of failed rules, a partial success could mean anything.
	c.broken = c.broken || x.cause == causePartial && x.response.body.first(iePartialFailure) == nil
	if !c.hasCP && x.response.seid != 0 && f.table.records[id].has(recAnonymous) {
		c.cp, c.hasCP = fseid{seid: x.response.seid}, true
	}
	if f.change(id, c, x.asker, x.Time) {
		f.takeDownlinks(&f.session, f.prev.rules, c, x.Time)
		f.usage(id, x.response.body, x.Time)
	}
	if c.broken {
		return errBrokenRule
	}
	return nil
}

// change applies c, which both peers have agreed on, to a session.
func (f *Follower) change(id SessionID, c *content, smf node, now time.Duration) bool {
	t := f.table
	r, g := &t.records[id], *t.groupOf(id)
	if g.ended() {
		return false
	}
	g.doubted = 0 // a peer that has restarted would not know the session
	g.learn(c, smf)
	if c.hasCP && (c.cp.seid != r.cpSEID() || !t.group(r.group).hasSMF(g.smf)) {
		f.displaceByCP(&g, c.cp.seid, false, now)
	}
	news := Change{Time: now, Asked: c.asked, Timer: c.duration(), HasTimer: c.hasTimer, Missed: c.broken}
	return f.edit(id, &news, func(s *Session) bool {
		if c.hasCP {
			if !s.has(recFormer) {
				s.formerCP = s.CPSEID
			}
			s.CPSEID, s.Anonymous = c.cp.seid, false
			s.set(recFormer, c.behindUPF)
		}
		t.regroup(s, &g)
		s.learn(c)
		t.name(s, c)
		if c.broken {
			s.flags |= recLostUplink | recLostDownlink
		} else {
			news.ShowsUplink, news.ShowsDownlink = c.statesUplink(s.rules), c.statesDownlink(s.rules)
			s.flags &^= flagIf(news.ShowsUplink, recLostUplink) | flagIf(news.ShowsDownlink, recLostDownlink|recShared)
		}
		return true
	})
}

func (t *table) regroup(s *Session, g *group) {
	if *g == *t.group(s.group) {
		return
	}
	moved := groupID(t.groups.acquire(g))
	if moved == 0 {
		s.flags |= recFull
		return
	}
	t.groups.release(uint32(s.group))
	s.group = moved
}

// refuse keeps the tunnels of a refused Modification as dormant ones.
func (f *Follower) refuse(id SessionID, c *content, now time.Duration) {
	f.edit(id, &Change{Time: now, Asked: c.asked}, func(s *Session) bool { return f.suspect(s, c) })
}

// suspect gives s, as dormant ones, the tunnels of a request that may or may not
// have taken effect. It reports whether there are any.
func (f *Follower) suspect(s *Session, c *content) (added bool) {
	c.failed = c.failed[:0]
	f.wanted = append(f.wanted[:0], s.rules...).apply(c)
	s.rules, added = s.rules.withRefused(f.wanted)
	return added
}

func (f *Follower) delete(x *exchange) {
	switch id := x.session; {
	case !x.found:
	case x.sure && (x.cause.accepted() || x.cause == causeNoContext):
		f.end(id, Deleted, x.Time)
	case !x.cause.accepted():
	case x.tx == nil && f.table.groupOf(id).hasSMF(x.asker.addr):
		f.end(id, Deleted, x.Time)
	default:
		f.lose(id, recLostDownlink, x.Time)
	}
}

// end removes a session and announces it as Released.
func (f *Follower) end(id SessionID, ending Ending, now time.Duration) {
	f.drop(id, Change{Kind: Released, Time: now, Ending: ending})
}

func (f *Follower) drop(id SessionID, news Change) {
	news.Session = &f.prev
	f.table.read(id, news.Session)
	if g := f.table.groupOf(id); g.ended() {
		news.Kind, news.Time, news.Ending = Released, g.endedAt-1, g.ending
	}
	if f.reporter != nil {
		f.reporter.Cancel(id)
	}
	f.announce(&news)
	f.table.remove(news.Session)
	delete(f.changing, id)
}

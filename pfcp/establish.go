package pfcp

import (
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// This file follows the establishment of a session (TS 29.244 6.3.2), and what
// that proves of older sessions.

func (f *Follower) establish(x *exchange) error {
	if !x.cause.accepted() {
		return nil
	}
	f.table.prefetchPlace(x)
	c := &f.content
	c.read(x)
	if !c.hasUP {
		f.loseByCP(x.datagram, x.response.seid, recLostForGood)
		return errNoFSEID
	}
	known := c.hasCP
	if !known {
		c.cp, c.hasCP = fseid{seid: x.response.seid}, true
	}
	s := &f.other
	s.reset()
	s.UPSEID, s.CPSEID, s.Restored = c.up.seid, c.cp.seid, c.restores
	s.imsi, s.supi = readUserID(c.userID, s.supi)
	f.table.prefetchNames(s, c)
	s.learn(c)
	f.table.prefetchDownlink(s)

	g := group{upf: x.answerer.addr, upfPort: x.Src.Port(), upfFSEID: c.up.dualAddress}
	if len(c.upfNode) <= len(g.upfNodeID) {
		g.upfNodeLen = uint16(copy(g.upfNodeID[:], c.upfNode))
	}
	g.learn(c, x.asker)
	if !f.displaceByUP(s, &g, known, x.Time) {
		return nil
	}
	// A UPF that accepts one request twice has made two sessions, and only the
	// SMF knows which of them it uses.
	doubled := f.displaceByCP(&g, s.CPSEID, s.Restored, x.Time) && x.again
	s.flags |= flagIf(!known || doubled, recLostForGood) | flagIf(c.broken, recLostUplink|recLostDownlink)
	if !f.admit(s, &g, c, x.Time) {
		return nil
	}
	if !s.Restored { // the SMF may have kept a TEID for longer than the gNB did
		f.takeDownlinks(s, nil, c, x.Time)
	}
	switch {
	case c.broken:
		return errBrokenRule
	case x.complete && !known:
		return errNoFSEID
	}
	return nil
}

// prefetchPlace and the next two start the cache misses of inserting a session,
// each as soon as its key is known. They end while the rules are being read.
func (t *table) prefetchPlace(x *exchange) {
	if up := x.response.body.first(ie.FSEID); len(up) >= 9 {
		t.indexes[byUP].prefetch(seidKey(SEID(be.Uint64(up[1:]))))
	}
	t.indexes[byCP].prefetch(seidKey(x.response.seid))
	if n := len(t.free); n > 0 {
		arena.Prefetch(&t.records[t.free[n-1]])
	}
}

func (t *table) prefetchNames(s *Session, c *content) {
	t.indexes[bySUPI].prefetch(supiKey(s.imsi, s.supi))
	t.indexes[byUE4].prefetch(ueKey(c.ueAddress))
	if c.uePrefix.IsValid() {
		t.indexes[byUE6].prefetch(ueKey(c.uePrefix.Addr()))
	}
}

func (t *table) prefetchDownlink(s *Session) {
	if r := s.rules.first(func(r *rule) bool { return r.downlink() && r.carries() }); r != nil {
		t.indexes[byDownlink].prefetch(tunnelKey(t.addrs.ids[r.addr], r.teid))
	}
}

// admit stores and announces a new session, and reports whether there was room.
func (f *Follower) admit(s *Session, g *group, c *content, now time.Duration) bool {
	if f.table.hasRoom() {
		s.group = groupID(f.table.groups.acquire(g))
	}
	if s.group == 0 {
		f.stats.Refused++
		f.warn(now, "a table is full, so a new session is not followed and will never be reported: restart with a higher --max-sessions",
			"sessions", f.table.len, "peers", f.table.groups.len(), "total", f.stats.Refused)
		return false
	}
	f.table.name(s, c)
	f.table.insert(s)
	f.announce(&Change{Kind: Established, Time: now, Asked: c.asked, Session: s, Timer: c.duration(), HasTimer: c.hasTimer, Missed: s.has(recLost)})
	return true
}

// displaceByUP ends the session that had the UP F-SEID of s, and reports whether
// s is new. known says that its request was seen.
func (f *Follower) displaceByUP(s *Session, g *group, known bool, now time.Duration) bool {
	t := f.table
	id, ok := t.find(byUP, s.UPSEID, func(r *record, other *group) bool {
		return r.upSEID() == s.UPSEID && other.sameUPF(g) && (other.sameSMF(g) || other.ended() || f.sharesUplink(r, s))
	})
	if !ok {
		return true
	}
	old := t.groupOf(id)
	alike := t.records[id].cpSEID() == s.CPSEID && !t.records[id].has(recAnonymous) && !old.ended()
	switch {
	case alike && known && old.translates(g) && f.sharesUE(id, s):
		return false
	case alike && !known:
		f.lose(id, recLostForGood, now) // a very late repeat, or a restatement that we missed
		return false
	}
	f.end(id, old.replacement(s.Restored), now)
	return true
}

// translates reports whether two groups differ as the same exchange does before
// and after NAT: in the addresses of the datagrams, and not in those inside them.
func (g *group) translates(other *group) bool {
	return (g.upf != other.upf || g.smfVia != other.smfVia) && g.upfFSEID == other.upfFSEID && g.smfFSEID == other.smfFSEID && g.doubted == 0
}

func (f *Follower) sharesUE(id SessionID, s *Session) bool {
	f.table.read(id, &f.prev)
	return !otherUE(&f.prev, s)
}

func (f *Follower) sharesUplink(r *record, s *Session) bool {
	readTail(&f.prev, r, f.table.tailOf(r, &f.table.tail))
	return f.prev.rules.any(func(old *rule) bool {
		old.addr = *f.table.addrs.get(old.addrID)
		return old.local() && old.carries() && s.rules.hasTunnelOf(old, inUse)
	})
}

// displaceByCP deals with the session that had a CP F-SEID which g's SMF now uses
// anew on the same UPF, and reports whether there was one. A report about it
// would hit the new session.
func (f *Follower) displaceByCP(g *group, seid SEID, restored bool, now time.Duration) bool {
	id, ok := f.table.find(byCP, seid, func(r *record, other *group) bool {
		return r.cpSEID() == seid && (other.smf == g.smf || other.smfFSEID.has(g.smf)) &&
			(other.sameUPF(g) || restored && other.upfNodeLen > 0 && other.upfNodeID == g.upfNodeID) &&
			(other.sameSMF(g) || !r.has(recLostForGood))
	})
	switch old := f.table.groupOf(id); {
	case !ok:
	case old.sameSMF(g):
		f.end(id, old.replacement(restored), now)
	default:
		f.lose(id, recLostForGood, now) // two SMFs share an address, so both sessions may live
	}
	return ok
}

// replacement says why a session of the group has lost a SEID to a new one.
func (g *group) replacement(restored bool) Ending {
	switch {
	case restored || g.doubted&roleUPF != 0:
		return UPFRestarted
	case g.doubted&roleSMF != 0:
		return SMFRestarted
	}
	return Replaced
}

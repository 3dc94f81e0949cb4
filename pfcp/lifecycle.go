package pfcp

import (
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// This file follows the session procedures of TS 29.244 6.3.

// find returns a session that match accepts, among those that x lists under seid.
func (f *Follower) find(x *index, seid SEID, match func(*record, *group) bool) (SessionID, bool) {
	for id := range x.candidates(seidKey(seid)) {
		if r := &f.table.records[id]; match(r, f.table.group(r.group)) {
			return SessionID(id), true
		}
	}
	return 0, false
}

func (f *Follower) byUP(upf address, seid SEID) (SessionID, bool) {
	return f.find(&f.table.byUP, seid, func(r *record, g *group) bool { return r.up == seid && g.hasUPF(upf) })
}

// byCP finds the session that a message from a UPF to an SMF is about.
func (f *Follower) byCP(upf, smf address, seid SEID) (SessionID, bool) {
	return f.find(&f.table.byCP, seid, func(r *record, g *group) bool { return r.cp == seid && g.hasUPF(upf) && g.hasSMF(smf) })
}

// addressee finds the session that a Modification or Deletion was about. It is
// sure of it if it has the request, and the request named the session.
func (f *Follower) addressee(x *exchange) (id SessionID, found, sure bool) {
	upf, smf, cp := addressOf(x.Src.Addr()), addressOf(x.Dst.Addr()), x.response.seid
	if x.tx != nil {
		// The SMF may have reached the UPF at an address that is new to us.
		up := x.tx.seid
		if id, found = f.byUP(upf, up); !found {
			id, found = f.find(&f.table.byUP, up, func(r *record, g *group) bool { return r.up == up && r.cp == cp && g.hasSMF(smf) })
		}
		if found {
			return id, true, true
		}
	}
	if id, found = f.byCP(upf, smf, cp); !found && x.tx == nil {
		// Another SMF of a set may have taken the session over.
		id, found = f.find(&f.table.byCP, cp, func(r *record, g *group) bool { return r.cp == cp && g.hasUPF(upf) })
	}
	return id, found, false
}

func (f *Follower) establish(x *exchange) error {
	if !x.cause.accepted() {
		return nil
	}
	c := &f.content
	if c.reset(); x.complete {
		c.readRequest(x.request)
	}
	c.readResponse(x.response.body)
	if !c.hasUP {
		f.loseByCP(x.Datagram, x.response.seid)
		return errNoFSEID
	}
	known := c.hasCP
	if !known {
		c.cp, c.hasCP = fseid{seid: x.response.seid}, true
	}
	s := &f.session
	digits, supi := readUserID(c.userID, s.supi[:0])
	f.table.preload(keys{seidKey(c.up.seid), seidKey(c.cp.seid), supiKey(digits, supi), ueKey(c.ueAddress), ueKey(c.uePrefix.Addr())})

	g := group{upf: addressOf(x.Src.Addr()), upfPort: x.Src.Port(), upfFSEID: c.up.dualAddress}
	if len(c.upfNode) <= len(g.upfNodeID) {
		g.upfNodeLen = uint16(copy(g.upfNodeID[:], c.upfNode))
	}
	g.learn(c, addressOf(x.Dst.Addr()))

	if id, ok := f.byUP(g.upf, c.up.seid); ok {
		if r := &f.table.records[id]; !known && r.cp == c.cp.seid && !f.table.group(r.group).ended() {
			f.lose(id, x.Time) // a very late repeat, or a restatement that we missed
			return nil
		}
		f.end(id, Released, x.Time)
	}
	// A UPF that accepts one request twice has made two sessions, and only the
	// SMF knows which of them it uses.
	doubled := f.endByCP(&g, c.cp.seid, x.Time) && x.again

	*s = Session{
		UPSEID: c.up.seid, CPSEID: c.cp.seid, Access: Access3GPP,
		imsi: digits, supi: supi, lost: !known || c.broken || doubled, rules: s.rules[:0],
	}
	if f.table.hasRoom() {
		s.group = groupID(f.table.groups.acquire(&g))
	}
	if s.group == 0 {
		f.stats.Refused++
		f.warn(x.Time, "a table is full, so a new session is not followed and will never be reported: raise --max-sessions",
			"sessions", f.table.len(), "peers", f.table.groups.len(), "total", f.stats.Refused)
		return nil
	}
	f.apply(s, c)
	f.table.insert(s)
	f.onChange(Change{Kind: Established, Time: x.Time, Session: s, Timer: time.Duration(c.timer) * time.Second, HasTimer: c.hasTimer})
	switch {
	case c.broken:
		return errBrokenRule
	case x.complete && !known:
		return errNoFSEID
	}
	return nil
}

// endByCP ends the session that had a CP F-SEID which g's SMF now uses anew, and
// reports whether there was one. A report about it would hit the new session.
func (f *Follower) endByCP(g *group, seid SEID, now time.Duration) bool {
	id, ok := f.find(&f.table.byCP, seid, func(r *record, other *group) bool {
		return r.cp == seid && (other.smf == g.smf || other.smfFSEID.has(g.smf))
	})
	if ok {
		f.end(id, Released, now)
	}
	return ok
}

// apply makes the changes of an exchange to s, but for those to its group.
func (f *Follower) apply(s *Session, c *content) {
	s.rules = s.rules.apply(c)
	for i, wire := range [...]ies{c.dnn, c.instances[0], c.instances[1]} {
		if s.names[i] == 0 && len(wire) > 0 {
			var ok bool
			s.names[i], ok = f.table.intern(wire)
			s.full = s.full || !ok
		}
	}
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
	if c.accessN9 || c.accessN3 {
		s.Branch = c.accessN9
	}
}

func (f *Follower) modify(x *exchange) error {
	id, found, sure := f.addressee(x)
	switch {
	case !found:
		return nil
	case x.cause == causeNoContext && sure:
		f.end(id, Released, x.Time)
		return nil
	case !x.cause.accepted():
		return nil
	case !sure || !x.complete:
		f.lose(id, x.Time)
		return nil
	}
	c := &f.content
	c.readRequest(x.request)
	c.readResponse(x.response.body)
	// Without its list of failed rules, a partial success could mean anything.
	c.broken = c.broken || x.cause == causePartial && x.response.body.first(iePartialFailure) == nil
	f.change(id, c, addressOf(x.Dst.Addr()), x.Time)
	if c.broken {
		return errBrokenRule
	}
	return nil
}

// change applies c, which came from smf, to a session.
func (f *Follower) change(id SessionID, c *content, smf address, now time.Duration) {
	t := f.table
	r := &t.records[id]
	g := *t.group(r.group)
	if g.ended() {
		return
	}
	g.learn(c, smf)
	if c.hasCP && (c.cp.seid != r.cp || !t.group(r.group).hasSMF(g.smf)) {
		f.endByCP(&g, c.cp.seid, now)
	}
	s, before := &f.session, &f.prev
	t.read(id, before)
	s.copyFrom(before)
	if c.hasCP {
		s.CPSEID = c.cp.seid
	}
	if g != *t.group(s.group) {
		if moved := groupID(t.groups.acquire(&g)); moved != 0 {
			t.groups.release(uint32(s.group))
			s.group = moved
		} else {
			s.full = true
		}
	}
	s.lost = s.lost || c.broken
	f.apply(s, c)
	t.update(before, s)
	f.onChange(Change{Kind: Modified, Time: now, Session: s, Before: before, Timer: time.Duration(c.timer) * time.Second, HasTimer: c.hasTimer})
}

// lose records that a session may have changed unseen.
func (f *Follower) lose(id SessionID, now time.Duration) {
	if f.table.records[id].flags&recLost == 0 {
		f.content.reset()
		f.content.broken = true
		f.change(id, &f.content, address{}, now)
	}
}

func (f *Follower) loseByCP(d *Datagram, seid SEID) {
	if id, ok := f.byCP(addressOf(d.Src.Addr()), addressOf(d.Dst.Addr()), seid); ok {
		f.lose(id, d.Time)
	}
}

// cutShort handles a Modification Response that a capture has only the start
// of. If its request is whole, the wait for a response runs out; if not, this
// is the only sign that the session changed.
func (f *Follower) cutShort(d *Datagram, b []byte) {
	if len(b) < 16 || b[1] != message.MsgTypeSessionModificationResponse || d.Origin != Sent {
		return
	}
	if tx, _ := f.requests.find(transactionKey(d.Dst, d.Src.Addr(), b[1]-1, Seq(be.Uint32(b[12:])>>8))); tx == nil {
		f.loseByCP(d, SEID(be.Uint64(b[4:])))
	}
}

func (f *Follower) delete(x *exchange) {
	id, found, sure := f.addressee(x)
	switch {
	case !found:
	case sure && (x.cause.accepted() || x.cause == causeNoContext):
		f.end(id, Released, x.Time)
	case !x.cause.accepted():
	case x.tx == nil && f.table.group(f.table.records[id].group).hasSMF(addressOf(x.Dst.Addr())):
		f.end(id, Released, x.Time)
	default:
		f.lose(id, x.Time)
	}
}

// end removes a session and announces it.
func (f *Follower) end(id SessionID, kind ChangeKind, now time.Duration) {
	s := &f.prev
	f.table.read(id, s)
	if g := f.table.group(s.group); g.ended() {
		now = g.endedAt - 1
	}
	if f.reporter != nil {
		f.reporter.Cancel(id)
	}
	f.onChange(Change{Kind: kind, Time: now, Session: s})
	f.table.remove(s)
	delete(f.changing, id)
}

// reportee finds the session that a Session Report Request from the UPF is about.
func (f *Follower) reportee(upf, smf address, seid SEID, body ies) (SessionID, bool) {
	if old, ok := readFSEID(body.first(ie.FSEID)); ok && seid == 0 {
		// To another SMF of a set, the session goes by its Old CP F-SEID.
		return f.find(&f.table.byCP, old.seid, func(r *record, g *group) bool { return r.cp == old.seid && g.hasUPF(upf) && old.has(g.smf) })
	}
	if id, ok := f.byCP(upf, smf, seid); ok {
		return id, true
	}
	// A UPF may send its own requests from any of its addresses.
	return f.find(&f.table.byCP, seid, func(r *record, g *group) bool { return r.cp == seid && g.hasSMF(smf) })
}

// Bits of the Report Type (8.2.21) and of the PFCPSRReq-Flags (8.2.119).
const (
	reportDownlinkData = 0x01
	reportInactivity   = 0x08
	flagDeletedByUPF   = 0x01
)

// report takes a Session Report Request that the UPF sent.
func (f *Follower) report(d *Datagram, m *msg) {
	id, ok := f.reportee(addressOf(d.Src.Addr()), addressOf(d.Dst.Addr()), m.seid, m.body)
	if !ok {
		return
	}
	if m.body.first(ie.PFCPSRReqFlags).octet()&flagDeletedByUPF != 0 {
		f.end(id, Released, d.Time)
		return
	}
	reportType := m.body.first(ie.ReportType).octet()
	if reportType&(reportDownlinkData|reportInactivity) == 0 {
		return
	}
	f.table.read(id, &f.session)
	if reportType&reportDownlinkData != 0 {
		f.onChange(Change{Kind: Buffered, Time: d.Time, Session: &f.session})
	}
	if reportType&reportInactivity != 0 {
		f.onChange(Change{Kind: Reported, Time: d.Time, Session: &f.session})
	}
}

// reportAnswered takes the SMF's response to a report of the UPF's own.
func (f *Follower) reportAnswered(x *exchange) {
	if !x.complete {
		return
	}
	smf := addressOf(x.Src.Addr())
	if id, ok := f.reportee(addressOf(x.Dst.Addr()), smf, x.tx.seid, x.request); ok {
		f.heed(id, x.cause, x.response.body, smf, x.Time)
	}
}

// heed applies what a Session Report Response says of its session: that the SMF
// has no such thing, or that another SMF of its set has taken it over (7.5.9.1).
func (f *Follower) heed(id SessionID, cause Cause, body ies, smf address, now time.Duration) {
	if cause == causeNoContext {
		f.end(id, Orphaned, now)
		return
	}
	if cp, ok := readFSEID(body.first(ie.FSEID)); ok && cause.accepted() {
		c := &f.content
		c.reset()
		c.cp, c.hasCP, c.smfNode = cp, true, readNodeID(body.first(ie.NodeID))
		f.change(id, c, smf, now)
	}
}

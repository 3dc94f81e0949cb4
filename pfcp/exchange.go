package pfcp

import (
	"net/netip"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// This file pairs requests with their responses, and both with their sessions.

// datagram is a Datagram with its addresses in the forms that the tables use.
type datagram struct {
	Datagram
	from, to end
}

// end is the source or the destination of a datagram. Its node has no Node ID.
type end struct {
	node
	addrKey uint64
	udpPort uint16
}

func (d *datagram) set(to *Datagram) {
	d.Datagram = *to
	d.from.set(to.Src)
	d.to.set(to.Dst)
	if d.from.addr == d.to.addr {
		d.from.port, d.to.port = d.from.udpPort, d.to.udpPort
	}
}

func (e *end) set(to netip.AddrPort) {
	addr := addressOf(to.Addr())
	e.addr, e.addrKey, e.port, e.udpPort = addr, addr.key(), 0, to.Port()
}

// request remembers a request until its response comes.
func (f *Follower) request(d *datagram, m *msg) error {
	if f.reporter != nil {
		f.reporter.numbers.avoid(m.seq, d.Time)
	}
	key, sum := transactionKey(&d.from, &d.to, m.typ, m.seq), checksum(m)
	if tx, i := f.requests.find(key); tx != nil {
		if tx.request == sum && d.Time-tx.at < repeatWindow {
			if _, kept := f.requests.body(tx); !kept {
				f.requests.keepBody(arena.Edit(f.mem, tx), m.body)
			}
			return nil
		}
		f.giveUp(tx, d.Time)
		f.requests.drop(tx, i)
	}
	if m.typ == message.MsgTypeSessionModificationRequest {
		// One that we cannot read holds nothing up. If the UPF accepts it all
		// the same, its response has no request, and the session is lost.
		f.content.readRequest(m.body)
		if f.content.broken {
			return errBrokenRule
		}
	}
	if f.requests.crowded() {
		f.giveUp(f.requests.oldestWaiting(), d.Time)
		f.requests.stopWaiting()
	}
	tx := f.requests.add(key, d, m, sum)
	switch m.typ {
	case message.MsgTypeSessionModificationRequest, message.MsgTypeSessionDeletionRequest:
		if id, ok := f.byUP(d.to.addr, d.from.addr, m.seid); ok {
			tx.holds, tx.generation = id, f.table.records[id].generation
			f.changing[id]++
		}
	case message.MsgTypeSessionReportRequest:
		if d.Origin == Sent {
			f.report(d, m)
		}
	}
	return nil
}

// exchange is a response with what is known of its request.
type exchange struct {
	*datagram // of the response
	answerer  node
	asker     node
	response  *msg
	cause     Cause
	tx        *transaction // nil if the request was not seen
	request   ies
	complete  bool // request holds the request's body
	again     bool // the request has had another, different response

	// Of a Modification or Deletion: its session, and whether the request named it.
	session     SessionID
	found, sure bool
}

// known returns the request's IEs, or none if they are not all there.
func (x *exchange) known() ies {
	if !x.complete {
		return nil
	}
	return x.request
}

// read takes as much of a session's exchange as was seen.
func (c *content) read(x *exchange) {
	c.readRequest(x.known())
	c.readResponse(x.response.body)
	if x.tx != nil {
		c.asked = x.tx.at
	}
}

func (f *Follower) response(d *datagram, m *msg) error {
	ofSession := m.typ > message.MsgTypeSessionEstablishmentRequest
	if m.typ == message.MsgTypeVersionNotSupportedResponse || ofSession && m.typ != message.MsgTypeSessionReportResponse && d.Origin != Sent {
		return nil
	}
	x := exchange{datagram: d, response: m, cause: Cause(m.body.first(ie.Cause).octet())}
	if x.cause == 0 && m.typ != message.MsgTypeHeartbeatResponse {
		return errNoCause
	}
	x.tx, _ = f.requests.find(transactionKey(&d.to, &d.from, m.typ-1, m.seq))
	if d.Origin != Sent && (x.tx == nil || x.tx.origin != Sent) {
		return nil // anyone can send us both halves of an exchange
	}
	sum := checksum(m)
	if x.tx != nil {
		if x.tx.response == sum {
			return nil
		}
		x.again = x.tx.response != 0
		x.request, x.complete = f.requests.body(x.tx)
	}
	x.answerer, x.asker = d.from.node, d.to.node
	if !f.belongs(&x) {
		f.stats.Mismatched++
		return nil
	}
	if x.tx != nil {
		*arena.Edit(f.mem, &x.tx.response) = sum
		f.letGo(x.tx)
		if !x.again {
			f.paths.answered(&x)
		}
	}
	switch m.typ {
	case message.MsgTypeSessionEstablishmentResponse:
		return f.establish(&x)
	case message.MsgTypeSessionModificationResponse:
		return f.modify(&x)
	case message.MsgTypeSessionDeletionResponse:
		f.delete(&x)
	case message.MsgTypeSessionReportResponse:
		f.reportAnswered(&x)
	default:
		f.nodeAnswered(&x)
	}
	return nil
}

// belongs reports whether a response is about the same session as its request.
// A peer that restarts uses its sequence numbers again, and the other may then
// repeat an old response and do nothing.
func (f *Follower) belongs(x *exchange) bool {
	named := x.response.seid
	switch x.response.typ {
	case message.MsgTypeSessionEstablishmentResponse:
		if !x.complete || named == 0 {
			return true
		}
		cp, ok := readFSEID(x.request.first(ie.FSEID))
		return !ok || cp.seid == named
	case message.MsgTypeSessionModificationResponse, message.MsgTypeSessionDeletionResponse:
		x.session, x.found, x.sure = f.addressee(x)
		if !x.sure || named == 0 || !x.complete || f.goesBy(x, named) {
			return true
		}
		if !f.table.groupOf(x.session).hasSMF(x.asker.addr) {
			f.letGo(x.tx) // that SMF has a session of its own with this UP SEID
		}
		return false
	}
	return true
}

// goesBy reports whether the UPF may name the session of an exchange by seid.
func (f *Follower) goesBy(x *exchange, seid SEID) bool {
	r := &f.table.records[x.session]
	if r.cpSEID() == seid || r.hadCP(seid) || r.has(recAnonymous) {
		return true
	}
	if cp, ok := readFSEID(x.request.first(ie.FSEID)); ok && cp.seid == seid {
		return true
	}
	// Some UPFs echo their own SEID, and a lost session may have a new one.
	_, anothers := f.byCP(x.answerer.addr, x.asker.addr, seid)
	return !anothers && (seid == r.upSEID() || r.has(recLost)) && f.table.group(r.group).hasSMF(x.asker.addr)
}

// byUP finds the session that a message from an SMF to a UPF is about. A UPF may
// number each SMF's sessions apart, and any SMF of a set may speak for another.
func (f *Follower) byUP(upf, smf address, seid SEID) (SessionID, bool) {
	there := func(r *record, g *group) bool { return r.upSEID() == seid && g.hasUPF(upf) }
	if id, ok := f.table.find(byUP, seid, func(r *record, g *group) bool { return there(r, g) && g.hasSMF(smf) }); ok {
		return id, true
	}
	return f.table.find(byUP, seid, there)
}

// byCP finds the session that a message from a UPF to an SMF is about.
func (f *Follower) byCP(upf, smf address, seid SEID) (SessionID, bool) {
	if id, ok := f.table.find(byCP, seid, func(r *record, g *group) bool { return r.cpSEID() == seid && g.hasUPF(upf) && g.hasSMF(smf) }); ok {
		return id, true
	}
	return f.table.find(byFormerCP, seid, func(r *record, g *group) bool {
		return r.hadCP(seid) && g.hasUPF(upf) && (g.formerSMF == smf || g.hasSMF(smf))
	})
}

// isUPF reports whether any session has its UPF at this address.
func (f *Follower) isUPF(addr address) bool {
	for _, g := range f.table.groups.used() {
		if g.hasUPF(addr) {
			return true
		}
	}
	return false
}

// addressee finds the session that a Modification or Deletion was about. It is
// sure of it if it has the request, and the request named the session.
func (f *Follower) addressee(x *exchange) (id SessionID, found, sure bool) {
	upf, smf, cp := x.answerer.addr, x.asker.addr, x.response.seid
	if x.tx != nil {
		// The SMF may have reached the UPF at an address that is new to us.
		up := x.tx.seid
		id, found = f.table.find(byUP, up, func(r *record, g *group) bool {
			return r.upSEID() == up && r.cpSEID() == cp && g.hasSMF(smf) && (g.hasUPF(upf) || !f.isUPF(upf))
		})
		if !found {
			id, found = f.byUP(upf, smf, up)
		}
		if found {
			return id, true, true
		}
	}
	id, found = f.byCP(upf, smf, cp)
	if !found && x.tx == nil {
		// Another SMF of a set may have taken the session over.
		id, found = f.table.find(byCP, cp, func(r *record, g *group) bool { return r.cpSEID() == cp && g.hasUPF(upf) })
	}
	return id, found, false
}

// cutShort handles a Modification Response that a capture has only the start
// of. If its request is whole, the wait for a response runs out; if not, this
// is the only sign that the session changed.
func (f *Follower) cutShort(d *datagram, b []byte) {
	if len(b) < 16 || b[1] != message.MsgTypeSessionModificationResponse || d.Origin != Sent {
		return
	}
	if tx, _ := f.requests.find(transactionKey(&d.to, &d.from, b[1]-1, Seq(be.Uint32(b[12:])>>8))); tx == nil {
		f.loseByCP(d, SEID(be.Uint64(b[4:])), recLostUplink|recLostDownlink)
	}
}

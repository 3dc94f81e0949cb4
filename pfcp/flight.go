package pfcp

import (
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/wheel"
)

const (
	// lateness is how long after a request its response is still kept from the UPF.
	lateness = 30 * time.Second
	// The pause before an unanswered report is tried anew, at first and at most.
	firstRest, longestRest = 30 * time.Second, 30 * time.Minute
	maxRedirections        = 3
	// batchSize keeps the time between asking Due and sending short.
	batchSize = 64
)

// flight is one request with its retransmissions. It is in Memory before it is
// sent, so that a response that comes during a restart is not wasted.
type flight struct {
	upf, to address
	// until is when a response to it can no longer be expected. Its slot is not
	// reused before, if that can be helped.
	until time.Duration
	seq   Seq
	// session is set while an answer would settle that session's report.
	session link
	smf     uint16 // whose window and pace it counts against
	sends   uint8
	hops    uint8 // redirections so far
	// active is set until it is answered, cancelled or given up.
	active bool
}

// resume takes over the flights of an earlier process.
func (r *Reporter) resume() {
	f := r.follower
	for slot := range min(r.numbers.state.count+1, flightSlots) { // the rest stays untouched
		fl := &r.flights[slot]
		r.launched[slot] = true
		if !fl.active && fl.session == 0 {
			continue
		}
		id := fl.session.id()
		if fl.session == 0 || !f.Has(id) || uint64(fl.seq%flightSlots) != slot || r.reports[id].state != unwanted {
			fl.session, fl.active = 0, false
			continue
		}
		s := r.smfAt(fl.to)
		e := &r.reports[id]
		e.smf, e.slot, fl.smf = s.number, uint16(slot), s.number
		sent := fl.until - r.expectFor()
		if fl.active {
			e.state = flying
			s.InFlight++
			r.inFlight++
			r.resends.Set(wheel.ID(slot), sent+r.cfg.T1)
		} else {
			e.state, e.failures = resting, 1
			r.rests.Set(wheel.ID(id), sent+r.cfg.T1+firstRest)
		}
	}
}

func (r *Reporter) expectFor() time.Duration { return r.cfg.T1 + lateness }

// sendNext sends the first request in an SMF's queue. Sessions' reports are on
// time only if they go first, but may not starve the Node Reports.
func (r *Reporter) sendNext(s *smf, now time.Duration) {
	if s.first == 0 || len(s.nodeReports) > 0 && s.Sent%4 == 0 {
		n := s.nodeReports[0]
		s.nodeReports = s.nodeReports[1:]
		s.Queued--
		slot := r.launch(flight{upf: addressOf(n.upf.Addr()), to: addressOf(s.SMF), smf: s.number}, now)
		r.nodeFlights[slot] = n
		r.transmit(slot, now)
		return
	}
	id := s.first.id()
	r.dequeue(id)
	if r.stillDue(id, now) {
		r.transmit(r.launchReport(id, r.groupOf(id).destination(), 0, now), now)
	}
}

func (r *Reporter) stillDue(id SessionID, now time.Duration) bool {
	if !r.cfg.Due(id, now) {
		r.Cancel(id)
	}
	r.follower.mem.Commit()
	return r.reports[id].state == leaving || r.reports[id].state == flying
}

func (r *Reporter) launchReport(id SessionID, to address, hops uint8, now time.Duration) uint16 {
	e := &r.reports[id]
	e.slot = r.launch(flight{upf: r.groupOf(id).upf, to: to, session: link(id + 1), smf: e.smf, hops: hops}, now)
	e.state = flying
	return e.slot
}

// launch numbers a flight and returns its slot.
func (r *Reporter) launch(fl flight, now time.Duration) uint16 {
	for tries := 0; ; tries++ {
		fl.seq = r.numbers.next(now)
		slot := uint16(fl.seq)
		if old := &r.flights[slot]; !r.launched[slot] || !old.active && (old.until <= now || tries >= flightSlots/16) {
			fl.active, r.launched[slot] = true, true
			*arena.Edit(r.follower.mem, old) = fl
			r.smfs[fl.smf].InFlight++
			r.inFlight++
			return slot
		}
	}
}

// land ends a flight's retransmissions, and saves it for further changes.
func (r *Reporter) land(slot uint16) {
	if fl := arena.Edit(r.follower.mem, &r.flights[slot]); fl.active {
		fl.active = false
		r.smfs[fl.smf].InFlight--
		r.inFlight--
		r.resends.Stop(wheel.ID(slot))
		delete(r.nodeFlights, slot)
	}
}

// transmit adds a flight's datagram to the batch.
func (r *Reporter) transmit(slot uint16, now time.Duration) {
	fl := arena.Edit(r.follower.mem, &r.flights[slot])
	fl.sends++
	fl.until = now + r.expectFor()
	r.follower.mem.Commit()
	r.resends.Set(wheel.ID(slot), now+r.cfg.T1)
	r.pay(r.smfs[fl.smf], now)

	d := Datagram{Time: now, Origin: Sent}
	start := len(r.payloads)
	if fl.session == 0 {
		n := r.nodeFlights[slot]
		d.Src, d.Dst, r.payloads = n.upf, n.smf, n.appendTo(r.payloads, fl.seq)
	} else {
		g, cp := r.groupOf(fl.session.id()), r.follower.table.records[fl.session.id()].cpSEID()
		d.Src, d.Dst = netip.AddrPortFrom(fl.upf.addr(), g.upfPort), r.follower.paths.listener(g, fl.to)
		if fl.to == g.smf {
			r.payloads = appendReport(r.payloads, cp, fl.seq)
		} else {
			r.payloads = appendRedirectedReport(r.payloads, cp, g.owner(), fl.seq)
		}
	}
	d.Payload = r.payloads[start:]
	r.cfg.Transport.Expect(d.Src.Addr(), d.Dst.Addr(), fl.seq, fl.until)
	r.batch = append(r.batch, d)
	if len(r.batch) == batchSize {
		r.flush()
	}
}

// owner returns the addresses of the CP F-SEID.
func (g *group) owner() dualAddress {
	switch {
	case g.smfFSEID != (dualAddress{}):
		return g.smfFSEID
	case g.smf.addr().Is4():
		return dualAddress{v4: g.smf}
	}
	return dualAddress{v6: g.smf}
}

func (r *Reporter) flush() {
	r.follower.mem.Commit()
	if len(r.batch) > 0 {
		r.cfg.Transport.Send(r.batch)
		r.batch, r.payloads = r.batch[:0], r.payloads[:0]
	}
}

// expire handles the end of T1.
func (r *Reporter) expire(slot uint16, now time.Duration) {
	fl := &r.flights[slot]
	switch {
	case !fl.active: // cancelled by a callback since the batch was taken
	case int(fl.sends) > r.cfg.N1:
		r.giveUp(slot, now)
	case fl.session == 0 || r.stillDue(fl.session.id(), now):
		r.transmit(slot, now)
	}
}

func (r *Reporter) giveUp(slot uint16, now time.Duration) {
	fl := &r.flights[slot]
	s := r.smfs[fl.smf]
	s.Unanswered++
	r.land(slot)
	r.follower.mem.Commit()
	if fl.session != 0 {
		e := &r.reports[fl.session.id()]
		r.rests.Set(wheel.ID(fl.session.id()), now+min(firstRest<<e.failures, longestRest))
		e.state, e.failures = resting, min(e.failures+1, 8)
	}
	r.complain(s, now, "an SMF does not answer reports; SD-Core and OAI never do")
}

// complain says now and then that an SMF will release nothing.
func (r *Reporter) complain(s *smf, now time.Duration, text string) {
	if now >= s.quietUntil {
		s.quietUntil = now + 10*time.Minute
		r.follower.log.Warn(text+": reports alone free none of its sessions, which takes --release or a reader of the session.idle events",
			"smf", s.SMF, "refused", s.Refused, "lastCause", s.LastCause, "unanswered", s.Unanswered)
	}
}

// answered takes a response that was kept from the UPF.
func (r *Reporter) answered(d *datagram, m *msg) {
	slot := uint16(m.seq)
	fl := &r.flights[slot]
	wanted := message.MsgTypeSessionReportResponse
	if fl.session == 0 {
		wanted = message.MsgTypeNodeReportResponse
	}
	if !r.launched[slot] || !fl.active && fl.session == 0 || m.typ != wanted || fl.seq != m.seq ||
		fl.upf != d.to.addr || fl.to != d.from.addr {
		return
	}
	// A response that is malformed still ends the retransmissions (7.6.1).
	cause := Cause(m.body.first(ie.Cause).octet())
	if cause == 0 {
		cause = causeRejected
	}
	s, session := r.smfAt(fl.to), fl.session
	r.land(slot)
	if fl.sends == 1 {
		fl.until = 0 // no second response is on its way
	}
	if cause == causeCongestion || cause == causeNoResources {
		r.smfs[fl.smf].backOff(d.Time)
		if session != 0 {
			r.requeue(session.id())
			return
		}
	} else {
		r.smfs[fl.smf].pause = 0
	}
	if session == 0 {
		r.count(s, cause, d.Time)
		return
	}
	id := session.id()
	r.finish(id)
	if cause == causeRedirection && fl.hops < maxRedirections {
		if to := alternative(m.body, d.Dst.Addr()); !to.none() && to != fl.to {
			// Advance sends it, once all of N4 up to then has been looked at.
			r.resends.Set(wheel.ID(r.launchReport(id, to, fl.hops+1, d.Time)), d.Time)
			return
		}
	}
	r.count(s, cause, d.Time)
	if r.cfg.Heard != nil {
		r.cfg.Heard(id, Answer{Cause: cause, Own: m.seid == r.follower.table.records[id].upSEID()}, d.Time)
	}
	if cause != causeNoContext {
		r.cfg.Answered(id, cause, d.Time)
	}
	r.follower.heed(id, d, cause, m.body)
}

func (r *Reporter) count(s *smf, cause Cause, now time.Duration) {
	switch {
	case cause.accepted():
		s.Accepted++
	case cause == causeNoContext:
		s.Orphaned++
	default:
		s.Refused++
		s.LastCause = cause
		r.complain(s, now, "an SMF refuses reports; Open5GS does, with cause 77")
	}
}

// alternative returns the SMF that a redirection names, the preferred one first.
func alternative(body ies, upf netip.Addr) (to address) {
	const preferred = 0x04
	for typ, value := range body.all() {
		if typ != ie.AlternativeSMFIPAddress {
			continue
		}
		if a := readAddresses(value).like(upf); !a.none() && value[0]&preferred != 0 {
			return a
		} else if to.none() {
			to = a
		}
	}
	return to
}

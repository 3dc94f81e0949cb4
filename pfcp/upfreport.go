package pfcp

import (
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// This file follows the reports that the UPF itself sends (TS 29.244 6.3.5).

// Bits of the Report Type (8.2.21) and of the PFCPSRReq-Flags (8.2.119).
const (
	reportDownlinkData = 0x01
	reportInactivity   = 0x08
	flagDeletedByUPF   = 0x01
)

// reportee finds the session that a Session Report Request from the UPF is about.
func (f *Follower) reportee(upf, smf address, seid SEID, body ies) (SessionID, bool) {
	if old, ok := readFSEID(body.first(ie.FSEID)); ok && seid == 0 {
		// To another SMF of a set, the session goes by its Old CP F-SEID.
		if id, ok := f.byCP(upf, old.like(upf.addr()), old.seid); ok {
			return id, true
		}
		return f.table.find(byCP, old.seid, func(r *record, g *group) bool { return r.cpSEID() == old.seid && g.hasUPF(upf) && old.has(g.smf) })
	}
	if id, ok := f.byCP(upf, smf, seid); ok {
		return id, true
	}
	// A UPF may send its own requests from any of its addresses.
	return f.table.find(byCP, seid, func(r *record, g *group) bool { return r.cpSEID() == seid && g.hasSMF(smf) && !f.isUPF(upf) })
}

// report takes a Session Report Request that the UPF sent.
func (f *Follower) report(d *datagram, m *msg) {
	if id, ok := f.reportee(d.from.addr, d.to.addr, m.seid, m.body); ok {
		f.reported(id, m.body, d.Time)
	}
}

func (f *Follower) reported(id SessionID, body ies, now time.Duration) {
	if body.first(ie.PFCPSRReqFlags).octet()&flagDeletedByUPF != 0 {
		f.end(id, DeletedByUPF, now)
		return
	}
	reportType := body.first(ie.ReportType).octet()
	if reportType&reportDownlinkData != 0 {
		f.tell(id, Change{Kind: Buffered, Time: now})
	}
	f.usage(id, body, now)
	if reportType&reportInactivity != 0 {
		f.tell(id, Change{Kind: Reported, Time: now})
	}
}

// tell announces news of a session that leaves it as it is.
func (f *Follower) tell(id SessionID, news Change) {
	news.Session = &f.session
	f.table.read(id, news.Session)
	f.announce(&news)
}

// reportAnswered takes the SMF's response to a report of the UPF's own.
func (f *Follower) reportAnswered(x *exchange) {
	if !x.complete {
		return
	}
	upf, smf, cp, up := x.asker.addr, x.answerer.addr, x.tx.seid, x.response.seid
	if id, ok := f.reportee(upf, smf, cp, x.request); ok {
		// An SMF that has handed the session on rightly says that it has none.
		if x.cause != causeNoContext || f.table.groupOf(id).formerSMF != smf {
			f.heed(id, x.datagram, x.cause, x.response.body)
		}
		return
	}
	id, ok := f.table.find(byUP, up, func(r *record, g *group) bool { return r.has(recAnonymous) && r.upSEID() == up && g.hasUPF(upf) })
	if ok && cp != 0 && x.cause.accepted() {
		c := &f.content
		c.reset()
		c.cp, c.hasCP = fseid{seid: cp}, true
		f.change(id, c, x.answerer, x.Time)
		f.reported(id, x.request, x.Time)
	}
}

// heed applies what a Session Report Response says of its session: that the SMF
// has no such thing, or that another SMF of its set has taken it over (7.5.9.1).
func (f *Follower) heed(id SessionID, response *datagram, cause Cause, body ies) {
	if cause == causeNoContext {
		f.drop(id, Change{Kind: Orphaned, Time: response.Time})
		return
	}
	if cp, ok := readFSEID(body.first(ie.FSEID)); ok && cause.accepted() {
		c := &f.content
		c.reset()
		c.cp, c.hasCP, c.smfNode, c.behindUPF = cp, true, readNodeID(body.first(ie.NodeID)), response.Origin == Taken
		f.change(id, c, response.from.node, response.Time)
	}
}

// Volume is what the Usage Reports of one message say of a session's traffic.
type Volume struct {
	// Since is no later than the start of the period that had the traffic. It is
	// zero if the report does not say.
	Since time.Duration
	// Uplink is set if some of it was uplink. Downlink alone proves less: the UPF
	// may count packets that it then buffers or drops.
	Uplink bool
	// Repeated is set if the figures are those of the last report: the UPF gives
	// totals and there was no traffic, or the traffic has a constant rate.
	Repeated bool
}

// lastVolumes holds digests of a session's last figures: by URR, then for uplink
// and for all traffic. Any value of it is valid.
type lastVolumes [4][2]uint16

// usage announces the volume in a message's Usage Reports, if there is any.
func (f *Follower) usage(id SessionID, body ies, now time.Duration) {
	var news, repeats Change
	for typ, report := range body.all() {
		if typ != ie.UsageReportWithinSessionReportRequest && typ != ie.UsageReportWithinSessionModificationResponse {
			continue
		}
		for direction, octets := range readVolumes(report.first(ie.VolumeMeasurement)) {
			uplink := direction == 0
			if octets == 0 || !uplink && !f.forwards(id) {
				continue
			}
			into := &news
			if f.repeats(id, report.first(ie.URRID), direction, octets) {
				into = &repeats
			}
			since := periodStart(report, now)
			if into.Kind == 0 || since < into.Volume.Since {
				into.Kind, into.Volume.Since = Used, since
			}
			into.Volume.Uplink = into.Volume.Uplink || uplink
		}
	}
	if news.Kind == 0 {
		news = repeats
		news.Volume.Repeated = true
	}
	if news.Kind != 0 {
		news.Time = now
		f.tell(id, news)
	}
}

func (f *Follower) forwards(id SessionID) bool {
	f.table.read(id, &f.session)
	return f.session.rules.any(func(r *rule) bool { return r.downlink() && r.carries() })
}

// repeats notes a figure, and reports whether it is the same as the last.
func (f *Follower) repeats(id SessionID, urr ies, direction int, octets uint64) bool {
	var number uint32
	if len(urr) >= 4 {
		number = be.Uint32(urr)
	}
	last := &f.volumes[id][number%uint32(len(lastVolumes{}))][direction]
	digest := uint16(mix(octets, uint64(f.table.records[id].generation)<<32|uint64(number)))
	if *last == digest {
		return true
	}
	*arena.Edit(f.mem, last) = digest
	return false
}

// readVolumes returns the uplink and the downlink octets of a Volume Measurement
// (8.2.44). A total that stands alone counts as downlink, which proves less.
func readVolumes(b ies) (octets [2]uint64) {
	var figures [3]uint64 // total, uplink, downlink
	flags := b.octet()
	for i, rest := 0, b[min(1, len(b)):]; i < len(figures) && len(rest) >= 8; i++ {
		if flags>>i&1 != 0 {
			figures[i], rest = be.Uint64(rest), rest[8:]
		}
	}
	if figures[2] == 0 && figures[0] > figures[1] {
		figures[2] = figures[0] - figures[1]
	}
	return [2]uint64(figures[1:])
}

// periodStart takes a Usage Report's period to end now. Its times are whole
// seconds of the UPF's clock, and the UPF may have measured a moment ago.
func periodStart(report ies, now time.Duration) time.Duration {
	const slack = 2 * time.Second
	start, end := report.first(ie.StartTime), report.first(ie.EndTime)
	if len(start) < 4 || len(end) < 4 {
		return 0
	}
	return max(0, now-time.Duration(be.Uint32(end)-be.Uint32(start))*time.Second-slack)
}

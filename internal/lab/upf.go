//go:build linux

package lab

import (
	"sync/atomic"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// upf accepts all that its SMF asks. Like the open UPFs, it ignores the User
// Plane Inactivity Timer and never reports an idle session.
type upf struct {
	lab       *Lab
	n4, n3    *socket
	requests  *requester
	recovered recovery

	established, modified, deleted template
}

// recovery is a peer's Recovery Time Stamp, as a count of its restarts. Each life
// seems to last an hour.
type recovery struct{ restarts atomic.Int64 }

func (r *recovery) stamp(l *Lab) *ie.IE {
	return ie.NewRecoveryTimeStamp(l.started.Add(time.Duration(r.restarts.Load()-24) * time.Hour))
}

func newUPF(l *Lab, n4, n3 *socket) *upf {
	cp, accepted := uint64(model.CPSEID()), ie.NewCause(ie.CauseRequestAccepted)
	return &upf{
		lab: l, n4: n4, n3: n3,
		established: newTemplate(message.NewSessionEstablishmentResponse(0, 0, cp, 0, 0,
			nodeID(l.UPF), accepted, fseid(model.UPSEID(), l.UPF),
			ie.NewCreatedPDR(ie.NewPDRID(uplinkRule), fteid(l.N3, false)))),
		modified: newTemplate(message.NewSessionModificationResponse(0, 0, cp, 0, 0, accepted)),
		deleted:  newTemplate(message.NewSessionDeletionResponse(0, 0, cp, 0, 0, accepted)),
	}
}

func (u *upf) start() {
	u.requests = &requester{socket: u.n4, peer: u.lab.smf.n4.addr, closed: u.lab.closed, first: 1}
	u.lab.serve(u.n4, u.answer)
	u.lab.serve(u.n3, u.forward)
}

func (u *upf) answer(in []datagram, out *batch) {
	l := u.lab
	for _, d := range in {
		m, ok := decode(d.payload)
		if !ok {
			continue
		}
		switch m.kind {
		case message.MsgTypeHeartbeatRequest:
			out.add(d.from, encode(message.NewHeartbeatResponse(uint32(m.seq), u.recovered.stamp(l))))
		case message.MsgTypeAssociationSetupRequest:
			out.add(d.from, encode(message.NewAssociationSetupResponse(uint32(m.seq),
				nodeID(l.UPF), ie.NewCause(ie.CauseRequestAccepted), u.recovered.stamp(l))))
		case message.MsgTypeSessionEstablishmentRequest:
			id := IDOf(m.fseid())
			u.established.add(out, d.from, m.seq, id, id.uplinkTEID())
		case message.MsgTypeSessionModificationRequest:
			u.modified.add(out, d.from, m.seq, IDOf(m.seid), 0)
		case message.MsgTypeSessionDeletionRequest:
			u.deleted.add(out, d.from, m.seq, IDOf(m.seid), 0)
		default:
			if !u.requests.take(m) {
				l.mu.Lock()
				l.counts.Strays++
				l.mu.Unlock()
			}
		}
	}
}

// forward takes uplink G-PDUs. The data network behind it is a sink, but for
// pings, whose answers go down the session's other tunnel.
func (u *upf) forward(in []datagram, out *batch) {
	l := u.lab
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range in {
		id, ping, ok := parseGPDU(d.payload)
		if !ok || int(id) >= len(l.sessions) || !l.sessions[id].live {
			continue
		}
		l.counts.Uplink++
		if ping {
			l.addDownlink(out, id, &l.sessions[id])
		}
	}
}

// ReportDownlinkData has the UPF tell the SMF of buffered packets. It returns
// once the UPF has the SMF's answers.
func (l *Lab) ReportDownlinkData(ids ...ID) error {
	report := newTemplate(message.NewSessionReportRequest(0, 0, uint64(model.CPSEID()), 0, 0,
		ie.New(ie.ReportType, []byte{reportDownlinkData}), ie.NewDownlinkDataReport(ie.NewPDRID(downlinkRule))))
	return l.activity(ids, func() error { return l.upf.requests.requestEach(report, ids...) })
}

// RestartUPF has the UPF lose its sessions. Only its next heartbeat, which is
// exchanged at once, says so.
func (l *Lab) RestartUPF() error {
	l.upf.recovered.restarts.Add(1)
	l.forgetSessions()
	return l.Heartbeat()
}

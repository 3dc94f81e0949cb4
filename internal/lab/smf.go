//go:build linux

package lab

import (
	"cmp"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/pfcp"
)

// smf is a set of two SMFs. The first makes all requests; both answer reports.
type smf struct {
	lab       *Lab
	n4, other *socket
	requests  *requester
	recovered recovery
	policy    atomic.Pointer[func(Report) Answer]
	accepted  template

	nodeReports [][]byte // guarded by lab.mu
}

func newSMF(l *Lab, n4, other *socket) *smf {
	return &smf{lab: l, n4: n4, other: other, accepted: reportResponse(l, Answer{})}
}

func (s *smf) start() {
	s.requests = &requester{socket: s.n4, peer: s.lab.upf.n4.addr, closed: s.lab.closed, first: 1}
	for _, at := range []*socket{s.n4, s.other} {
		s.lab.serve(at, func(in []datagram, out *batch) { s.receive(at, in, out) })
	}
}

// Associate sets up the PFCP association anew, which ends all sessions.
func (l *Lab) Associate() error {
	l.forgetSessions()
	setup := message.NewAssociationSetupRequest(0, nodeID(l.SMF), l.smf.recovered.stamp(l))
	if err := l.smf.requests.requestEach(newTemplate(setup), 0); err != nil {
		return fmt.Errorf("set up the association: %w", err)
	}
	return nil
}

// Heartbeat exchanges the peers' Recovery Time Stamps.
func (l *Lab) Heartbeat() error {
	return l.smf.requests.requestEach(newTemplate(message.NewHeartbeatRequest(0, l.smf.recovered.stamp(l), nil)), 0)
}

// RestartSMF has the SMF lose its sessions. Only its next heartbeat, which is
// exchanged at once, says so.
func (l *Lab) RestartSMF() error {
	l.smf.recovered.restarts.Add(1)
	l.forgetSessions()
	return l.Heartbeat()
}

// Establish sets up n sessions, each with an uplink and a downlink tunnel.
func (l *Lab) Establish(n int, spec Spec) ([]ID, error) {
	l.mu.Lock()
	first := len(l.sessions)
	if first+n >= int(model) {
		l.mu.Unlock()
		return nil, fmt.Errorf("a lab has room for %d sessions in all", model-1)
	}
	l.sessions = append(l.sessions, make([]session, n)...)
	l.counts.Established += n
	l.mu.Unlock()

	ids := make([]ID, n)
	for i := range ids {
		ids[i] = ID(first + i)
	}
	t, timer := establishment(l.Addresses, spec), cmp.Or(spec.Timer, spec.Expect, l.config.Timeout)
	for chunk := range slices.Chunk(ids, batchSize) {
		now := l.Now()
		l.update(chunk, func(_ ID, s *session) { *s = session{active: now, woke: -crossing, timer: timer, live: true} })
		err := l.smf.requests.request(chunk, func(out *batch, seq pfcp.Seq, id ID) {
			t.add(out, l.upf.n4.addr, seq, id, id.downlinkTEID(0))
		})
		if err != nil {
			return nil, fmt.Errorf("establish sessions: %w", err)
		}
	}
	return ids, nil
}

// Release deletes sessions.
func (l *Lab) Release(ids ...ID) error {
	deletion := newTemplate(message.NewSessionDeletionRequest(0, 0, uint64(model.UPSEID()), 0, 0))
	if err := l.smf.requests.requestEach(deletion, ids...); err != nil {
		return fmt.Errorf("release sessions: %w", err)
	}
	l.update(ids, func(_ ID, s *session) { s.live = false })
	return nil
}

// Handover moves each session's downlink to a new tunnel at the other gNB.
func (l *Lab) Handover(ids ...ID) error {
	var toward [len(l.GNBs)]template
	for i, gnb := range l.GNBs {
		toward[i] = modification(ie.NewUpdateFAR(ie.NewFARID(downlinkRule), ie.NewApplyAction(actionForward),
			ie.NewUpdateForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceAccess), outerHeader(gnb))))
	}
	next := make(map[ID]uint8, len(ids))
	l.update(ids, func(id ID, s *session) { next[id] = s.handovers + 1 })
	err := l.smf.requests.request(ids, func(out *batch, seq pfcp.Seq, id ID) {
		toward[next[id]%2].add(out, l.upf.n4.addr, seq, id, id.downlinkTEID(next[id]))
	})
	if err != nil {
		return fmt.Errorf("hand sessions over: %w", err)
	}
	l.update(ids, func(id ID, s *session) { s.handovers = next[id] })
	return nil
}

// Deactivate has the UPF buffer the downlink, as when a UE goes to CM-IDLE.
// Handover ends that.
func (l *Lab) Deactivate(ids ...ID) error {
	buffer := modification(ie.NewUpdateFAR(ie.NewFARID(downlinkRule), ie.NewApplyAction(actionBufferAndPage)))
	return l.smf.requests.requestEach(buffer, ids...)
}

// SetTimer sends a new User Plane Inactivity Timer. Zero turns it off.
func (l *Lab) SetTimer(timer time.Duration, ids ...ID) error {
	// While the request is on its way, a report on either value is right.
	l.update(ids, func(_ ID, s *session) { s.timer, s.accepted = min(s.timer, timer), false })
	if err := l.smf.requests.requestEach(modification(ie.NewUserPlaneInactivityTimer(timer)), ids...); err != nil {
		return fmt.Errorf("set the timer: %w", err)
	}
	l.update(ids, func(_ ID, s *session) { s.timer = timer })
	return nil
}

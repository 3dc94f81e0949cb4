//go:build linux

package lab

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/pfcp"
)

// crossing is how long a rightful report may take to reach the SMF after a
// packet has ended the silence that it is about.
const crossing = 300 * time.Millisecond

// Report is one Session Report Request with UPIR, as the SMF got it.
type Report struct {
	Session   ID
	Seq       pfcp.Seq
	Attempt   int // 1, and more for resends of the same request
	From      netip.AddrPort
	To        netip.Addr
	At        time.Duration // on the Lab's clock
	Silence   time.Duration // since the session's last activity
	Late      time.Duration // Silence less the session's timer
	Handovers int           // of the session so far
	// Early is set if the session had carried a packet within its timer.
	Early bool
	// Repeat is set if another report of this idle spell had been accepted.
	Repeat bool
}

// Answer is what the SMF does with a Report. The zero value accepts it.
type Answer struct {
	Silent  bool
	Delay   time.Duration
	Cause   uint8 // 78 points at OtherSMF
	Twice   bool  // send the response two times
	Release bool  // then delete the session
}

func (a Answer) accepts() bool { return !a.Silent && a.Cause <= ie.CauseRequestAccepted }

// OnReport sets how the SMF answers from now on. policy must not call the Lab.
func (l *Lab) OnReport(policy func(Report) Answer) { l.smf.policy.Store(&policy) }

// Reports returns all reports so far, in order, resends included.
func (l *Lab) Reports() []Report {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clip(l.reports)
}

// Faults returns an error if a report was early or repeated, or a response
// strayed to the UPF.
func (l *Lab) Faults() error {
	counts := l.Counts()
	if counts.Early+counts.Repeats+counts.Strays == 0 {
		return nil
	}
	faults := []error{fmt.Errorf("the lab saw faults: %+v", counts)}
	for _, report := range l.Reports() {
		if (report.Early || report.Repeat) && len(faults) <= 10 {
			faults = append(faults, fmt.Errorf("%+v", report))
		}
	}
	return errors.Join(faults...)
}

// NodeReports returns the Node Report Requests so far, as they were on the wire.
func (l *Lab) NodeReports() [][]byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clip(l.smf.nodeReports)
}

func reportResponse(l *Lab, a Answer) template {
	ies := []*ie.IE{ie.NewCause(cmp.Or(a.Cause, ie.CauseRequestAccepted))}
	seid := model.UPSEID()
	switch a.Cause {
	case ie.CauseSessionContextNotFound:
		seid = 0
	case ie.CauseRedirectionRequested:
		ies = append(ies, ie.NewAlternativeSMFIPAddress(families(l.OtherSMF)))
	}
	return newTemplate(message.NewSessionReportResponse(0, 0, uint64(seid), 0, 0, ies...))
}

func (s *smf) receive(at *socket, in []datagram, out *batch) {
	l, now := s.lab, s.lab.Now()
	var release []ID
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, d := range in {
		m, ok := decode(d.payload)
		if !ok {
			continue
		}
		switch m.kind {
		case message.MsgTypeSessionReportRequest:
			// A report to another member of the set names the session in an IE.
			id := IDOf(cmp.Or(m.seid, m.fseid()))
			if m.octet(ie.ReportType) != reportInactivity {
				s.accepted.add(out, d.from, m.seq, id, 0)
				continue
			}
			answer := s.judge(Report{Session: id, Seq: m.seq, From: d.from.AddrPort(), To: at.addr.AddrPort().Addr(), At: now})
			s.respond(at, out, d.from, m.seq, id, answer)
			if answer.Release {
				release = append(release, id)
			}
		case message.MsgTypeNodeReportRequest:
			s.nodeReports = append(s.nodeReports, bytes.Clone(d.payload))
			out.add(d.from, encode(message.NewNodeReportResponse(uint32(m.seq), nodeID(l.SMF), ie.NewCause(ie.CauseRequestAccepted), nil)))
		default:
			s.requests.take(m)
		}
	}
	if release != nil {
		_ = at.send(out)                                   // the answers go first
		l.workers.Go(func() { _ = l.Release(release...) }) // a failure leaves the sessions Live
	}
}

// judge holds a report against the truth, records it, and chooses the answer.
func (s *smf) judge(r Report) Answer {
	l := s.lab
	truth := &session{}
	if int(r.Session) < len(l.sessions) {
		truth = &l.sessions[r.Session]
	}
	if truth.lastSeq != r.Seq {
		truth.lastSeq, truth.attempts = r.Seq, 0
	}
	truth.attempts++
	r.Attempt, r.Handovers = int(truth.attempts), int(truth.handovers)
	r.Silence = r.At - truth.active
	r.Late = r.Silence - truth.timer
	r.Early = r.Late < 0 && r.At-truth.woke >= crossing
	r.Repeat = truth.accepted && r.Attempt == 1 && !truth.confirmed
	l.reports = append(l.reports, r)
	if r.Attempt == 1 {
		l.counts.Reports++
	}
	if r.Early {
		l.counts.Early++
	}
	if r.Repeat {
		l.counts.Repeats++
	}

	var answer Answer
	if policy := s.policy.Load(); policy != nil {
		answer = (*policy)(r)
	} else if !truth.live {
		answer.Cause = ie.CauseSessionContextNotFound
	}
	// A report that crossed a packet belongs to the spell which that packet ended.
	truth.accepted = truth.accepted || answer.accepts() && r.Late >= 0
	return answer
}

func (s *smf) respond(at *socket, out *batch, to *net.UDPAddr, seq pfcp.Seq, id ID, a Answer) {
	if a.Silent {
		return
	}
	response := &s.accepted
	if !a.accepts() {
		response = new(reportResponse(s.lab, a))
	}
	if a.Delay > 0 {
		later := &batch{}
		out = later
		defer s.lab.workers.Go(func() {
			select {
			case <-time.After(a.Delay):
				_ = at.send(later) // as on any network, an answer may be lost
			case <-s.lab.closed:
			}
		})
	}
	response.add(out, to, seq, id, 0)
	if a.Twice {
		response.add(out, to, seq, id, 0)
	}
}

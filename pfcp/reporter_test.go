package pfcp_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/pfcp"
)

// desk is a Reporter on a fake clock and a fake wire.
type desk struct {
	*tap
	reporter *pfcp.Reporter
	sent     []pfcp.Datagram
	expected map[pfcp.Seq]time.Duration
	busy     bool
	answers  []pfcp.Cause
	heard    []pfcp.Answer
}

var usualPace = pfcp.Pace{Rate: 2000, T1: 3 * time.Second, N1: 3, Window: 64}

// newDesk establishes sessions 1 to n, whose IDs are 0 to n-1.
func newDesk(t *testing.T, pace pfcp.Pace, n int) *desk {
	d := &desk{tap: newTap(t, n+8), expected: map[pfcp.Seq]time.Duration{}}
	var err error
	d.reporter, err = pfcp.NewReporter(d.Follower, pfcp.ReporterConfig{
		Pace: pace, Transport: d,
		Due:      func(pfcp.SessionID, time.Duration) bool { return !d.busy },
		Heard:    func(_ pfcp.SessionID, answer pfcp.Answer, _ time.Duration) { d.heard = append(d.heard, answer) },
		Answered: func(_ pfcp.SessionID, cause pfcp.Cause, _ time.Duration) { d.answers = append(d.answers, cause) },
	})
	if err != nil {
		t.Fatal(err)
	}
	for up := range pfcp.SEID(n) {
		d.play(d.plain(up + 1))
	}
	d.changes = nil
	return d
}

func (d *desk) Expect(_, _ netip.Addr, seq pfcp.Seq, until time.Duration) { d.expected[seq] = until }

func (d *desk) Send(batch []pfcp.Datagram) {
	for _, datagram := range batch {
		if d.expected[seqOf(datagram)] <= d.now {
			d.t.Errorf("request %#x was sent before its response was expected", seqOf(datagram))
		}
		datagram.Payload = bytes.Clone(datagram.Payload)
		d.sent = append(d.sent, datagram)
	}
}

func seqOf(d pfcp.Datagram) pfcp.Seq {
	header, _ := message.ParseHeader(d.Payload)
	return pfcp.Seq(header.SequenceNumber)
}

// run lets time pass, waking only when the Reporter asks, and returns what it sent.
func (d *desk) run(span time.Duration) []pfcp.Datagram {
	end := d.now + span
	for next, ok := d.reporter.Next(); ok && next <= end; next, ok = d.reporter.Next() {
		d.now = max(d.now, next)
		d.reporter.Advance(d.now)
	}
	sent := d.sent
	d.now, d.sent = end, nil
	return sent
}

func (d *desk) requestAll() {
	for id := range d.Limit() {
		d.reporter.Request(id)
	}
}

func (d *desk) one(span time.Duration) pfcp.Datagram {
	d.t.Helper()
	sent := d.run(span)
	if len(sent) != 1 {
		d.t.Fatalf("sent %d datagrams, want 1", len(sent))
	}
	return sent[0]
}

func (d *desk) expectSilence(answers ...pfcp.Cause) {
	d.t.Helper()
	if sent := d.run(2 * time.Hour); len(sent) > 0 || !slices.Equal(d.answers, answers) {
		d.t.Errorf("sent %d more datagrams, with answers %v; want none, with %v", len(sent), d.answers, answers)
	}
}

func TestReportIsTheSmallestUPIRFromTheUPFsOwnPort(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	d.requestAll()
	d.requestAll()
	report := d.one(time.Second)
	seq := seqOf(report)
	want := []byte{0x21, 0x38, 0, 0x11, 0, 0, 0, 0, 0, 0, 1, 1, byte(seq >> 16), byte(seq >> 8), byte(seq), 0, 0, 0x27, 0, 1, 0x08}
	if !bytes.Equal(report.Payload, want) || report.Src.String() != "192.0.2.7:8805" || report.Dst.String() != "192.0.2.4:8805" {
		t.Errorf("sent % x from %v to %v, want % x", report.Payload, report.Src, report.Dst, want)
	}
	d.see(n4.Answer(report, 1), n4.Answer(report, 1))
	d.expectSilence(1)
}

func TestUnansweredReportIsResentAndThenTriedAnew(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	d.requestAll()
	sent := d.run(3 * time.Hour)
	var rests []time.Duration
	for i := 1; i < len(sent); i++ {
		gap, same := (sent[i].Time - sent[i-1].Time).Round(time.Second), bytes.Equal(sent[i].Payload, sent[i-1].Payload)
		switch {
		case i%4 == 0 && !same:
			rests = append(rests, gap-usualPace.T1)
		case i%4 == 0 || !same || gap != usualPace.T1:
			t.Fatalf("datagram %d came after %v, with the same bytes: %v", i, gap, same)
		}
	}
	want := []time.Duration{30 * time.Second, time.Minute, 2 * time.Minute, 4 * time.Minute, 8 * time.Minute, 16 * time.Minute, 30 * time.Minute, 30 * time.Minute}
	if !slices.Equal(rests[:len(want)], want) {
		t.Errorf("rested %v, want %v and so on", rests, want)
	}
}

func TestLateAnswerStillSpendsTheReport(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	d.requestAll()
	d.see(n4.Answer(d.run(20 * time.Second)[0], 1))
	d.expectSilence(1)
}

func TestEachResendAsksAgain(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	d.requestAll()
	report := d.one(time.Second)
	d.busy = true
	d.expectSilence()
	d.see(n4.Answer(report, 1))
	d.expectSilence()
	if d.reporter.Stats()[0].Cancelled != 1 {
		t.Errorf("stats are %+v, want one cancelled", d.reporter.Stats())
	}
}

func TestEndOfASessionCancelsItsReport(t *testing.T) {
	d := newDesk(t, pfcp.Pace{T1: time.Second, N1: 3, Window: 1}, 2)
	d.requestAll()
	d.one(0)
	d.play(d.Delete(1, 0x101), d.Delete(2, 0x102), d.plain(3))
	d.expectSilence()
}

func TestOnlyTheExactResponseAnswers(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	d.requestAll()
	report := d.one(time.Second)
	fromElsewhere, otherZone := n4.Answer(report, 1), n4.Answer(report, 1)
	fromElsewhere.Src = netip.AddrPortFrom(otherSMF, pfcp.Port)
	otherZone.Payload[12] ^= 1
	d.see(fromElsewhere, otherZone)
	d.one(3 * time.Second)
	if len(d.answers) > 0 {
		t.Errorf("took %v for answers", d.answers)
	}
}

func TestRefusals(t *testing.T) {
	for cause, want := range map[uint8][]pfcp.Cause{64: {64}, 77: {77}, 78: {78}, 200: {200}, 0: {64}, 65: nil} {
		d := newDesk(t, usualPace, 1)
		d.requestAll()
		d.see(n4.Answer(d.one(time.Second), cause))
		d.expectSilence(want...)
		if cause == 65 {
			d.expect("orphaned 0x1")
		}
	}
}

func TestCongestedSMFGetsGrowingPausesAndOneProbe(t *testing.T) {
	d := newDesk(t, usualPace, 10)
	d.requestAll()
	for _, report := range d.run(100 * time.Millisecond) {
		d.see(n4.Answer(report, 74))
	}
	for _, pause := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second} {
		if early := d.run(pause - 20*time.Millisecond); len(early) > 0 {
			t.Fatalf("sent %d reports within a pause of %v", len(early), pause)
		}
		d.see(n4.Answer(d.one(40*time.Millisecond), 75))
	}
	d.see(n4.Answer(d.one(8*time.Second), 1))
	if rest := d.run(time.Second); len(rest) != 9 {
		t.Errorf("sent %d reports once the SMF had recovered, want 9", len(rest))
	}
}

func expectRedirected(t *testing.T, report pfcp.Datagram) {
	t.Helper()
	m, err := message.ParseSessionReportRequest(report.Payload)
	if err != nil || m.OldCPFSEID == nil {
		t.Fatalf("% x has no Old CP F-SEID: %v", report.Payload, err)
	}
	old, _ := m.OldCPFSEID.FSEID()
	if report.Dst.Addr() != otherSMF || m.SEID() != 0 || old.SEID != 0x101 || old.IPv4Address.String() != n4.SMF.String() || !m.ReportType.HasUPIR() {
		t.Errorf("sent % x to %v", report.Payload, report.Dst)
	}
}

func TestRedirectionIsFollowed(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	d.requestAll()
	d.see(n4.Answer(d.one(time.Second), 78,
		ie.New(ie.AlternativeSMFIPAddress, []byte{0x02, 192, 0, 2, 99}), ie.New(ie.AlternativeSMFIPAddress, append([]byte{0x06}, otherSMF.AsSlice()...))))
	report := d.one(time.Second)
	expectRedirected(t, report)
	d.see(n4.Answer(report, 1, n4.FSEID(0x777, otherSMF)))
	d.expectSilence(1)
	if d.session(1).SMF != otherSMF || d.session(1).CPSEID != 0x777 {
		t.Errorf("the session is %+v, want it with the new SMF", d.session(1))
	}
}

func TestSessionSetModificationRedirects(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	var info []byte
	for _, part := range []*ie.IE{ie.New(292, append([]byte{0x02}, n4.SMF.AsSlice()...)), ie.NewAlternativeSMFIPAddress(otherSMF.AsSlice(), nil)} {
		b, _ := part.Marshal()
		info = append(info, b...)
	}
	d.play(d.FromSMF(16, n4.With(0, ie.New(290, info)), n4.With(0, n4.Accepted())))
	d.requestAll()
	expectRedirected(t, d.one(time.Second))
}

func TestPaceAndWindowAreEachSMFsOwn(t *testing.T) {
	d := newDesk(t, pfcp.Pace{Rate: 100, T1: time.Minute, Window: 150}, 200)
	other := n4.Pair{SMF: otherSMF, UPF: n4.UPF}
	d.play(other.Establish(999, 999))
	d.requestAll()
	first := d.run(time.Second)
	if toOther := slices.IndexFunc(first, func(r pfcp.Datagram) bool { return r.Dst.Addr() == otherSMF }); len(first) < 101 || len(first) > 104 || toOther < 0 || toOther > 4 {
		t.Errorf("sent %d reports in a second at a rate of 100, and the other SMF's was number %d", len(first), toOther)
	}
	if total := len(first) + len(d.run(30*time.Second)); total != 151 {
		t.Errorf("sent %d reports into a window of 150 and to another SMF", total)
	}
}

func TestNumbersStayFarFromThePeers(t *testing.T) {
	for name, c := range map[string]struct {
		used  []pfcp.Seq
		upper bool
	}{
		"counters that start at 1": {[]pfcp.Seq{1}, true},
		"a counter from the clock": {[]pfcp.Seq{1, 0xe00000}, true},
		"no room above":            {[]pfcp.Seq{0x880000, 0xa00000, 0xb80000, 0xd00000, 0xe80000, 0xf80000}, false},
	} {
		d := newDesk(t, pfcp.Pace{T1: time.Second, Window: 1}, 1)
		for _, seq := range c.used {
			d.Seq = seq
			d.play(d.Heartbeat(1, 1))
		}
		seen := map[pfcp.Seq]bool{}
		for range 140_000 { // more than two laps of the slots
			d.requestAll()
			report := d.one(0)
			d.see(n4.Answer(report, 1))
			seq := seqOf(report)
			near := slices.ContainsFunc(c.used, func(used pfcp.Seq) bool { return min((seq-used)%(1<<24), (used-seq)%(1<<24)) < 900_000 })
			if near || seen[seq] || seq >= 1<<23 != c.upper {
				t.Fatalf("%s: used %#x; again: %v", name, seq, seen[seq])
			}
			seen[seq] = true
		}
	}
}

func TestNodeReport(t *testing.T) {
	d := newDesk(t, usualPace, 2)
	if err := d.reporter.RequestNode(pfcp.VendorReport{EnterpriseID: 0x7ed9, Type: 2, IEs: []pfcp.VendorIE{{Type: 32768, Value: []byte{1, 0, 0, 10}}}}); err != nil {
		t.Fatal(err)
	}
	report := d.one(time.Second)
	want := []byte{
		0, 60, 0, 5, 0, 192, 0, 2, 7, // Node ID
		0, 101, 0, 1, 0x20, // Node Report Type: VSR
		1, 64, 0, 3, 0x7e, 0xd9, 2, // Vendor-Specific Node Report Type
		0x80, 0, 0, 6, 0x7e, 0xd9, 1, 0, 0, 10,
	}
	if !bytes.Equal(report.Payload[:4], []byte{0x20, 12, 0, byte(4 + len(want))}) || !bytes.Equal(report.Payload[8:], want) {
		t.Errorf("sent % x, want the body % x", report.Payload, want)
	}
	d.see(n4.Answer(d.one(3*time.Second), 1))
	d.expectSilence()
}

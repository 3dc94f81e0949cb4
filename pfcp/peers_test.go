package pfcp_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/pfcp"
)

func (p *tap) expectChanging(up pfcp.SEID, want bool) {
	p.t.Helper()
	if got := p.Changing(p.session(up).ID); got != want {
		p.t.Errorf("session %v is changing: %v, want %v", up, got, want)
	}
}

func TestHeartbeatsEndSessionsOnlyOnceRepeated(t *testing.T) {
	for name, c := range map[string]struct {
		stamps []uint32 // of the SMF, 5 s apart, after an association with 100
		held   string   // x after each heartbeat that leaves the session held
		ends   bool
	}{
		"a restart":                 {[]uint32{100, 500, 500}, ".x", true},
		"a restart after 5 s":       {[]uint32{100, 105, 105}, ".x", true},
		"two restarts":              {[]uint32{500, 900, 900}, "xx", true},
		"the time of day":           {[]uint32{500, 505, 510, 515}, "x...", false},
		"a clock that is stepped":   {[]uint32{500, 505, 900, 905}, "x...", false},
		"stamps that never settle":  {[]uint32{500, 900, 1700, 2000}, "xx..", false},
		"the old stamp comes again": {[]uint32{500, 100, 100}, "x..", false},
	} {
		t.Run(name, func(t *testing.T) {
			p := newTap(t, 4)
			p.play(p.Associate(100), p.plain(1))
			for i, stamp := range c.stamps {
				p.wait(5 * time.Second)
				p.play(p.Heartbeat(stamp, 1))
				if i < len(c.held) {
					p.expectChanging(1, c.held[i] == 'x')
				}
			}
			if ended := p.Stats().Sessions.Used == 0; ended != c.ends {
				t.Errorf("the changes are %q", p.changes)
			}
		})
	}
}

// OAI's SMF has the time of day in its requests, and the true stamp in its responses.
func TestTimeOfDayHidesNoRestart(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1))
	for i, started := range []uint32{100, 100, 100, 9000, 9000} {
		p.wait(5 * time.Second)
		p.play(p.FromUPF(message.MsgTypeHeartbeatRequest, n4.With(0, n4.Recovery(1)), n4.With(0, n4.Recovery(started))), p.Heartbeat(8900+5*uint32(i), 1))
		if i == 1 || i == 2 {
			p.expectChanging(1, false)
		}
	}
	p.expect("established 0x1", "smf-restarted 0x1")
}

func TestSessionThatAnotherSMFTookOverOutlivesTheFirst(t *testing.T) {
	p, other := newTap(t, 4), n4.Pair{SMF: otherSMF, UPF: n4.UPF}
	p.play(p.plain(1), other.Modify(1, 7, n4.FSEID(7, otherSMF)), p.Release())
	p.expect("established 0x1", "modified 0x1")
}

func TestRestartSparesTheSessionsThatFollowedIt(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.Associate(100), p.plain(1), p.Heartbeat(500, 1), p.plain(2))
	p.expectChanging(2, false)
	p.play(p.Heartbeat(500, 1), p.Associate(500))
	p.expect("established 0x1", "established 0x2", "smf-restarted 0x1")
}

func TestAssociationWithNoEarlierStampProvesNothing(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1), p.Associate(100), p.plain(2))
	p.expect("established 0x1", "established 0x2")
	if !p.session(1).Reassociated || p.session(2).Reassociated {
		t.Error("only the session from before the association should be marked")
	}
}

func TestTwoSMFsBehindOneAddress(t *testing.T) {
	p := newTap(t, 4)
	as := func(name string, up, cp pfcp.SEID, started uint32) {
		id := ie.NewNodeID("", "", name)
		p.play(p.FromSMF(message.MsgTypeAssociationSetupRequest, n4.With(0, id, n4.Recovery(started)), n4.With(0, n4.Accepted(), n4.Recovery(1))),
			p.FromSMF(message.MsgTypeSessionEstablishmentRequest, n4.With(0, id, n4.FSEID(cp, p.SMF)), n4.With(cp, n4.Accepted(), n4.FSEID(up, p.UPF))))
	}
	as("a", 1, 1, 100)
	as("b", 2, 2, 150)
	for _, stamp := range []uint32{100, 150, 150, 100, 100, 150, 900, 900} {
		p.play(p.Heartbeat(stamp, 1))
	}
	p.expect("established 0x1", "established 0x2")
	as("b", 3, 3, 900)
	p.expect("smf-restarted 0x2", "established 0x3")
}

func TestSetKeepsSessionsUntilItsLastSMFLeaves(t *testing.T) {
	d, other := newDesk(t, usualPace, 0), n4.Pair{SMF: otherSMF, UPF: n4.UPF}
	d.play(d.Join("set", 100), other.Join("set", 100), d.plain(1), d.plain(2), d.Join("set", 200), d.Release())
	d.reporter.Request(0)
	expectRedirected(t, d.one(time.Second))
	d.play(other.Modify(2, 7, n4.FSEID(7, otherSMF), n4.NodeID(otherSMF)))
	d.expect("established 0x1", "established 0x2", "modified 0x2")
	d.play(other.Release())
	d.expect("association-released 0x1", "association-released 0x2")
}

func TestUPFMayNumberEachSMFsSessionsApart(t *testing.T) {
	p, other := newTap(t, 4), n4.Pair{SMF: otherSMF, UPF: n4.UPF}
	p.play(p.Establish(1, 1, n4.Uplink(1, n4.FTEID(ul(1)))), other.Delete(1, 9), other.Establish(1, 1, n4.Uplink(1, n4.FTEID(ul(2)))))
	p.wait(time.Minute)
	p.expectTunnels(1, pfcp.NoGap, ul(1))
	p.play(p.Delete(1, 1))
	p.expectTunnels(1, pfcp.NoGap, ul(2))
	p.play(p.Establish(1, 1, n4.Uplink(1, n4.FTEID(ul(2))))) // the tunnel proves that the other is gone
	p.expect("established 0x1", "established 0x1", "deleted 0x1", "replaced 0x1", "established 0x1")
}

func TestRepeatOfAnOldResponseIsNoAnswer(t *testing.T) {
	p := newTap(t, 4)
	first := p.plain(1)
	p.play(p.Associate(100), first, p.Associate(101), n4.Stale(p.plain(2), first))
	p.expect("established 0x1", "smf-restarted 0x1")
	p.play(p.plain(3), n4.Stale(p.Modify(3, 0x103, n4.Handover(1, dl(9))), p.Modify(1, 0x101)))
	p.expectTunnels(3, pfcp.NoGap, ul(3), dl(3))
	if n := p.Stats().Mismatched; n != 2 {
		t.Errorf("counted %d responses that did not fit, want 2", n)
	}
}

func TestCopiesFromBothSidesOfANATAreOneSession(t *testing.T) {
	for _, outsideFirst := range []bool{false, true} {
		p := newTap(t, 4)
		both := func(x n4.Exchange) {
			a, b := x, n4.Translated(x, otherUPF)
			if outsideFirst {
				a, b = b, a
			}
			p.see(b.Request, a.Request, a.Response, b.Response)
		}
		both(p.plain(1))
		p.expect("established 0x1")
		both(p.Modify(1, 0x101, n4.Handover(1, dl(2))))
		p.wait(time.Minute)
		p.expectTunnels(1, pfcp.NoGap, ul(1), dl(2))
		p.changes = nil
		both(p.Delete(1, 0x101))
		p.expect("deleted 0x1")
	}
}

func TestUPFsReportsAreUnderstoodAfterATakeoverThatItDidNotSee(t *testing.T) {
	d := newDesk(t, usualPace, 1)
	d.requestAll()
	d.see(n4.Answer(d.one(time.Second), 1, n4.FSEID(0x777, otherSMF)))
	paged := d.FromUPF(message.MsgTypeSessionReportRequest, n4.With(0x101, ie.New(ie.ReportType, []byte{1})), n4.With(0, ie.NewCause(65)))
	other := n4.Pair{SMF: otherSMF, UPF: n4.UPF}
	d.play(paged, other.Delete(1, 0x101))
	d.expect("modified 0x1", "buffered 0x1", "deleted 0x1")
}

func TestReportsGoToThePortOnWhichTheSMFListens(t *testing.T) {
	move := func(x n4.Exchange, smf netip.AddrPort) n4.Exchange {
		if x.Request.Origin == pfcp.Sent {
			x.Request.Dst, x.Response.Src = smf, smf
		} else {
			x.Request.Src, x.Response.Dst = smf, smf
		}
		return x
	}
	for name, c := range map[string]struct {
		smf        netip.Addr
		upfAsks    bool
		wantedPort uint16
	}{
		"a source port proves nothing": {n4.SMF, false, 8805},
		"the UPF's requests go there":  {n4.SMF, true, 8806},
		"the UPF has the usual port":   {n4.UPF, false, 8806},
	} {
		d, smf := newDesk(t, usualPace, 0), netip.AddrPortFrom(c.smf, 8806)
		d.SMF = c.smf
		d.play(move(d.Associate(100), smf), move(d.plain(1), smf), move(d.Heartbeat(100, 1), smf), move(d.Heartbeat(100, 1), smf))
		if c.upfAsks {
			d.play(move(d.FromUPF(message.MsgTypeHeartbeatRequest, n4.With(0), n4.With(0)), smf))
		}
		d.requestAll()
		if got := d.one(time.Second).Dst; got != netip.AddrPortFrom(c.smf, c.wantedPort) {
			t.Errorf("%s: the report went to %v", name, got)
		}
	}
}

func TestAnswerSaysWhetherItNamesTheSession(t *testing.T) {
	d := newDesk(t, usualPace, 2)
	d.requestAll()
	for _, report := range d.run(time.Second) {
		answer := n4.Answer(report, 1)
		answer.Payload[11] = 1
		d.see(answer)
	}
	if len(d.heard) != 2 || !d.heard[0].Own || d.heard[1].Own {
		t.Errorf("heard %+v, want only the first to be the session's own", d.heard)
	}
}

func TestSequenceNumbersProveThatNothingWasMissed(t *testing.T) {
	for name, c := range map[string]struct {
		during func(*tap)
		want   bool
	}{
		"silence":           {func(*tap) {}, true},
		"a missed exchange": {func(p *tap) { p.Seq++ }, false},
		"a missed response": {func(p *tap) { p.see(p.Delete(9, 9).Request) }, false},
		"a missed restart":  {func(p *tap) { p.Seq = 0 }, false},
		"responses out of turn": {func(p *tap) {
			a, b := p.plain(2), p.plain(3)
			p.see(a.Request, b.Request, b.Response, a.Response, a.Response)
		}, true},
	} {
		p := newTap(t, 4)
		p.Seq = 100
		p.play(p.plain(1))
		from := p.now + time.Second
		p.wait(2 * time.Second)
		c.during(p)
		p.wait(time.Second)
		to := p.now
		if p.Unbroken(p.session(1), from, to) {
			t.Errorf("%s: proved with no exchange after the span", name)
		}
		p.play(p.Heartbeat(1, 1), p.Heartbeat(1, 1))
		heard, _ := p.LastHeard(n4.UPF)
		if got := p.Unbroken(p.session(1), from, to); got != c.want || heard != p.now {
			t.Errorf("%s: unbroken: %v; the UPF was last heard %v ago", name, got, p.now-heard)
		}
	}
}

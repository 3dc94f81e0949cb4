package session_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

func TestBlindHostComesBackWithAWholePeriod(t *testing.T) {
	for _, reason := range []session.Reason{session.NotLocal, session.XDP, session.IPsec, session.HookMissing} {
		r := newRig(t, tenSeconds)
		r.establish()
		r.at(9).SetHost(host{tunnels: session.Sight{Blind: reason}})
		r.at(60).expectUnwatched(reason)
		r.SetHost(host{tunnels: session.Sight{Since: r.now}})
		r.at(61).expectUnwatched(session.Watched)
		r.expectReports(70)
	}
}

func TestASweepMissesNoSessionWhileTheTableGrows(t *testing.T) {
	r := newRig(t, tenSeconds, func(c *session.Config) { c.MaxSessions, c.Memory = 4096, &memory{regions: map[string][]byte{}} })
	var n pfcp.SEID
	grow := func(by int) {
		for range by {
			n++
			r.play(r.Establish(n, n, n4.Uplink(1, n4.FTEID(pfcp.Tunnel{Addr: n4.N3, TEID: pfcp.TEID(n)}))))
		}
	}
	grow(2000)
	r.SetHost(host{tunnels: session.Sight{Blind: session.NoCarrier}})
	grow(500)
	r.at(1).SetHost(host{tunnels: session.Sight{Since: r.now}})
	grow(500)
	if left := r.at(2).Stats().Sessions[session.StateUnwatched]; left != 0 {
		t.Errorf("%d sessions are still unwatched", left)
	}
}

func TestGapThatWasNeverSeenOpenStillCounts(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(9).SetHost(host{tunnels: session.Sight{Since: r.now}})
	r.expectReports(19)
}

func TestTimerWaitsForACheckOfTheHostAfterItsDeadline(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(9.9).SetChecked(r.now)
	if r.at(9.99).WantsCheck() || !r.at(10.5).WantsCheck() {
		t.Error("a check was wanted before the deadline, or not after it")
	}
	r.SetChecked(r.now)
	r.expectReports(10.5)
}

func TestHeldAndResentReportsWaitForACheckOfTheHost(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.silent = true
	r.establish()
	r.at(10).SetChecked(r.now)
	if !r.at(14).WantsCheck() || len(r.reports) != 1 {
		t.Fatalf("reports went at %v, and the second should wait for a check", r.reports)
	}
	r.SetHost(host{tunnels: session.Sight{Blind: session.HookMissing}})
	r.SetChecked(r.now)
	r.expectSent(10)
}

func TestStraysAreActivity(t *testing.T) {
	translatedUplink, translatedDownlink := pfcp.Tunnel{Addr: insideN3, TEID: 1}, pfcp.Tunnel{Addr: insideGNB, TEID: 1}
	for name, c := range map[string]struct {
		story func(*rig)
		want  float64
	}{
		"uplink to another address":     {func(r *rig) { r.at(8).packet(translatedUplink) }, 18},
		"even where others match":       {func(r *rig) { r.packet(uplink); r.at(8).packet(translatedUplink) }, 18},
		"downlink to another address":   {func(r *rig) { r.at(8).packet(translatedDownlink) }, 18},
		"but not once its peer matches": {func(r *rig) { r.packet(downlink); r.at(8).packet(translatedDownlink) }, 10},
		"nor with another TEID":         {func(r *rig) { r.at(8).packet(pfcp.Tunnel{Addr: insideN3, TEID: 2}) }, 10},
		"those that could not be told":  {func(r *rig) { r.strays[strayKey{1, true}] = pfcp.Strays{Unsure: r.at(8).now} }, 18},
		"and they outlast a handover": {func(r *rig) {
			r.at(8).packet(translatedDownlink)
			r.at(9).modify(n4.Handover(1, otherGNB))
		}, 18},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, tenSeconds)
			r.establish()
			c.story(r)
			r.expectReports(c.want)
		})
	}
}

func TestStraysShowAsUnwatchedAndEndAnIdleSpell(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(15).packet(pfcp.Tunnel{Addr: insideN3, TEID: 1})
	if e := r.Explain(r.now, r.info().Ref); e.StillIdle || e.StrayTo != insideN3 {
		t.Errorf("after a stray, the session is %+v", e)
	}
	r.at(21).expectUnwatched(session.Stray)
	r.expectReports(10, 25)
}

func TestAliasesCountOnBothSidesOfTheTranslation(t *testing.T) {
	for announced, inside := range map[netip.Addr]netip.Addr{n4.N3: insideN3, n4.GNB: insideGNB} {
		r := newRig(t, tenSeconds, func(c *session.Config) { c.Host = host{aliased: announced, alias: inside} })
		r.establish()
		r.at(5).packet(pfcp.Tunnel{Addr: inside, TEID: 1})
		r.at(14).expectUnwatched(session.Watched)
		r.packet(pfcp.Tunnel{Addr: announced, TEID: 1})
		r.expectReports(24)
	}
}

func TestOnlyASessionOnLoopbackNeedsNoSocket(t *testing.T) {
	for n3, want := range map[netip.Addr]session.Reason{n4.N3: session.NoSocket, netip.MustParseAddr("127.0.0.7"): session.Watched} {
		r := newRig(t, tenSeconds, func(c *session.Config) { c.Host = host{tunnels: session.Sight{Blind: session.NoSocket}} })
		r.play(r.Establish(1, 2, n4.Uplink(1, n4.FTEID(pfcp.Tunnel{Addr: n3, TEID: 1}))))
		r.at(1).expectUnwatched(want)
	}
}

func TestNoReportsForAUPFThatHasGone(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(5).SetHost(host{upf: session.Sight{Blind: session.UPFGone, Since: r.now}})
	r.at(60).expectUnwatched(session.UPFGone)
	r.modify() // it has no socket here, but answers
	r.at(62).expectUnwatched(session.Watched)
	r.at(72)
	if len(r.reports) != 1 || r.reports[0] < 70*time.Second {
		t.Errorf("reports went at %v, want one a whole timer after the UPF spoke", r.reports)
	}
}

func usage(uplink, downlink uint64) *ie.IE {
	return ie.NewUsageReportWithinSessionReportRequest(ie.NewURRID(1), ie.NewVolumeMeasurement(7, uplink+downlink, uplink, downlink, 0, 0, 0))
}

func (r *rig) reportUsage(uplink, downlink uint64) {
	r.play(r.FromUPF(message.MsgTypeSessionReportRequest,
		n4.With(2, ie.NewReportType(0, 0, 1, 0), usage(uplink, downlink)), n4.With(1, ie.NewCause(ie.CauseRequestAccepted))))
}

func TestUsageWithNoStampCastsDoubtOnItsAddressAlone(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	neighbour := pfcp.Tunnel{Addr: n4.N3, TEID: 3}
	r.play(r.Establish(3, 4, n4.Uplink(1, n4.FTEID(neighbour))))
	r.play(r.Establish(5, 6, n4.Uplink(1, n4.FTEID(pfcp.Tunnel{Addr: insideN3, TEID: 5}))))
	r.at(5).reportUsage(1000, 0)
	r.at(20).restart()
	if n := r.at(50).Stats().Unwatched[session.UsageUnseen]; n != 2 {
		t.Fatalf("%d sessions are in doubt, want the two at that address", n)
	}
	r.packet(neighbour)
	r.at(55).expectUnwatched(session.UsageUnseen)
	r.at(86400)
	if len(r.idle) != 2 || r.idle[0] != 10*time.Second || r.idle[1] < time.Minute {
		t.Errorf("timers ran out at %v, want the other address's at 10s, and the neighbour's after its packet", r.idle)
	}
}

func TestUsageThatWasStampedOrIsZeroChangesNothing(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(2).reportUsage(0, 0)
	r.at(3).packet(uplink)
	r.at(8).reportUsage(1000, 0)
	r.expectReports(13)
}

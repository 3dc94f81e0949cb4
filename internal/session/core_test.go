package session_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/arena"
	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

var (
	tenSeconds = session.Policy{Timeout: 10 * time.Second, Exempt: session.DefaultExempt()}
	sliceA     = sbi.NewSNSSAI(1, 0x00000a)
	otherGNB   = pfcp.Tunnel{Addr: n4.GNB, TEID: 2}
)

const supi = "imsi-999700000000007"

func TestOneReportForEachIdleSpell(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(9).packet(uplink)
	r.at(18).packet(downlink)
	r.at(100.5).packet(downlink)
	r.expectReports(28, 110.5)
}

func TestLongTimersShareWakeUpsAndStayOnTime(t *testing.T) {
	r := newRig(t, session.Policy{Timeout: 10 * time.Minute})
	r.at(0.03).establish()
	r.at(100).packet(uplink)
	r.at(600.001)
	if r.Stats().Expiries != 1 {
		t.Errorf("there were %d looks by the round time before the deadline, want 1", r.Stats().Expiries)
	}
	r.at(650.17).packet(uplink)
	r.at(5000.39).packet(uplink)
	r.expectReports(1250.17, 5600.39)
}

func TestDownlinkDataReportIsActivityAndUsageReportIsNot(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(5).play(r.Report(1, 2, 0x01))
	r.at(8).play(r.Report(1, 2, 0x02))
	r.at(50).play(r.Report(1, 2, 0x01))
	r.expectReports(15, 60)
}

func TestTunnelLeavesItsLastStampBehind(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(4).packet(downlink)
	r.at(5).modify(n4.Action(1, n4.Buffer))
	r.at(9).packet(downlink) // another UE has the TEID now
	r.expectReports(14)
}

func TestPacketBeforeItsTunnelIsKnown(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	x := r.Modify(1, 2, n4.Handover(1, otherGNB))
	r.at(9).see(x.Request)
	r.at(9.5).packet(otherGNB)
	r.at(12).see(x.Response)
	r.expectReports(19.5)
}

func TestSMFsTimer(t *testing.T) {
	for name, c := range map[string]struct {
		story func(*rig)
		want  []float64
	}{
		"comes first and has one report": {func(r *rig) {
			r.establish(n4.Timer(30*time.Second), ie.NewAPNDNN("ims"))
			r.at(40).packet(uplink)
			r.at(50).modify(n4.Handover(1, otherGNB))
		}, []float64{30}},
		"zero is off": {func(r *rig) { r.establish(n4.Timer(0)) }, nil},
		"sent again, starts a whole period": {func(r *rig) {
			r.establish(n4.Timer(5 * time.Second))
			r.at(60).modify(n4.Timer(5 * time.Second))
		}, []float64{5, 65}},
		"a shorter value may report at once": {func(r *rig) {
			r.establish(n4.Timer(time.Minute))
			r.at(20).modify(n4.Timer(5 * time.Second))
		}, []float64{20}},
		"a longer value keeps the idle time": {func(r *rig) {
			r.establish()
			r.at(8).modify(n4.Timer(time.Minute))
		}, []float64{60}},
		"where none runs, starts with the Modification": {func(r *rig) {
			r.establish(n4.Timer(0))
			r.at(20).modify(n4.Timer(5 * time.Second))
		}, []float64{25}},
		"the longest does not overflow": {func(r *rig) { r.establish(n4.Timer(session.MaxTimer)) }, nil},
		"the UPF's own report counts": {func(r *rig) {
			r.establish(n4.Timer(5 * time.Second))
			r.at(4.9).play(r.Report(1, 2, 0x08))
			r.at(30).packet(uplink)
		}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			for _, option := range []func(*session.Config){func(*session.Config) {}, dryRun} {
				r := newRig(t, tenSeconds, option)
				c.story(r)
				r.expectIdle(c.want...)
				if r.cfg.Transport != nil {
					r.expectSent(c.want...)
				}
			}
		})
	}
}

func TestFirstMatchGivesTheValue(t *testing.T) {
	core := func(ies ...*ie.IE) *ie.IE {
		return ie.NewCreatePDR(ie.NewPDRID(2), ie.NewPDI(append(ies, ie.NewSourceInterface(ie.SrcInterfaceCore))...))
	}
	policy := tenSeconds
	policy.Rules = []session.Rule{
		{Match: session.Match{SNSSAI: sbi.NewSNSSAI(2, sbi.NoSD), DNN: "IoT"}, Timeout: 21 * time.Second},
		{Match: session.Match{DNN: "iot"}, Timeout: 22 * time.Second},
		{Match: session.Match{NetworkInstance: "edge"}},
		{Match: session.Match{UERange: netip.MustParsePrefix("10.9.0.0/16")}, Timeout: 24 * time.Second},
		{Match: session.Match{UERange: netip.MustParsePrefix("2001:db8::/32")}, Timeout: 25 * time.Second},
	}
	policy.SliceRules = []session.SliceRule{{Match: session.Match{DNN: "factory"}, Slice: sliceA}}
	for name, c := range map[string]struct {
		ies    []*ie.IE
		source session.TimerSource
		want   []float64
	}{
		"the UE's":             {[]*ie.IE{ie.NewSNSSAI(1, 10), n4.IMSI(supi[5:]), ie.NewAPNDNN("iot")}, session.TimerFromUE, []float64{40}},
		"the slice's":          {[]*ie.IE{ie.NewSNSSAI(1, 10), n4.IMSI("001011"), ie.NewAPNDNN("iot")}, session.TimerFromSlice, []float64{30}},
		"a mapped slice's":     {[]*ie.IE{core(ie.NewNetworkInstance("factory"))}, session.TimerFromSlice, []float64{30}},
		"slice and DNN":        {[]*ie.IE{ie.NewSNSSAI(2, sbi.NoSD), ie.NewAPNDNN("iot")}, session.TimerFromRule, []float64{21}},
		"DNN":                  {[]*ie.IE{ie.NewAPNDNN("IOT.mnc001.mcc001.gprs")}, session.TimerFromRule, []float64{22}},
		"a rule that says off": {[]*ie.IE{core(ie.NewNetworkInstance("edge"))}, session.TimerFromRule, nil},
		"an IPv4 range":        {[]*ie.IE{core(ie.NewUEIPAddress(2, "10.9.1.1", "", 0, 0))}, session.TimerFromRule, []float64{24}},
		"an IPv6 range":        {[]*ie.IE{core(ie.NewUEIPAddress(1, "", "2001:db8:5::1", 0, 0))}, session.TimerFromRule, []float64{25}},
		"the default":          {[]*ie.IE{ie.NewAPNDNN("internet")}, session.TimerFromDefault, []float64{10}},
		"voice":                {[]*ie.IE{ie.NewSNSSAI(1, 10), ie.NewAPNDNN("IMS.mnc070.mcc999.gprs")}, session.TimerExempt, nil},
		"emergency":            {[]*ie.IE{core(ie.NewNetworkInstance("sos"))}, session.TimerExempt, nil},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, policy)
			r.SetTimers(r.now, session.TimerValue{SNSSAI: sliceA, Timer: 30 * time.Second}, session.TimerValue{SNSSAI: sliceA, SUPI: supi, Timer: 40 * time.Second})
			r.establish(c.ies...)
			if r.info().TimerSource != c.source {
				t.Errorf("the value is from %q, want %q", r.info().TimerSource, c.source)
			}
			r.expectReports(c.want...)
		})
	}
}

func TestNewValuesKeepTheIdleTime(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish(ie.NewSNSSAI(1, 10), n4.IMSI(supi[5:]))
	r.at(5).SetPolicy(session.Policy{Timeout: time.Minute})
	r.at(20).SetTimers(r.now, session.TimerValue{SNSSAI: sliceA, Timer: 15 * time.Second})
	r.at(30).packet(uplink)
	r.at(31).SetTimers(r.now, session.TimerValue{SNSSAI: sliceA, SUPI: supi, Timer: 5 * time.Second})
	r.at(40).packet(uplink)
	r.at(41).SetTimers(r.now, session.TimerValue{Ref: r.info().Ref})
	r.at(99).SetTimers(r.now, session.TimerValue{Ref: r.info().Ref, Remove: true})
	r.expectReports(20, 35, 99)
}

func TestAUEThatSkipsItsSlicesValueGetsTheDefault(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.SetTimers(r.now, session.TimerValue{SNSSAI: sliceA, Timer: time.Second}, session.TimerValue{SNSSAI: sliceA, SUPI: supi, Skip: true})
	r.establish(ie.NewSNSSAI(1, 10), n4.IMSI(supi[5:]))
	r.expectReports(10)
}

func TestARuleForASubscriberComesBeforeItsSlicesValue(t *testing.T) {
	r := newRig(t, session.Policy{Rules: []session.Rule{
		{Match: session.Match{SNSSAI: sliceA}, Timeout: 5 * time.Second}, {SUPI: []session.SUPIPattern{supi}, Timeout: time.Minute},
	}})
	r.SetTimers(r.now, session.TimerValue{SNSSAI: sliceA, Timer: time.Second})
	r.establish(ie.NewSNSSAI(1, 10), n4.IMSI(supi[5:]))
	r.expectReports(60)
}

func TestSwappedSD(t *testing.T) {
	r := newRig(t, session.Policy{})
	r.SetTimers(r.now, session.TimerValue{SNSSAI: sliceA, Timer: 30 * time.Second})
	r.establish(ie.NewSNSSAI(1, 0x0a0000))
	if r.Stats().SwappedSD != sliceA {
		t.Errorf("the hint names %q, want %q", r.Stats().SwappedSD, sliceA)
	}
	r.at(5).SetPolicy(session.Policy{SwapSD: true})
	r.expectReports(30)
	if r.changes[1].Kind != session.Modified || r.changes[1].SNSSAI != sliceA {
		t.Errorf("the reload gave %+v, want the session on its new slice", r.changes[1])
	}
}

func TestBranchGivesTheEventButNoReport(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish(n4.Uplink(2, n4.FTEID(uplink), ie.NewTGPPInterfaceType(15)))
	policy := tenSeconds
	policy.ReportBranches = true
	r.at(60).SetPolicy(policy)
	r.expectIdle(10)
	r.expectSent(60)
	if r.changes[1].Releasable {
		t.Error("a branch was called releasable")
	}
}

func TestTrafficCancelsAReportAndArmsTheTimerAgain(t *testing.T) {
	r := newRig(t, session.Policy{})
	r.silent = true
	r.establish(n4.Timer(10 * time.Second))
	r.at(14).packet(uplink)
	r.at(20).silent, r.unanswered = false, nil
	r.expectIdle(10, 24)
	r.expectSent(10, 13, 24)
}

func TestFullTunnelTable(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.capacity = 2
	r.establish()
	r.play(r.Establish(3, 4, n4.Uplink(1, n4.FTEID(uplink)), n4.Downlink(1, otherGNB)))
	r.at(5)
	if r.Stats().Unwatched[session.TableFull] != 1 || r.users[uplink] != 1 {
		t.Fatalf("unwatched: %v; tunnels: %v", r.Stats().Unwatched, r.users)
	}
	r.play(r.Delete(1, 2))
	r.expectReports(15)
}

func TestSessionWithoutATunnel(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.play(r.Establish(1, 2))
	r.at(60).expectUnwatched(session.NoTunnel)
	r.modify(n4.Downlink(1, downlink))
	r.expectReports(70)
}

func TestRestartLosesNothingAndRepeatsNothing(t *testing.T) {
	r := newRig(t, session.Policy{})
	restart := func() {
		r.restart()
		r.SetTimers(r.now, session.TimerValue{SUPI: supi, SNSSAI: sbi.NewSNSSAI(9, 9)}, session.TimerValue{SNSSAI: sliceA, Timer: 10 * time.Second})
	}
	restart()
	r.establish(ie.NewSNSSAI(1, 10), n4.IMSI(supi[5:]))
	r.at(7).silent = true
	restart()
	r.at(11)
	restart() // with the report in flight
	r.silent = false
	r.at(60)
	restart()
	r.expectReports(10)
}

func TestRestartCountsWhatTheHostHasLostMeanwhile(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(2).packet(uplink)
	r.restart(func(c *session.Config) { c.Host = host{tunnels: session.Sight{Blind: session.NoCarrier}} })
	r.at(3).expectUnwatched(session.NoCarrier) // long before its timer brings a look
	r.at(60).expectReports()
}

func TestLiveRunReportsWhatADryRunFound(t *testing.T) {
	r := newRig(t, tenSeconds, dryRun)
	r.establish()
	r.at(60).restart(func(c *session.Config) { c.Transport = r })
	r.expectIdle(10)
	r.expectSent(60)
}

func TestDamagedMemoryIsRefused(t *testing.T) {
	for region, offset := range map[string]int{
		"pfcp.table": 4, "pfcp.table.records": 60, "pfcp.table.blocks": 40, "pfcp.table.groups": 400, "pfcp.table.addresses": 32, "pfcp.table.names": 134,
		"pfcp.cursors": 7, "session.timers": 9, "session.outbox": 20, "session.outbox.cursors": 24,
	} {
		r := newRig(t, tenSeconds)
		r.establish(ie.NewAPNDNN("internet"), ie.New(ie.UserID, append([]byte{0x08, 60}, make([]byte, 60)...)))
		r.cfg.Memory.(*memory).regions[region][offset] ^= 1
		if _, err := session.New(r.cfg); !errors.Is(err, arena.ErrDamaged) {
			t.Errorf("a flipped bit in %s gave the error %v", region, err)
		}
	}
}

func TestChangesCarryTheSession(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish(ie.NewSNSSAI(1, 10), n4.IMSI(supi[5:]), ie.NewAPNDNN("internet"),
		n4.Uplink(2, n4.FTEID(uplink), ie.NewNetworkInstance("ran"), ie.NewUEIPAddress(3, "10.45.0.2", "2001:db8:1:2::", 0, 0)))
	who := session.Identity{
		Ref: r.info().Ref, UPF: n4.UPF, SMF: n4.SMF, UPSEID: 1, CPSEID: 2, SUPI: supi, SNSSAI: sliceA, DNN: "internet", NetworkInstance: "ran",
		UEAddress: netip.MustParseAddr("10.45.0.2"), UEPrefix: netip.MustParsePrefix("2001:db8:1:2::/64"), Accesses: []sbi.AccessType{sbi.Access3GPP},
	}
	byValue := cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}, sbi.SNSSAI{})
	if diff := cmp.Diff(who, r.info().Identity, byValue); diff != "" {
		t.Errorf("identity (-want +got):\n%s", diff)
	}
	r.at(20).play(r.Delete(1, 2))
	want := []session.Change{
		{Seq: 1, Kind: session.Established, At: start, Identity: who},
		{Seq: 2, Kind: session.Idle, At: start + 10*time.Second, Identity: who, Timer: 10 * time.Second, TimerSource: session.TimerFromDefault, Releasable: true},
		{Seq: 3, Kind: session.Released, At: start + 20*time.Second, Identity: who, WasIdle: true, Ending: pfcp.Deleted},
	}
	if diff := cmp.Diff(want, r.at(30).changes, byValue); diff != "" || len(r.users) > 0 {
		t.Errorf("tunnels left: %v; changes (-want +got):\n%s", r.users, diff)
	}
}

func TestStillIdle(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	ref := r.info().Ref
	got := []bool{r.at(9).stillIdle(ref), r.at(11).stillIdle(ref), r.stillIdle(ref + 1<<33)}
	x := r.Modify(1, 2)
	r.see(x.Request)
	got = append(got, r.stillIdle(ref))
	r.see(x.Response)
	got = append(got, r.stillIdle(ref))
	r.packet(uplink)
	if got, want := append(got, r.stillIdle(ref)), []bool{false, true, false, false, true, false}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestDueReleaseIsReportedOnceEvenIfBusy(t *testing.T) {
	r := newRig(t, session.Policy{})
	r.establish()
	r.at(5).packet(uplink)
	r.ReportDue(r.now, r.info().Ref)
	r.expectIdle()
	r.expectSent(5)
}

func TestQueriesPageThroughAllMatches(t *testing.T) {
	r := newRig(t, tenSeconds)
	for n := range pfcp.SEID(6) {
		r.at(float64(n)).play(r.Establish(n+1, n+1, n4.Uplink(1, n4.FTEID(uplink), ie.NewUEIPAddress(2, "10.0.0."+"123"[n%3:][:1], "", 0, 0)),
			n4.IMSI("0010"+"12"[n%2:][:1]), ie.NewAPNDNN("ab"[n/3:][:1]), ie.NewSNSSAI(1, uint32(n/2+9))))
	}
	r.at(11.5)
	for name, c := range map[string]struct {
		session.Query
		want []pfcp.SEID
	}{
		"all":     {session.Query{}, []pfcp.SEID{1, 2, 3, 4, 5, 6}},
		"SUPI":    {session.Query{SUPI: "imsi-00102"}, []pfcp.SEID{2, 4, 6}},
		"address": {session.Query{UEAddress: netip.MustParseAddr("10.0.0.1")}, []pfcp.SEID{1, 4}},
		"both":    {session.Query{UEAddress: netip.MustParseAddr("10.0.0.1"), SUPI: "imsi-00102"}, []pfcp.SEID{4}},
		"DNN":     {session.Query{DNN: "B"}, []pfcp.SEID{4, 5, 6}},
		"slice":   {session.Query{SNSSAI: sliceA}, []pfcp.SEID{3, 4}},
		"state":   {session.Query{State: session.StateIdle}, []pfcp.SEID{1, 2}},
		"idle":    {session.Query{MinIdle: 9 * time.Second}, []pfcp.SEID{1, 2, 3}},
	} {
		var got []pfcp.SEID
		for c.Limit = 2; ; {
			page := r.Sessions(r.now, c.Query)
			for _, info := range page.Sessions {
				got = append(got, info.UPSEID)
			}
			c.From = page.Next
			if page.Next == 0 {
				break
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: found %v, want %v", name, got, c.want)
		}
	}
}

func TestLookingAtABusySessionAllocatesNothing(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish(n4.IMSI(supi[5:]))
	n := testing.AllocsPerRun(100, func() {
		r.now += 11 * time.Second
		for r.packet(uplink); r.Advance(r.now); {
			continue
		}
	})
	if looks := r.Stats().Expiries; n != 0 || looks < 100 {
		t.Errorf("%d looks allocated %v times each", looks, n)
	}
}

package pfcp_test

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/pfcp"
)

func (p *tap) expectDormant(up pfcp.SEID, want ...pfcp.Tunnel) {
	p.t.Helper()
	got := slices.SortedFunc(maps.Keys(maps.Collect(p.session(up).Dormant())), func(a, b pfcp.Tunnel) int { return int(a.TEID) - int(b.TEID) })
	if !slices.Equal(got, want) {
		p.t.Errorf("session %v has the dormant tunnels %v, want %v", up, got, want)
	}
}

func ue(n byte) *ie.IE { return n4.UE(9, netip.AddrFrom4([4]byte{10, 45, 0, n})) }

func TestFARToTheSMFIsTheContextAndNoTunnel(t *testing.T) {
	p, toSMF := newTap(t, 4), n4.Towards(3, ie.DstInterfaceCPFunction, pfcp.Tunnel{Addr: n4.SMF, TEID: 77})
	p.play(p.plain(1, toSMF, ie.NewSNSSAI(1, 1), n4.Restoration()), p.plain(2, toSMF), p.Modify(1, 0x101, n4.Action(1, n4.Forward)))
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(1))
	p.expectTunnels(2, pfcp.NoGap, ul(2), dl(2))
	if a, b := p.session(1), p.session(2); a.Context != 77 || !a.Restored || b.Context != 0 || b.Restored {
		t.Errorf("the sessions are %+v and %+v", a, b)
	}
}

func TestSessionWithNoTunnelLeftIsSilent(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1), p.Modify(1, 0x101, n4.Strip(1, 1)...))
	p.expectTunnels(1, pfcp.NoGap)
}

func TestDormantTunnels(t *testing.T) {
	p := newTap(t, 4)
	buffer := func(to pfcp.Tunnel) *ie.IE {
		return ie.NewUpdateFAR(ie.NewFARID(1), ie.NewApplyAction(n4.Buffer), ie.NewUpdateForwardingParameters(n4.OuterHeader(to)))
	}
	p.play(p.plain(1, ue(1)), p.Modify(1, 0x101, buffer(dl(1))))
	p.expectDormant(1) // the gNB gives that one to the next UE
	p.play(p.Modify(1, 0x101, buffer(dl(2))), p.Refused(1, 0x101, n4.Handover(1, dl(3))))
	p.expectDormant(1, dl(2), dl(3))
	p.expectTunnels(1, pfcp.NoGap, ul(1))
	p.play(p.plain(2, ue(2)))
	p.expectDormant(1, dl(3))
	p.play(p.Modify(1, 0x101, n4.Handover(1, dl(4))))
	p.expectDormant(1)
	for teid := range pfcp.TEID(300) {
		p.play(p.Refused(1, 0x101, n4.Handover(1, dl(100+teid))))
	}
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(4))
	p.expectDormant(1, dl(392), dl(393), dl(394), dl(395), dl(396), dl(397), dl(398), dl(399))
}

func TestDownlinkIsGivenUpOnlyToAnotherUE(t *testing.T) {
	a, b := n4.IMSI("999700000000001"), n4.IMSI("999700000000002")
	for name, c := range map[string]struct {
		first, second []*ie.IE
		yields        bool
	}{
		"two SUPIs":                {[]*ie.IE{a, ue(1)}, []*ie.IE{b, ue(1)}, true},
		"two addresses":            {[]*ie.IE{a, ue(1)}, []*ie.IE{ue(2)}, true},
		"one SUPI's two addresses": {[]*ie.IE{a, ue(1)}, []*ie.IE{a, ue(2)}, false},
		"nothing is known":         {[]*ie.IE{a}, []*ie.IE{ue(2)}, false},
	} {
		t.Run(name, func(t *testing.T) {
			p := newTap(t, 4)
			p.play(p.plain(1, c.first...), p.plain(2, c.second...), p.Modify(2, 0x102, n4.Handover(1, dl(1))))
			if p.session(1).Yielded() != c.yields {
				t.Fatalf("the first session has yielded: %v", !c.yields)
			}
			if c.yields {
				p.expectTunnels(1, pfcp.NoGap, ul(1))
			}
			// Once both have it, saying it again takes it from neither.
			p.Reclaim(p.session(1).ID, p.now)
			p.play(p.Modify(2, 0x102, n4.Handover(1, dl(1))), p.Modify(1, 0x101, n4.Handover(1, dl(1))))
			p.expectTunnels(1, pfcp.NoGap, ul(1), dl(1))
			p.expectTunnels(2, pfcp.NoGap, ul(2), dl(1))
		})
	}
}

func TestBranches(t *testing.T) {
	p := newTap(t, 8)
	expect := func(up pfcp.SEID, branch, intermediate bool) {
		t.Helper()
		if s := p.session(up); s.Branch != branch || s.Intermediate != intermediate {
			t.Errorf("session %v is a branch: %v, and intermediate: %v", up, s.Branch, s.Intermediate)
		}
	}
	classifier := pfcp.Tunnel{Addr: otherUPF, TEID: 21}
	p.play(p.plain(1), p.Modify(1, 0x101, n4.Relink(1, dl(5), n4.TypeN9)))
	expect(1, true, false)
	p.play(p.Modify(1, 0x101, n4.Relink(1, dl(6), n4.TypeS5)))
	expect(1, false, false)

	// With no Interface Type, it takes the other UPF's N4 or its address.
	p.play(p.Establish(2, 2, n4.Uplink(1, n4.FTEID(ul(2))), n4.Downlink(1, classifier)))
	expect(2, false, false)
	p.SetUPFs([]netip.Prefix{netip.PrefixFrom(otherUPF, 32)})
	expect(2, true, false)
	p.SetUPFs(nil)
	expect(2, false, false)
	other := n4.Pair{SMF: n4.SMF, UPF: otherUPF}
	p.play(other.Establish(3, 2, n4.Uplink(1, n4.FTEID(classifier)), n4.Downlink(1, dl(3)), n4.Towards(2, ie.DstInterfaceCore, ul(2))))
	expect(2, true, false)
	expect(3, false, true)

	p.play(p.Modify(2, 2, n4.Strip(1, 1)...), other.Modify(3, 2, n4.Strip(1, 2)...))
	expect(2, true, false)
	expect(3, false, true)
}

func TestLaterN4OutdatesALoss(t *testing.T) {
	p := newTap(t, 4)
	newUplink := ie.NewUpdatePDR(ie.NewPDRID(1), ie.NewPDI(n4.FTEID(ul(8))))
	p.play(p.plain(1), p.plain(2))
	p.see(p.Modify(1, 0x101).Response, p.Modify(2, 0x102, newUplink).Request, p.plain(3).Response)
	p.wait(time.Minute)
	if !p.last.Missed {
		t.Errorf("the loss was announced as %+v", p.last)
	}
	p.play(p.Modify(1, 0x101, n4.Action(1, n4.Forward)))
	p.expectTunnels(1, pfcp.GapLost, ul(1), dl(1))
	for up := pfcp.SEID(1); up <= 3; up++ {
		p.play(p.Modify(up, 0x100+up, n4.Handover(1, dl(pfcp.TEID(10+up)))))
		if !p.last.ShowsDownlink || p.last.ShowsUplink || p.last.Asked != p.now-time.Millisecond {
			t.Errorf("a handover was announced as %+v", p.last)
		}
	}
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(11))
	p.expectTunnels(2, pfcp.GapLost, ul(2), dl(12))
	p.play(p.Modify(2, 0x102, newUplink), p.Modify(3, 0x103, newUplink))
	p.expectTunnels(2, pfcp.NoGap, ul(8), dl(12))
	p.expectTunnels(3, pfcp.GapLost, ul(8), dl(13)) // it may be an emergency session
}

func TestUsage(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1))
	for _, step := range []struct {
		name             string
		uplink, downlink uint64
		want             *pfcp.Volume
	}{
		{"no volume", 0, 0, nil},
		{"both ways", 10, 20, &pfcp.Volume{Uplink: true}},
		{"the same totals", 10, 20, &pfcp.Volume{Uplink: true, Repeated: true}},
		{"only the downlink's total grew", 10, 30, &pfcp.Volume{}},
		{"buffered", 0, 40, nil},
	} {
		if step.name == "buffered" {
			p.play(p.Modify(1, 0x101, n4.Action(1, n4.Buffer)))
		}
		p.last = pfcp.Change{}
		p.play(p.Usage(1, 0x101, 30*time.Second, step.uplink, step.downlink))
		if step.want != nil {
			step.want.Since = p.last.Time - 32*time.Second
		}
		if used := p.last.Kind == pfcp.Used; used != (step.want != nil) || used && p.last.Volume != *step.want {
			t.Errorf("%s: announced %+v", step.name, p.last)
		}
	}
}

func TestAdoptedSessionIsReportedOnceItsSMFIsKnown(t *testing.T) {
	for name, reveal := range map[string]func(*desk) n4.Exchange{
		"a usage report": func(d *desk) n4.Exchange { return d.Usage(1, 0x101, time.Minute, 0, 0) },
		"a Modification": func(d *desk) n4.Exchange { return d.Modify(1, 0x101) },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t, usualPace, 0)
			adoption := pfcp.Adoption{
				UPF: netip.AddrPortFrom(n4.UPF, pfcp.Port), UPSEID: 1, UEAddress: netip.MustParseAddr("10.45.0.1"),
				PDRs: []pfcp.AdoptedPDR{{ID: 1, Tunnel: ul(1)}, {ID: 2}},
				FARs: []pfcp.AdoptedFAR{{ID: 1, Forwards: true, Tunnel: dl(1)}, {ID: 2, Forwards: true}, {ID: 3, Tunnel: dl(3)}},
			}
			d.Adopt(adoption, d.now)
			d.Adopt(adoption, d.now)
			d.expectTunnels(1, pfcp.NoGap, ul(1), dl(1))
			d.requestAll()
			d.expectSilence()
			d.play(reveal(d))
			d.requestAll()
			if report := d.one(time.Second); report.Dst.Addr() != n4.SMF || report.Payload[10] != 1 || d.session(1).Anonymous {
				t.Errorf("sent % x to %v", report.Payload, report.Dst)
			}
			d.Forget(0, pfcp.Forgotten, d.now)
			d.expect("established 0x1", "modified 0x1", "forgotten 0x1")
		})
	}
}

func TestNamesFillOnlyWhatN4LeftOpen(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1, ie.NewSNSSAI(1, 1)))
	names := pfcp.Names{SUPI: "imsi-999700000000001", SST: 2, HasSlice: true, DNN: "Internet.example", Branch: true}
	if !p.Name(0, names, p.now) || p.Name(0, names, p.now) || p.Name(3, names, p.now) {
		t.Error("only the first naming should change a session")
	}
	if s := p.session(1); s.SST != 1 || s.DNN != "internet.example" || !s.Branch || len(slices.Collect(p.WithSUPI(names.SUPI))) != 1 {
		t.Errorf("the session is %+v", s)
	}
}

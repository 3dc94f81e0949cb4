package pfcp_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/pfcp"
)

// tap is a Follower on a fake clock, with a log of what it announced.
type tap struct {
	*pfcp.Follower
	n4.Pair
	t       testing.TB
	now     time.Duration
	changes []string
	last    pfcp.Change
	timers  []time.Duration
}

var kindNames = map[pfcp.ChangeKind]string{
	pfcp.Established: "established", pfcp.Modified: "modified",
	pfcp.Orphaned: "orphaned", pfcp.Buffered: "buffered", pfcp.Reported: "reported", pfcp.Used: "used",
}

func newTap(t testing.TB, size int) *tap {
	p := &tap{t: t, Pair: n4.Pair{SMF: n4.SMF, UPF: n4.UPF}, now: time.Hour}
	var err error
	p.Follower, err = pfcp.NewFollower(pfcp.FollowerConfig{MaxSessions: size, OnChange: func(c pfcp.Change) {
		p.changes = append(p.changes, fmt.Sprint(cmp.Or(c.Ending.String(), kindNames[c.Kind]), " ", c.Session.UPSEID))
		p.last = c
		if c.HasTimer {
			p.timers = append(p.timers, c.Timer)
		}
	}})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func (p *tap) see(datagrams ...pfcp.Datagram) {
	for _, d := range datagrams {
		p.now += time.Millisecond
		d.Time = p.now
		p.Observe(d)
	}
}

func (p *tap) play(exchanges ...n4.Exchange) {
	for _, x := range exchanges {
		p.see(x.Request, x.Response)
	}
	p.wait(0)
}

func (p *tap) wait(d time.Duration) {
	for p.now += d; p.Advance(p.now); {
		continue
	}
}

// expect checks the changes since it was last called, in any order.
func (p *tap) expect(want ...string) {
	p.t.Helper()
	slices.Sort(want)
	slices.Sort(p.changes)
	if !slices.Equal(want, p.changes) {
		p.t.Errorf("the changes are %q, want %q", p.changes, want)
	}
	p.changes = nil
}

func (p *tap) session(up pfcp.SEID) *pfcp.Session {
	p.t.Helper()
	var s pfcp.Session
	for id := range p.Limit() {
		if p.Session(id, &s) && s.UPSEID == up {
			return &s
		}
	}
	p.t.Fatalf("there is no session %v", up)
	return nil
}

func (p *tap) expectTunnels(up pfcp.SEID, gap pfcp.Gap, want ...pfcp.Tunnel) {
	p.t.Helper()
	s := p.session(up)
	var got []pfcp.Tunnel
	for tunnel := range s.Tunnels() {
		got = append(got, tunnel)
	}
	order := func(a, b pfcp.Tunnel) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) }
	slices.SortFunc(got, order)
	slices.SortFunc(want, order)
	if !slices.Equal(got, want) || s.Gap() != gap {
		p.t.Errorf("session %v has tunnels %v and gap %d, want %v and %d", up, got, s.Gap(), want, gap)
	}
}

func ul(teid pfcp.TEID) pfcp.Tunnel { return pfcp.Tunnel{Addr: n4.N3, TEID: teid} }
func dl(teid pfcp.TEID) pfcp.Tunnel { return pfcp.Tunnel{Addr: n4.GNB, TEID: teid} }

// plain establishes session n, whose CP SEID is n+0x100 and whose TEIDs are n.
func (p *tap) plain(n pfcp.SEID, ies ...*ie.IE) n4.Exchange {
	return p.Establish(n, n+0x100, append(ies, n4.Uplink(1, n4.FTEID(ul(pfcp.TEID(n)))), n4.Downlink(1, dl(pfcp.TEID(n))))...)
}

func choose(id uint8) *ie.IE { return ie.New(ie.FTEID, []byte{0x0d, id}) }

func created(pdr uint16, t pfcp.Tunnel) *ie.IE {
	return ie.NewCreatedPDR(ie.NewPDRID(pdr), n4.FTEID(t))
}

func TestTunnelsOfAnEstablishment(t *testing.T) {
	v6 := pfcp.Tunnel{Addr: netip.MustParseAddr("2001:db8::7"), TEID: 1}
	for name, c := range map[string]struct {
		ies  []*ie.IE
		gap  pfcp.Gap
		want []pfcp.Tunnel
	}{
		"the SMF chooses":       {ies: []*ie.IE{n4.Uplink(1, n4.FTEID(ul(1))), n4.Downlink(1, dl(2))}, want: []pfcp.Tunnel{ul(1), dl(2)}},
		"the UPF chooses":       {ies: []*ie.IE{n4.Uplink(1, choose(1)), created(1, ul(7))}, want: []pfcp.Tunnel{ul(7)}},
		"a Choose ID is shared": {ies: []*ie.IE{n4.Uplink(1, choose(5)), n4.Uplink(2, choose(5)), created(2, ul(7))}, want: []pfcp.Tunnel{ul(7)}},
		"a choice is not named": {
			ies: []*ie.IE{n4.Uplink(1, choose(1)), n4.Uplink(2, choose(2)), created(1, ul(7))}, gap: pfcp.GapNoTunnel, want: []pfcp.Tunnel{ul(7)},
		},
		"IPv6": {ies: []*ie.IE{n4.Uplink(1, n4.FTEID(v6)), n4.Downlink(1, pfcp.Tunnel{Addr: v6.Addr, TEID: 2})}, want: []pfcp.Tunnel{v6, {Addr: v6.Addr, TEID: 2}}},
		"dual stack": {
			ies: []*ie.IE{n4.Uplink(1, ie.NewFTEID(0x03, 1, n4.N3.AsSlice(), v6.Addr.AsSlice(), 0))}, want: []pfcp.Tunnel{ul(1), v6},
		},
		"a traffic endpoint": {
			ies: []*ie.IE{
				ie.NewCreateTrafficEndpoint(ie.NewTrafficEndpointID(0), choose(1)), n4.Uplink(1, ie.NewTrafficEndpointID(0)),
				ie.NewCreatedTrafficEndpoint(ie.NewTrafficEndpointID(0), n4.FTEID(ul(9))),
			},
			want: []pfcp.Tunnel{ul(9)},
		},
		"redundant transmission": {
			ies: []*ie.IE{
				n4.Uplink(1, ie.NewGroupedIE(ie.RedundantTransmissionParameters, choose(2)), choose(1)),
				ie.NewCreatedPDR(ie.NewPDRID(1), n4.FTEID(ul(1)), n4.FTEID(ul(2))),
				ie.NewCreateFAR(ie.NewFARID(1), ie.NewApplyAction(n4.Forward), ie.NewForwardingParameters(n4.OuterHeader(dl(1))),
					ie.NewGroupedIE(ie.RedundantTransmissionForwardingParameters, n4.OuterHeader(dl(2)))),
			},
			want: []pfcp.Tunnel{ul(1), ul(2), dl(1), dl(2)},
		},
		"a buffering FAR": {
			ies: []*ie.IE{
				n4.Uplink(1, n4.FTEID(ul(1))),
				ie.NewCreateFAR(ie.NewFARID(1), ie.NewApplyAction(n4.Buffer), ie.NewForwardingParameters(n4.OuterHeader(dl(1)))),
			},
			want: []pfcp.Tunnel{ul(1)},
		},
		"no rule":                  {gap: pfcp.GapNoTunnel},
		"access without a tunnel":  {ies: []*ie.IE{n4.Uplink(1), n4.Downlink(1, dl(1))}, gap: pfcp.GapNoTunnel, want: []pfcp.Tunnel{dl(1)}},
		"a broken F-TEID":          {ies: []*ie.IE{n4.Uplink(1, ie.New(ie.FTEID, []byte{1, 0, 0})), n4.Downlink(1, dl(1))}, gap: pfcp.GapLost, want: []pfcp.Tunnel{dl(1)}},
		"broken IEs that we spare": {ies: []*ie.IE{ie.New(ie.UserID, []byte{1, 99}), ie.New(ie.SNSSAI, []byte{1}), n4.Uplink(1, n4.FTEID(ul(1)), ie.New(ie.UEIPAddress, []byte{2, 1}))}, want: []pfcp.Tunnel{ul(1)}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newTap(t, 4)
			p.play(p.Establish(1, 2, c.ies...))
			p.expect("established 0x1")
			p.expectTunnels(1, c.gap, c.want...)
		})
	}
}

func TestModificationsMoveTunnels(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1))
	for _, step := range []struct {
		name string
		ies  []*ie.IE
		want []pfcp.Tunnel
	}{
		{"handover", []*ie.IE{n4.Handover(1, dl(2))}, []pfcp.Tunnel{ul(1), dl(2)}},
		{"buffering hides the stale TEID", []*ie.IE{n4.Action(1, n4.Buffer)}, []pfcp.Tunnel{ul(1)}},
		{"a new header alone does not forward", []*ie.IE{ie.NewUpdateFAR(ie.NewFARID(1), ie.NewUpdateForwardingParameters(n4.OuterHeader(dl(3))))}, []pfcp.Tunnel{ul(1)}},
		{"forwarding again", []*ie.IE{n4.Action(1, n4.Forward)}, []pfcp.Tunnel{ul(1), dl(3)}},
		{"a PDI without an F-TEID keeps the old one", []*ie.IE{ie.NewUpdatePDR(ie.NewPDRID(1), ie.NewPDI(ie.NewSourceInterface(0)))}, []pfcp.Tunnel{ul(1), dl(3)}},
		{"a new choice", []*ie.IE{ie.NewUpdatePDR(ie.NewPDRID(1), ie.NewPDI(choose(1))), created(1, ul(4))}, []pfcp.Tunnel{ul(4), dl(3)}},
		{"a rule made anew", []*ie.IE{n4.Uplink(1, n4.FTEID(ul(5))), ie.NewRemovePDR(ie.NewPDRID(1))}, []pfcp.Tunnel{ul(5), dl(3)}},
		{"a removal", []*ie.IE{ie.NewRemoveFAR(ie.NewFARID(1))}, []pfcp.Tunnel{ul(5)}},
	} {
		t.Log(step.name)
		p.play(p.Modify(1, 0x101, step.ies...))
		p.expectTunnels(1, pfcp.NoGap, step.want...)
	}
}

func TestChangeWaitsForTheResponse(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1))
	id := p.session(1).ID
	x := p.Modify(1, 0x101, n4.Handover(1, dl(2)))
	p.see(x.Request)
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(1))
	if !p.Changing(id) {
		t.Error("a session with a pending Modification is not changing")
	}
	p.see(x.Response)
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(2))
	if p.Changing(id) {
		t.Error("a session is still changing after the response")
	}
	p.play(p.FromSMF(message.MsgTypeSessionModificationRequest, n4.With(1, n4.Handover(1, dl(3))), n4.With(0x101, ie.NewCause(ie.CauseRequestRejected))))
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(2))
}

func TestPartialSuccessSkipsTheFailedRules(t *testing.T) {
	p := newTap(t, 4)
	failure := ie.New(272, []byte{0, byte(ie.FailedRuleID), 0, 5, 1, 0, 0, 0, 1})
	p.play(p.plain(1), p.FromSMF(message.MsgTypeSessionModificationRequest,
		n4.With(1, n4.Handover(1, dl(2)), n4.Downlink(2, dl(3))), n4.With(0x101, ie.NewCause(3), failure)))
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(1), dl(3))
}

func TestMissedHalvesLoseTheSession(t *testing.T) {
	for name, miss := range map[string]func(*tap, n4.Exchange){
		"request":  func(p *tap, x n4.Exchange) { p.see(x.Response) },
		"response": func(p *tap, x n4.Exchange) { p.see(x.Request); p.wait(10 * time.Second) },
		"the ends of both": func(p *tap, x n4.Exchange) {
			x.Request.Payload, x.Response.Payload = x.Request.Payload[:18], x.Response.Payload[:18]
			p.play(x)
		},
		"the request's body, under a flood": func(p *tap, x n4.Exchange) {
			p.see(x.Request)
			for range 100 {
				p.see(p.Establish(9, 9, ie.New(999, make([]byte, 60000))).Request)
			}
			p.see(x.Response)
		},
		"the request's place, under a flood": func(p *tap, x n4.Exchange) {
			p.see(x.Request)
			for range 1 << 14 {
				d := p.Heartbeat(1, 1).Request
				d.Time = p.now
				p.Observe(d)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := newTap(t, 4)
			p.play(p.plain(1), p.plain(2))
			miss(p, p.Modify(1, 0x101, n4.Handover(1, dl(7))))
			p.expectTunnels(1, pfcp.GapLost, ul(1), dl(1))
			p.expectTunnels(2, pfcp.NoGap, ul(2), dl(2))
			p.play(p.plain(1))
			p.expectTunnels(1, pfcp.NoGap, ul(1), dl(1))
		})
	}
}

func TestRepeatsChangeNothingTwice(t *testing.T) {
	p := newTap(t, 4)
	first, second, third := p.plain(1), p.Modify(1, 0x101, n4.Handover(1, dl(2))), p.Modify(1, 0x101, n4.Handover(1, dl(3)))
	paged := p.Report(1, 0x101, 0x01)
	p.see(first.Request, first.Request, first.Response, first.Response)
	p.play(second, third, paged, second, first, paged)
	p.wait(time.Minute)
	p.expect("established 0x1", "modified 0x1", "modified 0x1", "buffered 0x1")
	p.expectTunnels(1, pfcp.NoGap, ul(1), dl(3))
}

func TestRequestAcceptedTwiceIsNotTrusted(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.Establish(1, 9, n4.Uplink(1, choose(1)), created(1, ul(1))))
	p.Seq--
	p.play(p.Establish(2, 9, n4.Uplink(1, choose(1)), created(1, ul(2))))
	p.expectTunnels(2, pfcp.GapLost, ul(2))
}

func TestBundlesAreSplit(t *testing.T) {
	p := newTap(t, 4)
	a, b := p.plain(1), p.plain(2)
	unknown := a.Request
	unknown.Payload = n4.Encode(99, 77, n4.With(0))
	p.see(n4.Bundle(a.Request, unknown, b.Request), n4.Bundle(b.Response, a.Response))
	p.expect("established 0x1", "established 0x2")
	if stats := p.Stats(); stats.Messages != 5 || stats.Malformed != 1 {
		t.Errorf("counted %d messages and %d malformed, want 5 and 1", stats.Messages, stats.Malformed)
	}
}

func TestOnlyThisHostsResponsesCount(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1))
	p.expect("established 0x1")
	for _, x := range []n4.Exchange{p.plain(2), p.Associate(9), p.Report(1, 0x101, 0x40, ie.New(ie.PFCPSRReqFlags, []byte{1}))} {
		x.Request.Origin, x.Response.Origin = pfcp.Received, pfcp.Received
		p.play(x)
	}
	p.expect()
}

func TestIdentity(t *testing.T) {
	core := func(ies ...*ie.IE) *ie.IE {
		return ie.NewCreatePDR(ie.NewPDRID(2), ie.NewPDI(append(ies, ie.NewSourceInterface(ie.SrcInterfaceCore))...))
	}
	for want, ies := range map[string][]*ie.IE{
		"supi=imsi-999700000000007":            {n4.IMSI("999700000000007")},
		"supi=imsi-00101123456780":             {n4.IMSI("00101123456780")},
		"supi=nai-someone@realm":               {ie.New(ie.UserID, append([]byte{0x0c, 1, 0x21, 13}, "someone@realm"...))},
		"supi=gci-" + strings.Repeat("x", 200): {ie.New(ie.UserID, append([]byte{0x10, 204}, "gci-"+strings.Repeat("x", 200)...))},
		"dnn=internet ":                        {ie.NewAPNDNN("Internet.mnc070.mcc999.gprs")},
		"core=ims access=":                     {core(ie.NewNetworkInstance("IMS"))},
		"core=core.example access=ran":         {core(ie.NewNetworkInstanceFQDN("core.example")), n4.Uplink(3, n4.FTEID(ul(1)), ie.NewNetworkInstance("ran"))},
		"slice=2-00000a":                       {ie.NewSNSSAI(2, 10)},
		"ue=10.45.0.2 2001:db8:1:2::/64":       {core(ie.NewUEIPAddress(0x03, "10.45.0.2", "2001:db8:1:2::5", 0, 0))},
		"2001:db8:1::/56":                      {core(ie.NewUEIPAddress(0x09, "", "2001:db8:1::", 8, 0))},
		"ue=10.45.0.9":                         {core(ie.New(ie.UEIPAddress, []byte{0x12})), ie.NewCreatedPDR(ie.NewPDRID(2), ie.NewUEIPAddress(0x02, "10.45.0.9", "", 0, 0))},
		"accesses=1 branch=false":              nil,
		"accesses=2":                           {ie.New(275, []byte{3})},
		"accesses=3":                           {ie.NewCreateMAR(ie.NewMARID(1))},
		"branch=true":                          {n4.Uplink(3, n4.FTEID(ul(1)), ie.NewTGPPInterfaceType(15))},
		"accesses=2 branch=false":              {core(ie.NewTGPPInterfaceType(15)), n4.Uplink(3, n4.FTEID(ul(1)), ie.NewTGPPInterfaceType(13))},
	} {
		p := newTap(t, 4)
		p.play(p.plain(1, ies...))
		s := p.session(1)
		got := fmt.Sprintf("supi=%s dnn=%s core=%s access=%s slice=%d-%06x ue=%v %v accesses=%d branch=%v",
			s.AppendSUPI(nil), s.DNN, s.CoreInstance, s.AccessInstance, s.SST, s.SD, s.UEAddress, s.UEPrefix, s.Access, s.Branch)
		if !strings.Contains(got, want) {
			t.Errorf("got %s, want %s in it", got, want)
		}
		if supi := string(s.AppendSUPI(nil)); supi != "" && len(slices.Collect(p.WithSUPI(supi))) != 1 {
			t.Errorf("%s is not found by its SUPI", got)
		}
		for _, addr := range []netip.Addr{s.UEAddress, s.UEPrefix.Addr().Next()} {
			if addr.IsValid() && len(slices.Collect(p.WithUEAddress(addr))) != 1 {
				t.Errorf("%s is not found by %v", got, addr)
			}
		}
	}
}

func TestOnlyTheMessagesOwnTimerCounts(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.plain(1, ie.NewCreateURR(ie.NewURRID(1), n4.Timer(time.Second))),
		p.Modify(1, 0x101, n4.Timer(time.Minute), n4.Timer(time.Hour)),
		p.Modify(1, 0x101, ie.New(ie.UserPlaneInactivityTimer, []byte{0xff, 0xff, 0xff, 0xff})),
		p.Modify(1, 0x101, ie.New(ie.UserPlaneInactivityTimer, nil)))
	if want := []time.Duration{time.Minute, (1<<32 - 1) * time.Second, 0}; !slices.Equal(p.timers, want) {
		t.Errorf("timers are %v, want %v", p.timers, want)
	}
}

func TestFullTables(t *testing.T) {
	p := newTap(t, 2)
	var many []*ie.IE
	for id := range uint32(300) {
		many = append(many, n4.Downlink(id+2, dl(pfcp.TEID(id+2))))
	}
	p.play(p.plain(1, many...), p.plain(2, many[:100]...), p.plain(3))
	p.expect("established 0x1", "established 0x2")
	p.expectTunnels(1, pfcp.GapFull)
	if p.session(2).Gap() != pfcp.NoGap || p.Stats().Refused != 1 {
		t.Errorf("a session of 102 tunnels has gap %d, and %d were refused; want none and 1", p.session(2).Gap(), p.Stats().Refused)
	}
	p.play(p.Delete(1, 0x101), p.Delete(2, 0x102))
	if s := p.Stats(); s.Sessions.Used+s.Rules.Used+s.Peers.Used+s.Addresses.Used+s.Names.Used != 0 {
		t.Errorf("an empty Follower still holds %+v", s)
	}
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	f, err := pfcp.NewFollower(pfcp.FollowerConfig{MaxSessions: 4})
	if err != nil {
		t.Fatal(err)
	}
	p := newTap(t, 1)
	var life []n4.Exchange
	for range 102 {
		life = append(life, p.plain(2, n4.IMSI("999700000000007"), ie.NewAPNDNN("internet")), p.Modify(2, 0x102, n4.Action(1, n4.Buffer)), p.Delete(2, 0x102))
	}
	life = append([]n4.Exchange{p.plain(1, ie.NewAPNDNN("internet"))}, life...)
	play := func(n int) {
		for _, x := range life[:n] {
			f.Observe(x.Request)
			f.Observe(x.Response)
		}
		life = life[n:]
	}
	play(4)
	if n := testing.AllocsPerRun(100, func() { play(3) }); n != 0 {
		t.Errorf("a session's life allocated %v times", n)
	}
}

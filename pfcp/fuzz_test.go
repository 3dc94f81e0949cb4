package pfcp_test

import (
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/pfcp"
)

// FuzzFollower shows one pair of peers anything at all. The session of another
// pair must stay as it was, and nothing may be left behind.
func FuzzFollower(f *testing.F) {
	seeds := newTap(f, 1)
	for _, x := range []n4.Exchange{
		seeds.plain(2, n4.IMSI("00101123456780"), ie.NewAPNDNN("internet"), csid(1), n4.Timer(0), ie.NewSNSSAI(1, 1)),
		seeds.Establish(2, 2, n4.Uplink(1, choose(1), ie.NewUEIPAddress(0x4b, "10.0.0.1", "2001:db8::", 8, 60)), created(1, ul(1))),
		seeds.Modify(1, 0x101, n4.Handover(1, dl(2)), ie.NewRemovePDR(ie.NewPDRID(1)), n4.FSEID(7, n4.SMF)),
		seeds.Delete(1, 0x101), seeds.Report(1, 0x101, 0x09), seeds.Associate(5), seeds.Heartbeat(9, 9),
	} {
		f.Add(x.Request.Payload, x.Response.Payload)
	}

	p := newTap(f, 64)
	bystander := n4.Pair{SMF: otherSMF, UPF: n4.N3}
	f.Fuzz(func(t *testing.T, request, response []byte) {
		p.t, p.changes, p.timers = t, nil, nil
		p.play(bystander.Establish(0xb15, 0x5ee5a1d0b15, n4.Uplink(1, n4.FTEID(ul(99)))), p.plain(1))
		x := p.Heartbeat(1, 1)
		x.Request.Payload, x.Response.Payload = request[:min(len(request), 65507)], response[:min(len(response), 65507)]
		p.play(x, n4.Exchange{Request: x.Response, Response: x.Request})
		p.expectTunnels(0xb15, pfcp.NoGap, ul(99))

		for id := range p.Limit() {
			p.Forget(id, pfcp.Forgotten, p.now)
		}
		if s := p.Stats(); s.Sessions.Used+s.Rules.Used+s.Peers.Used+s.Addresses.Used+s.Names.Used != 0 {
			t.Fatalf("with no session left, the Follower still holds %+v", s)
		}
	})
}

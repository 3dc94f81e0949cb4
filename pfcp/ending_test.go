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

var otherSMF, otherUPF = netip.MustParseAddr("192.0.2.5"), netip.MustParseAddr("192.0.2.8")

func csid(id uint16) *ie.IE { return ie.NewFQCSID(n4.SMF.String(), id) }

// TestWaysToEnd starts with sessions 1 and 2 of one SMF, and session 3 of
// another that has the same CP SEID as session 1.
func TestWaysToEnd(t *testing.T) {
	const started = 1<<32 - 10 // ten seconds before the stamps wrap
	one := func(ending string) []string { return []string{ending + " 0x1"} }
	both := func(ending string) []string { return []string{ending + " 0x1", ending + " 0x2"} }
	node := func(p *tap, ies ...*ie.IE) n4.Message { return n4.With(0, append(ies, n4.NodeID(p.SMF))...) }
	accepted := func(ies ...*ie.IE) n4.Message { return n4.With(0, append(ies, n4.Accepted())...) }
	retain := func(p *tap, confirmed byte, ies ...*ie.IE) n4.Exchange {
		return p.FromSMF(message.MsgTypeAssociationSetupRequest,
			node(p, n4.Recovery(90), ie.NewGroupedIE(ie.PFCPSessionRetentionInformation, ies...)), accepted(ie.New(ie.PFCPASRspFlags, []byte{confirmed})))
	}
	twice := func(smf, upf uint32) func(*tap) n4.Exchange {
		return func(p *tap) n4.Exchange {
			p.play(p.Heartbeat(smf, upf))
			return p.Heartbeat(smf, upf)
		}
	}
	entity := func(a netip.Addr) *ie.IE { return ie.NewCPPFCPEntityIPAddress(a.AsSlice(), nil) }
	for name, c := range map[string]struct {
		do   func(*tap) n4.Exchange
		want []string
	}{
		"Deletion": {func(p *tap) n4.Exchange { return p.Delete(1, 0x101) }, one("deleted")},
		"a refused Deletion": {func(p *tap) n4.Exchange {
			return p.FromSMF(message.MsgTypeSessionDeletionRequest, n4.With(1), n4.With(0x101, ie.NewCause(64)))
		}, nil},
		"a Deletion with another session's answer":   {func(p *tap) n4.Exchange { return p.Delete(1, 0x102) }, nil},
		"a Deletion whose answer echoes the UP SEID": {func(p *tap) n4.Exchange { return p.Delete(1, 1) }, one("deleted")},
		"the UPF has no such session": {func(p *tap) n4.Exchange {
			return p.FromSMF(message.MsgTypeSessionModificationRequest, n4.With(1), n4.With(0, ie.NewCause(65)))
		}, one("unknown-to-upf")},
		"the SMF has no such session": {func(p *tap) n4.Exchange {
			return p.FromUPF(message.MsgTypeSessionReportRequest, n4.With(0x101, ie.New(ie.ReportType, []byte{2})), n4.With(0, ie.NewCause(65)))
		}, one("orphaned")},
		"PSDBU": {func(p *tap) n4.Exchange { return p.Report(1, 0x101, 0x40, ie.New(ie.PFCPSRReqFlags, []byte{1})) }, one("deleted-by-upf")},
		"Session Set Deletion": {func(p *tap) n4.Exchange {
			return p.FromSMF(message.MsgTypeSessionSetDeletionRequest, node(p, csid(1)), accepted())
		}, one("set-deleted")},
		"Association Release":                     {func(p *tap) n4.Exchange { return p.Release() }, both("association-released")},
		"a new association with the same stamps":  {func(p *tap) n4.Exchange { return p.Associate(started) }, nil},
		"a new association with a later stamp":    {func(p *tap) n4.Exchange { return p.Associate(90) }, both("smf-restarted")},
		"a new association with an earlier stamp": {func(p *tap) n4.Exchange { return p.Associate(started - 5) }, both("smf-restarted")},
		"a new association from a restarted UPF": {func(p *tap) n4.Exchange {
			return p.FromUPF(message.MsgTypeAssociationSetupRequest, n4.With(0, n4.NodeID(p.UPF), n4.Recovery(2)), accepted(n4.NodeID(p.SMF), n4.Recovery(started)))
		}, both("upf-restarted")},
		"a new association from a new address": {func(p *tap) n4.Exchange {
			request := node(p, n4.Recovery(90))
			p.SMF = netip.MustParseAddr("192.0.2.99")
			return p.FromSMF(message.MsgTypeAssociationSetupRequest, request, accepted())
		}, both("smf-restarted")},
		"another SMF behind the same address": {func(p *tap) n4.Exchange {
			return p.FromSMF(message.MsgTypeAssociationSetupRequest, n4.With(0, ie.NewNodeID("", "", "smf2"), n4.Recovery(90)), accepted())
		}, nil},
		"retention of all":                 {func(p *tap) n4.Exchange { return retain(p, 1) }, nil},
		"retention of this entity":         {func(p *tap) n4.Exchange { return retain(p, 1, entity(n4.SMF)) }, nil},
		"retention of another":             {func(p *tap) n4.Exchange { return retain(p, 1, entity(otherSMF)) }, both("smf-restarted")},
		"retention is not confirmed":       {func(p *tap) n4.Exchange { return retain(p, 0) }, both("smf-restarted")},
		"a heartbeat":                      {func(p *tap) n4.Exchange { return p.Heartbeat(started, 1) }, nil},
		"a stale heartbeat":                {twice(started-5, 1), nil},
		"one heartbeat with a later stamp": {func(p *tap) n4.Exchange { return p.Heartbeat(90, 1) }, nil},
		"the SMF restarted":                {twice(90, 1), both("smf-restarted")},
		"the UPF restarted":                {twice(started, 2), both("upf-restarted")},
		"the UP F-SEID is reused":          {func(p *tap) n4.Exchange { return p.Establish(1, 0x999) }, []string{"replaced 0x1", "established 0x1"}},
		"the CP F-SEID is reused":          {func(p *tap) n4.Exchange { return p.Establish(9, 0x101) }, []string{"replaced 0x1", "established 0x9"}},
		"the CP F-SEID is used on another UPF": {func(p *tap) n4.Exchange {
			p.UPF = otherUPF
			return p.Establish(1, 0x101)
		}, one("established")},
		"the session is restored": {func(p *tap) n4.Exchange {
			return p.Establish(9, 0x101, n4.Restoration())
		}, []string{"upf-restarted 0x1", "established 0x9"}},
		"the CP F-SEID is taken over": {func(p *tap) n4.Exchange {
			return p.Modify(2, 0x101, n4.FSEID(0x101, p.SMF))
		}, []string{"replaced 0x1", "modified 0x2"}},
	} {
		t.Run(name, func(t *testing.T) {
			p, other := newTap(t, 8), n4.Pair{SMF: otherSMF, UPF: n4.UPF}
			p.play(p.Associate(started), p.plain(1, csid(1)), p.plain(2, csid(2)), other.Establish(3, 0x101))
			p.expect("established 0x1", "established 0x2", "established 0x3")
			p.play(c.do(p))
			p.expect(c.want...)
		})
	}
}

func TestStampThatFollowsTheClockIsNoRestart(t *testing.T) {
	p := newTap(t, 4)
	p.play(p.Associate(100), p.Heartbeat(500, 1), p.plain(1))
	for now := uint32(510); now < 600; now += 10 {
		p.wait(10 * time.Second)
		p.play(p.Heartbeat(now, 1))
	}
	p.expect("established 0x1")
}

func TestRestartedPeerMaySendTheSameBytes(t *testing.T) {
	p := newTap(t, 4)
	for started := range uint32(2) {
		p.Seq = 0
		p.play(p.Associate(started+1), p.plain(1))
	}
	p.expect("established 0x1", "smf-restarted 0x1", "established 0x1")
}

func TestMassEndIsAnnouncedInBoundedSteps(t *testing.T) {
	const n = 2000
	p := newTap(t, n+1)
	for up := range pfcp.SEID(n) {
		p.play(p.Establish(up+1, up+1))
	}
	x, later := p.Release(), p.Establish(n+1, n+1)
	p.see(x.Request, x.Response, later.Request, later.Response)
	p.changes = nil
	if !p.Changing(0) || !p.Advance(p.now) || len(p.changes) > 512 {
		t.Fatalf("one step announced %d ends, and session 0 is changing: %v", len(p.changes), p.Changing(0))
	}
	p.wait(0)
	if len(p.changes) != n || p.Stats().Sessions.Used != 1 {
		t.Errorf("%d ends were announced and %d sessions are left, want %d and 1", len(p.changes), p.Stats().Sessions.Used, n)
	}
}

package capture

import (
	"net/netip"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

func TestStraysAreFoundByTEIDAndDirection(t *testing.T) {
	addr := netip.MustParseAddr
	upf, gnb, ue, inside, other := addr("192.0.2.7"), addr("192.0.2.1"), addr("10.45.0.2"), addr("10.0.0.7"), addr("192.0.2.2")
	n9, second := addr("198.51.100.7"), addr("192.0.2.8")
	up, down := pfcp.Tunnel{Addr: upf, TEID: 1}, pfcp.Tunnel{Addr: gnb, TEID: 1}
	packet := func(from, to netip.Addr) GPDU { return GPDU{Tunnel: pfcp.Tunnel{Addr: to, TEID: 1}, From: from} }
	for name, c := range map[string]struct {
		packets  []GPDU // a second apart
		up, down pfcp.Strays
		matched  bool // the UPF's address
	}{
		"a match":                   {packets: []GPDU{packet(gnb, upf)}, matched: true},
		"to the UPF behind NAT":     {packets: []GPDU{packet(gnb, inside)}, up: pfcp.Strays{Elsewhere: sec, Addr: inside}},
		"to its other address":      {packets: []GPDU{packet(gnb, n9), packet(gnb, second)}, up: pfcp.Strays{Elsewhere: sec, Addr: n9}},
		"to another UPF":            {packets: []GPDU{packet(gnb, second)}},
		"to a gNB behind NAT":       {packets: []GPDU{packet(upf, other)}, down: pfcp.Strays{Elsewhere: sec, Addr: other}},
		"with both translated":      {packets: []GPDU{packet(other, inside)}, up: pfcp.Strays{Elsewhere: sec, Addr: inside}, down: pfcp.Strays{Elsewhere: sec, Addr: inside}},
		"on a misread rule":         {packets: []GPDU{packet(upf, other), packet(upf, gnb), packet(upf, gnb)}, down: pfcp.Strays{Here: 3 * sec, Elsewhere: sec, Addr: other}},
		"from a UE's address":       {packets: []GPDU{packet(ue, inside), packet(other, ue)}},
		"seen in a UE's own tunnel": {packets: []GPDU{{Tunnel: pfcp.Tunnel{Addr: inside, TEID: 1}, From: gnb, Forwarded: true}}},
	} {
		s := NewStamps(nil)
		s.LearnLocal(upf, upf)
		s.LearnLocal(n9, upf)
		s.LearnLocal(second, second)
		s.Learn(gnb, Peer)
		s.LearnSubscriber(ue)
		_ = s.Add(up)
		for i, p := range c.packets {
			s.Stamp(p, time.Duration(i+1)*sec)
		}
		if gotUp, gotDown := s.Strays(up, true), s.Strays(down, false); gotUp != c.up || gotDown != c.down || s.Matched(upf) != c.matched || s.Matched(gnb) {
			t.Errorf("%s: uplink %+v, downlink %+v, matched %v and %v", name, gotUp, gotDown, s.Matched(upf), s.Matched(gnb))
		}
	}
}

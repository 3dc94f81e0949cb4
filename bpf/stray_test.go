//go:build linux

package bpf

import (
	"math"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/pfcp"
)

// span is the times between which something happened.
type span struct{ from, to time.Duration }

func during(do func()) span {
	from := Now()
	do()
	return span{from, Now()}
}

// holds reports whether a time from the table can be that of a packet in the span.
func (s span) holds(p *Probe, at time.Duration) bool {
	return at >= s.from && at <= s.to+stampStep+p.table.lag
}

// pause lets the stamps move on.
func pause(p *Probe) { time.Sleep(2*stampStep + p.table.lag) }

func transmit(t *testing.T, p *Probe, frames ...[]byte) {
	t.Helper()
	for _, frame := range frames {
		run(t, p.programs.Egress, frame, 0)
	}
}

func gpduTo(src, dst netip.Addr, teid pfcp.TEID) []byte {
	return ethernet(udpPacket(n3(src), n3(dst), gpdu(teid, 20)))
}

func TestAStrayIsFoundByItsTEIDAndDirection(t *testing.T) {
	p := openProbe(t, small)
	table := p.Tunnels()
	for i, f := range families {
		// The second form of each takes the full parser.
		for j, gtp := range []func(pfcp.TEID) []byte{
			func(teid pfcp.TEID) []byte { return gpdu(teid, 20) },
			func(teid pfcp.TEID) []byte { return gtpMessage(gtpExtension, 255, teid, chain(8), userData(9)) },
		} {
			up := pfcp.TEID(8*i + 4*j)
			down := up + 1
			when := during(func() {
				receive(t, p, f.uplink(gtp(up)))
				transmit(t, p, f.downlink(gtp(down)))
			})
			for _, c := range []struct {
				tunnel pfcp.Tunnel
				local  bool
			}{{pfcp.Tunnel{Addr: f.upf, TEID: up}, true}, {pfcp.Tunnel{Addr: f.gnb, TEID: down}, false}} {
				if got := table.Strays(c.tunnel, c.local); !when.holds(p, got.Here) || got != (pfcp.Strays{Here: got.Here}) {
					t.Errorf("%v has %+v, after a packet in %v", c.tunnel, got, when)
				}
				translated := pfcp.Tunnel{Addr: v4.ue, TEID: c.tunnel.TEID}
				if got := table.Strays(translated, c.local); !when.holds(p, got.Elsewhere) || got != (pfcp.Strays{Elsewhere: got.Elsewhere, Addr: c.tunnel.Addr}) {
					t.Errorf("%v has %+v, after a packet to %v in %v", translated, got, c.tunnel.Addr, when)
				}
				if got := table.Strays(c.tunnel, !c.local); got != (pfcp.Strays{}) {
					t.Errorf("%v has %+v in the other direction", c.tunnel, got)
				}
				must(t, table.Add(c.tunnel))
				if got := table.Strays(translated, c.local); got != (pfcp.Strays{}) {
					t.Errorf("%v has %+v, of a tunnel that is known by now", translated, got)
				}
			}
		}
	}
}

func TestAForwardedPacketKeepsItsTimeAndIsNoStray(t *testing.T) {
	p := openProbe(t, small)
	for i, send := range []func(pfcp.TEID){
		func(teid pfcp.TEID) { receive(t, p, gpduTo(v4.ue, v4.gnb, teid)) },
		func(teid pfcp.TEID) { transmit(t, p, gpduTo(v4.ue, v4.gnb, teid)) },
		func(teid pfcp.TEID) {
			runWith(t, p.programs.Egress, gpduTo(v4.upf, v4.gnb, teid), skb{IngressIfindex: 7}) // with a forged source
		},
	} {
		tunnel := pfcp.Tunnel{Addr: v4.gnb, TEID: pfcp.TEID(i)}
		when := during(func() { send(tunnel.TEID) })
		for _, local := range []bool{false, true} {
			if got := p.Tunnels().Strays(tunnel, local); got != (pfcp.Strays{}) {
				t.Errorf("packet %d made %+v", i, got)
			}
		}
		must(t, p.Tunnels().Add(tunnel))
		if last, _ := p.Tunnels().LastSeen(tunnel); !when.holds(p, last) {
			t.Errorf("packet %d came in %v, and was seen at %v", i, when, last)
		}
	}
}

func TestARemovedEntryLeavesItsStampAndNoStray(t *testing.T) {
	p := openProbe(t, small)
	table, tunnel := p.Tunnels(), tunnelNumber(2)
	must(t, table.Add(tunnel))
	when := during(func() { receive(t, p, uplinkOn(tunnel)) })
	table.Remove(tunnel)
	must(t, table.AddSince(tunnel, when.from))
	if last, _ := table.LastSeen(tunnel); !when.holds(p, last) || table.Strays(tunnel, true) != (pfcp.Strays{}) {
		t.Errorf("seen at %v after a packet in %v, with %+v", last, when, table.Strays(tunnel, true))
	}
}

func gnbNumber(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

func TestAnEvictedStrayKeepsItsOwnTime(t *testing.T) {
	p := openProbe(t, small)
	table, first := p.Tunnels(), pfcp.Tunnel{Addr: gnbNumber(0), TEID: 1}
	when := during(func() { transmit(t, p, gpduTo(v4.upf, first.Addr, 1)) })
	pause(p)
	for n := range ways {
		transmit(t, p, gpduTo(v4.upf, gnbNumber(1+n), 1))
	}
	if got := table.Strays(first, false); got.Here != 0 || !when.holds(p, got.Unsure) || got.Elsewhere <= got.Unsure {
		t.Errorf("got %+v, after a packet in %v", got, when)
	}
	if got := table.Strays(first, true); got != (pfcp.Strays{}) {
		t.Errorf("got %+v in the other direction", got)
	}
	if last, _ := table.LastSeen(first); !when.holds(p, last) {
		t.Errorf("seen at %v, after a packet in %v", last, when)
	}
}

func TestACPUWhoseClockIsBehindTurnsNoStampBack(t *testing.T) {
	p := openProbe(t, small)
	table, first := p.Tunnels(), pfcp.Tunnel{Addr: gnbNumber(0), TEID: 1}
	for n := range ways {
		transmit(t, p, gpduTo(v4.upf, gnbNumber(n), 1))
	}
	// To this CPU, the strays came ten seconds and more from now.
	ahead, set := Now()+10*time.Second, table.setOf(1)
	for way, stored := range set.Keys {
		set.Stamps[way] = uint32(stampAt(ahead+time.Second) | packetBit)
		if key(stored) == keyOf(first)^sentBit {
			set.Stamps[way] = uint32(stampAt(ahead) | packetBit)
		}
	}
	transmit(t, p, gpduTo(v4.upf, first.Addr, 1), gpduTo(v4.upf, gnbNumber(ways), 1))
	if got := table.Strays(first, false); got.Here != 0 || !seenSince(p, first, ahead) {
		t.Errorf("the stray has %+v, or was not seen since %v", got, ahead)
	}
}

func TestBusyUnknownTunnelsDoNotPassForANewOnesPackets(t *testing.T) {
	p := openProbe(t, small)
	table := p.Tunnels()
	// Each cell has a packet of this moment, as under any number of unknown tunnels.
	crowd := func() {
		for i := range table.cells {
			table.cells[i] = uint32(stampAt(Now()) | packetBit)
		}
	}
	crowd()
	for teid := range pfcp.TEID(500) {
		transmit(t, p, gpduTo(v4.upf, gnbNumber(0), teid))
		tunnel := pfcp.Tunnel{Addr: v4.gnb, TEID: teid}
		must(t, table.Add(tunnel))
		if last, seen := table.LastSeen(tunnel); seen {
			t.Fatalf("%v has had no packet, and was seen at %v", tunnel, last)
		}
	}

	// Where a set has overflowed, the time of the request rules that out.
	for n := range 2 * ways {
		transmit(t, p, gpduTo(v4.upf, gnbNumber(n), 1000))
	}
	pause(p)
	crowd()
	tunnel := pfcp.Tunnel{Addr: v4.gnb, TEID: 1000}
	must(t, table.AddSince(tunnel, Now()))
	if last, seen := table.LastSeen(tunnel); seen {
		t.Errorf("%v has had no packet, and was seen at %v", tunnel, last)
	}
}

func TestStraysThatContendForOneSetLoseNoPacket(t *testing.T) {
	p := openProbe(t, small)
	const senders, each = 3, 1000
	var (
		group sync.WaitGroup
		sent  [senders * each]time.Duration
	)
	for s := range senders {
		group.Go(func() {
			for n := s; n < len(sent); n += senders {
				sent[n] = leastStamp()
				if _, err := p.programs.Egress.Run(&ebpf.RunOptions{Data: gpduTo(v4.upf, gnbNumber(n), 1)}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for n := 0; n < len(sent); n += 2 {
		must(t, p.Tunnels().Add(pfcp.Tunnel{Addr: gnbNumber(n), TEID: 1}))
	}
	group.Wait()
	for n, at := range sent {
		if !seenSince(p, pfcp.Tunnel{Addr: gnbNumber(n), TEID: 1}, at) {
			t.Fatalf("the packet to %v left no stamp", gnbNumber(n))
		}
	}
}

func TestAStrayThatFindsItsSetBusyGoesToItsCell(t *testing.T) {
	p := openProbe(t, small)
	table, tunnel := p.Tunnels(), tunnelNumber(2)
	table.setOf(tunnel.TEID).Writers++
	when := during(func() { receive(t, p, uplinkOn(tunnel)) })
	table.setOf(tunnel.TEID).Writers--
	last, _ := table.LastSeen(tunnel)
	if got := table.Strays(tunnel, true); !when.holds(p, last) || got != (pfcp.Strays{Unsure: last}) {
		t.Errorf("seen at %v with %+v, after a packet in %v", last, got, when)
	}
}

func TestAMatchIsNotedWithItsPortAndTime(t *testing.T) {
	p := openProbe(t, small)
	table := p.Tunnels()
	for _, f := range families {
		must(t, table.Add(pfcp.Tunnel{Addr: f.upf, TEID: 1}))
		receive(t, p, f.uplink(gpdu(2, 20)))
		if table.Matched(f.upf) {
			t.Errorf("%v has matched by a stray", f.upf)
		}
		for _, port := range []uint16{2153, 2152} {
			when := during(func() { receive(t, p, ethernet(udpPacket(n3(f.gnb), netip.AddrPortFrom(f.upf, port), gpdu(1, 20)))) })
			if m, ok := p.Match(f.upf); !ok || m.Port != port || !when.holds(p, m.Last) || !table.Matched(f.upf) || table.Matched(f.gnb) {
				t.Errorf("%v has %+v, %v, after a packet to port %d in %v", f.upf, m, ok, port, when)
			}
			pause(p)
		}
	}
}

func TestUnknownUplinksAreCounted(t *testing.T) {
	p := openProbe(t, small)
	// One frame has the G-PDUs of many tunnels.
	send := func(from, to pfcp.TEID) {
		for from < to {
			var segments [][]byte
			for ; from < to && len(segments) < 128; from++ {
				segments = append(segments, gpdu(from*0x01000193, 1))
			}
			run(t, p.programs.Ingress, v4.uplink(segments...), len(segments[0]))
		}
	}
	send(0, 1000)
	send(0, 1000)
	transmit(t, p, v4.downlink(gpdu(5, 20)))
	must(t, p.Tunnels().Add(pfcp.Tunnel{Addr: v4.upf, TEID: 0}))
	if got := p.UnknownUplinks(time.Hour); got != 999 {
		t.Errorf("counted %d, want 999", got)
	}
	const many = 200_000
	send(0, many)
	if got := p.UnknownUplinks(time.Hour); math.Abs(float64(got)/many-1) > 0.1 {
		t.Errorf("counted %d of %d", got, many)
	}
	pause(p)
	if got := p.UnknownUplinks(0); got != 0 {
		t.Errorf("counted %d in a window that has none", got)
	}
}

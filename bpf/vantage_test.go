//go:build linux

package bpf

import (
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/pfcp"
)

func (f family) toSMF(payload []byte, tags ...uint16) []byte {
	return ethernet(udpPacket(n4(f.upf), n4(f.smf), payload), tags...)
}

func (f family) sent(payload []byte) pfcp.Datagram {
	return pfcp.Datagram{Src: n4(f.upf), Dst: n4(f.smf), Origin: pfcp.Sent, Payload: payload}
}

func TestAtAVethsFarEndDirectionsAreReversed(t *testing.T) {
	p := openProbeWith(t, small, Options{Vantage: VethPeer})
	forgetPeers(t, p)
	request, response := sessionMessage(modificationRequest, 1, 1, 9), sessionMessage(modificationRequest+1, 1, 1, 9)
	ours, answer := sessionMessage(reportRequest, 1, 7, 9), sessionMessage(reportResponse, 1, 7, 9)
	for i, f := range families {
		receive(t, p, f.toSMF([]byte("to a peer that has not spoken")), f.fromSMF([]byte("from a subscriber, on its way out")))
		transmit(t, p, f.fromSMF(request), f.toSMF([]byte("from outside")))
		receive(t, p, f.toSMF(response))
		p.Expect(f.upf, f.smf, 7, Now()+time.Hour)
		receive(t, p, f.toSMF(ours))
		if verdict := run(t, p.programs.Egress, f.fromSMF(answer), 0); verdict != taken {
			t.Errorf("the verdict on the answer to our request is %d", verdict)
		}
		wantDatagrams(t, drain(p), f.received(request), f.sent(response),
			pfcp.Datagram{Src: n4(f.smf), Dst: n4(f.upf), Origin: pfcp.Taken, Payload: answer})

		teid := pfcp.TEID(i)
		transmit(t, p, f.uplink(gpdu(teid, 20)))
		receive(t, p, f.downlink(gpdu(teid, 20)))
		table := p.Tunnels()
		if table.Strays(pfcp.Tunnel{Addr: f.upf, TEID: teid}, true).Here == 0 || table.Strays(pfcp.Tunnel{Addr: f.gnb, TEID: teid}, false).Here == 0 {
			t.Errorf("%s: a stray is missing", f.name)
		}
	}
}

func TestAMirrorCountsEachDirectionAndTakesNothing(t *testing.T) {
	p := openProbeWith(t, small, Options{Vantage: Mirror})
	forgetPeers(t, p)
	request, response := sessionMessage(modificationRequest, 1, 1, 9), sessionMessage(modificationRequest+1, 1, 1, 9)
	answer, long := sessionMessage(reportResponse, 1, 7, 9), sessionMessage(modificationRequest, 5, 2, 500)
	for _, f := range families {
		up, down := pfcp.Tunnel{Addr: f.upf, TEID: 1}, pfcp.Tunnel{Addr: f.gnb, TEID: 1}
		must(t, p.Tunnels().Add(up))
		must(t, p.Tunnels().Add(down))
		p.Expect(f.upf, f.smf, 7, Now()+time.Hour)
		start := Now()
		receive(t, p,
			f.toSMF([]byte("to a peer that has not spoken")),
			f.fromSMF(request), f.toSMF(response, unix.ETH_P_8021AD, unix.ETH_P_8021Q), f.fromSMF(answer),
			ethernet(udpPacket(n4(f.smf), n4(f.ue), []byte("of another UPF"))),
			f.uplink(gpdu(1, 20)), f.uplink(gpdu(1, 20)), f.uplink(gpdu(2, 20)),
			ethernet(udpPacket(n3(f.upf), n3(f.gnb), gpdu(1, 20)), unix.ETH_P_8021Q),
			gpduTo(f.gnb, f.ue, 1),
			f.fromSMF(long)[:200],
		)
		transmit(t, p, f.fromSMF(request), f.uplink(gpdu(1, 20)))
		wantDatagrams(t, drain(p), f.received(request), f.sent(response), f.received(answer))
		if at, _ := p.Tap().LastLoss(5); !seenSince(p, up, start) || !seenSince(p, down, start) || at < start {
			t.Errorf("%s: a tunnel was not stamped, or the copy that was cut short was not marked as lost", f.name)
		}
	}
	got, err := p.Copies()
	if want := (Copies{ToUPF: Flow{GPDUs: 6, N4: 4}, FromUPF: Flow{GPDUs: 2, N4: 4}, Truncated: 2}); got != want || err != nil {
		t.Errorf("counted %+v, want %+v: %v", got, want, err)
	}
}

func TestN4IsTappedOnASecondPort(t *testing.T) {
	p := openProbeWith(t, small, Options{N4Port: 8806})
	on := func(port uint16) pfcp.Datagram {
		return pfcp.Datagram{Src: netip.AddrPortFrom(v4.gnb, 40000), Dst: netip.AddrPortFrom(v4.upf, port), Payload: userData(30)}
	}
	for _, port := range []uint16{8805, 8806, 8807} {
		receive(t, p, ethernet(udpPacket(on(port).Src, on(port).Dst, on(port).Payload)))
	}
	wantDatagrams(t, drain(p), on(8805), on(8806))
}

func TestAPeersDatagramIsTappedBeforeNATMakesItLocal(t *testing.T) {
	p := openProbe(t, small)
	must(t, p.SetLocal(nil))
	receive(t, p, v4.fromSMF([]byte("a peer's")), ethernet(udpPacket(n4(v4.gnb), n4(v4.upf), []byte("a stranger's"))))
	wantDatagrams(t, drain(p), v4.received([]byte("a peer's")))
}

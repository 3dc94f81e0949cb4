//go:build linux

package bpf

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// fill leaves the ring no room, and concerns no session.
func fill(t *testing.T, p *Probe) {
	t.Helper()
	for lost := p.Tap().LossCount(); p.Tap().LossCount() == lost; {
		receive(t, p, v4.fromSMF(nodeMessage(heartbeatRequest, 1)))
	}
}

func TestALostDatagramMarksTheSessionsThatItConcerns(t *testing.T) {
	p := openProbe(t, small)
	fill(t, p)
	if at, lost := p.Tap().LastLoss(1); lost {
		t.Fatalf("a lost heartbeat marked a session at %v", at)
	}

	all := []pfcp.SEID{1, 2, 3 << 60}
	modify := func(seid pfcp.SEID, size int) []byte { return sessionMessage(modificationRequest, seid, 1, size) }
	for _, c := range []struct {
		name    string
		frame   []byte
		segment int
		want    []pfcp.SEID
	}{
		{name: "modification", frame: v4.fromSMF(modify(1, 20)), want: all[:1]},
		{name: "over IPv6", frame: v6.fromSMF(modify(3<<60, 20)), want: all[2:]},
		{name: "bundle", frame: v4.fromSMF(bundle(modify(1, 20), modify(2, 7))), want: all[:2]},
		{name: "segments", frame: v4.fromSMF(slices.Concat(modify(2, 20), modify(3<<60, 7))), segment: 36, want: all[1:]},
		{name: "first fragment", frame: v4.fragmentsFromSMF(1, modify(2, 500), 200)[0], want: all[1:2]},
		{name: "heartbeat response", frame: v4.fromSMF(nodeMessage(2, 1))},
		{name: "PFD management", frame: v4.fromSMF(nodeMessage(3, 1))},
		{name: "node report", frame: v4.fromSMF(nodeMessage(12, 1))},
		{name: "association setup", frame: v4.fromSMF(nodeMessage(5, 1)), want: all},
		{name: "association release", frame: v4.fromSMF(nodeMessage(10, 1)), want: all},
		{name: "set deletion", frame: v4.fromSMF(nodeMessage(14, 1)), want: all},
		{name: "set modification", frame: v4.fromSMF(nodeMessage(16, 1)), want: all},
		{name: "unknown type", frame: v4.fromSMF(sessionMessage(99, 1, 1, 20)), want: all},
		{name: "session message with no SEID", frame: v4.fromSMF(nodeMessage(modificationRequest, 1)), want: all},
		{name: "another version", frame: v4.fromSMF(append([]byte{0x41}, modify(1, 20)[1:]...)), want: all},
		{name: "header cut short", frame: v4.fromSMF(modify(1, 20)[:12]), want: all},
		{name: "bundle cut short", frame: v4.fromSMF(bundle(modify(1, 20), modify(2, 7))[:36]), want: all},
		{name: "bundle that goes on in a later fragment", frame: v4.fragmentsFromSMF(1, bundle(modify(1, 500), modify(2, 7)), 200)[0], want: all},
		{name: "later fragment", frame: v4.fragmentsFromSMF(1, modify(2, 500), 200)[1], want: all},
	} {
		before, count := Now(), p.Tap().LossCount()
		if verdict := run(t, p.programs.Ingress, c.frame, c.segment); verdict != passOn {
			t.Errorf("%s: verdict %d", c.name, verdict)
		}
		var got []pfcp.SEID
		for _, seid := range all {
			if at, _ := p.Tap().LastLoss(seid); at >= before && at <= Now() {
				got = append(got, seid)
			}
		}
		if !slices.Equal(got, c.want) || p.Tap().LossCount() == count {
			t.Errorf("%s: marked %v in %d losses, want %v", c.name, got, p.Tap().LossCount()-count, c.want)
		}
	}

	drain(p)
	receive(t, p, v4.fromSMF(modify(1, 20)))
	wantDatagrams(t, drain(p), v4.received(modify(1, 20)))
}

func TestLossesSpareOtherSessions(t *testing.T) {
	p := openProbe(t, small)
	fill(t, p)
	const lost, others = 1000, 100_000
	for seid := range pfcp.SEID(lost) {
		receive(t, p, v4.fromSMF(sessionMessage(modificationRequest, seid, 1, 20)))
	}
	marked := 0
	for seid := range pfcp.SEID(lost + others) {
		if _, ok := p.Tap().LastLoss(seid); ok {
			marked++
		} else if seid < lost {
			t.Fatalf("SEID %v has no mark", seid)
		}
	}
	if marked > lost+others/2000 {
		t.Errorf("%d losses marked %d SEIDs", lost, marked)
	}
}

func TestStrangersCauseNoLoss(t *testing.T) {
	p := openProbe(t, small)
	for _, f := range families {
		receive(t, p, ethernet(udpPacket(n4(f.ue), netip.AddrPortFrom(f.upf, 40000), userData(500))))
		if p.Tap().Len() != 0 {
			t.Fatal("a stranger's response was tapped")
		}
		for id := range uint16(200) {
			junk := udpDatagram(n4(f.ue), n4(f.upf), userData(500))
			for _, ip := range fragments(f.ue, f.upf, id, junk, 256<<(id%2)) {
				receive(t, p, ethernet(ip))
			}
		}
		used := p.Tap().Len()
		if used < p.Tap().Cap()/3 || used > p.Tap().Cap()*6/10 || p.Tap().LossCount() != 0 {
			t.Fatalf("a stranger's requests took %d bytes, and caused %d losses", used, p.Tap().LossCount())
		}
		read(p)
		receive(t, p, f.fromSMF(userData(1000)))
		wantDatagrams(t, drain(p), f.received(userData(1000)))
	}
}

func TestAResponseIsTakenFromAFullRingAndMarksNothing(t *testing.T) {
	p := openProbe(t, small)
	fill(t, p)
	p.Expect(v4.upf, v4.smf, 7, Now()+time.Hour)
	verdict := run(t, p.programs.Ingress, v4.fromSMF(sessionMessage(reportResponse, 1, 7, 5)), 0)
	if _, marked := p.Tap().LastLoss(1); verdict != taken || marked {
		t.Errorf("verdict %d; marked: %v", verdict, marked)
	}
}

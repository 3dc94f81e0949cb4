//go:build linux

package bpf

import (
	"bytes"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/idlewheel/idlewheel/pfcp"
)

// read returns all that the tap holds, and consumes nothing.
func read(p *Probe) (all []pfcp.Datagram) {
	for d, ok := p.Tap().Next(); ok; d, ok = p.Tap().Next() {
		d.Payload = bytes.Clone(d.Payload)
		all = append(all, d)
	}
	return all
}

func drain(p *Probe) []pfcp.Datagram {
	all := read(p)
	p.Tap().Consume(p.Tap().Position())
	return all
}

func wantDatagrams(t *testing.T, got []pfcp.Datagram, want ...pfcp.Datagram) {
	t.Helper()
	diff := cmp.Diff(want, got, cmpopts.IgnoreFields(pfcp.Datagram{}, "Time"), cmpopts.EquateComparable(netip.AddrPort{}), cmp.Comparer(bytes.Equal))
	if diff != "" {
		t.Fatalf("the tap gave (-want +got):\n%s", diff)
	}
}

func (f family) received(payload []byte) pfcp.Datagram {
	return pfcp.Datagram{Src: n4(f.smf), Dst: n4(f.upf), Origin: pfcp.Received, Payload: payload}
}

// fragmentsFromSMF returns the frames of a fragmented datagram.
func (f family) fragmentsFromSMF(id uint16, payload []byte, size int) [][]byte {
	frames := fragments(f.smf, f.upf, id, udpDatagram(n4(f.smf), n4(f.upf), payload), size)
	for i, ip := range frames {
		frames[i] = ethernet(ip)
	}
	return frames
}

func TestTapCopiesN4ToThisHostAndNothingElse(t *testing.T) {
	p := openProbe(t, small)
	message := sessionMessage(modificationRequest, 1, 1, 30)
	for _, f := range families {
		other := func(addr netip.Addr) netip.AddrPort { return netip.AddrPortFrom(addr, 40000) }
		before := Now()
		receive(t, p,
			f.fromSMF(message),
			append(ethernet(udpPacket(other(f.smf), n4(f.upf), message), 0x8100), "trailer"...),
			ethernet(udpPacket(n4(f.smf), other(f.upf), message)),
			ethernet(udpPacket(other(f.smf), other(f.upf), message)),
			ethernet(udpPacket(n4(f.ue), n4(f.smf), message)),
			ethernet(udpPacket(n4(f.upf), n4(f.smf), message)),
			f.fromSMF(nil),
		)
		after, got := Now(), drain(p)
		wantDatagrams(t, got, f.received(message),
			pfcp.Datagram{Src: other(f.smf), Dst: n4(f.upf), Payload: message},
			pfcp.Datagram{Src: n4(f.smf), Dst: other(f.upf), Payload: message})
		if got[0].Time < before || got[2].Time > after || !p.Tap().Drained() {
			t.Errorf("tapped from %v to %v, sent from %v to %v; drained: %v", got[0].Time, got[2].Time, before, after, p.Tap().Drained())
		}
	}
}

func TestSetLocalReplacesTheHostsAddresses(t *testing.T) {
	p := openProbe(t, small)
	forgetPeers(t, p)
	for _, c := range []struct {
		prefixes []string
		local    []family
	}{
		{[]string{"192.0.2.77/24", "192.0.2.0/24"}, []family{v4}},
		{[]string{"::/0"}, []family{v6}},
		{[]string{"0.0.0.0/0", "2001:db8::2/127"}, []family{v4}},
		{[]string{"0.0.0.0/0", "2001:db8::/127"}, families},
		{nil, nil},
	} {
		var prefixes []netip.Prefix
		for _, text := range c.prefixes {
			prefixes = append(prefixes, netip.MustParsePrefix(text))
		}
		must(t, p.SetLocal(prefixes))
		for _, f := range families {
			// Only a response to a local address is taken.
			p.Expect(f.upf, f.smf, 1, Now()+time.Hour)
			verdict := run(t, p.programs.Ingress, f.fromSMF(nodeMessage(nodeReportResponse, 1)), 0)
			if want := slices.Contains(c.local, f); (verdict == taken) != want {
				t.Errorf("with %v, %v is local: %v", c.prefixes, f.upf, !want)
			}
		}
	}
}

func TestRingKeepsDatagramsOfEverySizeAcrossItsEnd(t *testing.T) {
	p := openProbe(t, small)
	for size := 1; size < 3000; size += 1 + size/100 {
		receive(t, p, v4.fromSMF(userData(size)))
		if used := p.Tap().Len(); used > 88+size*9/8 {
			t.Fatalf("%d octets take %d of the ring", size, used)
		}
		wantDatagrams(t, drain(p), v4.received(userData(size)))
	}
	if p.Tap().Position() < 3*uint64(p.Tap().Cap()) {
		t.Error("the ring did not wrap")
	}
}

func TestReadingFreesNothingAndSeekResumes(t *testing.T) {
	p := openProbe(t, small)
	tap := p.Tap()
	receive(t, p, v4.fromSMF([]byte("one")), v4.fromSMF([]byte("two")), v4.fromSMF([]byte("three")))
	used := tap.Len()
	tap.Next()
	first := tap.Position()
	tap.Next()
	second := tap.Position()
	if tap.Len() != used || tap.Drained() {
		t.Fatalf("%d of %d bytes in use; drained: %v", tap.Len(), used, tap.Drained())
	}

	tap.Consume(first)
	tap.Consume(0) // too late to have an effect
	must(t, tap.Seek(second))
	wantDatagrams(t, read(p), v4.received([]byte("three")))
	for _, position := range []uint64{0, second + 8, 1 << 40} {
		if err := tap.Seek(position); err == nil {
			t.Errorf("Seek(%d) worked", position)
		}
		wantDatagrams(t, read(p), v4.received([]byte("two")), v4.received([]byte("three")))
	}
}

func TestFragmentsAreJoinedInAnyOrderAndOnlyThoseOfN4(t *testing.T) {
	p := openProbe(t, small)
	message := sessionMessage(modificationRequest, 1, 1, 3000)
	for _, f := range families {
		receive(t, p, f.fragmentsFromSMF(1, message, 1200)...)
		reversed := f.fragmentsFromSMF(2, message, 1200)
		slices.Reverse(reversed)
		receive(t, p, reversed...)
		wantDatagrams(t, drain(p), f.received(message), f.received(message))

		// The SMF's address also sends G-PDUs, whose identifier N4 then uses again.
		tapped := counters(t, p).Tapped
		for _, src := range []netip.Addr{f.gnb, f.smf} {
			for _, ip := range fragments(src, f.upf, 3, udpDatagram(n3(src), n3(f.upf), gpdu(1, 3000)), 1200) {
				receive(t, p, ethernet(ip))
			}
		}
		if n := counters(t, p).Tapped - tapped; n != 0 {
			t.Errorf("%d fragments of G-PDUs were tapped", n)
		}
		receive(t, p, f.fragmentsFromSMF(3, message, 1200)...)
		wantDatagrams(t, drain(p), f.received(message))
	}
}

func TestARestartAmongFragmentsMissesAndRepeatsNothing(t *testing.T) {
	p := openProbe(t, small)
	tap := p.Tap()
	a, b := sessionMessage(modificationRequest, 1, 1, 300), sessionMessage(modificationRequest, 2, 2, 300)
	as, bs := v4.fragmentsFromSMF(1, a, 200), v4.fragmentsFromSMF(2, b, 200)
	receive(t, p, as[0], v4.fromSMF([]byte("x")), bs[0], as[1], v4.fromSMF([]byte("y")), bs[1], v4.fromSMF([]byte("z")))
	want := []pfcp.Datagram{v4.received([]byte("x")), v4.received(a), v4.received([]byte("y")), v4.received(b), v4.received([]byte("z"))}
	for i := range want {
		tap.Next()
		stored := tap.Position()
		read(p) // the process gets further than it has stored
		tap.Consume(stored)
		must(t, tap.Seek(stored))
		wantDatagrams(t, append([]pfcp.Datagram{}, read(p)...), want[i+1:]...)
		must(t, tap.Seek(stored))
	}
	if tap.Len() != 0 {
		t.Errorf("%d bytes are still held", tap.Len())
	}
}

func TestAFragmentThatStaysAloneDoesNotFillTheRing(t *testing.T) {
	p := openProbe(t, small)
	receive(t, p, v4.fragmentsFromSMF(1, userData(300), 200)[0])
	for range 200 {
		receive(t, p, v4.fromSMF(userData(1000)))
		drain(p)
		if p.Tap().Len() > p.Tap().Cap()/4 {
			t.Fatalf("%d bytes are held", p.Tap().Len())
		}
	}
}

func TestWaitEndsAtADatagramAWakeOrItsTimeout(t *testing.T) {
	p := openProbe(t, small)
	tap := p.Tap()
	send := func() {
		if _, err := p.programs.Ingress.Run(&ebpf.RunOptions{Data: v4.fromSMF([]byte("x"))}); err != nil {
			t.Error(err)
		}
	}
	for _, cause := range []func(){send, tap.Wake} {
		for _, delay := range []time.Duration{0, 0, 10 * time.Millisecond, 10 * time.Millisecond} {
			var other sync.WaitGroup
			other.Go(func() { time.Sleep(delay); cause() })
			if delay == 0 {
				other.Wait()
			}
			start := Now()
			tap.Wait(time.Minute)
			if Now()-start > 30*time.Second {
				t.Fatal("Wait slept on")
			}
			other.Wait()
			read(p)
		}
	}
	// What was read and not consumed is no reason to wake.
	waits := 0
	for start := Now(); Now()-start < 100*time.Millisecond; waits++ {
		tap.Wait(50 * time.Millisecond)
	}
	if waits > 20 {
		t.Errorf("Wait returned %d times with nothing to read", waits)
	}
	must(t, p.Close())
	tap.Wake()
}

func TestConcurrentWritersLoseNothingUncounted(t *testing.T) {
	p := openProbe(t, small)
	const writers, each = 3, 5000
	var group sync.WaitGroup
	message := sessionMessage(modificationRequest, 1, 1, 100)
	for range writers {
		group.Go(func() {
			for range each / 50 {
				if _, err := p.programs.Ingress.Run(&ebpf.RunOptions{Data: v6.fromSMF(message), Repeat: 50}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	defer group.Wait()
	got, last := uint64(0), time.Duration(0)
	for start := Now(); got+p.Tap().LossCount() < writers*each; p.Tap().Wait(10 * time.Millisecond) {
		for _, d := range drain(p) {
			if !bytes.Equal(d.Payload, message) || d.Src != n4(v6.smf) || d.Time < last {
				t.Fatalf("after %v came %+v", last, d)
			}
			got, last = got+1, d.Time
		}
		if Now()-start > time.Minute {
			t.Fatalf("%d read and %d lost, of %d", got, p.Tap().LossCount(), writers*each)
		}
	}
}

func TestNextAllocatesNothing(t *testing.T) {
	p := openProbe(t, small)
	for range 101 {
		receive(t, p, v6.fromSMF(userData(100)))
	}
	if n := testing.AllocsPerRun(100, func() {
		if _, ok := p.Tap().Next(); !ok {
			t.Error("no datagram")
		}
		p.Tap().Consume(p.Tap().Position())
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

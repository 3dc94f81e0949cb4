package packet

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/idlewheel/idlewheel/pfcp"
)

func pattern(size int, seed byte) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = seed + byte(i%251)
	}
	return b
}

// split returns the fragments of a datagram to the PFCP port.
func split(v6 bool, id uint32, payload []byte, size int) []IP {
	var fragments []IP
	whole := udp(pfcp.Port, payload)
	for at := 0; at < len(whole); at += size {
		part, more := whole[at:min(at+size, len(whole))], 0
		if at+size < len(whole) {
			more = 1
		}
		b := ipv4(protoUDP, more<<13|at/8, nil, part)
		if v6 {
			b = ipv6(protoFragment, fragmentHeader(protoUDP, at|more), part)
		}
		ip, _ := ParseIP(b)
		ip.id = id
		fragments = append(fragments, ip)
	}
	return fragments
}

func addAll(r *Reassembler, at Arrival, fragments ...IP) (payloads [][]byte) {
	for _, ip := range fragments {
		if u, ok := r.Add(ip, at); ok {
			payloads = append(payloads, bytes.Clone(u.Payload))
		}
	}
	return payloads
}

func TestEachDatagramComesOutOnceFromShuffledAndRepeatedFragments(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var want [][]byte
		var fragments []IP
		for id := range rapid.IntRange(1, 5).Draw(t, "datagrams") {
			payload := pattern(rapid.IntRange(1500, 9000).Draw(t, "size"), byte(id))
			want = append(want, payload)
			for range rapid.IntRange(1, 2).Draw(t, "copies") { // each cut in its own way
				fragments = append(fragments, split(id%2 == 0, uint32(id), payload, 8*rapid.IntRange(60, 185).Draw(t, "units"))...)
			}
		}
		r := Reassembler{Lost: func(UDP, Arrival) { t.Error("a datagram was given up") }}
		got := addAll(&r, Arrival{}, rapid.Permutation(fragments).Draw(t, "order")...)
		slices.SortFunc(got, bytes.Compare)
		if !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("got %d datagrams that differ from the %d sent", len(got), len(want))
		}
		if at, waiting := r.Oldest(); waiting {
			t.Fatalf("still waiting since %v", at)
		}
		r.Expire(ReassemblyTimeout)
	})
}

func TestEachOriginHasItsOwnDatagram(t *testing.T) {
	var r Reassembler
	whole := 0
	for _, ip := range split(false, 1, pattern(3000, 0), 1480) {
		whole += len(addAll(&r, Arrival{Origin: pfcp.Sent}, ip)) + len(addAll(&r, Arrival{Origin: pfcp.Received}, ip))
	}
	if whole != 2 {
		t.Errorf("got %d datagrams, want one sent and one received", whole)
	}
}

func TestReusedIdentifierDoesNotMixDatagrams(t *testing.T) {
	lost := 0
	r := Reassembler{Lost: func(UDP, Arrival) { lost++ }}
	addAll(&r, Arrival{}, split(false, 1, pattern(3000, 1), 1480)[:2]...)
	for seed := range byte(2) {
		want := pattern(3000, 2+seed)
		if got := addAll(&r, Arrival{}, split(false, 1, want, 1480)...); len(got) != 1 || !bytes.Equal(got[0], want) {
			t.Errorf("datagram %d did not come out as it was sent", seed)
		}
	}
	if lost != 1 {
		t.Errorf("lost %d datagrams, want 1", lost)
	}
}

func TestDatagramWithAHoleIsGivenUpInTime(t *testing.T) {
	var start []byte
	r := Reassembler{Lost: func(u UDP, _ Arrival) { start = bytes.Clone(u.Payload) }}
	payload, first := pattern(3000, 0), Arrival{Time: time.Second, Position: 42}
	fragments := split(true, 1, payload, 1232)
	r.Add(fragments[0], first)
	r.Add(fragments[2], Arrival{Time: 2 * time.Second, Position: 43})

	r.Expire(first.Time + ReassemblyTimeout - 1)
	if at, _ := r.Oldest(); at != first || start != nil {
		t.Fatalf("oldest is %v before the timeout, want %v", at, first)
	}
	r.Expire(first.Time + ReassemblyTimeout)
	if _, waiting := r.Oldest(); waiting || !bytes.Equal(start, payload[:1232-8]) {
		t.Errorf("waiting %v, with %d bytes handed over; want the first fragment's", waiting, len(start))
	}
}

func TestFragmentCutBySnapLengthCutsItsDatagram(t *testing.T) {
	var r Reassembler
	payload := pattern(3000, 0)
	fragments := split(false, 1, payload, 1480)
	fragments[1].payload = fragments[1].payload[:100]
	if got := addAll(&r, Arrival{}, fragments...); len(got) != 1 || !bytes.Equal(got[0], payload[:1480-8+100]) {
		t.Errorf("got %d datagrams, want one that ends where the fragment does", len(got))
	}
}

func TestStrayFragmentsPushOutNothingAwaitedAndAllocateNothing(t *testing.T) {
	var r Reassembler
	fragments := split(false, 0, pattern(2000, 0), 1480)
	r.Add(fragments[0], Arrival{})
	stray := fragments[1]
	if n := testing.AllocsPerRun(2, func() {
		for range 10 * maxAssemblies {
			stray.id++
			r.Add(stray, Arrival{})
		}
	}); n != 0 {
		t.Errorf("allocated %v times once full", n)
	}
	if _, whole := r.Add(fragments[1], Arrival{}); !whole {
		t.Error("the awaited datagram was pushed out")
	}
}

// Each fragment is four bytes of input, and holds a slice of one long pattern.
func FuzzReassembler(f *testing.F) {
	f.Add([]byte{0x80, 0, 16, 0, 0, 2, 5, 0})
	f.Add([]byte{0x01, 2, 8, 3, 0x81, 0, 16, 0, 0xc1, 255, 200, 0})
	source := pattern(2*maxDatagram, 0)
	f.Fuzz(func(t *testing.T, script []byte) {
		check := func(u UDP, _ Arrival) {
			if len(u.Payload) > u.Length || !bytes.HasPrefix(source[8:], u.Payload) {
				t.Fatalf("a payload of %d bytes holds what was never sent: % x", u.Length, u.Payload)
			}
		}
		r := Reassembler{Lost: check}
		for i := 0; i+4 <= len(script); i += 4 {
			flags, offset, length := script[i], int(script[i+1])*8, int(script[i+2])
			if flags&0x40 != 0 {
				offset += maxDatagram - 256*8
			}
			ip := IP{Src: gnb4, Dst: upf4, proto: protoUDP, id: uint32(flags & 0x3f), offset: offset, more: flags&0x80 != 0, length: length}
			ip.payload = source[offset : offset+max(0, length-int(script[i+3]))]
			if u, ok := r.Add(ip, Arrival{Time: time.Duration(i) * time.Second}); ok {
				check(u, Arrival{})
			}
		}
		r.Expire(time.Duration(len(script))*time.Second + ReassemblyTimeout)
	})
}

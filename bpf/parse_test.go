//go:build linux

package bpf

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// form is a frame to the UPF, and the TEIDs on which it is activity.
type form struct {
	name     string
	frame    []byte
	segment  int
	active   []pfcp.TEID
	unparsed bool
}

func forms(f family) []form {
	const udp = unix.IPPROTO_UDP
	one := []pfcp.TEID{1}
	datagram := func(gtp []byte) []byte { return udpDatagram(n3(f.gnb), n3(f.upf), gtp) }
	plain := datagram(gpdu(1, 100))
	in := func(protocol byte, payload []byte) []byte { return ethernet(ipPacket(f.gnb, f.upf, protocol, payload)) }
	piece := func(gtp []byte, size, i int) []byte {
		return ethernet(fragments(f.gnb, f.upf, 9, datagram(gtp), size)[i])
	}
	edit := func(b []byte, at int, to ...byte) []byte {
		return slices.Replace(slices.Clone(b), at, at+len(to), to...)
	}
	toOtherPort := func(gtp []byte) []byte { return ethernet(udpPacket(n3(f.gnb), netip.AddrPortFrom(f.upf, 2153), gtp)) }
	empty := gtpMessage(gtpExtension, 255, 1, chain(4))
	var many [][]byte
	var manyTEIDs []pfcp.TEID
	for teid := range pfcp.TEID(128) {
		many, manyTEIDs = append(many, gpdu(teid+1, 4)), append(manyTEIDs, teid+1)
	}
	// Its first octets also read as an IP header with the frame's length.
	lookalike := in(udp, plain)
	copy(lookalike, ipPacket(f.gnb, f.upf, udp, make([]byte, len(plain)+14))[:6])

	all := []form{
		{name: "PDU Session Container", frame: in(udp, plain), active: one},
		{name: "no optional fields", frame: f.uplink(gtpMessage(gtpPlain, 255, 1, userData(40))), active: one},
		{name: "sequence number", frame: f.uplink(gtpMessage(gtpSequence, 255, 1, []byte{0, 9, 0, 0}, userData(40))), active: one},
		{name: "next type without the E flag", frame: f.uplink(gtpMessage(gtpNPDU, 255, 1, []byte{0, 0, 9, 0x85, 1, 0, 0, 0})), active: one},
		{name: "E flag and no extension", frame: f.uplink(gtpMessage(gtpExtension, 255, 1, chain(), []byte{1, 0, 0, 0})), active: one},
		{name: "one octet of payload", frame: f.uplink(gtpMessage(gtpPlain, 255, 1, userData(1))), active: one},
		{name: "one octet after a container", frame: f.uplink(gpdu(1, 1)), active: one},
		{name: "chain of extensions", frame: f.uplink(gtpMessage(gtpExtension, 255, 1, chain(4, 28, 8), userData(1))), active: one},
		{name: "chain of 100 extensions", frame: f.uplink(gtpMessage(gtpExtension, 255, 1, chain(slices.Repeat([]int{4}, 100)...), userData(1))), active: one},
		{name: "extension of length 0", frame: f.uplink(edit(empty, 12, 0)), active: one},
		{name: "extension longer than the packet", frame: f.uplink(edit(gpdu(1, 20), 12, 200)), active: one},
		{name: "GTP-U length too short", frame: f.uplink(edit(gpdu(1, 20), 2, 0, 8)), active: one},
		{name: "GTP-U length too long", frame: f.uplink(edit(gpdu(1, 20), 2, 9, 0)), active: one},
		{name: "TEID 0", frame: f.uplink(gpdu(0, 20)), active: []pfcp.TEID{0}},
		{name: "any source port", frame: ethernet(udpPacket(n4(f.gnb), n3(f.upf), gpdu(1, 20))), active: one},
		{name: "VLAN", frame: ethernet(ipPacket(f.gnb, f.upf, udp, plain), unix.ETH_P_8021Q), active: one},
		{name: "QinQ", frame: ethernet(ipPacket(f.gnb, f.upf, udp, plain), unix.ETH_P_8021AD, unix.ETH_P_8021Q), active: one},
		{name: "old QinQ", frame: ethernet(ipPacket(f.gnb, f.upf, udp, plain), unix.ETH_P_QINQ1, unix.ETH_P_8021Q), active: one},
		{name: "MAC address that looks like IP", frame: lookalike, active: one},
		{name: "authentication header", frame: in(unix.IPPROTO_AH, slices.Concat([]byte{udp, 4}, make([]byte, 22), plain)), active: one},
		{name: "first fragment", frame: piece(gpdu(1, 100), 64, 0), active: one},
		{name: "first fragment ending with the container", frame: piece(gpdu(1, 100), 24, 0), active: one},
		{name: "first fragment ending with the TEID", frame: piece(gpdu(1, 100), 16, 0), active: one},
		{name: "first fragment ending before the TEID", frame: piece(gpdu(1, 100), 8, 0), unparsed: true},
		{name: "later fragment that looks like a G-PDU", frame: piece(append(gpdu(1, 40), plain...), 64, 1)},

		{name: "segments of three tunnels", frame: f.uplink(gpdu(1, 50), gpdu(2, 50), gpdu(3, 9)), segment: 66, active: []pfcp.TEID{1, 2, 3}},
		{name: "128 segments", frame: f.uplink(many...), segment: 20, active: manyTEIDs},
		{name: "segments after an End Marker", frame: f.uplink(edit(gpdu(1, 50), 1, 254), gpdu(2, 50)), segment: 66, active: []pfcp.TEID{2}},
		{name: "empty last segment", frame: f.uplink(gpdu(2, 50), empty), segment: 66, active: []pfcp.TEID{2}},
		{name: "segments of the inner flow", frame: f.uplink(gpdu(1, 500)), segment: 16, active: one},

		{name: "empty", frame: f.uplink(gtpMessage(gtpPlain, 255, 1))},
		{name: "empty with a sequence number", frame: f.uplink(gtpMessage(gtpSequence, 255, 1, []byte{0, 9, 0, 0}))},
		{name: "empty with a container", frame: f.uplink(empty)},
		{name: "empty with QoS monitoring", frame: f.uplink(gtpMessage(gtpExtension, 255, 1, chain(28)))},
		{name: "empty with a chain", frame: f.uplink(gtpMessage(gtpExtension, 255, 1, chain(4, 12, 4)))},
		{name: "empty in a padded frame", frame: append(f.uplink(empty), userData(18)...)},
		{name: "Echo Request", frame: f.uplink(gtpMessage(gtpSequence, 1, 1, userData(20)))},
		{name: "Error Indication", frame: f.uplink(gtpMessage(gtpSequence, 26, 1, userData(20)))},
		{name: "Tunnel Status", frame: f.uplink(gtpMessage(gtpPlain, 253, 1, userData(20)))},
		{name: "End Marker", frame: f.uplink(gtpMessage(gtpExtension, 254, 1, chain(4), userData(20)))},
		{name: "GTP version 2", frame: f.uplink(gtpMessage(0x50, 255, 1, userData(20)))},
		{name: "GTP prime", frame: f.uplink(gtpMessage(0x20, 255, 1, userData(20)))},
		{name: "shorter than a GTP-U header", frame: f.uplink(gpdu(1, 9)[:7])},
		{name: "to another port", frame: toOtherPort(gpdu(1, 20)), active: one},
		{name: "to another port, one octet", frame: toOtherPort(gtpMessage(gtpPlain, 255, 1, userData(1))), active: one},
		{name: "to another port, a chain", frame: toOtherPort(gtpMessage(gtpExtension, 255, 1, chain(4, 8), userData(1))), active: one},
		{name: "to another port, with a wrong length", frame: toOtherPort(append(gpdu(1, 20), 0))},
		{name: "to another port, empty", frame: toOtherPort(empty)},
		{name: "from the port of N4 to another", frame: ethernet(udpPacket(n4(f.gnb), netip.AddrPortFrom(f.upf, 2153), gpdu(1, 20)))},
		{name: "TCP", frame: in(unix.IPPROTO_TCP, plain)},
		{name: "ARP", frame: edit(in(udp, plain), 12, 0x08, 0x06)},
	}
	if f == v4 {
		return append(all,
			form{name: "options", frame: ethernet(ipv4Packet(f.gnb, f.upf, udp, 0, 0, slices.Repeat([]byte{1}, 40), plain)), active: one},
			form{name: "don't fragment", frame: ethernet(ipv4Packet(f.gnb, f.upf, udp, 0, 0x4000, nil, plain)), active: one},
			form{name: "length left to the offload", frame: edit(f.uplink(gpdu(1, 50), gpdu(2, 50)), 14+2, 0, 0), segment: 66, active: []pfcp.TEID{1, 2}},
		)
	}
	route := func(left byte, segments ...netip.Addr) []byte {
		b := []byte{udp, byte(2 * len(segments)), 4, left, byte(len(segments) - 1), 0, 0, 0}
		for _, segment := range segments {
			b = append(b, segment.AsSlice()...)
		}
		return append(b, plain...)
	}
	return append(all,
		form{name: "hop-by-hop and destination options", frame: in(unix.IPPROTO_HOPOPTS, options(unix.IPPROTO_DSTOPTS, 8, options(udp, 264, plain))), active: one},
		form{name: "routing header at its end", frame: in(unix.IPPROTO_ROUTING, route(0, f.upf, f.smf)), active: one},
		form{name: "routing header on its way", frame: ethernet(ipPacket(f.gnb, f.smf, unix.IPPROTO_ROUTING, route(1, f.upf, f.smf))), active: one},
		form{name: "atomic fragment", frame: piece(gpdu(1, 100), 1000, 0), active: one},
		form{name: "options after a fragment header", frame: in(unix.IPPROTO_FRAGMENT, append([]byte{unix.IPPROTO_DSTOPTS, 0, 0, 1, 0, 0, 0, 9}, options(udp, 8, plain[:64])...)), active: one},
		form{name: "length left to the offload", frame: edit(f.uplink(gpdu(1, 50), gpdu(2, 50)), 14+4, 0, 0), segment: 66, active: []pfcp.TEID{1, 2}},
		form{name: "options before TCP", frame: in(unix.IPPROTO_DSTOPTS, options(unix.IPPROTO_TCP, 8, plain))},
	)
}

// stamped returns which of the candidates a program stamps for a frame.
func stamped(tb testing.TB, p *Probe, program *ebpf.Program, frame []byte, segment int, candidates []pfcp.Tunnel) []pfcp.Tunnel {
	tb.Helper()
	return stampedBy(tb, p, candidates, func() {
		if verdict := run(tb, program, frame, segment); verdict != passOn {
			tb.Fatalf("verdict %d, want it handed on", verdict)
		}
	})
}

func stampedBy(tb testing.TB, p *Probe, candidates []pfcp.Tunnel, send func()) (hit []pfcp.Tunnel) {
	tb.Helper()
	table := p.Tunnels()
	for _, tunnel := range candidates {
		must(tb, table.Add(tunnel))
		at, _ := table.find(keyOf(tunnel))
		*table.stamp(at) = uint32(never) // whatever earlier frames have left
	}
	send()
	for _, tunnel := range candidates {
		if at, _ := table.find(keyOf(tunnel)); load(table.stamp(at)).isPacket() {
			hit = append(hit, tunnel)
		}
		table.Remove(tunnel)
	}
	return hit
}

func TestBothParsersKnowEveryFormOfPacket(t *testing.T) {
	p := openProbe(t, small)
	for _, f := range families {
		var candidates []pfcp.Tunnel
		for teid := range pfcp.TEID(130) {
			candidates = append(candidates, pfcp.Tunnel{Addr: f.upf, TEID: teid})
		}
		for _, form := range forms(f) {
			t.Run(f.name+"/"+form.name, func(t *testing.T) {
				var want []pfcp.Tunnel
				for _, teid := range form.active {
					want = append(want, candidates[teid])
				}

				ip, _ := packet.ParseEthernet(form.frame)
				udp, _ := ip.UDP()
				if got, cut := udp.AppendActivity(nil); !slices.Equal(got, want) || cut != form.unparsed {
					t.Errorf("Go found %v (cut: %v), want %v", got, cut, want)
				}

				for _, program := range []*ebpf.Program{p.programs.Ingress, p.programs.Egress} {
					counts := counters(t, p)
					if got := stamped(t, p, program, form.frame, form.segment, candidates); !slices.Equal(got, want) {
						t.Errorf("%v stamped %v, want %v", program, got, want)
					}
					counts.GPDUs += uint64(len(want))
					if form.unparsed {
						counts.Unparsed++
					}
					if got := counters(t, p); got != counts {
						t.Errorf("%v counted %+v, want %+v", program, got, counts)
					}
				}
			})
		}
	}
}

// FuzzKernelSeesWhatGoSees holds the C parser to the Go parser on the first
// message of a datagram, and to leaving any packet unchanged.
func FuzzKernelSeesWhatGoSees(f *testing.F) {
	p := openProbe(f, small)
	for _, family := range families {
		for _, form := range forms(family) {
			f.Add(form.frame, uint8(form.segment))
		}
	}
	f.Fuzz(func(t *testing.T, frame []byte, segment uint8) {
		// The kernel runs no test on a frame outside these bounds.
		if len(frame) < 14+40 || len(frame) > 3000 {
			return
		}
		ip, _ := packet.ParseEthernet(frame)
		udp, ok := ip.UDP()
		var want []pfcp.Tunnel
		// A mapped address is on no wire, and the table takes it for IPv4.
		if ok && udp.IsGTPU() && len(udp.Payload) >= 8 && !cutShort(frame) && !udp.Dst.Addr().Is4In6() {
			// Go has only the length field to find where the first message ends.
			if segment > 0 {
				udp.Length = min(udp.Length, max(int(segment), 8+int(be.Uint16(udp.Payload[2:]))))
			}
			udp.Payload = slices.Clone(udp.Payload[:min(len(udp.Payload), udp.Length)])
			be.PutUint16(udp.Payload[2:], uint16(udp.Length-8))
			want, _ = udp.AppendActivity(nil)
		}
		before := counters(t, p)
		got := stamped(t, p, p.programs.Ingress, frame, int(segment), want)
		if !slices.Equal(got, want) && counters(t, p).Unparsed == before.Unparsed {
			t.Errorf("the kernel stamped %v, want %v", got, want)
		}
		drain(p)
	})
}

// cutShort reports whether a frame is shorter than its IP header says. A capture
// may hold such a frame, but no host accepts it.
func cutShort(frame []byte) bool {
	payload := func(frame []byte) int {
		ip, _ := packet.ParseEthernet(frame)
		udp, _ := ip.UDP()
		return len(udp.Payload)
	}
	return payload(frame) != payload(slices.Concat(frame, []byte{0}))
}

package packet

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/idlewheel/idlewheel/pfcp"
)

var (
	gnb4, upf4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.7")
	gnb6, upf6 = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::7")
)

func u16(v int) []byte { return be.AppendUint16(nil, uint16(v)) }

func gtp(flags, kind byte, teid uint32, body ...byte) []byte {
	return slices.Concat([]byte{flags, kind}, u16(len(body)), be.AppendUint32(nil, teid), body)
}

func gpdu(teid uint32) []byte { return gtp(0x30, gtpGPDU, teid, 1, 2, 3, 4) }

func udp(port int, payload ...[]byte) []byte {
	body := slices.Concat(payload...)
	return slices.Concat(u16(40000), u16(port), u16(8+len(body)), u16(0), body)
}

func ipv4(proto byte, fragment int, options, payload []byte) []byte {
	header := 20 + len(options)
	return slices.Concat([]byte{0x40 | byte(header/4), 0}, u16(header+len(payload)), u16(7), u16(fragment),
		[]byte{64, proto, 0, 0}, gnb4.AsSlice(), upf4.AsSlice(), options, payload)
}

func ipv6(next byte, payload ...[]byte) []byte {
	body := slices.Concat(payload...)
	return slices.Concat([]byte{0x60, 0, 0, 0}, u16(len(body)), []byte{next, 64}, gnb6.AsSlice(), upf6.AsSlice(), body)
}

func extension(next byte, size int) []byte {
	return append([]byte{next, byte(size/8 - 1)}, make([]byte, size-2)...)
}

func fragmentHeader(next byte, offsetAndMore int) []byte {
	return slices.Concat([]byte{next, 0}, u16(offsetAndMore), []byte{0, 0, 0, 7})
}

// ethernet puts a VLAN tag after each type but the last.
func ethernet(ip []byte, types ...int) []byte {
	frame := make([]byte, 12)
	for _, t := range types[:len(types)-1] {
		frame = slices.Concat(frame, u16(t), u16(100))
	}
	return slices.Concat(frame, u16(types[len(types)-1]), ip)
}

func n3(messages ...[]byte) []byte {
	return ethernet(ipv4(protoUDP, 0, nil, udp(GTPUPort, messages...)), etherIPv4)
}

func zeroed(b []byte, at int) []byte {
	b[at], b[at+1] = 0, 0
	return b
}

const outerHeaders = 14 + 20 + 8

var (
	plain     = udp(GTPUPort, gpdu(1))
	large     = udp(GTPUPort, gtp(0x30, gtpGPDU, 1, make([]byte, 2000)...))
	container = []byte{0, 0, 0, 0x85, 1, 0x10, 9, 0}
	chain     = []byte{0, 0, 0, 0x40, 1, 8, 0x68, 0x85, 2, 0, 9, 0, 0, 0, 0, 0}
)

var activityCases = []struct {
	name  string
	frame []byte
	teids []pfcp.TEID
	cut   bool
}{
	{"IPv4", n3(gpdu(1)), []pfcp.TEID{1}, false},
	{"IPv4 options", ethernet(ipv4(protoUDP, 0, make([]byte, 40), plain), etherIPv4), []pfcp.TEID{1}, false},
	{"IPv4 length left to offload", zeroed(n3(gpdu(1), gpdu(2)), 14+2), []pfcp.TEID{1, 2}, false},
	{"IPv4 first fragment", ethernet(ipv4(protoUDP, 0x2000, nil, large[:16]), etherIPv4), []pfcp.TEID{1}, false},
	{"IPv4 later fragment", ethernet(ipv4(protoUDP, 2, nil, plain), etherIPv4), nil, false},
	{"IPv4 authentication header", ethernet(ipv4(protoAuth, 0, nil, slices.Concat([]byte{protoUDP, 4}, make([]byte, 22), plain)), etherIPv4), []pfcp.TEID{1}, false},
	{"IPv6", ethernet(ipv6(protoUDP, plain), etherIPv6), []pfcp.TEID{1}, false},
	{"IPv6 length left to offload", zeroed(ethernet(ipv6(protoUDP, plain), etherIPv6), 14+4), []pfcp.TEID{1}, false},
	{"IPv6 extension headers", ethernet(ipv6(protoHopByHop, extension(protoRouting, 8), extension(protoDestination, 24), extension(protoUDP, 16), plain), etherIPv6), []pfcp.TEID{1}, false},
	{"IPv6 first fragment", ethernet(ipv6(protoFragment, fragmentHeader(protoDestination, 1), extension(protoUDP, 8), large[:24]), etherIPv6), []pfcp.TEID{1}, false},
	{"IPv6 later fragment", ethernet(ipv6(protoFragment, fragmentHeader(protoUDP, 16), plain), etherIPv6), nil, false},
	{"VLAN", ethernet(ipv4(protoUDP, 0, nil, plain), etherVLAN, etherIPv4), []pfcp.TEID{1}, false},
	{"QinQ", ethernet(ipv6(protoUDP, plain), etherQinQ, etherVLAN, etherIPv6), []pfcp.TEID{1}, false},
	{"ARP", ethernet(ipv4(protoUDP, 0, nil, plain), 0x0806), nil, false},
	{"TCP", ethernet(ipv4(6, 0, nil, plain), etherIPv4), nil, false},
	{"another port", ethernet(ipv4(protoUDP, 0, nil, udp(2153, gpdu(1))), etherIPv4), []pfcp.TEID{1}, false},
	{"segments on another port", ethernet(ipv4(protoUDP, 0, nil, udp(2153, gpdu(1), gpdu(2))), etherIPv4), []pfcp.TEID{1, 2}, false},
	{"a length that does not fit on another port", ethernet(ipv4(protoUDP, 0, nil, udp(2153, gpdu(1), []byte{0})), etherIPv4), nil, false},
	{"PFCP's port", ethernet(ipv4(protoUDP, 0, nil, udp(pfcp.Port, gpdu(1))), etherIPv4), nil, false},
	{"GTPv2", n3(gtp(0x48, gtpGPDU, 1, 1, 2, 3, 4)), nil, false},
	{"Echo Request", n3(gtp(0x32, 1, 0, 0, 1, 0, 0)), nil, false},
	{"Error Indication", n3(gtp(0x32, 26, 1, 0, 1, 0, 0, 16, 0, 0, 0, 1)), nil, false},
	{"End Marker", n3(gtp(0x30, 254, 1)), nil, false},
	{"empty G-PDU", n3(gtp(0x30, gtpGPDU, 1)), nil, false},
	{"empty G-PDU in a padded frame", append(n3(gtp(0x30, gtpGPDU, 1)), make([]byte, 10)...), nil, false},
	{"only a sequence number", n3(gtp(0x32, gtpGPDU, 1, 0, 1, 0, 0)), nil, false},
	{"next type without the E flag", n3(gtp(0x32, gtpGPDU, 1, container...)), []pfcp.TEID{1}, false},
	{"only a container", n3(gtp(0x34, gtpGPDU, 1, container...)), nil, false},
	{"container and one byte", n3(gtp(0x34, gtpGPDU, 1, append(container, 0)...)), []pfcp.TEID{1}, false},
	{"only a chain", n3(gtp(0x34, gtpGPDU, 1, chain...)), nil, false},
	{"chain and one byte", n3(gtp(0x34, gtpGPDU, 1, append(chain, 0x45)...)), []pfcp.TEID{1}, false},
	{"chain with a length of zero", n3(gtp(0x34, gtpGPDU, 1, 0, 0, 0, 0x85, 0, 0, 0, 0x85)), []pfcp.TEID{1}, false},
	{"chain cut by the snap length", n3(gtp(0x34, gtpGPDU, 1, chain...))[:outerHeaders+14], []pfcp.TEID{1}, false},
	{"segments", n3(gpdu(1), gtp(0x32, 1, 0, 0, 1, 0, 0), gpdu(2), gtp(0x30, gtpGPDU, 3)), []pfcp.TEID{1, 2}, false},
	{"segments cut by the snap length", n3(gpdu(1), gpdu(2))[:outerHeaders+15], []pfcp.TEID{1}, true},
	{"a length of zero, cut before the payload", n3(gtp(0x30, gtpGPDU, 1), []byte{0x45})[:outerHeaders+8], []pfcp.TEID{1}, false},
	{"header cut by the snap length", n3(gpdu(1))[:outerHeaders+4], nil, true},
}

func activity(frame []byte, tunnels []pfcp.Tunnel) ([]pfcp.Tunnel, bool) {
	ip, _ := ParseEthernet(frame)
	u, _ := ip.UDP()
	return u.AppendActivity(tunnels)
}

func TestActivityIsAGPDUWithAPayload(t *testing.T) {
	for _, c := range activityCases {
		t.Run(c.name, func(t *testing.T) {
			tunnels, cut := activity(c.frame, nil)
			var teids []pfcp.TEID
			for _, tunnel := range tunnels {
				teids = append(teids, tunnel.TEID)
				if tunnel.Addr != upf4 && tunnel.Addr != upf6 {
					t.Errorf("tunnel ends at %v, want the destination", tunnel.Addr)
				}
			}
			if !slices.Equal(teids, c.teids) || cut != c.cut {
				t.Errorf("got TEIDs %v, cut %v; want %v, %v", teids, cut, c.teids, c.cut)
			}
		})
	}
}

func TestParsingDoesNotAllocate(t *testing.T) {
	tunnels := make([]pfcp.Tunnel, 0, 8)
	if n := testing.AllocsPerRun(10, func() {
		for _, c := range activityCases {
			activity(c.frame, tunnels)
		}
	}); n != 0 {
		t.Errorf("parsing allocated %v times", n)
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range activityCases {
		f.Add(c.frame, uint8(1))
	}
	f.Fuzz(func(t *testing.T, frame []byte, snipped uint8) {
		ip, _ := ParseEthernet(frame)
		if u, _ := ip.UDP(); u.Length < len(u.Payload) {
			t.Fatalf("%d bytes of a payload of %d", len(u.Payload), u.Length)
		}
		all, _ := activity(frame, nil)

		// On GTP-U's own port a snap length may hide a G-PDU, but not without saying so.
		shortIP, _ := ParseEthernet(frame[:max(0, len(frame)-int(snipped))])
		short, ok := shortIP.UDP()
		if !ok || shortIP.length != ip.length || short.Dst.Port() != GTPUPort {
			return
		}
		if some, cut := short.AppendActivity(nil); !cut && len(some) < len(all) {
			t.Fatalf("found %v of %v without the last %d bytes", some, all, snipped)
		}
	})
}

package packet

import (
	"slices"
	"testing"

	"github.com/idlewheel/idlewheel/pfcp"
)

func inIP(proto byte, payload ...[]byte) []byte {
	return ethernet(ipv4(proto, 0, nil, slices.Concat(payload...)), etherIPv4)
}

func inUDP(port int, payload ...[]byte) []byte { return inIP(protoUDP, udp(port, payload...)) }

func wrappings(frame []byte) map[string][]byte {
	ip, vxlan, label, lastLabel := frame[14:], []byte{8, 0, 0, 0, 0, 0, 1, 0}, []byte{0, 1, 0, 64}, []byte{0, 1, 1, 64}
	return map[string][]byte{
		"none":            frame,
		"MPLS":            ethernet(slices.Concat(label, lastLabel, ip), etherVLAN, etherMPLS),
		"pseudowire":      ethernet(slices.Concat(lastLabel, make([]byte, 4), frame), etherMPLS),
		"MPLS in UDP":     inUDP(6635, lastLabel, ip),
		"PPPoE":           ethernet(slices.Concat([]byte{0x11, 0, 0, 1, 0, 0, 0, 0x21}, ip), etherPPPoE),
		"IP in IP":        inIP(4, ip),
		"SRv6":            ethernet(ipv6(protoRouting, extension(4, 24), ip), etherIPv6),
		"GRE":             inIP(47, []byte{0, 0, 8, 0}, ip),
		"GRE with a key":  inIP(47, []byte{0x20, 0, 0x65, 0x58, 0, 0, 0, 1}, frame),
		"ERSPAN I":        inIP(47, []byte{0, 0, 0x88, 0xbe}, frame),
		"ERSPAN II":       inIP(47, []byte{0x10, 0, 0x88, 0xbe}, make([]byte, 4+8), frame),
		"ERSPAN III":      inIP(47, []byte{0x10, 0, 0x22, 0xeb}, make([]byte, 4+11), []byte{1}, make([]byte, 8), frame),
		"VXLAN":           inUDP(4789, vxlan, frame),
		"VXLAN in Geneve": inUDP(6081, []byte{1, 0, 0x65, 0x58}, make([]byte, 4+4), inUDP(8472, vxlan, frame)),
		"TZSP":            inUDP(37008, []byte{1, 0, 0, 1, 0, 10, 1, 7, 1}, frame),
	}
}

func TestUnwrapFindsTheGPDU(t *testing.T) {
	for name, frame := range wrappings(n3(gpdu(9))) {
		ip, _ := Unwrap(EtherBridged, frame)
		u, _ := ip.UDP()
		if got, _ := u.AppendActivity(nil); !slices.Equal(got, []pfcp.Tunnel{{Addr: upf4, TEID: 9}}) || !HidesGPDU(frame) {
			t.Errorf("%s: got %v; a search finds it: %v", name, got, HidesGPDU(frame))
		}
	}
}

func TestSearchPassesOverOtherTraffic(t *testing.T) {
	for name, frame := range wrappings(n3(gtp(0x32, 1, 0, 0, 1, 0, 0))) {
		if HidesGPDU(frame) {
			t.Errorf("%s: an Echo Request counts as a G-PDU", name)
		}
	}
}

func TestSubscribersPacketsAreNotUnwrappedButCanBeListed(t *testing.T) {
	own := n3(gpdu(3))
	ip, _ := Unwrap(EtherBridged, n3(gtp(0x34, gtpGPDU, 1, slices.Concat(container, own[14:])...), gtp(0x30, gtpGPDU, 2, own...)))
	u, _ := ip.UDP()
	tunnels, _ := u.AppendActivity(nil)
	for inner := range u.Subscribers {
		u, _ := inner.UDP()
		tunnels, _ = u.AppendActivity(tunnels)
	}
	if want := []pfcp.Tunnel{{Addr: upf4, TEID: 1}, {Addr: upf4, TEID: 2}, {Addr: upf4, TEID: 3}, {Addr: upf4, TEID: 3}}; !slices.Equal(tunnels, want) {
		t.Errorf("got %v, want %v", tunnels, want)
	}
}

func FuzzUnwrap(f *testing.F) {
	for _, frame := range wrappings(n3(gtp(0x34, gtpGPDU, 1, slices.Concat(chain, n3(gpdu(2))[14:])...))) {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		ip, _ := Unwrap(EtherBridged, frame)
		u, _ := ip.UDP()
		if HidesGPDU(frame) && len(frame) < 6+gtpHeader || u.Length < len(u.Payload) {
			t.Fatalf("a frame of %d bytes gives %+v", len(frame), u)
		}
		for inner := range u.Subscribers {
			if len(inner.Innermost().payload) >= len(u.Payload) {
				t.Fatal("a subscriber's packet is no shorter than its G-PDU")
			}
		}
	})
}

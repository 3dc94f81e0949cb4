package packet

import "bytes"

// This file reads the wrappings that overlays and mirrors put around a packet.
// The tc programs read none of them: they see the packet on the device that
// takes the wrapping off.

// EtherTypes, which are also the protocol types of GRE and Geneve.
const (
	// EtherBridged says that an Ethernet frame follows, and EtherIP that an IP
	// packet of either version does.
	EtherBridged = 0x6558
	EtherIP      = etherIPv4

	etherMPLS    = 0x8847
	etherPPPoE   = 0x8864
	etherERSPAN2 = 0x88be // also type I, which has no header
	etherERSPAN3 = 0x22eb
)

// IP protocol numbers.
const (
	protoICMP     = 1
	protoIPv4     = 4
	protoIPv6     = 41
	protoGRE      = 47
	protoESP      = 50
	protoICMPv6   = 58
	protoEthernet = 143 // in SRv6
)

// UDP ports.
const (
	portNATT       = 4500
	portVXLAN      = 4789
	portGeneve     = 6081
	portMPLS       = 6635
	portVXLANLinux = 8472
	portTZSP       = 37008
)

// maxWrappings bounds the work that one frame can cause.
const maxWrappings = 8

// Unwrap returns the innermost IP packet in b, which follows a header that names
// etherType. It takes off VLAN tags, MPLS, PPPoE, IP in IP, GRE, ERSPAN, VXLAN,
// Geneve and TZSP, but never GTP-U.
func Unwrap(etherType uint16, b []byte) (IP, bool) {
	ip, ok := parseLink(etherType, b)
	if !ok {
		return IP{}, false
	}
	return ip.Innermost(), true
}

// Innermost returns the packet that ip wraps, or else ip itself.
func (ip IP) Innermost() IP {
	for range maxWrappings {
		inner, ok := parseLink(ip.wrapped())
		if !ok {
			break
		}
		ip = inner
	}
	return ip
}

// after returns b without its first n bytes, or nothing if it is shorter.
func after(b []byte, n int) []byte { return b[min(n, len(b)):] }

func parseLink(etherType uint16, b []byte) (IP, bool) {
	for range maxWrappings {
		etherType, b = skipTags(etherType, b)
		switch {
		case len(b) < 14:
			return IP{}, false
		case etherType == EtherBridged:
			etherType, b = be.Uint16(b[12:]), b[14:]
		case etherType == etherMPLS:
			etherType, b = skipLabels(b)
		case etherType == etherPPPoE:
			return ParseIP(b[8:])
		default:
			return ParseEtherType(etherType, b)
		}
	}
	return IP{}, false
}

// skipLabels goes by the first four bits after the last label, as routers do:
// nothing names what MPLS carries.
func skipLabels(b []byte) (uint16, []byte) {
	for last := false; !last && len(b) > 4; b = b[4:] {
		last = b[2]&1 != 0
	}
	switch b[0] >> 4 {
	case 4, 6:
		return EtherIP, b
	case 0: // a pseudowire's control word
		return EtherBridged, after(b, 4)
	}
	return EtherBridged, b
}

// wrapped returns what ip carries if it is a wrapping, and else nothing.
func (ip IP) wrapped() (etherType uint16, b []byte) {
	if ip.IsLaterFragment() {
		return 0, nil
	}
	switch ip.proto {
	case protoIPv4, protoIPv6:
		return EtherIP, ip.payload
	case protoEthernet:
		return EtherBridged, ip.payload
	case protoGRE:
		return skipGRE(ip.payload)
	}
	if ip.proto != protoUDP || len(ip.payload) < 16 {
		return 0, nil
	}
	switch b := ip.payload[8:]; be.Uint16(ip.payload[2:]) {
	case portVXLAN, portVXLANLinux:
		if b[0]&0xf8 == 0x08 || b[0]&0xf8 == 0x88 { // the second has a group policy
			return EtherBridged, b[8:]
		}
	case portGeneve:
		return be.Uint16(b[2:]), after(b, 8+int(b[0]&0x3f)*4)
	case portMPLS:
		return etherMPLS, b
	case portTZSP:
		return EtherBridged, skipTZSP(b)
	}
	return 0, nil
}

func skipGRE(b []byte) (uint16, []byte) {
	const hasChecksum, hasKey, hasSeq = 0x80, 0x20, 0x10
	if len(b) < 4 {
		return 0, nil
	}
	flags, etherType, b := b[0], be.Uint16(b[2:]), b[4:]
	for _, field := range [...]byte{hasChecksum, hasKey, hasSeq} {
		if flags&field != 0 {
			b = after(b, 4)
		}
	}
	switch {
	case etherType == etherERSPAN2 && flags&hasSeq == 0:
		return EtherBridged, b
	case etherType == etherERSPAN2:
		return EtherBridged, after(b, 8)
	case etherType == etherERSPAN3 && len(b) >= 12:
		return EtherBridged, after(b, 12+8*int(b[11]&1)) // with the platform's own header
	}
	return etherType, b
}

func skipTZSP(b []byte) []byte {
	const padding, end = 0, 1
	for b = b[4:]; len(b) >= 2; {
		switch b[0] {
		case end:
			return b[1:]
		case padding:
			b = b[1:]
		default:
			b = after(b, 2+int(b[1]))
		}
	}
	return nil
}

// IsEncrypted reports whether ip is IPsec's ESP, plain or in UDP.
func (ip IP) IsEncrypted() bool {
	u, ok := ip.UDP()
	inUDP := ok && (u.Src.Port() == portNATT || u.Dst.Port() == portNATT) && len(u.Payload) > 8
	return ip.proto == protoESP || inUDP && be.Uint32(u.Payload) != 0 // zero marks IKE
}

// IsICMP reports whether ip is ICMP, whose errors quote other packets.
func (ip IP) IsICMP() bool { return ip.proto == protoICMP || ip.proto == protoICMPv6 }

// HidesGPDU reports whether a UDP header for GTP-U, with a G-PDU behind it,
// lies anywhere near the start of a frame. It finds what Unwrap cannot.
func HidesGPDU(frame []byte) bool {
	const reach = 256
	port := []byte{GTPUPort >> 8, GTPUPort & 0xff}
	for b := frame[:min(len(frame), reach)]; ; b = b[1:] {
		at := bytes.Index(b, port)
		if at < 0 {
			return false
		}
		b = b[at:]
		if len(b) >= 6 && (UDP{Payload: b[6:], Length: int(be.Uint16(b[2:])) - 8}).fitsGPDU() {
			return true
		}
	}
}

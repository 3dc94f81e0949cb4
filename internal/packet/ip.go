// Package packet reads IP, UDP, GTP-U and PFCP headers in place, and puts IP
// fragments together. It is the Go twin of the parser in the tc programs.
//
// A packet may be cut short, by a snap length or because it is a first fragment.
// Where that leaves a doubt, the packet counts as activity. Nothing is allocated
// or copied, so results point into the bytes that they were read from.
package packet

import (
	"encoding/binary"
	"net/netip"
)

var be = binary.BigEndian

// EtherTypes.
const (
	etherIPv4       = 0x0800
	etherIPv6       = 0x86dd
	etherVLAN       = 0x8100
	etherQinQ       = 0x88a8
	etherQinQLegacy = 0x9100
)

// IP protocol numbers.
const (
	protoHopByHop    = 0
	protoUDP         = 17
	protoRouting     = 43
	protoFragment    = 44
	protoAuth        = 51
	protoDestination = 60
)

// IP is an IPv4 or IPv6 packet, or a fragment of one.
type IP struct {
	Src, Dst netip.Addr

	proto   uint8  // of the payload's first header
	payload []byte // as much as is at hand
	length  int    // of the payload on the wire; never less than len(payload)

	id     uint32
	offset int
	more   bool
}

// ParseEthernet reads the IP packet in an Ethernet frame.
func ParseEthernet(frame []byte) (IP, bool) {
	if len(frame) < 14 {
		return IP{}, false
	}
	return ParseEtherType(be.Uint16(frame[12:]), frame[14:])
}

// ParseEtherType reads the IP packet in b, which follows a link header that
// names etherType. It steps over VLAN tags.
func ParseEtherType(etherType uint16, b []byte) (IP, bool) {
	etherType, b = skipTags(etherType, b)
	if etherType != etherIPv4 && etherType != etherIPv6 {
		return IP{}, false
	}
	return ParseIP(b)
}

func skipTags(etherType uint16, b []byte) (uint16, []byte) {
	for len(b) >= 4 && (etherType == etherVLAN || etherType == etherQinQ || etherType == etherQinQLegacy) {
		etherType, b = be.Uint16(b[2:]), b[4:]
	}
	return etherType, b
}

// ParseIP reads a packet that starts with its IP header.
func ParseIP(b []byte) (IP, bool) {
	switch {
	case len(b) >= 20 && b[0]>>4 == 4:
		return parseIPv4(b)
	case len(b) >= 40 && b[0]>>4 == 6:
		return parseIPv6(b)
	}
	return IP{}, false
}

func parseIPv4(b []byte) (IP, bool) {
	header, total := int(b[0]&0x0f)*4, int(be.Uint16(b[2:]))
	if total == 0 { // left for segmentation offload to fill in
		total = len(b)
	}
	if header < 20 || header > min(total, len(b)) {
		return IP{}, false
	}
	fragment := be.Uint16(b[6:])
	return IP{
		Src:     netip.AddrFrom4([4]byte(b[12:])),
		Dst:     netip.AddrFrom4([4]byte(b[16:])),
		proto:   b[9],
		payload: b[header:min(total, len(b))],
		length:  total - header,
		id:      uint32(be.Uint16(b[4:])),
		offset:  int(fragment&0x1fff) * 8,
		more:    fragment&0x2000 != 0,
	}, true
}

func parseIPv6(b []byte) (IP, bool) {
	length := int(be.Uint16(b[4:]))
	if length == 0 { // a jumbogram, or left for segmentation offload
		length = len(b) - 40
	}
	ip := IP{
		Src:     netip.AddrFrom16([16]byte(b[8:])),
		Dst:     netip.AddrFrom16([16]byte(b[24:])),
		proto:   b[6],
		payload: b[40:min(40+length, len(b))],
		length:  length,
	}
	ip.skipExtensions()
	if ip.proto == protoFragment && len(ip.payload) >= 8 {
		fragment := be.Uint16(ip.payload[2:])
		ip.id, ip.offset, ip.more = be.Uint32(ip.payload[4:]), int(fragment&^7), fragment&1 != 0
		ip.skip(8)
	}
	return ip, true
}

// skipExtensions stops at a fragment header, at an upper-layer header, or at
// one that is cut short.
func (ip *IP) skipExtensions() {
	for len(ip.payload) >= 8 {
		var size int
		switch {
		case ip.proto == protoAuth:
			size = (int(ip.payload[1]) + 2) * 4
		case ip.Dst.Is6() && (ip.proto == protoHopByHop || ip.proto == protoRouting || ip.proto == protoDestination):
			size = (int(ip.payload[1]) + 1) * 8
		}
		if size == 0 || size > len(ip.payload) {
			return
		}
		// On its way, a packet with a routing header of type 2 or 4 is addressed
		// to a hop. Its destination is the header's first address.
		if b := ip.payload; ip.proto == protoRouting && size >= 24 && (b[2] == 2 || b[2] == 4) && b[3] > 0 {
			ip.Dst = netip.AddrFrom16([16]byte(b[8:]))
		}
		ip.skip(size)
	}
}

func (ip *IP) skip(size int) {
	ip.proto, ip.payload, ip.length = ip.payload[0], ip.payload[size:], ip.length-size
}

// Protocol returns the IP protocol number of the payload.
func (ip IP) Protocol() uint8 { return ip.proto }

// IsFragment reports whether ip is only a part of its datagram.
func (ip IP) IsFragment() bool { return ip.more || ip.offset != 0 }

// IsLaterFragment reports whether ip is a fragment other than the first, and so
// does not show its ports.
func (ip IP) IsLaterFragment() bool { return ip.offset != 0 }

// UDP is a UDP datagram, or the start of one.
type UDP struct {
	Src, Dst netip.AddrPort
	// Payload is as much of the payload as is at hand.
	Payload []byte
	// Length is the size of the whole payload, and never less than len(Payload).
	Length int
}

// UDP reads the UDP header of a whole packet or of a first fragment.
func (ip IP) UDP() (UDP, bool) {
	if ip.IsLaterFragment() {
		return UDP{}, false
	}
	ip.skipExtensions()
	b := ip.payload
	if ip.proto != protoUDP || len(b) < 8 {
		return UDP{}, false
	}
	// The IP length wins where it can: in a packet that holds several segments,
	// the UDP length may be that of one.
	length := ip.length
	if ip.more {
		length = max(length, int(be.Uint16(b[4:])))
	}
	return UDP{
		Src:     netip.AddrPortFrom(ip.Src, be.Uint16(b)),
		Dst:     netip.AddrPortFrom(ip.Dst, be.Uint16(b[2:])),
		Payload: b[8:],
		Length:  length - 8,
	}, true
}

package capture

import (
	"encoding/binary"

	"github.com/idlewheel/idlewheel/internal/packet"
)

// LinkType is the number by which a capture file names a frame's first header.
type LinkType uint16

const (
	linkNull     LinkType = 0
	linkEthernet LinkType = 1
	linkRaw      LinkType = 101
	linkLoop     LinkType = 108
	linkCooked   LinkType = 113
	linkIPv4     LinkType = 228
	linkIPv6     LinkType = 229
	linkNFLog    LinkType = 239
	linkCooked2  LinkType = 276
	// Some systems write their own numbers for raw IP into files.
	linkRawLinux   LinkType = 12
	linkRawOpenBSD LinkType = 14
)

// payload takes off a frame's first header, and returns the EtherType of what is
// left. That is nothing if the frame is too short.
func (f frame) payload() (etherType uint16, b []byte, known bool) {
	switch f.link {
	case linkEthernet:
		etherType, b = typedHeader(f.data, 12, 14)
	case linkCooked:
		etherType, b = typedHeader(f.data, 14, 16)
	case linkCooked2:
		etherType, b = typedHeader(f.data, 0, 20)
	case linkNull, linkLoop:
		// The address family has the value and byte order of the system that wrote it.
		etherType, b = packet.EtherIP, f.data[min(4, len(f.data)):]
	case linkRaw, linkIPv4, linkIPv6, linkRawLinux, linkRawOpenBSD:
		etherType, b = packet.EtherIP, f.data
	case linkNFLog:
		etherType, b = packet.EtherIP, loggedPacket(f.data)
	default:
		return 0, nil, false
	}
	return etherType, b, true
}

func typedHeader(b []byte, typeAt, size int) (uint16, []byte) {
	if len(b) < size {
		return 0, nil
	}
	return be.Uint16(b[typeAt:]), b[size:]
}

// loggedPacket finds the packet among the attributes that netfilter's log gives.
func loggedPacket(b []byte) []byte {
	const payload = 9
	for b = afterPadded(b, 4); len(b) >= 4; {
		// They are in the writer's byte order, which shows in their small types.
		var order binary.ByteOrder = le
		if b[2] == 0 {
			order = be
		}
		if order.Uint16(b[2:]) == payload {
			return b[4:]
		}
		b = afterPadded(b, max(int(order.Uint16(b)), 4))
	}
	return nil
}

package capture

import (
	"encoding/binary"

	"github.com/gopacket/gopacket/layers"

	"github.com/idlewheel/idlewheel/internal/packet"
)

// Some systems write their own numbers for raw IP into files.
const (
	linkRawLinux   layers.LinkType = 12
	linkRawOpenBSD layers.LinkType = 14
)

// linkParser returns what finds the IP packet in a frame, or nil for a link
// type that is not known.
func linkParser(link layers.LinkType) func([]byte) (packet.IP, bool) {
	switch link {
	case layers.LinkTypeEthernet:
		return packet.ParseEthernet
	case layers.LinkTypeLinuxSLL:
		return parseCooked
	case layers.LinkTypeLinuxSLL2:
		return parseCooked2
	case layers.LinkTypeNull, layers.LinkTypeLoop:
		return parseLoopback
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6, linkRawLinux, linkRawOpenBSD:
		return packet.ParseIP
	}
	return nil
}

func parseCooked(b []byte) (packet.IP, bool) {
	if len(b) < 16 {
		return packet.IP{}, false
	}
	return packet.ParseEtherType(binary.BigEndian.Uint16(b[14:]), b[16:])
}

func parseCooked2(b []byte) (packet.IP, bool) {
	if len(b) < 20 {
		return packet.IP{}, false
	}
	return packet.ParseEtherType(binary.BigEndian.Uint16(b), b[20:])
}

// parseLoopback ignores the address family, whose value and byte order are
// those of the system that made the capture.
func parseLoopback(b []byte) (packet.IP, bool) {
	if len(b) < 4 {
		return packet.IP{}, false
	}
	return packet.ParseIP(b[4:])
}

package host

import (
	"encoding/binary"
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Interfaces returns the interfaces of this network namespace. With none
// listed, all are.
func Interfaces(listed, trustXDP []string) ([]Interface, error) {
	s, err := dial(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	defer s.close()
	interfaces, err := s.links()
	configure(interfaces, listed, trustXDP)
	return interfaces, err
}

// linksRequest asks for all interfaces, without their counters.
var linksRequest = func() []byte {
	const skipStats = 1 << 3 // RTEXT_FILTER_SKIP_STATS
	return appendUint32Attribute(make([]byte, unix.SizeofIfInfomsg), unix.IFLA_EXT_MASK, skipStats)
}()

func (s *netlinkSocket) links() (interfaces []Interface, err error) {
	err = s.dump(unix.RTM_GETLINK, linksRequest, func(body []byte) { interfaces = append(interfaces, parseLink(body)) })
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	return interfaces, nil
}

// link returns one interface, with its counters.
func (s *netlinkSocket) link(ifindex int) (i Interface, err error) {
	request := make([]byte, unix.SizeofIfInfomsg)
	binary.NativeEndian.PutUint32(request[4:], uint32(ifindex))
	err = s.get(unix.RTM_GETLINK, request, func(body []byte) { i = parseLink(body) })
	return i, err
}

// pulsesDiffer reports whether the interfaces, or their pulses, are other than those known.
func (s *netlinkSocket) pulsesDiffer(known map[int]pulse) bool {
	same, all := 0, 0
	err := s.dump(unix.RTM_GETLINK, linksRequest, func(body []byte) {
		index, now := parsePulse(body)
		if was, ok := known[index]; ok && was == now {
			same++
		}
		all++
	})
	return err != nil || same != all || all != len(known)
}

// parsePulse reads RTM_NEWLINK, and allocates nothing. The flag for carrier is
// the driver's own word, which the kernel may take a second to announce.
func parsePulse(body []byte) (ifindex int, p pulse) {
	p.Up = uint32At(body, 8)&(unix.IFF_UP|unix.IFF_LOWER_UP|unix.IFF_DORMANT) == unix.IFF_UP|unix.IFF_LOWER_UP
	for kind, value := range attributes(skip(body, unix.SizeofIfInfomsg)) {
		switch kind {
		case unix.IFLA_XDP:
			p.XDP = octetAt(attribute(value, unix.IFLA_XDP_ATTACHED), 0) != 0
			p.program = uint32At(attribute(value, unix.IFLA_XDP_PROG_ID), 0)
		case unix.IFLA_CARRIER_CHANGES:
			p.carrierChanges = uint32At(value, 0)
		}
	}
	return int(uint32At(body, 4)), p
}

// parseLink reads RTM_NEWLINK.
func parseLink(body []byte) Interface {
	i := Interface{lowerNetns: -1, ethernet: len(body) >= 4 && binary.NativeEndian.Uint16(body[2:]) == unix.ARPHRD_ETHER}
	i.Index, i.pulse = parsePulse(body)
	for kind, value := range attributes(skip(body, unix.SizeofIfInfomsg)) {
		switch kind {
		case unix.IFLA_IFNAME:
			i.Name = unix.ByteSliceToString(value)
		case unix.IFLA_PROP_LIST:
			for _, name := range attributes(value) {
				i.altNames = append(i.altNames, unix.ByteSliceToString(name))
			}
		case unix.IFLA_MASTER:
			i.master = int(uint32At(value, 0))
		case unix.IFLA_LINK:
			i.lower = int(uint32At(value, 0))
		case unix.IFLA_LINK_NETNSID:
			i.lowerNetns = int(int32(uint32At(value, 0)))
		case unix.IFLA_PROMISCUITY:
			i.Promiscuous = uint32At(value, 0) > 0
		case unix.IFLA_STATS64:
			i.counters = parseCounters(value)
		case unix.IFLA_LINKINFO:
			i.Kind = unix.ByteSliceToString(attribute(value, unix.IFLA_INFO_KIND))
			if i.Kind == "vti" || i.Kind == "vti6" {
				data := attribute(value, unix.IFLA_INFO_DATA)
				key := func(kind uint16) uint32 { return nl.Swap32(uint32At(attribute(data, kind), 0)) }
				i.vtiKeys = []uint32{key(nl.IFLA_VTI_IKEY), key(nl.IFLA_VTI_OKEY)}
			}
		}
	}
	return i
}

// parseCounters reads struct rtnl_link_stats64.
func parseCounters(b []byte) counters {
	const rxPackets, txPackets, rxErrors, rxDropped, rxOver, rxFIFO, rxMissed = 0, 1, 4, 6, 11, 14, 15
	if len(b) < 8*(rxMissed+1) {
		return counters{}
	}
	at := func(field int) uint64 { return binary.NativeEndian.Uint64(b[8*field:]) }
	return counters{at(rxPackets), at(txPackets), at(rxErrors) + at(rxDropped) + at(rxOver) + at(rxFIFO) + at(rxMissed)}
}

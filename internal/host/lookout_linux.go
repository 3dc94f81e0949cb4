package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	cbpf "golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/packet"
)

const (
	// An address counts as bypassed for bypassMemory after a G-PDU for it was
	// noticed. For the first bypassPause no more are copied, so that a busy
	// address costs next to nothing, and leaves room for another's.
	bypassMemory = 15 * time.Second
	bypassPause  = 5 * time.Second
	// mostFiltered is the most addresses that a socket's filter has room for.
	mostFiltered = 128
)

// A lookout listens for G-PDUs on the interfaces that have no hook. Linux takes
// a packet for any of its addresses on any interface, so only this shows that
// none arrives there. It wakes nobody: each check reads what has come.
type lookout struct {
	posts    map[int]post // by interface
	bypasses map[netip.Addr]bypass
	// The filters pass G-PDUs for wanted, but not for paused.
	wanted []netip.Prefix
	paused []netip.Addr
}

// A post is a packet socket for each of IPv4 and IPv6.
type post = packetSockets

var postProtocols = [2]uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}

type bypass struct {
	ifindex int
	at      time.Duration
}

func newLookout() *lookout {
	return &lookout{posts: map[int]post{}, bypasses: map[netip.Addr]bypass{}}
}

// guard listens on an interface of the calling thread's network namespace.
func (l *lookout) guard(ifindex int) (began bool, err error) {
	if l.posts[ifindex] != nil {
		return false, nil
	}
	p := post{-1, -1}
	for family := 0; family < len(p) && err == nil; family++ {
		p[family], err = newPacketSocket()
	}
	if err == nil {
		err = l.filter(p)
	}
	for family := 0; family < len(p) && err == nil; family++ {
		err = bindPacketSocket(p[family], ifindex, postProtocols[family])
	}
	if err != nil {
		p.close()
		return false, fmt.Errorf("open a packet socket, which takes CAP_NET_RAW and AF_PACKET: %w", err)
	}
	l.posts[ifindex] = p
	return true, nil
}

// keepOnly stops listening on the other interfaces.
func (l *lookout) keepOnly(interfaces map[int]bool) {
	for ifindex, p := range l.posts {
		if !interfaces[ifindex] {
			p.close()
			delete(l.posts, ifindex)
		}
	}
	maps.DeleteFunc(l.bypasses, func(_ netip.Addr, b bypass) bool { return !interfaces[b.ifindex] })
}

// bypassed returns, sorted, those of the wanted addresses whose G-PDUs have lately come by.
func (l *lookout) bypassed(wanted []netip.Prefix, now time.Duration) ([]netip.Addr, error) {
	for ifindex, p := range l.posts {
		for _, fd := range p {
			readDestinations(fd, func(addr netip.Addr) {
				if anyContains(wanted, addr) && len(l.bypasses) < mostQuestions {
					l.bypasses[addr] = bypass{ifindex, now}
				}
			})
		}
	}
	maps.DeleteFunc(l.bypasses, func(_ netip.Addr, b bypass) bool { return now-b.at > bypassMemory })
	all := slices.SortedFunc(maps.Keys(l.bypasses), netip.Addr.Compare)
	paused := slices.DeleteFunc(slices.Clone(all), func(addr netip.Addr) bool { return now-l.bypasses[addr].at > bypassPause })
	if slices.Equal(wanted, l.wanted) && slices.Equal(paused, l.paused) {
		return all, nil
	}
	l.wanted, l.paused = wanted, paused
	for _, p := range l.posts {
		if err := l.filter(p); err != nil {
			l.wanted = nil
			return nil, fmt.Errorf("filter a packet socket: %w", err)
		}
	}
	return all, nil
}

// ipHeader is as much of a packet as a post keeps.
const ipHeader = 40

func readDestinations(fd int, found func(netip.Addr)) {
	var header [ipHeader]byte
	for range 1024 {
		n, err := unix.Read(fd, header[:])
		switch {
		case errors.Is(err, unix.EAGAIN):
			return
		case n >= 20 && header[0]>>4 == 4:
			found(netip.AddrFrom4([4]byte(header[16:])))
		case n == ipHeader:
			found(netip.AddrFrom16([16]byte(header[24:])))
		}
	}
}

func (l *lookout) filter(p post) error {
	for family, fd := range p {
		raw, err := cbpf.Assemble(l.program(postProtocols[family] == unix.ETH_P_IPV6))
		if err != nil {
			return err
		}
		filter := make([]unix.SockFilter, len(raw))
		for n, i := range raw {
			filter[n] = unix.SockFilter{Code: i.Op, Jt: i.Jt, Jf: i.Jf, K: i.K}
		}
		if err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}); err != nil {
			return err
		}
	}
	return nil
}

// program returns a socket filter. It knows an IPv6 address by its last 32 bits.
func (l *lookout) program(ipv6 bool) []cbpf.Instruction {
	const gpdu = 0xff
	var program []cbpf.Instruction
	drop, keep := cbpf.RetConstant{}, cbpf.RetConstant{Val: ipHeader}
	demand := func(load cbpf.Instruction, value uint32) {
		program = append(program, load, cbpf.JumpIf{Val: value, SkipTrue: 1}, drop)
	}
	protocol, destination, toUDP := uint32(9), uint32(16), cbpf.Instruction(cbpf.LoadMemShift{})
	if ipv6 {
		protocol, destination, toUDP = 6, 36, cbpf.LoadConstant{Dst: cbpf.RegX, Val: ipHeader}
	}
	demand(cbpf.LoadAbsolute{Off: protocol, Size: 1}, unix.IPPROTO_UDP)
	program = append(program, toUDP)
	demand(cbpf.LoadIndirect{Off: 2, Size: 2}, packet.GTPUPort)
	demand(cbpf.LoadIndirect{Off: udpHeader + 1, Size: 1}, gpdu)
	demand(cbpf.LoadExtension{Num: cbpf.ExtType}, unix.PACKET_HOST)

	program = append(program, cbpf.LoadAbsolute{Off: destination, Size: 4})
	when := func(addr netip.Addr, then cbpf.RetConstant) {
		if all := addr.As16(); addr.Is6() == ipv6 {
			program = append(program, cbpf.JumpIf{Val: binary.BigEndian.Uint32(all[12:]), SkipFalse: 1}, then)
		}
	}
	for _, addr := range l.paused[:min(len(l.paused), mostFiltered)] {
		when(addr, drop)
	}
	if l.wanted == nil || len(l.wanted) > mostFiltered || slices.ContainsFunc(l.wanted, func(p netip.Prefix) bool { return !p.IsSingleIP() }) {
		return append(program, keep)
	}
	for _, p := range l.wanted {
		when(p.Addr(), keep)
	}
	return append(program, drop)
}

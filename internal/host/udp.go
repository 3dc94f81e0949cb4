package host

import (
	"net/netip"
	"slices"
)

// udpSocket is a bound UDP socket of some process.
type udpSocket struct {
	At     netip.AddrPort `json:"at"`
	Inode  uint32         `json:"inode"`
	V6Only bool           `json:"v6only,omitempty"`

	// What its datagrams are routed by.
	uid, mark uint32
	device    int
	tos       uint8
}

func (s udpSocket) same(other udpSocket) bool { return s.At == other.At && s.Inode == other.Inode }

// prefixes returns the addresses that it receives for.
func (s udpSocket) prefixes() []netip.Prefix {
	switch addr := s.At.Addr(); {
	case !addr.IsUnspecified():
		return []netip.Prefix{only(addr)}
	case addr.Is4():
		return []netip.Prefix{allIPv4}
	case s.V6Only:
		return []netip.Prefix{allIPv6}
	}
	return []netip.Prefix{allIPv4, allIPv6}
}

func (s udpSocket) serves(at netip.AddrPort) bool {
	addr := s.At.Addr()
	wildcard := addr.IsUnspecified() && (addr.Is4() == at.Addr().Is4() || addr.Is6() && !s.V6Only)
	return s.At == at || wildcard && s.At.Port() == at.Port()
}

// socketAt returns the socket that would get a datagram for at.
func socketAt(sockets []udpSocket, at netip.AddrPort) (udpSocket, bool) {
	i := slices.IndexFunc(sockets, func(s udpSocket) bool { return s.At == at })
	if i < 0 {
		i = slices.IndexFunc(sockets, func(s udpSocket) bool { return s.serves(at) })
	}
	if i < 0 {
		return udpSocket{}, false
	}
	return sockets[i], true
}

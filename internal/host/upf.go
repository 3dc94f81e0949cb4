package host

import (
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// upf is the history of the socket behind a UPF's address and port on N4.
type upf struct {
	At netip.AddrPort `json:"at"` // as the tap sees it
	// Inode is that of its socket, and zero while it has none.
	Inode uint32 `json:"inode,omitempty"`
	// Bound is set once a socket has had that very address, which is then not a translated one.
	Bound bool          `json:"bound,omitempty"`
	Since time.Duration `json:"since,omitempty"`
}

func (u upf) sight() session.Sight {
	if u.Inode == 0 {
		return session.Sight{Blind: session.UPFGone, Since: u.Since}
	}
	return session.Sight{Since: u.Since}
}

// then returns u brought up to date with the sockets that there are now.
func (u upf) then(sockets []udpSocket, aliases aliases, now time.Duration) upf {
	found := func(keep func(udpSocket) bool) []udpSocket {
		return slices.DeleteFunc(slices.Clone(sockets), func(s udpSocket) bool { return !keep(s) })
	}
	alias := netip.AddrPortFrom(aliases.of(u.At.Addr()), u.At.Port())
	own := found(func(s udpSocket) bool { return s.serves(u.At) || s.serves(alias) })
	u.Bound = u.Bound || len(own) > 0
	if !u.Bound && !u.At.Addr().IsLoopback() {
		// The tap saw a socket of this host send from there, so NAT hides which.
		own = found(func(s udpSocket) bool { return s.At.Port() == u.At.Port() || s.At.Port() == pfcp.Port })
	}
	switch {
	case slices.ContainsFunc(own, func(s udpSocket) bool { return s.Inode == u.Inode }):
	case len(own) > 0:
		u.Inode, u.Since = own[0].Inode, now
	case u.Inode != 0:
		u.Inode, u.Since = 0, now
	}
	return u
}

// newUPF starts the history of one that has just been asked about.
func newUPF(at netip.AddrPort, sockets []udpSocket, aliases aliases, now time.Duration) upf {
	return upf{At: at, Since: now}.then(sockets, aliases, 0)
}

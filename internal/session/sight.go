package session

import (
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// Tunnels holds the time of the last G-PDU on each tunnel.
type Tunnels interface {
	// Add counts one more user of t. It fails only when the table is full.
	Add(t pfcp.Tunnel) error
	// Remove counts one user fewer. The last stamp outlives the entry.
	Remove(t pfcp.Tunnel)
	// LastSeen returns a time no earlier than t's last packet, even if that
	// came before Add. It returns false if there has been none.
	LastSeen(t pfcp.Tunnel) (time.Duration, bool)
}

// Losses says what the N4 tap had no room for.
type Losses interface {
	// LossCount grows with each loss.
	LossCount() uint64
	// LastLoss returns a time no earlier than the last lost message that may
	// have concerned seid. It returns false if there has been none.
	LastLoss(seid pfcp.SEID) (time.Duration, bool)
}

// Host says which packets the hooks can see. It is an immutable snapshot, and
// its methods are called at each expiry, so they do no I/O as a rule.
type Host interface {
	// Tunnel judges the G-PDUs to addr: a local F-TEID's address, or a peer's.
	Tunnel(addr netip.Addr, local bool) Sight
	// N4 judges the PFCP between a UPF on this host and an SMF.
	N4(upf, smf netip.Addr) Sight
	// Alias returns another address that packets to a tunnel at addr may carry
	// on this host, behind NAT, and else addr. It never changes its answer.
	Alias(addr netip.Addr) netip.Addr
}

// Sight is a Host's verdict on one flow of packets.
type Sight struct {
	// Blind is why the flow cannot be seen now, or Watched.
	Blind Reason
	// Since is when it last became visible. What came earlier may be unseen.
	// NoSocket is given only where nothing else is wrong, and keeps its Since:
	// a caller with other evidence that the kernel carries the flow may waive it.
	Since time.Duration
}

// Evidence is a Tunnels that also knows of the G-PDUs that matched no tunnel.
type Evidence interface {
	// Strays tells of the G-PDUs with t's TEID that matched no tunnel: of those
	// that the host received if local is set, and else of those that it sent.
	Strays(t pfcp.Tunnel, local bool) pfcp.Strays
	// Matched reports whether a G-PDU has ever matched a tunnel at addr.
	Matched(addr netip.Addr) bool
}

// Living is a Host that can tell whether a UPF is there.
type Living interface {
	// UPF is Blind, with UPFGone, while nothing has the UPF's N4 socket open.
	// Since is when that began, or else when the socket last came back.
	UPF(n4 netip.AddrPort) Sight
}

// Translating is a Host that can ask the kernel about NAT.
type Translating interface {
	// Translated reports whether the host has been found to rewrite the destination
	// of the G-PDUs that it sends to peer. It does I/O, so ask only about a stray.
	Translated(peer netip.Addr) bool
}

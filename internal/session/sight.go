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
	// Alias returns the address that packets to a local F-TEID carry on this
	// host. It differs from addr behind NAT.
	Alias(addr netip.Addr) netip.Addr
}

// Sight is a Host's verdict on one flow of packets.
type Sight struct {
	// Blind is why the flow cannot be seen now, or Watched.
	Blind Reason
	// Since is when it last became visible. What came earlier may be unseen.
	Since time.Duration
}

// Reason is why a session is unwatched.
type Reason uint8

// The reasons.
const (
	Watched Reason = iota
	NotLocal
	XDP
	IPsec
	NoTunnel
	HookMissing
	N4Lost
	TableFull

	// NumReasons bounds arrays that are indexed by Reason.
	NumReasons
)

var reasons = [NumReasons]struct{ name, remedy string }{
	NotLocal: {"n3-not-local", "the session's N3 address is not on this host: run idlewheel in the UPF's network namespace, " +
		"or list the address under aliases if it is behind NAT; a DPDK UPF cannot be watched"},
	XDP: {"xdp", "an XDP program may forward packets before tc sees them: if it passes all GTP-U on, " +
		"list its interface under trustXdp; an XDP UPF cannot be watched"},
	IPsec: {"ipsec", "an IPsec policy may encrypt the session's packets before tc sees them: " +
		"route them through an xfrm or VTI interface, or end IPsec on a gateway"},
	NoTunnel: {"no-tunnel", "N4 gave the session no GTP-U tunnel that would show its packets: it is watched once the SMF adds one"},
	HookMissing: {"hook-missing", "an interface that may carry the session's packets has no hook: " +
		"add it to --interface, or see the log for why attaching failed"},
	N4Lost: {"n4-lost", "an N4 message about the session may have been missed: it stays unwatched until it ends or is established anew; " +
		"raise ringSize, and keep the daemon's absences short"},
	TableFull: {"table-full", "a table had no room for the session's tunnels or rules: raise --max-sessions"},
}

// String returns the reason's name in the API and the metrics, and "" for Watched.
func (r Reason) String() string { return reasons[r].name }

// Remedy returns a sentence that says what is wrong and what to do.
func (r Reason) Remedy() string { return reasons[r].remedy }

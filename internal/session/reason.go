package session

// Reason is why a session is unwatched.
type Reason uint8

// The reasons. Their values are stored, so a new one goes last.
const (
	Watched Reason = iota
	NotLocal
	XDP
	IPsec
	NoTunnel
	HookMissing
	N4Lost
	TableFull
	Stray
	UsageUnseen
	UPFGone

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
	Stray: {"stray-packets", "G-PDUs with the session's TEID pass this host and match none of its tunnels: " +
		"if an address is translated, list it under aliases; `idlewheel explain` names the address that they carry"},
	UsageUnseen: {"usage-unseen", "the UPF reports traffic that the hooks did not see: " +
		"run `idlewheel doctor`, which says how this host's UPF can be watched"},
	UPFGone:   {"upf-gone", "the UPF's N4 socket is closed, and the UPF has fallen silent: start it again"},
	TableFull: {"table-full", "a table had no room for the session's tunnels or rules: raise --max-sessions"},
}

// String returns the reason's name in the API and the metrics, and "" for Watched.
func (r Reason) String() string { return reasons[r].name }

// Remedy returns a sentence that says what is wrong and what to do.
func (r Reason) Remedy() string { return reasons[r].remedy }

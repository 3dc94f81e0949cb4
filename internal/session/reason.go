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
	NoSocket
	NoCarrier
	NoRoute
	OtherInterface
	NetnsGone
	NotVeth
	XDPUntraced
	AFXDP
	NotMirrored
	MirrorStopped
	MirrorOneWay
	MirrorLoss

	// NumReasons bounds arrays that are indexed by Reason.
	NumReasons
)

var reasons = [NumReasons]struct{ name, remedy string }{
	NotLocal: {"n3-not-local", "the session's N3 address is not on this host: bring it back, or list it under aliases if it is behind NAT; " +
		"for a UPF in a container or on DPDK, `idlewheel doctor` prints the command that watches it"},
	XDP: {"xdp", "an XDP program may forward packets before tc sees them: if it passes all GTP-U on, " +
		"list its interface under trustXdp; if it is the UPF, run with --trace-xdp"},
	IPsec: {"ipsec", "an IPsec policy may encrypt the session's packets before tc sees them: " +
		"route them through an xfrm or VTI interface, or end IPsec on a gateway"},
	NoTunnel: {"no-tunnel", "N4 gave the session no GTP-U tunnel that would show its packets: it is watched once the SMF adds one"},
	HookMissing: {"hook-missing", "an interface that may carry the session's packets has no hook: " +
		"add it to --interface, or see the log for why attaching failed"},
	N4Lost: {"n4-lost", "an N4 message about the session may have been missed: it is watched again once N4 or its traffic shows its tunnels, or no N4 turns out to be missing; " +
		"`idlewheel doctor` says if the N4 ring overflowed, and the log if a hook was lost"},
	TableFull: {"table-full", "a table had no room for the session's tunnels or rules: raise --max-sessions"},
	Stray: {"stray-packets", "G-PDUs with the session's TEID pass this host and match none of its tunnels: " +
		"if an address is translated, list it under aliases; `idlewheel explain` names the address that they carry"},
	UsageUnseen: {"usage-unseen", "the UPF reports traffic that the hooks did not see: " +
		"run `idlewheel doctor`, which says how this host's UPF can be watched"},
	UPFGone: {"upf-gone", "the UPF's N4 socket is closed, and the UPF has fallen silent: start it again"},
	NoSocket: {"no-socket", "nothing has UDP port 2152 open on the session's N3 address, and no G-PDU for it has passed the kernel: " +
		"start the UPF, or watch a UPF on DPDK or VPP with --mirror"},
	NoCarrier: {"no-carrier", "an interface that the session's packets cross is down, or has no carrier: " +
		"bring it up; the log and `idlewheel doctor` name it"},
	NoRoute: {"no-route", "the host has no route to the session's gNB or next UPF: add one; `idlewheel explain` gives the address"},
	OtherInterface: {"other-interface", "G-PDUs for the session's N3 address arrive on an interface that has no hook: " +
		"add it to --interface, or see the log for why attaching failed; `idlewheel status` names it"},
	NetnsGone: {"netns-gone", "there is no network namespace at the path of --upf-netns: start the UPF's container, or correct the path"},
	NotVeth: {"not-veth", "the session's packets cross an interface of the UPF's namespace that is no veth to this host: " +
		"run idlewheel inside that namespace, or watch a copy of the traffic with --mirror"},
	XDPUntraced: {"xdp-untraced", "the UPF's XDP program cannot be traced, and the log says why: " +
		"watch the UPF with --upf-netns or --mirror instead"},
	AFXDP: {"af-xdp", "the UPF sends through AF_XDP, which passes no XDP program: watch it with --upf-netns or --mirror instead"},
	NotMirrored: {"not-mirrored", "the mirror has shown no G-PDU for the session's N3 address: " +
		"give that address with --upf-address, and mirror the port that carries it"},
	MirrorStopped: {"mirror-stopped", "the mirror's interface is missing or down, or its copies have stopped: check the cable and the switch's mirror session"},
	MirrorOneWay:  {"mirror-one-way", "the mirror shows G-PDUs in one direction only: have the switch copy both what the UPF receives and what it sends"},
	MirrorLoss: {"mirror-loss", "the mirror is losing copies, and `idlewheel status` says how that shows: " +
		"give it a faster port, or copy only N3, N9 and N4"},
}

// String returns the reason's name in the API and the metrics, and "" for Watched.
func (r Reason) String() string { return reasons[r].name }

// Remedy returns a sentence that says what is wrong and what to do.
func (r Reason) Remedy() string { return reasons[r].remedy }

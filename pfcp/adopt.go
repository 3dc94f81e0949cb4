package pfcp

import "net/netip"

// Adoption is a session that was established before the Follower began, as the
// UPF's own tables show it.
type Adoption struct {
	UPF       netip.AddrPort
	UPSEID    SEID
	UEAddress netip.Addr
	PDRs      []AdoptedPDR
	FARs      []AdoptedFAR
}

// AdoptedPDR is a PDR, with its local F-TEID if it has one.
type AdoptedPDR struct {
	ID     uint16
	Tunnel Tunnel
}

// AdoptedFAR is a FAR, with the tunnel of its Outer Header Creation if it has one.
type AdoptedFAR struct {
	ID       uint32
	Forwards bool
	Tunnel   Tunnel
}

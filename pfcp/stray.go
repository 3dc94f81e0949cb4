package pfcp

import (
	"net/netip"
	"time"
)

// Strays tells of the G-PDUs that carried one tunnel's TEID, in one direction,
// and matched no known tunnel. Each time is no earlier than the last such
// packet, and is zero if there has been none.
type Strays struct {
	// Here is for the packets to the tunnel's own address.
	Here time.Duration
	// Elsewhere is for those to any other address, of which Addr is the latest.
	Elsewhere time.Duration
	Addr      netip.Addr
	// Unsure is for packets that there was no room to tell apart, and that may
	// have had any address and another TEID.
	Unsure time.Duration
}

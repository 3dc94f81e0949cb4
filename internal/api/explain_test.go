package api

import (
	"net/netip"
	"testing"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

func TestTunnelsAtOneAddressGiveOneFact(t *testing.T) {
	var e session.Explanation
	for teid, addr := range []string{"192.0.2.7", "192.0.2.9", "192.0.2.7"} {
		e.Tunnels = append(e.Tunnels, session.TunnelSight{Tunnel: pfcp.Tunnel{Addr: netip.MustParseAddr(addr), TEID: pfcp.TEID(teid)}, Matched: true})
	}
	if facts := evidence(&e); len(facts) != 3 {
		t.Errorf("want the state and two addresses, got %q", facts)
	}
}

package capture

import (
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// Stamps stands in for the kernel's tunnel table, as a session.Tunnels. It holds
// the time of the last G-PDU on every tunnel, whether or not a session uses it.
type Stamps map[pfcp.Tunnel]time.Duration

// Add never fails, and has nothing to do.
func (Stamps) Add(pfcp.Tunnel) error { return nil }

// Remove leaves the tunnel's stamp for its next user.
func (Stamps) Remove(pfcp.Tunnel) {}

// LastSeen returns the time of t's last G-PDU, if it has had one.
func (s Stamps) LastSeen(t pfcp.Tunnel) (time.Duration, bool) {
	at, ok := s[t]
	return at, ok
}

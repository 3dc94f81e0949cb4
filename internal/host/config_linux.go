package host

import (
	"log/slog"
	"net/netip"

	"github.com/idlewheel/idlewheel/bpf"
)

// Config says what a Watcher watches.
type Config struct {
	// Probe must have been opened with the Vantage of this Config.
	Probe *bpf.Probe
	// PinDir is the Probe's. If it is empty, nothing outlives the Watcher.
	PinDir string
	// Interfaces are watched whenever they exist. With none, all are.
	Interfaces []string
	// Patient waits for a listed interface that does not exist at the start.
	// Otherwise its name is refused as a misspelling, unless hooks are in place.
	Patient bool
	// TrustXDP names the interfaces whose XDP programs pass all GTP-U on.
	TrustXDP []string
	// Aliases maps an address that N4 announces to the one behind NAT.
	Aliases map[netip.Addr]netip.Addr
	// Clsact attaches by clsact even where the kernel has TCX.
	Clsact bool
	// Reports opens the sockets that Send needs.
	Reports bool
	Log     *slog.Logger

	// At most one of TraceXDP, UPFNetns and Mirror is set.
	TraceXDP bool
	UPFNetns string
	Mirror   string
	// UPFAddresses and SharedSequence describe what a Mirror copies.
	UPFAddresses   []netip.Addr
	SharedSequence bool
}

// Vantage says where the Probe's programs will stand.
func (c *Config) Vantage() bpf.Vantage {
	name, _ := c.way()
	return map[string]bpf.Vantage{wayHere: bpf.OnHost, wayVeth: bpf.VethPeer, wayMirror: bpf.Mirror}[name]
}

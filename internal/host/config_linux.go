package host

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"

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

// checkNames refuses what is likely a misspelling.
func (c *Config) checkNames(names []string, interfaces []Interface) error {
	absent := Absent(names, interfaces)
	// A container's interfaces come some time after its namespace.
	if len(absent) == 0 || c.Patient || c.UPFNetns != "" {
		return nil
	}
	all := namesOf(interfaces, func(*Interface) bool { return true })
	return fmt.Errorf("there is no interface %q: this network namespace has %s", absent[0], strings.Join(all, ", "))
}

func absentNotices(names []string, interfaces []Interface) (notices []Notice) {
	for _, name := range Absent(names, interfaces) {
		notices = append(notices, Notice{Check: "interfaces", Found: fmt.Sprintf("there is no interface %q", name),
			Remedy: "it is hooked when it comes; if its name is wrong, correct that and restart"})
	}
	return notices
}

// checkClock fails if this process's monotonic clock is not the kernel's.
func checkClock() error {
	offsets, _ := os.ReadFile("/proc/self/timens_offsets") // there is none without time namespaces
	var seconds, nanoseconds int64
	if _, err := fmt.Sscanf(string(offsets), "monotonic %d %d", &seconds, &nanoseconds); err == nil && seconds|nanoseconds != 0 {
		return errors.New("a time namespace shifts this process's clock from the one that stamps packets: run it without one")
	}
	return nil
}

// Check returns the error with which Watch would fail. It needs no Probe, changes
// nothing, and works beside a running instance. PinDir need not exist.
func Check(c Config) error {
	if err := checkClock(); err != nil {
		return err
	}
	r, err := loadRecord(c.PinDir)
	if err != nil {
		return err
	}
	c.Patient = c.Patient || len(r.Seals) > 0
	var o outlet
	if err := errors.Join(o.open(c.Reports), o.close()); err != nil {
		return err
	}
	names := c.Interfaces
	if c.Mirror != "" {
		names = []string{c.Mirror}
	}
	var interfaces []Interface
	err = Within(c.UPFNetns, func() (err error) {
		interfaces, err = Interfaces(names, c.TrustXDP)
		return err
	})
	if err != nil && !errors.Is(err, errNoNamespace) {
		return err
	}
	for _, i := range interfaces {
		hooked := i.Index
		if c.UPFNetns != "" {
			hooked, i.Listed = i.lower, i.Listed && i.Kind == "veth" && i.lowerNetns >= 0
		}
		if err := bpf.CheckHooks(c.PinDir, hooked); i.Listed && errors.Is(err, bpf.ErrHooked) {
			return fmt.Errorf("interface %s: %w", i.Name, err)
		}
	}
	return c.checkNames(names, interfaces)
}

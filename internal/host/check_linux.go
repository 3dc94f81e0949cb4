package host

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
)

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

// checkClock fails if this process's monotonic clock is not the kernel's.
func checkClock() error {
	offsets, _ := os.ReadFile("/proc/self/timens_offsets") // there is none without time namespaces
	var seconds, nanoseconds int64
	if _, err := fmt.Sscanf(string(offsets), "monotonic %d %d", &seconds, &nanoseconds); err == nil && seconds|nanoseconds != 0 {
		return errors.New("a time namespace shifts this process's clock from the one that stamps packets: run it without one")
	}
	return nil
}

// checkNames refuses what is likely a misspelling.
func (c *Config) checkNames(names []string, interfaces []Interface) error {
	absent := Absent(names, interfaces)
	// A container's interfaces come some time after its namespace.
	if len(absent) == 0 || c.Patient || c.UPFNetns != "" {
		return nil
	}
	all := NamesOf(interfaces, func(*Interface) bool { return true })
	return fmt.Errorf("there is no interface %q: this network namespace has %s", absent[0], strings.Join(all, ", "))
}

func absentNotices(names []string, interfaces []Interface) (notices []Notice) {
	for _, name := range Absent(names, interfaces) {
		notices = append(notices, Notice{Check: "interfaces", Found: fmt.Sprintf("there is no interface %q", name),
			Remedy: "it is hooked when it comes; if its name is wrong, correct that and restart"})
	}
	return notices
}

// Capable reports whether this process has a capability, such as unix.CAP_BPF.
func Capable(capability int) bool {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // a failure leaves none
	return sets[capability/32].Effective&(1<<(capability%32)) != 0
}

// CheckPrograms has the kernel load the programs, with the smallest tables, and attaches them nowhere.
func CheckPrograms() error {
	probe, err := bpf.Open(bpf.Config{MaxSessions: 1, RingSize: bpf.MinRingSize})
	if err != nil {
		return err
	}
	return probe.Close()
}

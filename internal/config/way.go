package config

import (
	"errors"
	"net/netip"
)

// Way says how the UPF is watched. Its zero value hooks this network namespace.
type Way struct {
	// UPFNetns is the path of the network namespace that the UPF runs in.
	UPFNetns string `yaml:"upfNetns" restart:"true"`
	// TraceXDP watches the UPF's own XDP programs.
	TraceXDP bool `yaml:"traceXdp" restart:"true"`
	// N4Port is a UDP port that carries PFCP, for a core that uses 8805 at neither end.
	N4Port uint16 `yaml:"n4Port" restart:"true"`
	// Mirror is the interface on which copies of the UPF's traffic arrive, and
	// UPFAddresses are the UPF's own on N3, N9 and N4.
	Mirror       string       `restart:"true" format:"interface"`
	UPFAddresses []netip.Addr `yaml:"upfAddresses" restart:"true"`
	// MirrorRelease allows releases on the word of a mirror.
	MirrorRelease bool `restart:"true"`
	// MirrorSharedSequence says that an SMF numbers its requests to several UPFs
	// in one sequence, so that a gap in it is no sign of loss.
	MirrorSharedSequence bool `restart:"true"`
}

// CheckWay refuses settings that name no one way of watching. A file may leave
// a part of them to the flags, so call it once both are in.
func (c *Config) CheckWay() error {
	switch w, mirror := c.Way, c.Way.Mirror != ""; {
	case mirror && w.UPFNetns != "" || w.TraceXDP && (mirror || w.UPFNetns != ""):
		return errors.New("--upf-netns, --trace-xdp and --mirror each watch the UPF in another way: keep one")
	case mirror && len(w.UPFAddresses) == 0:
		return errors.New("--mirror needs the UPF's addresses: give --upf-address for each that it has on N3, N9 and N4")
	case mirror && len(c.Interfaces) > 0:
		return errors.New("--mirror hooks its own interface and no other: leave out --interface")
	case mirror && c.Release.Core != "" && !c.DryRun && !w.MirrorRelease:
		return errors.New("a switch can drop mirrored packets without a sign, so --release from a mirror may end a session that is in use: " +
			"set mirrorRelease, or give --mirror-release, to accept that")
	case !mirror && len(w.UPFAddresses) > 0:
		return errors.New("--upf-address says whose packets a mirror copies: give --mirror too, or leave it out")
	}
	return nil
}

package doctor

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/session"
)

// way says what kind of host this is, and gives the command that would watch it.
func (d *diagnosis) way() {
	const check = "way"
	xdp := host.NamesOf(d.Interfaces, (*host.Interface).Hides)
	bypassed := d.unwatched(session.NoSocket) || d.unwatched(session.NotLocal) || d.unwatched(session.UsageUnseen)
	hasUPF := len(d.N4Sockets) > 0 && len(d.GTPUSockets)+len(xdp) > 0
	// Open5GS's SMF has both ports open too, so a container's name may overrule them.
	named := len(d.Containers) > 0 && d.Containers[0].NamedUPF && !d.followsSessions()
	switch {
	case d.InterfacesErr != nil:
	case d.Way.Mirror != "":
		d.ok(check, "copies of the UPF's traffic on "+d.Way.Mirror+": events, and no reports")
	case d.Way.UPFNetns != "":
		d.vethPairs()
	case d.Way.TraceXDP:
		d.ok(check, "hooks here, and tracing of XDP programs")
	case len(d.Containers) > 0 && !hasUPF || named:
		for _, c := range d.Containers {
			d.add(check, Warn, "a container speaks N4 on "+few(c.N4)+": "+c.Name, "if it is the UPF, run `idlewheel run --upf-netns "+c.Path+"`")
		}
	case len(xdp) > 0 && len(d.N4Sockets) > 0:
		d.add(check, Warn, "the UPF may forward in XDP, on "+few(xdp),
			"run `idlewheel run --trace-xdp`; if it is in a container with veth pairs, `idlewheel run --upf-netns PATH` on that container's host works too")
	case len(d.N4Sockets) > 0 && (len(d.GTPUSockets) == 0 && !d.followsSessions() || bypassed):
		d.add(check, Warn, "the UPF speaks N4 through the kernel, but its G-PDUs may pass the kernel by, as with DPDK or VPP",
			"if so, have a switch copy N3 and N4 to a spare port, and run `"+d.mirrorCommand()+"`")
	case hasUPF || d.followsSessions():
		d.ok(check, "the UPF forwards through this kernel, so `idlewheel run` watches it")
	default:
		d.add(check, Warn, "no UPF runs in this network namespace, or in a container behind its veth pairs",
			"start it, or run idlewheel in its network namespace; if a switch copies its traffic to this host, run `"+d.mirrorCommand()+"`")
	}
}

func (d *diagnosis) vethPairs() {
	others := host.NamesOf(d.Interfaces, func(i *host.Interface) bool {
		return i.Listed && !slices.Contains([]string{"veth", "tun", "dummy", "gtp", "gtp5g"}, i.Kind) && i.Name != "lo" && i.Up
	})
	if others == nil {
		d.ok("way", "the host's ends of the veth pairs of "+d.Way.UPFNetns)
	} else {
		d.add("way", Warn, "no veth, so sessions that use them are unwatched: "+few(others), session.NotVeth.Remedy())
	}
}

// mirrorCommand fills in what this host gives away.
func (d *diagnosis) mirrorCommand() string {
	ports := host.NamesOf(d.Interfaces, func(i *host.Interface) bool { return i.Promiscuous && i.Up && !i.Enslaved() })
	command := "idlewheel run --mirror " + cmp.Or(append(ports, "INTERFACE")...) + " --upf-address N3-ADDRESS"
	n4 := slices.DeleteFunc(slices.Clone(d.N4Sockets), func(a netip.Addr) bool { return a.IsUnspecified() || a.IsLoopback() })
	if len(n4) == 0 {
		return command + " --upf-address N4-ADDRESS"
	}
	var words []string
	for _, addr := range n4 {
		words = append(words, addr.String())
	}
	return command + " --upf-address " + strings.Join(words, " --upf-address ")
}

func (d *diagnosis) unwatched(reason session.Reason) bool {
	return d.Daemon != nil && d.Daemon.Host != nil &&
		slices.ContainsFunc(d.Daemon.Host.Unwatched, func(u api.Unwatched) bool { return u.Reason == reason.String() })
}

func (d *diagnosis) followsSessions() bool {
	return d.Daemon != nil && d.Daemon.Host != nil && d.Daemon.Host.Packets.GPDUs > d.Daemon.Host.Packets.Unknown
}

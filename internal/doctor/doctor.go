// Package doctor says why idlewheel would not work on a host, and what to do.
// Examine gathers the facts and changes nothing. Diagnose is pure.
package doctor

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Level says how much a Finding matters.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Warn Level = "warn" // it may be meant, or may pass
	Fail Level = "fail" // idlewheel cannot start, or cannot watch some sessions
)

// Finding is the result of one check. Each that is not OK has a remedy.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Found  string `json:"found"`
	Remedy string `json:"remedy,omitempty"`
}

// Facts are what Examine found.
type Facts struct {
	Kernel string // its release, as uname gives it
	Clsact bool   // the configuration forces it

	// Lacks names the capabilities that idlewheel needs and this process has not.
	Lacks    []string
	MayMount bool
	// LoadErr is why the kernel refused the programs. They are tried unless Lacks is set.
	LoadErr error

	BPFFS  string // the mounted one that would hold the pins, if any
	Pinned bool
	// RingFull says that the pinned N4 ring has lost datagrams, and has not been read since.
	RingFull bool
	// PinsErr is why the pins cannot be reached.
	PinsErr error

	// Way is the configured way of watching, or else the running instance's. The
	// rest is about the network namespace in which it has the UPF.
	Way           api.Way
	Interfaces    []host.Interface
	Absent        []string // listed, but not there
	InterfacesErr error
	Policies      []host.Policy
	PoliciesErr   error
	// N4Sockets and GTPUSockets are the addresses bound to UDP ports 8805 and 2152.
	N4Sockets, GTPUSockets []netip.Addr
	// Containers are the namespaces behind its veth pairs that speak N4.
	Containers []host.Container

	// Daemon is the running instance's status, or nil with the reason in DaemonErr.
	Daemon    *api.Status
	DaemonErr error
	// Core is what the instance found when it asked its core whether releases can work.
	Core []release.Finding
}

type diagnosis struct {
	*Facts
	findings []Finding
}

// Diagnose returns the findings, from the kernel up to the SMFs.
func Diagnose(facts *Facts) []Finding {
	d := diagnosis{Facts: facts}
	if !d.coordinator() {
		d.kernel()
		d.privileges()
		d.bpffs()
		d.interfaces()
		d.ipsec()
		d.way()
	}
	d.daemon()
	d.notices()
	return d.findings
}

func (d *diagnosis) coordinator() bool {
	return d.Daemon != nil && d.Daemon.Ready && d.Daemon.Host == nil
}

func (d *diagnosis) ok(check, found string) { d.add(check, OK, found, "") }

func (d *diagnosis) add(check string, level Level, found, remedy string) {
	d.findings = append(d.findings, Finding{check, level, found, remedy})
}

// unlessRunning is the level of what would keep an instance from starting as
// this process is. One that runs evidently has other privileges or settings.
func (d *diagnosis) unlessRunning() Level {
	if d.Daemon != nil {
		return Warn
	}
	return Fail
}

func (d *diagnosis) kernel() {
	version := make([]int, 2)
	_, err := fmt.Sscanf(d.Kernel, "%d.%d", &version[0], &version[1])
	found := "Linux " + d.Kernel
	switch {
	case err != nil:
		d.add("kernel", Warn, found+": its version cannot be read", "make sure that it is 5.15 or later")
	case slices.Compare(version, []int{5, 15}) < 0:
		d.add("kernel", Fail, found+" is older than 5.15", "upgrade the kernel")
	case d.Clsact || slices.Compare(version, []int{6, 6}) < 0:
		d.ok("kernel", found+", attaching by clsact")
		d.shaping()
	default:
		d.ok("kernel", found+", attaching by TCX")
	}
}

// shaping warns where every new interface is given a clsact qdisc.
func (d *diagnosis) shaping() {
	if d.Way.UPFNetns == "" && d.Way.Mirror == "" && !slices.ContainsFunc(d.Interfaces, func(i host.Interface) bool { return !i.Listed }) {
		d.add("clsact", Warn, "every interface gets a clsact qdisc, and an ingress qdisc for shaping then cannot be added to it",
			"if a script or a CNI's bandwidth plugin shapes traffic here, hook only the UPF's interfaces with --interface")
	}
}

func (d *diagnosis) privileges() {
	if (d.Way.UPFNetns != "" || d.Way.TraceXDP) && !d.MayMount {
		d.add("capabilities", d.unlessRunning(), "this process lacks CAP_SYS_ADMIN", "run it with sudo, or grant that: --upf-netns and --trace-xdp take it")
	}
	if len(d.Lacks) > 0 {
		d.add("capabilities", d.unlessRunning(), "this process lacks "+strings.Join(d.Lacks, ", "),
			"run it with sudo, or grant them as the packaged service does; eBPF does not work in a user namespace")
		return
	}
	d.ok("capabilities", "this process has all that idlewheel needs")
	if d.LoadErr != nil {
		d.add("programs", d.unlessRunning(), d.LoadErr.Error(),
			"the kernel needs CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF, and a container's seccomp profile must allow the bpf system call")
	} else {
		d.ok("programs", "the kernel accepts the eBPF programs")
	}
}

func (d *diagnosis) bpffs() {
	const mount = "run `mount -t bpf bpf /sys/fs/bpf`"
	switch {
	case d.PinsErr != nil:
		d.add("bpffs", d.unlessRunning(), "the pins cannot be reached", d.PinsErr.Error())
	case d.BPFFS != "":
		d.ok("bpffs", "mounted at "+d.BPFFS)
	case d.MayMount:
		d.add("bpffs", Warn, "none is mounted, so idlewheel mounts one",
			"on a plain host, nothing; in a container or under `ip netns exec` that mount ends with the process, and a restart "+
				"forgets the sessions, so run `mount -t bpf bpf STATE-DIR/bpf` on the host first")
	default:
		d.add("bpffs", d.unlessRunning(), "none is mounted, and this process may not mount one", mount)
	}
}

func (d *diagnosis) interfaces() {
	switch {
	case d.InterfacesErr != nil && d.Way.UPFNetns != "":
		d.add("netns", d.unlessRunning(), d.InterfacesErr.Error(), session.NetnsGone.Remedy())
		return
	case d.InterfacesErr != nil:
		d.add("interfaces", Fail, d.InterfacesErr.Error(), "allow this process netlink sockets")
		return
	}
	var all, listed, hiding, trusted []string
	for _, i := range d.Interfaces {
		all = append(all, i.Name)
		if i.Listed {
			listed = append(listed, i.Name)
		}
		if i.Hides() {
			hiding = append(hiding, i.Name)
		} else if i.XDP && i.Trusted {
			trusted = append(trusted, i.Name)
		}
	}
	flag := "--interface"
	if d.Way.Mirror != "" {
		flag = "--mirror"
	}
	switch {
	case len(d.Absent) > 0:
		d.add("interfaces", d.unlessRunning(), "listed, but not in this network namespace: "+few(d.Absent), "correct "+flag+"; there are "+few(all))
	case len(listed) < len(all):
		d.ok("interfaces", fmt.Sprintf("%d of %d are listed: %s", len(listed), len(all), few(listed)))
	default:
		d.ok("interfaces", "all are to be hooked: "+few(all))
	}

	switch {
	case len(hiding) > 0 && d.Way.TraceXDP:
		d.ok("xdp", "the programs on "+few(hiding)+" are to be traced")
	case len(hiding) > 0 && d.Way.UPFNetns != "":
		d.ok("xdp", "the programs on "+few(hiding)+" hide nothing from the host's ends")
	case len(hiding) > 0:
		d.add("xdp", d.unlessRunning(), "an XDP program is on "+few(hiding), session.XDP.Remedy())
	case len(trusted) > 0:
		d.ok("xdp", "only trusted programs, on "+few(trusted))
	default:
		d.ok("xdp", "no program is in the way")
	}
}

func (d *diagnosis) ipsec() {
	var selectors []string
	for _, p := range d.Policies {
		selectors = append(selectors, p.Local.String()+" with "+p.Remote.String())
	}
	slices.Sort(selectors)
	switch {
	case d.PoliciesErr != nil:
		d.add("ipsec", Warn, d.PoliciesErr.Error(), "run it with sudo: reading the policies takes CAP_NET_ADMIN")
	case len(selectors) > 0:
		d.add("ipsec", Warn, "policies may cover GTP-U or PFCP of "+few(slices.Compact(selectors)), session.IPsec.Remedy())
	default:
		d.ok("ipsec", "no policy is in the way")
	}
}

// few lists the first items, and counts the rest.
func few[T any](items []T) string {
	const most = 6
	var shown []string
	for _, item := range items[:min(len(items), most)] {
		shown = append(shown, fmt.Sprint(item))
	}
	if more := len(items) - most; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(shown, ", "), more)
	}
	return strings.Join(shown, ", ")
}

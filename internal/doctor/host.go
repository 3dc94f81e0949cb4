package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/session"
)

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
		d.add("bpffs", d.unlessRunning(), "none is mounted, and this process may not mount one", "run `mount -t bpf bpf /sys/fs/bpf`")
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
	all := host.NamesOf(d.Interfaces, func(*host.Interface) bool { return true })
	listed := host.NamesOf(d.Interfaces, func(i *host.Interface) bool { return i.Listed })
	hiding := host.NamesOf(d.Interfaces, (*host.Interface).Hides)
	trusted := host.NamesOf(d.Interfaces, func(i *host.Interface) bool { return i.XDP && i.Trusted })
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
		d.ok("xdp", "--trace-xdp is set for the programs on "+few(hiding))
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

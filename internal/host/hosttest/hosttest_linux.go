package hosttest

import (
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/sandbox"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

// Run runs commands of iproute2, such as "ip link del n3", and returns the last one's output.
func Run(tb testing.TB, commands ...string) (output string) {
	tb.Helper()
	if !sandbox.Inside() {
		tb.Fatal("this test changes the network, and is not isolated")
	}
	for _, command := range commands {
		words := strings.Fields(command)
		out, err := exec.Command(testenv.Tool(tb, words[0]), words[1:]...).CombinedOutput()
		if err != nil {
			tb.Fatalf("%s: %v: %s", command, err, out)
		}
		output = string(out)
	}
	return output
}

// Index returns the index of an interface.
func Index(tb testing.TB, name string) int {
	tb.Helper()
	i, err := net.InterfaceByName(name)
	check(tb, err)
	return i.Index
}

const xdpPass = 2

// XDP attaches a program that passes every packet. It uses a BPF link, of which
// netlink announces nothing.
func XDP(tb testing.TB, name string) (remove func()) {
	tb.Helper()
	l, err := link.AttachXDP(link.XDPOptions{Program: program(tb, ebpf.XDP, xdpPass), Interface: Index(tb, name), Flags: link.XDPGenericMode})
	return remover(tb, l, err)
}

// FleetingXDP attaches such a program by netlink, and removes it again.
func FleetingXDP(tb testing.TB, name string) {
	tb.Helper()
	for _, fd := range []int{program(tb, ebpf.XDP, xdpPass).FD(), -1} {
		check(tb, netlink.LinkSetXdpFdWithFlags(device(tb, name), fd, unix.XDP_FLAGS_SKB_MODE))
	}
}

func device(tb testing.TB, name string) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: Index(tb, name)}}
}

// deliver is TCX_PASS, TC_ACT_OK and BPF_OK.
const deliver = 0

// TCX attaches a program at an end of the ingress hook. It has each packet
// delivered without showing it to the programs behind.
func TCX(tb testing.TB, name string, end link.Anchor) (remove func()) {
	tb.Helper()
	l, err := link.AttachTCX(link.TCXOptions{
		Program: program(tb, ebpf.SchedCLS, deliver), Interface: Index(tb, name), Attach: ebpf.AttachTCXIngress, Anchor: end,
	})
	return remover(tb, l, err)
}

// Filter is TCX for clsact. It goes ahead of the filters of the same priority.
func Filter(tb testing.TB, name string, priority uint16) {
	tb.Helper()
	check(tb, netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: Index(tb, name), Parent: netlink.HANDLE_MIN_INGRESS, Priority: priority, Protocol: unix.ETH_P_ALL,
		},
		Fd: program(tb, ebpf.SchedCLS, deliver).FD(), Name: "neighbour", DirectAction: true,
	}))
}

// WrappingRoute routes an address through a program that could wrap its packets,
// as MPLS and SRv6 routes do.
func WrappingRoute(tb testing.TB, to netip.Addr, name string) {
	tb.Helper()
	var encap netlink.BpfEncap
	check(tb, encap.SetProg(nl.LWT_BPF_XMIT, program(tb, ebpf.LWTXmit, deliver).FD(), "neighbour"))
	check(tb, netlink.RouteAdd(&netlink.Route{Dst: netlink.NewIPNet(to.AsSlice()), LinkIndex: Index(tb, name), Encap: &encap}))
}

// TCXPrograms returns the programs on an interface's ingress hook, in order.
func TCXPrograms(tb testing.TB, name string) []link.AttachedProgram {
	tb.Helper()
	q, err := link.QueryPrograms(link.QueryOptions{Target: Index(tb, name), Attach: ebpf.AttachTCXIngress})
	check(tb, err)
	return q.Programs
}

// Hooks counts the programs on an interface's ingress hook, by TCX or by clsact.
func Hooks(tb testing.TB, name string) int {
	tb.Helper()
	filters, err := netlink.FilterList(device(tb, name), netlink.HANDLE_MIN_INGRESS)
	check(tb, err)
	q, err := link.QueryPrograms(link.QueryOptions{Target: Index(tb, name), Attach: ebpf.AttachTCXIngress})
	if err != nil { // the kernel has no TCX
		return len(filters)
	}
	return len(filters) + len(q.Programs)
}

// Unhook removes whatever is on an interface's ingress hook, by TCX or by clsact.
func Unhook(tb testing.TB, name string) {
	tb.Helper()
	filters, err := netlink.FilterList(device(tb, name), netlink.HANDLE_MIN_INGRESS)
	check(tb, err)
	for _, f := range filters {
		check(tb, netlink.FilterDel(f))
	}
	if len(filters) > 0 {
		return
	}
	for _, p := range TCXPrograms(tb, name) {
		id, _ := p.LinkID()
		l, err := link.NewFromID(id)
		check(tb, err)
		check(tb, l.Detach())
		check(tb, l.Close())
	}
}

func program(tb testing.TB, kind ebpf.ProgramType, verdict int32) *ebpf.Program {
	tb.Helper()
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "neighbour", Type: kind, License: "MIT",
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()},
	})
	check(tb, err)
	tb.Cleanup(func() { p.Close() })
	return p
}

func remover(tb testing.TB, l link.Link, err error) func() {
	tb.Helper()
	check(tb, err)
	tb.Cleanup(func() { l.Close() })
	return func() { check(tb, l.Detach()) }
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

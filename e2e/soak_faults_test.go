//go:build linux

package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
)

// run runs commands in a namespace. $N3, $UPF, $GNB and $GNB2 stand for the lab's addresses.
func (r *rig) run(in lab.Namespace, commands ...string) {
	r.t.Helper()
	names := strings.NewReplacer("$N3", r.N3.String(), "$UPF", r.UPF.String(), "$GNB2", r.GNBs[1].String(), "$GNB", r.GNBs[0].String())
	check(r.t, in.Do(func() error {
		for _, command := range commands {
			hosttest.Run(r.t, names.Replace(command))
		}
		return nil
	}))
}

// translate has the host send the first gNB's packets to the second, until undo is called.
func (r *rig) translate() (undo func()) {
	r.run(r.Near(), "nft add table ip t ; add chain ip t o { type nat hook output priority 0 ; } ; add rule ip t o ip daddr $GNB dnat to $GNB2")
	check(r.t, netlink.ConntrackTableFlush(netlink.ConntrackTable))
	return func() {
		r.run(r.Near(), "nft delete table ip t")
		check(r.t, netlink.ConntrackTableFlush(netlink.ConntrackTable))
	}
}

// near and far return a fault that is made and mended by commands.
func near(do, undo string) func(*rig) func() { return faultIn((*rig).Near, do, undo) }
func far(do, undo string) func(*rig) func()  { return faultIn((*rig).Far, do, undo) }

func faultIn(where func(*rig) lab.Namespace, do, undo string) func(*rig) func() {
	return func(r *rig) func() {
		r.run(where(r), strings.Split(do, ", ")...)
		return func() { r.run(where(r), strings.Split(undo, ", ")...) }
	}
}

// hostFaults last for up to longest timers. The long ones outlast a timer.
var hostFaults = []struct {
	longest float64
	cause   func(*rig) (mend func())
}{
	{0.2, near("ip tuntap add ue mode tun, ip addr add 10.45.0.2 dev ue, ip link set ue up, ip rule add from 10.45.0.2 table 9, ip route add default dev ue table 9",
		"ip link del ue, ip rule del table 9")},
	{0.2, near("ip link add pod up type veth peer name pod-peer, ip addr add 203.0.113.1/24 dev pod", "ip link del pod")},
	{0.1, near("ip addr del $UPF/24 dev n4", "ip addr add $UPF/24 dev n4")},
	{0.2, near("ip addr del $N3/24 dev n3", "ip addr add $N3/24 dev n3")},
	{0.2, near("ip route add blackhole $GNB", "ip route del $GNB")},
	{0.2, near("ip link set n3 down", "ip link set n3 up")},
	{0.1, func(r *rig) func() { return func() { check(r.t, r.RecreateN3()) } }},
	{1.5, far("ip link set n3 down", "ip link set n3 up")},
	{1.5, (*rig).translate},
}

// sufferFaults causes n faults, one after another, beside sessions that are busy
// in one direction only. It returns the share of time that sessions were unwatched.
func (r *rig) sufferFaults(n int) (share string) {
	defer r.keepBusy(r.Uplink, r.establish(5, lab.Spec{})...)()
	defer r.keepBusy(r.Downlink, r.establish(5, lab.Spec{})...)()
	all, unwatched, byReason := 1, 0, map[string]int{}
	wait := func(timers float64) {
		for end := r.Now() + time.Duration(timers*float64(r.timeout)); r.Now() < end; time.Sleep(50 * time.Millisecond) {
			status := r.status()
			for _, sessions := range status.Sessions {
				all += sessions
			}
			for _, u := range status.Unwatched {
				unwatched += u.Sessions
				byReason[u.Reason] += u.Sessions
			}
		}
	}
	for i := range n {
		fault := hostFaults[i%len(hostFaults)]
		mend := fault.cause(r)
		wait(fault.longest * (0.75 + rand.Float64()/4))
		mend()
		// After the first round, there is time for timers to run out between faults.
		wait(0.1 + 2*rand.Float64()*float64(min(i/len(hostFaults), 1)))
	}
	share = fmt.Sprintf("%.1f%% of the time with faults", 100*float64(unwatched)/float64(all))
	for _, reason := range slices.Sorted(maps.Keys(byReason)) {
		share += fmt.Sprintf(", %s %.1f%%", reason, 100*float64(byReason[reason])/float64(all))
	}
	return share
}

package host

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf/link"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/session"
)

func TestNothingIsSeenBeforeTheFirstStart(t *testing.T) {
	eachMechanism(t, func(r *rig) {
		for _, when := range []string{"first start", "start after detach"} {
			began := bpf.Now()
			for _, s := range r.start() {
				if s.Blind != session.Watched || s.Since < began {
					r.Fatalf("%s at %v: a flow is %+v", when, began, s)
				}
			}
			r.unload()
			must(r, bpf.Detach(r.config.PinDir))
			if n := r.hooksOn("n3"); n != 0 {
				r.Fatalf("detach left %d hooks", n)
			}
		}
	})
}

// hooksOn counts our programs on an interface's ingress hook, if it has no other TCX program.
func (r *rig) hooksOn(name string) int {
	return len(hosttest.TCXPrograms(r, name)) + strings.Count(hosttest.Run(r, "tc filter show dev "+name+" ingress"), "idlewheel:")
}

func TestARestartLeavesNoGap(t *testing.T) {
	eachMechanism(t, func(r *rig) {
		r.start()
		for range 2 {
			r.wantGaps("restart", noGap, r.away(r.unload))
		}
		r.wantGaps("other mechanism", noGap, r.away(func() { r.config.Clsact = !r.config.Clsact }))
		if n := r.hooksOn("n3"); n != 1 {
			r.Fatalf("n3 has %d of our hooks, want 1", n)
		}
	})
}

func TestNoMessageIsMissedWhileProgramsAreReplaced(t *testing.T) {
	eachMechanism(t, func(r *rig) {
		r.start()
		to := netip.MustParseAddrPort("127.0.0.1:8805")
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(to))
		must(r, err)
		defer conn.Close()

		var sender sync.WaitGroup
		sent, done := map[uint16]bool{}, make(chan struct{})
		sender.Go(func() {
			for seq := range uint16(5000) {
				select {
				case <-done:
					return
				case <-time.After(100 * time.Microsecond):
				}
				deletion := []byte{0x21, 54, 0, 12, 0, 0, 0, 0, 0, 0, 0, 1, 0, byte(seq >> 8), byte(seq), 0}
				if _, err := conn.WriteToUDPAddrPort(deletion, to); err == nil {
					sent[seq] = true
				}
			}
		})
		r.away(r.unload)()
		r.away(func() { r.config.Clsact = !r.config.Clsact })()
		close(done)
		sender.Wait()

		total := len(sent)
		for d, ok := r.config.Probe.Tap().Next(); ok; d, ok = r.config.Probe.Tap().Next() {
			delete(sent, uint16(d.Payload[13])<<8|uint16(d.Payload[14]))
		}
		if total == 0 || len(sent) > 0 {
			r.Fatalf("the tap missed %d of %d messages", len(sent), total)
		}
	})
}

func TestUnrelatedInterfacesLeaveNoGap(t *testing.T) {
	eachMechanism(t, func(r *rig) {
		r.start()
		r.wantGaps("veth added", noGap, func() { addVeth(r, "pod", "203.0.113.1/24") })
		if n := r.hooksOn("pod"); n != 1 {
			r.Fatalf("the new interface has %d of our hooks, want 1", n)
		}
		r.wantGaps("an address-less hook removed", noGap, func() { hosttest.Unhook(r, "pod-peer") })
		r.wantGaps("veth deleted", noGap, func() { hosttest.Run(r, "ip link del pod") })
		r.wantGaps("veth added while away", noGap, r.away(func() {
			hosttest.Run(r, "ip link add pod up type veth peer name pod-peer", "ip link set pod-peer up", "ip route add 203.0.113.9 dev pod")
		}))
		r.wantGaps("veth deleted while away", noGap, r.away(func() { hosttest.Run(r, "ip link del pod") }))
		if pins, _ := filepath.Glob(r.config.PinDir + "/hooks/*"); !r.config.Clsact && len(pins) != 10 {
			r.Fatalf("5 interfaces have these pins: %q", pins)
		}
		if a, b := r.view(), r.view(); a != b {
			r.Fatal("the view changed though the host did not")
		}
	})
}

func TestARouteThatMovesLeavesAGapOnlyIfItCameBeforeTheHook(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.start()
		r.wantGaps("hooked first", noGap, func() {
			addVeth(r, "one", "203.0.113.1/25")
			r.view()
			hosttest.Run(r, "ip route add 198.51.100.2 dev one")
		})
		r.wantGaps("a gap where it no longer leads", noGap, func() {
			hosttest.Run(r, "ip link set one mtu 1400")
			r.view()
			hosttest.Run(r, "ip route del 198.51.100.2")
			hosttest.Run(r, "ip addr flush dev one")
			r.view()
			hosttest.Unhook(r, "one")
		})
		r.wantGaps("routed first", gaps{n4: true}, r.away(func() {
			hosttest.Run(r, "ip link add two up type veth peer name two-peer", "ip link set two-peer up", "ip route replace 198.51.100.2 dev two")
		}))
	})
}

func TestALostHookIsMendedAndLeavesAGap(t *testing.T) {
	eachMechanism(t, func(r *rig) {
		r.start()
		recreate := func() {
			hosttest.Run(r, "ip link del n3")
			addVeth(r, "n3", "192.0.2.1/24")
		}
		for what, change := range map[string]func(){
			"hook removed":            func() { hosttest.Unhook(r, "n3") },
			"hook removed while away": r.away(func() { hosttest.Unhook(r, "n3") }),
			"recreated while away":    r.away(recreate),
		} {
			r.wantGaps(what, n3Gap, change)
			if n := r.hooksOn("n3"); n != 1 {
				r.Fatalf("%s: n3 has %d of our hooks, want 1", what, n)
			}
		}
		// Uplink may arrive on any interface that has been receiving.
		hosttest.Run(r, "ip route add 10.0.0.1 dev n4-peer")
		_, err := r.n4.WriteToUDPAddrPort(nil, at("10.0.0.1:9"))
		must(r, err)
		r.wantGaps("N4's hook removed", gaps{uplink: true, n4: true}, func() { hosttest.Unhook(r, "n4") })
		r.wantGaps("restart", noGap, r.away(func() {}))
	})
}

func TestTCXNeighbours(t *testing.T) {
	onHost(t, false, func(r *rig) {
		hosttest.TCX(r, "n3", link.Head())
		earlier := hosttest.TCXPrograms(r, "n3")[0]
		r.start()
		ours := hosttest.TCXPrograms(r, "n3")[0].ID
		if ours == earlier.ID {
			r.Fatal("we are behind a program that was there before")
		}
		var remove func()
		r.wantGaps("one came behind", noGap, func() { remove = hosttest.TCX(r, "n3", link.Tail()) })
		r.wantGaps("it went", noGap, remove)
		r.wantGaps("one came ahead", n3Gap, func() { hosttest.TCX(r, "n3", link.Head()) })
		if programs := hosttest.TCXPrograms(r, "n3"); len(programs) != 3 || programs[0].ID != ours {
			r.Fatalf("the programs are %v, want %d and two more", programs, ours)
		}
		r.wantGaps("one came and went while away", n3Gap, r.away(func() { hosttest.TCX(r, "n3", link.Head())() }))
		r.wantGaps("a pin was deleted", noGap, func() {
			must(r, os.Remove(fmt.Sprintf("%s/hooks/%d-ingress", r.config.PinDir, hosttest.Index(r, "n3"))))
			hosttest.Run(r, "ip link set n3 mtu 1400")
			r.view()
			r.away(func() {})()
		})
	})
}

func TestClsactNeighbours(t *testing.T) {
	onHost(t, true, func(r *rig) {
		hosttest.Run(r, "tc qdisc add dev n4 ingress")
		r.start()
		r.wantBlind("an ingress qdisc", verdicts{N4: session.HookMissing})
		hosttest.Run(r, "tc qdisc del dev n4 ingress")
		time.Sleep(retryPeriod)
		r.wantBlind("without it", verdicts{})

		r.wantGaps("one came behind", noGap, func() { hosttest.Filter(r, "n3", 2) })
		r.wantGaps("one came ahead", n3Gap, func() { hosttest.Filter(r, "n3", 1) })
		filters := hosttest.Run(r, "tc filter show dev n3 ingress")
		if before, after, _ := strings.Cut(filters, "idlewheel:"); strings.Contains(before, "neighbour") || after == "" {
			r.Fatalf("we are not first:\n%s", filters)
		}
		hosttest.TCX(r, "n3", link.Tail())
		r.wantBlind("a TCX program", verdicts{session.HookMissing, session.HookMissing, 0})

		r.unload()
		must(r, bpf.Detach(r.config.PinDir))
		if left := hosttest.Run(r, "tc filter show dev n3 ingress"); strings.Contains(left, "idlewheel") || strings.Count(left, "direct-action") != 2 {
			r.Fatalf("detach must leave the two other filters, and left:\n%s", left)
		}
	})
}

func TestASecondInstanceIsRefused(t *testing.T) {
	eachMechanism(t, func(r *rig) {
		r.config.Interfaces = []string{"n3", "n4"}
		r.start()
		r.wantGaps("others tried", noGap, r.away(func() {
			beside, apart := newInstance(r, false), newInstance(r, false)
			apart.config.PinDir = ""
			for _, other := range []*rig{beside, apart} {
				for _, other.config.Clsact = range []bool{false, true} {
					if err := other.tryStart(); !errors.Is(err, bpf.ErrHooked) || !strings.Contains(err.Error(), "idlewheel detach") {
						r.Fatalf("the second instance got %v", err)
					}
					if n := r.hooksOn("lo"); n != 0 {
						r.Fatalf("the refused instance left %d hooks", n)
					}
				}
			}
			apart.config.Interfaces = []string{"lo"}
			apart.start()
			apart.stop()
			if r.hooksOn("lo") != 0 {
				r.Fatal("an instance with no pins left its hooks behind")
			}
		}))
	})
}

func TestListedInterfaces(t *testing.T) {
	eachMechanism(t, func(r *rig) {
		r.config.Interfaces = []string{"n3", "n5"}
		if err := r.tryStart(); err == nil || !strings.Contains(err.Error(), `"n5"`) || !strings.Contains(err.Error(), "n4") {
			r.Fatalf("a misspelt name got %v", err)
		}
		r.config.Interfaces = nil
		r.start()
		r.wantGaps("n3 unlisted for a while", n3Gap, r.away(func() {
			r.config.Interfaces = []string{"n4"}
			r.start()
			r.wantBlind("n3 unlisted", verdicts{session.HookMissing, session.HookMissing, 0})
			if n := r.hooksOn("n3"); n != 0 {
				r.Fatalf("an unlisted interface keeps %d hooks", n)
			}
			r.stop()
			r.config.Interfaces = []string{"n3", "n4"}
		}))
	})
}

func TestRoutes(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.start()
		hosttest.WrappingRoute(r, gnb, "n3")
		r.wantBlind("with a route that wraps", verdicts{Downlink: session.HookMissing})
		hosttest.Run(r, "ip route del 192.0.2.2")
		r.wantBlind("without it", verdicts{})

		r.away(func() { r.config.Interfaces = []string{"n3"} })()
		hosttest.Run(r, "ip route add default dev n4", "ip -6 route add default dev n4", "ip -6 route add 2001:db8:3::/48 dev n3",
			"ip route add 10.3.0.0/16 via 192.0.2.9", "ip route add 10.4.0.0/16 nexthop via 192.0.2.9 nexthop via 198.51.100.9")
		for peer, want := range map[string]session.Reason{
			"10.3.0.1": session.Watched, "2001:db8:3::1": session.Watched,
			"10.4.0.1": session.HookMissing, "10.5.0.1": session.HookMissing, "2001:db8:5::1": session.HookMissing,
		} {
			if got := r.view().Tunnel(addr(peer), false).Blind; got != want {
				r.Errorf("%s is %q, want %q", peer, got, want)
			}
		}
	})
}

func TestTheHostIsCheckedUnasked(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.start()
		hosttest.XDP(r, "n3")
		for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
			if v, _ := r.watcher.View(); v.Tunnel(gnb, false).Blind == session.XDP {
				break
			} else if time.Now().After(deadline) {
				r.Fatal("the program went unnoticed")
			}
		}
	})
}

func TestXDPBlindsTunnelsUnlessTrusted(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.config.TrustXDP = []string{"n3"}
		r.start()
		r.wantGaps("trusted", noGap, func() { hosttest.XDP(r, "n3") })
		r.wantGaps("came, and went while away", n3Gap, func() {
			remove := hosttest.XDP(r, "n4-peer")
			r.wantBlind("untrusted", verdicts{session.XDP, session.XDP, 0})
			r.away(remove)()
		})
	})
}

func TestIPsecPoliciesAndWhatPassesBetweenChecks(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.start()
		const add, esp = "ip xfrm policy add ", " tmpl proto esp mode transport"
		for policy, want := range map[string]verdicts{
			"dir out dst 192.0.2.0/24 src 192.0.2.1" + esp:                     {Downlink: session.IPsec},
			"dir in src 192.0.2.0/24 dst 192.0.2.1" + esp:                      {Uplink: session.IPsec},
			"dir in src 198.51.100.2 dst 0.0.0.0/0 proto udp dport 8805" + esp: {N4: session.IPsec},
			"dir out src 0.0.0.0/0 dst 0.0.0.0/0 proto udp dport 2152" + esp:   {Downlink: session.IPsec},
			"dir out src 0.0.0.0/0 dst 0.0.0.0/0 proto tcp" + esp:              {},
			"dir out src 0.0.0.0/0 dst 0.0.0.0/0 if_id 7" + esp:                {},
			"dir fwd src 0.0.0.0/0 dst 0.0.0.0/0" + esp:                        {},
			"dir out src 0.0.0.0/0 dst 0.0.0.0/0":                              {},
			"dir out src ::/0 dst ::/0" + esp:                                  {},
		} {
			hosttest.Run(r, "ip xfrm policy flush", add+policy)
			r.wantBlind(policy, want)
		}
		hosttest.Run(r, "ip xfrm policy flush")

		w := r.byHand() // which finds only the news of what came and went
		began := bpf.Now()
		hosttest.Run(r, add+"dir out dst 192.0.2.2 src 192.0.2.1"+esp, "ip xfrm policy flush")
		must(r, w.check())
		if s := w.view.Load().Tunnel(gnb, false); s.Since < began {
			r.Fatalf("a policy came and went at %v, and the downlink is %+v", began, s)
		}
		hosttest.FleetingXDP(r, "n4")
		must(r, w.check())
		if s := w.view.Load().Tunnel(upfN3, true); s.Since < began {
			r.Fatalf("an XDP program came and went after %v, and the uplink is %+v", began, s)
		}
	})
}

func TestLocalAddresses(t *testing.T) {
	onHost(t, false, func(r *rig) {
		hosttest.Run(r, "ip addr add 2001:db8::1/64 dev n3 nodad", "ip route add local 203.0.113.0/28 dev lo",
			"ip route add local default dev lo table 100")
		r.start()
		for a, want := range map[string]session.Reason{
			"127.1.2.3": session.Watched, "::1": session.Watched, "2001:db8::1": session.Watched, "203.0.113.9": session.Watched,
			"2001:db8::2": session.NotLocal, "203.0.113.16": session.NotLocal, "192.0.2.255": session.NotLocal,
		} {
			if got := r.view().Tunnel(addr(a), true).Blind; got != want {
				r.Errorf("%s is %q, want %q", a, got, want)
			}
		}
		r.wantGaps("the N3 address left and came back", n3Gap, func() {
			hosttest.Run(r, "ip addr del 192.0.2.1/24 dev n3")
			r.wantBlind("without it", verdicts{session.NotLocal, session.NoRoute, 0})
			hosttest.Run(r, "ip addr add 192.0.2.1/24 dev n3")
		})
	})
}

func TestANewerOrDamagedRecordIsRefusedAndKept(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.start()
		r.stop()
		for want, bad := range map[string]record{"run the newer one": {Version: recordVersion + 1}, "damaged": {Version: recordVersion}} {
			_, err := bad.save(r.config.PinDir, nil)
			must(r, err)
			for range 2 {
				if err := r.tryStart(); err == nil || !strings.Contains(err.Error(), want) {
					r.Fatalf("got %v, want %q", err, want)
				}
			}
		}
	})
}

package host

import (
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// beyond makes a namespace behind a new veth pair, and runs commands in it.
func beyond(tb testing.TB, name, address string, commands ...string) lab.Namespace {
	far, err := lab.NewNamespace()
	must(tb, err)
	tb.Cleanup(func() { far.Close() })
	hosttest.Run(tb, "ip link add "+name+" type veth peer name far netns "+far.Path())
	must(tb, far.Do(func() error {
		hosttest.Run(tb, append([]string{"ip link set far up"}, commands...)...)
		return nil
	}))
	hosttest.Run(tb, "ip link set "+name+" up", "ip addr add "+address+" dev "+name)
	return far
}

func listenIn(tb testing.TB, n lab.Namespace, address string) (conn *net.UDPConn) {
	must(tb, n.Do(func() error {
		conn = listen(tb, at(address))
		return nil
	}))
	return conn
}

var gpdu = []byte{0x30, 0xff, 0, 4, 0, 0, 0, 1, 0x45, 0, 0, 0}

// await repeats step until the verdicts are as wanted.
func (r *rig) await(what string, want verdicts, step func()) {
	r.Helper()
	for deadline := time.Now().Add(20 * time.Second); blindness(r.view()) != want; step() {
		if time.Now().After(deadline) {
			r.wantBlind(what, want)
		}
	}
}

func (r *rig) wantNotice(text string) {
	r.Helper()
	if notices := r.watcher.Notices(); !slices.ContainsFunc(notices, func(n Notice) bool { return strings.Contains(n.Found, text) }) {
		r.Fatalf("no notice says %q: %+v", text, notices)
	}
}

func TestAnOutageIsAGapForTunnelsAndNoneForN4(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.start()
		run := func(commands ...string) func() { return func() { hosttest.Run(r, commands...) } }
		outage := func(out string, want verdicts, back string) func() {
			return func() {
				hosttest.Run(r, out)
				r.wantBlind(out, want)
				if want.Uplink == session.NoCarrier {
					r.wantNotice("carrier: n3")
				}
				hosttest.Run(r, back)
			}
		}
		r.wantGaps("no carrier", n3Gap, outage("ip link set n3-peer down", verdicts{session.NoCarrier, session.NoCarrier, 0}, "ip link set n3-peer up"))
		r.wantGaps("down", n3Gap, outage("ip link set n3 down", verdicts{session.NoCarrier, session.NoRoute, 0}, "ip link set n3 up"))
		r.wantGaps("a blip while away", n3Gap, r.away(run("ip link set n3-peer down", "ip link set n3-peer up")))
		noRoute := verdicts{Downlink: session.NoRoute}
		r.wantGaps("no route", gaps{downlink: true}, outage("ip route del 192.0.2.0/24", noRoute, "ip route add 192.0.2.0/24 dev n3"))
		r.wantGaps("a rule", gaps{downlink: true}, outage("ip rule add pref 5 ipproto udp dport 2152 prohibit", noRoute, "ip rule del pref 5"))
		r.wantGaps("N4's link", noGap, outage("ip link set n4 down", verdicts{}, "ip link set n4 up"))
		r.wantGaps("N4's address", noGap, outage("ip addr del 198.51.100.1/24 dev n4", verdicts{}, "ip addr add 198.51.100.1/24 dev n4"))
		r.wantGaps("a device with a table of its own, while away", noGap, r.away(func() {
			must(r, os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0)) // so that it receives nothing
			addVeth(r, "ue", "10.45.0.2/32")
			hosttest.Run(r, "ip rule add from 10.45.0.2 table 1002", "ip route add default dev ue table 1002")
			_, err := listen(r, at("10.45.0.2:0")).WriteToUDPAddrPort(gpdu, at("203.0.113.9:9"))
			must(r, err)
		}))
	})
}

func TestSocketsAreEvidence(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.start()
		n4 := netip.AddrPortFrom(upfN4, pfcp.Port)
		living := func() session.Sight {
			r.view().(session.Living).UPF(n4)
			return r.view().(session.Living).UPF(n4)
		}
		if s := living(); s != (session.Sight{}) {
			r.Fatalf("the UPF is %+v", s)
		}
		closed := bpf.Now()
		r.wantGaps("the UPF stopped and started", gaps{uplink: true}, func() {
			r.n3.Close()
			r.n4.Close()
			r.await("stopped", verdicts{Uplink: session.NoSocket}, func() {})
			if s := living(); s.Blind != session.UPFGone || s.Since < closed {
				r.Fatalf("closed at %v, the UPF is %+v", closed, s)
			}
			r.n3, r.n4 = listen(r, at("192.0.2.1:2152")), listen(r, n4)
		})
		closed = bpf.Now()
		r.wantGaps("it restarted while we were away", gaps{uplink: true}, r.away(func() {
			r.n3.Close()
			r.n4.Close()
			r.n3, r.n4 = listen(r, at("192.0.2.1:2152")), listen(r, n4)
		}))
		if s := living(); s.Blind != session.Watched || s.Since < closed {
			r.Fatalf("restarted at %v, the UPF is %+v", closed, s)
		}

		fast, err := openSocketLister()
		must(r, err)
		slow, err := openSocketTables()
		must(r, err)
		listen(r, at("[::1]:2152"))
		for _, l := range []*socketLister{fast, slow, slow} {
			got, err := l.on(2152)
			if err != nil || len(got) != 2 || got[0].At != at("192.0.2.1:2152") || got[1].At != at("[::1]:2152") || !got[0].same(r.watcher.view.Load().sockets[0]) {
				r.Errorf("listed %+v, with error %v", got, err)
			}
		}
	})
}

func TestMatchesAreEvidenceUntilTheUPFRestarts(t *testing.T) {
	onHost(t, false, func(r *rig) {
		r.n3.Close()
		r.start()
		must(r, r.config.Probe.Tunnels().Add(pfcp.Tunnel{Addr: upfN3, TEID: 1}))
		conn := listen(r, at("192.0.2.1:2153"))
		noSocket := verdicts{Uplink: session.NoSocket}
		r.await("no evidence", noSocket, func() {})
		r.await("matches on another port", verdicts{}, func() {
			_, err := conn.WriteToUDPAddrPort(gpdu, at("192.0.2.1:2153"))
			must(r, err)
		})
		r.wantGaps("restart", noGap, r.away(func() {}))
		time.Sleep(100 * time.Millisecond) // a stamp is coarse
		r.n4.Close()
		r.await("the UPF is another now", noSocket, func() {})
		r.wantBlind("and stays so", noSocket)
	})
}

func TestUplinkOnAnUnhookedInterfaceIsNoticed(t *testing.T) {
	onHost(t, false, func(r *rig) {
		far := beyond(r, "other", "203.0.113.1/24", "ip addr add 203.0.113.2/24 dev far", "ip route add default via 203.0.113.1",
			"ip addr add 2001:db8::2/64 dev far nodad")
		hosttest.Run(r, "ip addr add 2001:db8::1/64 dev other nodad")
		r.config.Interfaces = []string{"n3", "n4"}
		r.start()
		conn := listenIn(r, far, "[::]:2152")
		send := func(payload []byte, to string) {
			_, err := conn.WriteToUDPAddrPort(payload, at(to))
			must(r, err)
			if strings.HasSuffix(to, ":2152") {
				_, err = r.n3.Read(make([]byte, 64))
				must(r, err)
			}
		}
		r.wantGaps("other packets", noGap, func() {
			send(gpdu, "192.0.2.1:53")
			send([]byte{0x32, 1, 0, 4, 0, 0, 0, 0, 0, 1, 0, 0}, "192.0.2.1:2152") // an Echo Request
			send(gpdu, "203.0.113.1:2152")
			send(gpdu, "[2001:db8::1]:2152")
		})
		r.wantNotice("G-PDUs for 2001:db8::1 arrive on other")
		send(gpdu, "192.0.2.1:2152")
		r.wantBlind("a G-PDU", verdicts{Uplink: session.OtherInterface})
		r.wantNotice("G-PDUs for 192.0.2.1 arrive on other")

		r.away(func() { r.config.Interfaces = nil })()
		r.wantBlind("with the remedy followed", verdicts{})
		r.wantGaps("its hook removed", gaps{uplink: true}, func() { hosttest.Unhook(r, "other") })
	})
}

func TestReportsTravelAsTheUPFsOwnN4Does(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		commands       []string
		own, wire, smf string
	}{
		"a rule on the port": {[]string{"ip route add 10.0.0.4 via 203.0.113.2 table 9", "ip rule add ipproto udp sport 8805 lookup 9"},
			"203.0.113.1:8805", "203.0.113.1:8805", "10.0.0.4:8806"},
		"a rule on the port, in IPv6": {[]string{"ip route add fd00::4 via fe80::2 dev smf table 9", "ip -6 rule add ipproto udp dport 8805 lookup 9"},
			"[2001:db8::1]:8805", "[2001:db8::1]:8805", "[fd00::4]:8805"},
		"a rule on a mark": {[]string{"ip route add default dev n3", "ip route add default via 203.0.113.2 table 9",
			"ip rule add pref 9 from 203.0.113.1 lookup 9", "ip rule add pref 8 fwmark 0x80/0x80 lookup main"},
			"203.0.113.1:8805", "203.0.113.1:8805", "10.0.0.4:8805"},
		"NAT": {[]string{"ip route add 10.0.0.4 via 203.0.113.2", "nft add table ip t", "nft add chain ip t p { type nat hook prerouting priority 0 ; }",
			"nft add rule ip t p ip daddr 10.9.9.9 udp dport 30805 dnat to 203.0.113.1:8805"},
			"203.0.113.1:8805", "10.9.9.9:30805", "10.0.0.4:8805"},
	} {
		t.Run(name, func(t *testing.T) {
			onHost(t, false, func(r *rig) {
				far := beyond(r, "smf", "203.0.113.1/24", "ip addr add 203.0.113.2/24 dev far", "ip route add default via 203.0.113.1", "ip addr add 10.0.0.4 dev lo",
					"ip addr add fe80::2/64 dev far nodad", "ip addr add 2001:db8::2/64 dev far nodad", "ip addr add fd00::4 dev lo")
				hosttest.Run(r, append(c.commands, "ip addr add 2001:db8::1/64 dev smf nodad", "ip addr add fe80::1/64 dev smf nodad")...)
				upf, smf, buf := listen(r, at(c.own)), listenIn(r, far, c.smf), make([]byte, 64)
				_, err := smf.WriteToUDPAddrPort([]byte("request"), at(c.wire))
				must(r, err)
				_, err = upf.Read(buf)
				must(r, err)

				r.config.Reports = true
				r.start()
				must(r, r.watcher.Send([]pfcp.Datagram{{Src: at(c.wire), Dst: at(c.smf), Payload: []byte("report")}}))
				if n, from, err := smf.ReadFromUDPAddrPort(buf); err != nil || from != at(c.wire) || string(buf[:n]) != "report" {
					r.Fatalf("the SMF got %q from %v, with error %v", buf[:n], from, err)
				}
			})
		})
	}
}

func TestATranslatedPeerIsKnown(t *testing.T) {
	onHost(t, false, func(r *rig) {
		hosttest.Run(r, "nft add table ip t", "nft add chain ip t o { type nat hook output priority 0 ; }", "nft add rule ip t o ip daddr 192.0.2.2 dnat to 192.0.2.9")
		r.start()
		for peer, want := range map[netip.Addr]bool{gnb: true, addr("192.0.2.3"): false} {
			_, err := r.n3.WriteToUDPAddrPort(gpdu, netip.AddrPortFrom(peer, 2152))
			must(r, err)
			if got := r.view().(session.Translating).Translated(peer); got != want {
				r.Errorf("%s counts as translated: %v", peer, got)
			}
		}
	})
}

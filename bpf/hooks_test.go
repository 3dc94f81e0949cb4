//go:build linux

package bpf

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

func addLink(t *testing.T, l netlink.Link) int {
	t.Helper()
	must(t, netlink.LinkAdd(l))
	must(t, netlink.LinkSetUp(l))
	return l.Attrs().Index
}

func addAddress(t *testing.T, ifindex int, addr netip.Addr) {
	t.Helper()
	must(t, netlink.AddrAdd(device(ifindex), &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(24, 32)}}))
}

func keep(t *testing.T, p *Probe, clsact bool, ifindexes ...int) {
	t.Helper()
	hooks := p.Hooks(clsact)
	t.Cleanup(func() { must(t, hooks.Close()) })
	for _, ifindex := range ifindexes {
		_, _, err := hooks.Keep(ifindex, Seal{})
		must(t, err)
	}
}

// container makes a veth pair whose other end, with the given address, is in a new
// namespace. It calls inside there, and returns the index of this end.
func container(t *testing.T, addr netip.Addr, inside func()) int {
	t.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := netns.Get()
	must(t, err)
	defer home.Close()
	away, err := netns.New()
	must(t, err)
	defer away.Close()
	addAddress(t, addLink(t, &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "eth0"}, PeerName: "near", PeerNamespace: netlink.NsFd(home)}), addr)
	inside()
	must(t, netns.Set(home))
	near, err := netlink.LinkByName("near")
	must(t, err)
	must(t, netlink.LinkSetUp(near))
	return near.Attrs().Index
}

func TestStackedDevicesRecordADatagramOnceAndARetransmissionAgain(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	var smf *net.UDPConn
	port := container(t, v4.smf, func() { smf = listen(t, n4(v4.smf)) })
	bridge := addLink(t, &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge"}})
	must(t, netlink.LinkSetMasterByIndex(device(port), bridge))
	addAddress(t, bridge, v4.upf)
	upf, p := listen(t, n4(v4.upf)), openProbe(t, small)
	request, response := sessionMessage(modificationRequest, 1, 1, 9), sessionMessage(modificationRequest+1, 1, 1, 9)
	exchange := func() {
		send(t, smf, n4(v4.upf), request)
		await(t, upf, request)
		send(t, upf, n4(v4.smf), response)
		await(t, smf, response)
	}
	exchange() // no later one waits for ARP
	keep(t, p, false, port, bridge)
	exchange()
	exchange()
	wantDatagrams(t, drain(p), v4.received(request), v4.sent(response), v4.received(request), v4.sent(response))
}

func TestPacketsThatPoseAsTheN4OfAUPFInAContainerAreLeftOut(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	var (
		upf   *net.UDPConn
		relay *net.IPConn
		err   error
	)
	near := container(t, v4.upf, func() {
		upf = listen(t, n4(v4.upf))
		relay, err = net.ListenIP("ip4:255", nil)
	})
	must(t, err)
	defer relay.Close()
	addAddress(t, near, v4.smf)
	smf, p := listen(t, n4(v4.smf)), openProbeWith(t, small, Options{Vantage: VethPeer})
	keep(t, p, false, near)

	send(t, smf, n4(v4.upf), []byte("request"))
	await(t, upf, []byte("request"))
	send(t, upf, n4(v4.smf), []byte("response"))
	_, err = relay.WriteToIP(udpPacket(n4(v4.upf), n4(v4.smf), []byte("a subscriber's")), &net.IPAddr{IP: v4.smf.AsSlice()})
	must(t, err)
	await(t, smf, []byte("a subscriber's"))
	wantDatagrams(t, drain(p), v4.received([]byte("request")), v4.sent([]byte("response")))

	// Nor does a stranger's request make way for a forged response.
	transmit(t, p, ethernet(udpPacket(n4(v4.ue), n4(v4.upf), []byte("request"))))
	receive(t, p, ethernet(udpPacket(n4(v4.upf), n4(v4.ue), []byte("a subscriber's"))))
	wantDatagrams(t, drain(p), pfcp.Datagram{Src: n4(v4.ue), Dst: n4(v4.upf), Payload: []byte("request")})

	// Much later, a UPF with no socket speaks N4 only on the interface that its peer uses.
	must(t, p.collection.Maps[probeMapSocketSeen].Put(uint32(0), uint64(Now()-11*time.Second)))
	transmit(t, p, v6.fromSMF([]byte("request")))
	runWith(t, p.programs.Ingress, v6.toSMF([]byte("by N6")), skb{Ifindex: uint32(near)})
	receive(t, p, v6.toSMF([]byte("response")))
	wantDatagrams(t, drain(p), v6.received([]byte("request")), v6.sent([]byte("response")))
}

func TestDetachRemovesAQdiscThatItMadeAndNobodyElseUses(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	p := openProbe(t, c)
	veth := func(name string) int {
		return addLink(t, &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name}, PeerName: name + "-peer"})
	}
	ours, shared, theirs := veth("ours"), veth("shared"), veth("theirs")
	must(t, netlink.QdiscAdd(clsactOf(theirs)))
	keep(t, p, true, ours, shared, theirs)
	must(t, netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: shared, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 2, Protocol: unix.ETH_P_ALL},
		Fd:          p.programs.Egress.FD(), Name: "the operator's", DirectAction: true,
	}))
	if err := CheckHooks(c.PinDir+"-other", ours); !errors.Is(err, ErrHooked) || CheckHooks(c.PinDir, ours) != nil {
		t.Errorf("to another instance the hooks are %v, and to this one %v", err, CheckHooks(c.PinDir, ours))
	}

	must(t, errors.Join(p.Close(), Detach(c.PinDir)))
	for ifindex, want := range map[int]bool{ours: false, shared: true, theirs: true} {
		qdiscs, err := netlink.QdiscList(device(ifindex))
		must(t, err)
		if got := slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }); got != want {
			t.Errorf("interface %d has a clsact qdisc: %v", ifindex, got)
		}
	}
}

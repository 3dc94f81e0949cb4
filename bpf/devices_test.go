//go:build linux

package bpf

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

// testbed is a UPF's host. The test plays the far end of its two devices: "core",
// an Ethernet to the SMF and the gNB, and "dn", which has no link header.
type testbed struct {
	*Probe
	core, dn *os.File
}

// vnetHeader precedes each frame on core. Its hdr_len is the size of the linear part.
const vnetHeader = 10

func newTestbed(t *testing.T, clsact bool) *testbed {
	t.Helper()
	for _, setting := range []string{"ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/conf/all/accept_local"} {
		must(t, os.WriteFile("/proc/sys/net/"+setting, []byte("1"), 0))
	}
	for _, setting := range []string{"ipv4/conf/all/rp_filter", "ipv4/conf/default/rp_filter", "ipv6/conf/default/accept_dad"} {
		must(t, os.WriteFile("/proc/sys/net/"+setting, []byte("0"), 0))
	}
	b := &testbed{Probe: openProbe(t, Config{MaxSessions: 1000, RingSize: 1 << 20})}
	var core, dn netlink.Link
	b.core, core = addTunTap(t, "core", unix.IFF_TAP|unix.IFF_VNET_HDR)
	b.dn, dn = addTunTap(t, "dn", unix.IFF_TUN|unix.IFF_NAPI)
	must(t, netlink.LinkSetHardwareAddr(core, hostMAC))
	for _, f := range families {
		subnet := func(addr netip.Addr) *net.IPNet {
			return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(addr.BitLen()-8, addr.BitLen())}
		}
		must(t, netlink.AddrAdd(core, &netlink.Addr{IPNet: subnet(f.upf), Flags: unix.IFA_F_NODAD}))
		must(t, netlink.AddrAdd(dn, &netlink.Addr{IPNet: subnet(f.ue.Next()), Flags: unix.IFA_F_NODAD}))
		for _, peer := range []netip.Addr{f.smf, f.gnb} {
			must(t, netlink.NeighAdd(&netlink.Neigh{LinkIndex: core.Attrs().Index, State: unix.NUD_PERMANENT, IP: peer.AsSlice(), HardwareAddr: peerMAC}))
		}
	}
	hooks := b.Hooks(clsact)
	t.Cleanup(func() { must(t, hooks.Close()) })
	for _, index := range []int{1, core.Attrs().Index, dn.Attrs().Index} {
		_, _, err := hooks.Keep(index, Seal{})
		must(t, err)
	}
	return b
}

func addTunTap(t *testing.T, name string, flags uint16) (*os.File, netlink.Link) {
	t.Helper()
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	must(t, err)
	request, err := unix.NewIfreq(name)
	must(t, err)
	request.SetUint16(flags | unix.IFF_NO_PI)
	must(t, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	if flags&unix.IFF_VNET_HDR != 0 {
		// Before Linux 6.11, a socket sends GSO packets only to a device that does checksums.
		must(t, unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM))
	}
	file := os.NewFile(uintptr(fd), name)
	t.Cleanup(func() { file.Close() })
	link, err := netlink.LinkByName(name)
	must(t, err)
	must(t, netlink.LinkSetUp(link))
	return file, link
}

func write(t *testing.T, to interface{ Write([]byte) (int, error) }, parts ...[]byte) {
	t.Helper()
	_, err := to.Write(slices.Concat(parts...))
	must(t, err)
}

// await reads from a device or a socket until something ends in suffix.
func await(t *testing.T, from interface {
	Read([]byte) (int, error)
	SetReadDeadline(time.Time) error
}, suffix []byte,
) (all [][]byte) {
	t.Helper()
	must(t, from.SetReadDeadline(time.Now().Add(30*time.Second)))
	for {
		b := make([]byte, 1<<16)
		n, err := from.Read(b)
		must(t, err)
		all = append(all, b[:n])
		if slices.Equal(b[max(n-len(suffix), 0):n], suffix) {
			return all
		}
	}
}

// listen opens a UDP socket. It waits for a new IPv6 address to become usable.
func listen(t *testing.T, addr netip.AddrPort) *net.UDPConn {
	t.Helper()
	var conn *net.UDPConn
	eventually(t, addr.String()+" can be bound", func() bool {
		conn, _ = net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
		return conn != nil
	})
	t.Cleanup(func() { conn.Close() })
	return conn
}

func setOption(t *testing.T, conn *net.UDPConn, level, option, value int) {
	t.Helper()
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) }))
	must(t, err)
}

func send(t *testing.T, conn *net.UDPConn, to netip.AddrPort, parts ...[]byte) {
	t.Helper()
	_, err := conn.WriteToUDPAddrPort(slices.Concat(parts...), to)
	must(t, err)
}

// sendRaw sends a packet with its own IP header, as a UPF that relays may.
func sendRaw(t *testing.T, dst netip.Addr, ip []byte) {
	t.Helper()
	network := map[bool]string{true: "ip4:255", false: "ip6:255"}[dst.Is4()]
	conn, err := net.ListenIP(network, nil)
	must(t, err)
	defer conn.Close()
	_, err = conn.WriteToIP(ip, &net.IPAddr{IP: dst.AsSlice()})
	must(t, err)
}

var lastTEID pfcp.TEID

// newTunnels adds n tunnels, and returns a G-PDU for each and a check that the
// packets were seen.
func (b *testbed) newTunnels(t *testing.T, addr netip.Addr, n, size int) (gpdus [][]byte, wantSeen func()) {
	t.Helper()
	var tunnels []pfcp.Tunnel
	for range n {
		lastTEID++
		tunnel := pfcp.Tunnel{Addr: addr, TEID: lastTEID}
		must(t, b.Tunnels().Add(tunnel))
		tunnels, gpdus = append(tunnels, tunnel), append(gpdus, gpdu(tunnel.TEID, size))
	}
	start := Now()
	return gpdus, func() {
		t.Helper()
		for _, tunnel := range tunnels {
			if !seenSince(b.Probe, tunnel, start) {
				t.Errorf("%v was not stamped", tunnel)
			}
		}
	}
}

func TestOnRealDevices(t *testing.T) {
	t.Parallel()
	for _, attachment := range []string{"default", "clsact"} {
		t.Run(attachment, func(t *testing.T) {
			t.Parallel()
			if !testenv.Isolate(t) {
				return
			}
			b := newTestbed(t, attachment == "clsact")
			for _, f := range families {
				for name, test := range map[string]func(*testing.T, *testbed, family){
					"GSO":            everySegmentOfGSOIsStamped,
					"GRO":            everySegmentOfGROIsStamped,
					"no link header": packetsWithNoLinkHeaderAreStamped,
					"non-linear":     headersOutsideTheLinearPartAreRead,
					"sent":           onlyAUDPSocketOfThisHostSends,
					"peer":           sendingMakesAPeer,
					"forwarded":      forwardedPacketsNeverEnterTheRing,
					"taken":          theUPFNeverGetsOurResponses,
					"loopback":       loopbackGivesEachDatagramOnce,
				} {
					t.Run(f.name+"/"+name, func(t *testing.T) {
						drain(b.Probe)
						test(t, b, f)
					})
				}
			}
		})
	}
}

func everySegmentOfGSOIsStamped(t *testing.T, b *testbed, f family) {
	conn := listen(t, n3(f.upf))
	gpdus, wantSeen := b.newTunnels(t, f.gnb, 50, 1200)
	setOption(t, conn, unix.SOL_UDP, unix.UDP_SEGMENT, len(gpdus[0]))
	send(t, conn, n3(f.gnb), gpdus...)
	for _, gtp := range gpdus {
		await(t, b.core, gtp)
	}
	wantSeen()
}

func everySegmentOfGROIsStamped(t *testing.T, b *testbed, f family) {
	conn := listen(t, n3(f.upf))
	setOption(t, conn, unix.SOL_UDP, unix.UDP_GRO, 1)
	const wait = "/sys/class/net/dn/gro_flush_timeout"
	must(t, os.WriteFile(wait, []byte("20000000"), 0))
	defer func() { must(t, os.WriteFile(wait, []byte("0"), 0)) }()
	eventually(t, "the kernel joins packets", func() bool {
		gpdus, wantSeen := b.newTunnels(t, f.upf, 5, 500)
		for _, gtp := range gpdus {
			ip := udpPacket(n3(f.ue), n3(f.upf), gtp)
			if f == v4 {
				ip = ipv4Packet(f.ue, f.upf, unix.IPPROTO_UDP, uint16(be.Uint32(gtp[4:])), 0, nil, ip[20:])
			}
			write(t, b.dn, ip)
		}
		got := await(t, conn, gpdus[len(gpdus)-1])
		if !slices.Equal(slices.Concat(got...), slices.Concat(gpdus...)) {
			t.Error("the socket got other bytes than were sent")
		}
		wantSeen()
		return len(got) < len(gpdus)
	})
}

func packetsWithNoLinkHeaderAreStamped(t *testing.T, b *testbed, f family) {
	conn := listen(t, n3(f.upf))
	// In the second source address, an Ethernet header would have its type.
	lookalike := map[family]string{v4: "8.0.69.1", v6: "2001:db8:86dd:6000::1"}[f]
	for _, src := range []netip.Addr{f.ue, netip.MustParseAddr(lookalike)} {
		gpdus, wantSeen := b.newTunnels(t, f.upf, 1, 100)
		write(t, b.dn, udpPacket(n3(src), n3(f.upf), gpdus[0]))
		await(t, conn, gpdus[0])
		wantSeen()
	}
	gpdus, wantSeen := b.newTunnels(t, f.ue, 1, 100)
	send(t, conn, n3(f.ue), gpdus[0])
	await(t, b.dn, gpdus[0])
	wantSeen()
}

func headersOutsideTheLinearPartAreRead(t *testing.T, b *testbed, f family) {
	gtpu, upf := listen(t, n3(f.upf)), listen(t, n4(f.upf))
	for _, linear := range []uint16{14, 24, 40, 60} {
		header := make([]byte, vnetHeader)
		binary.LittleEndian.PutUint16(header[2:], linear)
		// Only a frame larger than a page is split.
		gpdus, wantSeen := b.newTunnels(t, f.upf, 1, 9000)
		write(t, b.core, header, f.uplink(gpdus[0]))
		await(t, gtpu, gpdus[0])
		wantSeen()

		message := sessionMessage(modificationRequest, 1, 1, 65000)
		write(t, b.core, header, f.fromSMF(message))
		await(t, upf, message)
		wantDatagrams(t, drain(b.Probe), f.received(message))
	}
}

func onlyAUDPSocketOfThisHostSends(t *testing.T, b *testbed, f family) {
	conn := listen(t, n4(f.upf))
	short, long := sessionMessage(reportRequest, 1, 1, 5), sessionMessage(reportRequest, 1, 2, 5000)
	send(t, conn, n4(f.smf), short)
	send(t, conn, n4(f.smf), long) // in fragments
	setOption(t, conn, unix.SOL_UDP, unix.UDP_SEGMENT, len(short))
	send(t, conn, n4(f.smf), short, short)

	sendRaw(t, f.smf, udpPacket(n4(f.upf), n4(f.smf), []byte("relayed")))
	setOption(t, conn, unix.SOL_SOCKET, unix.SO_MARK, Mark)
	send(t, conn, n4(f.smf), []byte("our own"))
	await(t, b.core, []byte("relayed"))
	await(t, b.core, []byte("our own"))

	wantDatagrams(t, drain(b.Probe), f.sent(short), f.sent(long), f.sent(short), f.sent(short))
}

func sendingMakesAPeer(t *testing.T, b *testbed, f family) {
	own := netip.AddrPortFrom(f.upf, 40000)
	conn := listen(t, own)
	answer := func(payload string) {
		write(t, b.core, make([]byte, vnetHeader), ethernet(udpPacket(n4(f.gnb), own, []byte(payload))))
		await(t, conn, []byte(payload))
	}
	answer("unasked")
	send(t, conn, n4(f.gnb), []byte("request"))
	answer("response")
	wantDatagrams(t, drain(b.Probe),
		pfcp.Datagram{Src: own, Dst: n4(f.gnb), Origin: pfcp.Sent, Payload: []byte("request")},
		pfcp.Datagram{Src: n4(f.gnb), Dst: own, Origin: pfcp.Received, Payload: []byte("response")})
}

func forwardedPacketsNeverEnterTheRing(t *testing.T, b *testbed, f family) {
	message := sessionMessage(51, 1, 1, 400)
	b.Expect(f.smf, f.ue, 1, Now()+time.Hour)
	before := counters(t, b.Probe)
	for _, src := range []netip.Addr{f.ue, f.upf} { // the second is forged
		for _, payload := range [][]byte{message, sessionMessage(reportResponse, 1, 1, 5)} {
			write(t, b.dn, udpPacket(n4(src), n4(f.smf), payload))
			await(t, b.core, payload)
		}
		for _, ip := range fragments(src, f.smf, 1, udpDatagram(n4(src), n4(f.smf), message), 200) {
			write(t, b.dn, ip)
		}
		await(t, b.core, message[len(message)-16:])
	}
	if after := counters(t, b.Probe); after != before || b.Tap().Len() != 0 {
		t.Errorf("the counters went from %+v to %+v, and the ring holds %d bytes", before, after, b.Tap().Len())
	}
}

func theUPFNeverGetsOurResponses(t *testing.T, b *testbed, f family) {
	upf := listen(t, n4(f.upf))
	ours, its := sessionMessage(reportResponse, 1, 0x800000, 5), sessionMessage(reportResponse, 1, 2, 5)
	b.Expect(f.upf, f.smf, 0x800000, Now()+time.Hour)
	write(t, b.core, make([]byte, vnetHeader), f.fromSMF(ours))
	write(t, b.core, make([]byte, vnetHeader), f.fromSMF(its))
	if got := await(t, upf, its); len(got) != 1 {
		t.Errorf("the UPF got %x", got)
	}
	wantDatagrams(t, drain(b.Probe), pfcp.Datagram{Src: n4(f.smf), Dst: n4(f.upf), Origin: pfcp.Taken, Payload: ours}, f.received(its))
}

func loopbackGivesEachDatagramOnce(t *testing.T, b *testbed, f family) {
	from := n4(netip.MustParseAddr(map[family]string{v4: "127.0.0.4", v6: "::1"}[f]))
	smf, upf := listen(t, from), listen(t, n4(f.upf))
	ours, request := sessionMessage(reportResponse, 1, 0x800000, 5), sessionMessage(modificationRequest, 1, 2, 5)
	b.Expect(f.upf, from.Addr(), 0x800000, Now()+time.Hour)
	send(t, smf, n4(f.upf), ours)
	eventually(t, "the response is taken", func() bool { return !b.Tap().Drained() })
	send(t, smf, n4(f.upf), request)
	if got := await(t, upf, request); len(got) != 1 {
		t.Errorf("the UPF got %x", got)
	}
	sendRaw(t, f.upf, udpPacket(from, n4(f.upf), []byte("raw")))
	await(t, upf, []byte("raw"))
	setOption(t, upf, unix.SOL_SOCKET, unix.SO_MARK, Mark)
	send(t, upf, from, []byte("our own"))
	await(t, smf, []byte("our own"))
	unmarked := sessionMessage(reportRequest, 1, 0x800000, 5)
	b.Expect(f.upf, from.Addr(), 0x800000, Now()+time.Hour)
	sendRaw(t, from.Addr(), udpPacket(n4(f.upf), from, unmarked))
	await(t, smf, unmarked)

	wantDatagrams(t, drain(b.Probe),
		pfcp.Datagram{Src: from, Dst: n4(f.upf), Origin: pfcp.Taken, Payload: ours},
		pfcp.Datagram{Src: from, Dst: n4(f.upf), Origin: pfcp.Sent, Payload: request},
		pfcp.Datagram{Src: from, Dst: n4(f.upf), Origin: pfcp.Received, Payload: []byte("raw")})
}

//go:build linux

package e2e

import (
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// The UPF writes its subscribers' packets to a TUN device, and the host
// forwards them to N6.
func TestForwardedLookAlikesTeachNothingAndFillNoRing(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "ues"}, Mode: netlink.TUNTAP_MODE_TUN, Flags: netlink.TUNTAP_NO_PI, Queues: 1}
	check(t, netlink.LinkAdd(tun))
	hosttest.Run(t, "ip link set ues up", "ip route add 10.0.0.0/8 dev ues",
		"ip link add n6 up type veth peer name dn", "ip link set dn up", "ip route add 203.0.113.0/24 dev n6",
		"ip neigh add 203.0.113.1 dev n6 lladdr 02:00:00:00:00:01")
	// The worst case: the host even forwards packets that claim to be its own.
	for setting, value := range map[string]string{"ip_forward": "1", "conf/all/accept_local": "1", "conf/all/rp_filter": "0", "conf/ues/rp_filter": "0"} {
		check(t, os.WriteFile("/proc/sys/net/ipv4/"+setting, []byte(value), 0))
	}
	r.start()
	known := r.establish(1, lab.Spec{})[0]
	r.keepBusy(r.Uplink, known)
	r.awaitState(session.StateWatched, known)
	before := r.status()

	ue, server, accepted := known.UEAddress(), netip.MustParseAddr("203.0.113.1"), ie.NewCause(ie.CauseRequestAccepted)
	sent := uint64(0)
	for seq := range uint32(50) {
		for _, src := range []netip.Addr{ue, r.UPF} {
			fseid := ie.NewFSEID(uint64(1000+seq), src.AsSlice(), nil)
			for _, m := range []message.Message{
				message.NewSessionEstablishmentRequest(0, 0, 0, seq, 0, fseid),
				message.NewSessionEstablishmentResponse(0, 0, uint64(1000+seq), seq, 0, accepted, fseid),
				message.NewSessionDeletionRequest(0, 0, uint64(known.UPSEID()), seq, 0),
				message.NewSessionDeletionResponse(0, 0, uint64(known.CPSEID()), seq, 0, accepted),
			} {
				payload := make([]byte, m.MarshalLen())
				check(t, m.MarshalTo(payload))
				_, err := tun.Fds[0].Write(udpPacket(t, src, server, pfcp.Port, payload))
				check(t, err)
				sent++
			}
		}
	}
	r.eventually("the host to forward them", func() bool {
		n6, err := netlink.LinkByName("n6")
		check(t, err)
		return n6.Attrs().Statistics.TxPackets >= sent
	})
	after := r.status()
	if after.Packets.Tapped != before.Packets.Tapped || after.N4Messages != before.N4Messages {
		t.Errorf("the ring took %d of the packets", after.Packets.Tapped-before.Packets.Tapped)
	}
	if all := r.sessions(); len(all) != 1 || all[known].State != session.StateWatched {
		t.Errorf("the sessions are now %+v", all)
	}
	r.outlast()
}

func udpPacket(t *testing.T, src, dst netip.Addr, port layers.UDPPort, payload []byte) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP(src.AsSlice()), DstIP: net.IP(dst.AsSlice())}
	udp := &layers.UDP{SrcPort: port, DstPort: port}
	check(t, udp.SetNetworkLayerForChecksum(ip))
	b := gopacket.NewSerializeBuffer()
	check(t, gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(payload)))
	return b.Bytes()
}

func TestEachOfTheFourCapabilitiesIsNeededAndNamed(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Timeout: timer})
	check(t, unix.Mount("bpf", "/sys/fs/bpf", "bpf", 0, ""))
	four := []string{"bpf", "perfmon", "net_admin", "net_raw"}
	with := func(capabilities []string, stateDir string) *lab.Daemon {
		args := []string{"--bounding-set", "-all,+" + strings.Join(capabilities, ",+")}
		return r.launch(exec.Command(testenv.Tool(t, "setpriv"), append(args, r.command().Args...)...), stateDir)
	}
	for i, dropped := range four {
		err := with(slices.Delete(slices.Clone(four), i, i+1), r.stateDir).Ready()
		if name := "CAP_" + strings.ToUpper(dropped); err == nil || !strings.Contains(err.Error(), name) {
			t.Fatalf("without %s, the daemon's start gave %v", name, err)
		}
	}
	r.daemon = with(four, r.stateDir)
	check(t, r.daemon.Ready())
	r.outlast()

	// Without CAP_SYS_ADMIN the names of programs cannot be read.
	if err := with(four, r.stateDir+"2").Ready(); err == nil || !strings.Contains(err.Error(), "another idlewheel has the hooks") {
		t.Fatalf("a second daemon's start gave %v", err)
	}
}

//go:build linux

package bench

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -no-global-types packet c/packet.c -- -mcpu=v3 -Wall -Wextra -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"net/netip"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

// packetBatch is the packets of one test run, which a signal makes start over.
const packetBatch = 1 << 16

var packetUPF = netip.MustParseAddr("192.0.2.1")

// BenchmarkPacket runs tc programs in the kernel. Each G-PDU is on a random one
// of n tunnels, in a table made for n/2 sessions. ns/op is the CPU time for one
// packet, and includes the kernel's test loop and the choice of a TEID.
func BenchmarkPacket(b *testing.B) {
	testenv.Privileged(b)
	for _, size := range []struct {
		name    string
		tunnels int
	}{{"1K", 1_000}, {"1M", 1_000_000}, {"10M", 10_000_000}} {
		b.Run("n="+size.name, func(b *testing.B) {
			if testing.Short() && size.tunnels > 1_000_000 {
				b.Skip("large")
			}
			probe, programs := packetSetUp(b, size.tunnels)
			frame := packetFrame(unix.IPPROTO_UDP, 2152)
			b.Run("impl=table", func(b *testing.B) { packetRun(b, probe, programs.WithTable, frame, true) })
			b.Run("impl=hashmap", func(b *testing.B) { packetRun(b, probe, programs.WithHashmap, frame, true) })
			b.Run("impl=floor", func(b *testing.B) { packetRun(b, probe, programs.WithFloor, frame, false) })
		})
	}
	for _, other := range []struct {
		name     string
		protocol byte
	}{{"tcp", unix.IPPROTO_TCP}, {"udp", unix.IPPROTO_UDP}} {
		b.Run("other="+other.name, func(b *testing.B) {
			probe, programs := packetSetUp(b, 1_000)
			frame := packetFrame(other.protocol, 443)
			b.Run("impl=table", func(b *testing.B) { packetRun(b, probe, programs.Real, frame, false) })
			b.Run("impl=empty", func(b *testing.B) { packetRun(b, probe, programs.Empty, frame, false) })
		})
	}
}

// packetSetUp fills a real table and a hash map with the same tunnels, each of which
// has had a packet, and loads the benchmark's programs over them.
func packetSetUp(b *testing.B, tunnels int) (*bpf.Probe, *packetObjects) {
	check := func(err error) {
		b.Helper()
		if err != nil {
			b.Fatal(err)
		}
	}
	pins := b.TempDir()
	check(unix.Mount("bpf", pins, "bpf", 0, ""))
	b.Cleanup(func() { check(unix.Unmount(pins, 0)) })
	probe, err := bpf.Open(bpf.Config{PinDir: pins, MaxSessions: tunnels / 2})
	check(err)
	b.Cleanup(func() { check(probe.Close()) })

	spec, err := loadPacket()
	check(err)
	shared := map[string]*ebpf.Map{}
	for _, name := range []string{packetMapBuckets, packetMapCells, packetMapCpus} {
		shared[name], err = ebpf.LoadPinnedMap(filepath.Join(pins, "maps", name), nil)
		check(err)
		defer shared[name].Close()
		spec.Maps[name].MaxEntries = shared[name].MaxEntries()
	}
	spec.Maps[packetMapLastSeen].MaxEntries = uint32(tunnels)
	check(errors.Join(
		spec.Variables[packetVarTunnelCount].Set(uint32(tunnels)),
		spec.Variables[packetVarBucketCount].Set(shared[packetMapBuckets].MaxEntries()),
	))
	var objects packetObjects
	check(spec.LoadAndAssign(&objects, &ebpf.CollectionOptions{MapReplacements: shared}))
	b.Cleanup(func() { check(objects.Close()) })

	keys := make([]uint64, tunnels)
	addr := uint64(binary.LittleEndian.Uint32(packetUPF.AsSlice()))
	for teid := range uint32(tunnels) {
		if err := probe.Tunnels().Add(pfcp.Tunnel{Addr: packetUPF, TEID: pfcp.TEID(teid)}); err != nil {
			b.Fatal(err)
		}
		keys[teid] = addr<<32 | uint64(bits.ReverseBytes32(teid))
	}
	_, err = objects.LastSeen.BatchUpdate(keys, make([]uint64, tunnels), nil)
	check(err)
	for done := 0; done < tunnels; done += packetBatch {
		_, err = objects.InTurn.Run(&ebpf.RunOptions{Data: packetFrame(unix.IPPROTO_UDP, 2152), Repeat: uint32(min(tunnels, packetBatch))})
		check(err)
	}
	return probe, &objects
}

// packetFrame is an IPv4 packet to a port. What follows the ports reads as the
// rest of a UDP header, and on GTP-U's port as a G-PDU with a PDU Session Container.
func packetFrame(protocol byte, port uint16) []byte {
	be, payload := binary.BigEndian, make([]byte, 100)
	gtpu := slices.Concat(be.AppendUint16([]byte{0x34, 255}, uint16(8+len(payload))), []byte{0, 0, 0, 0, 0, 0, 0, 0x85, 1, 0x10, 9, 0}, payload)
	if port != 2152 {
		gtpu[0] = 0x40 // as QUIC starts, since a G-PDU counts on any port
	}
	udp := slices.Concat(be.AppendUint16(be.AppendUint16(be.AppendUint16(nil, port), port), uint16(8+len(gtpu))), []byte{0, 0}, gtpu)
	ip := slices.Concat(be.AppendUint16([]byte{0x45, 0}, uint16(20+len(udp))), []byte{0, 0, 0x40, 0, 64, protocol, 0, 0, 192, 0, 2, 3}, packetUPF.AsSlice(), udp)
	return slices.Concat([]byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x08, 0x00}, ip)
}

// packetRun runs a program b.N times. If it stamps, it must find every tunnel.
func packetRun(b *testing.B, probe *bpf.Probe, program *ebpf.Program, frame []byte, stamps bool) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cpu := func() time.Duration {
		var t unix.Timespec
		if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t); err != nil {
			b.Fatal(err)
		}
		return time.Duration(t.Nano())
	}
	before, err := probe.Counters()
	if err != nil {
		b.Fatal(err)
	}

	start := cpu()
	for left := b.N; left > 0; left -= packetBatch {
		if _, err := program.Run(&ebpf.RunOptions{Data: frame, Repeat: uint32(min(left, packetBatch))}); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(cpu()-start)/float64(b.N), "ns/op")

	after, err := probe.Counters()
	if err != nil || after.Unknown != 0 || stamps != (after.GPDUs-before.GPDUs >= uint64(b.N)) {
		b.Fatalf("%d packets took the counters from %+v to %+v: %v", b.N, before, after, err)
	}
}

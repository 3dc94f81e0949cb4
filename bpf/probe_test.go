//go:build linux

package bpf

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

// The programs' verdicts.
const (
	passOn = ^uint32(0)
	taken  = 2
)

var small = Config{MaxSessions: 1000, RingSize: MinRingSize}

// openProbe opens a Probe on whose host are the UPF's addresses and loopback's,
// and which knows the SMF as a peer. A test run has no UDP socket to make it one.
func openProbe(tb testing.TB, c Config) *Probe {
	tb.Helper()
	return openProbeWith(tb, c, Options{})
}

func openProbeWith(tb testing.TB, c Config, o Options) *Probe {
	tb.Helper()
	testenv.Privileged(tb)
	p, err := OpenWith(c, o)
	must(tb, err)
	tb.Cleanup(func() { must(tb, p.Close()) })
	must(tb, p.SetLocal([]netip.Prefix{
		netip.PrefixFrom(v4.upf, 32), netip.PrefixFrom(v6.upf, 128),
		netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128"),
	}))
	for _, f := range families {
		must(tb, p.collection.Maps[probeMapPeers].Put(f.pathToSMF(), true))
	}
	return p
}

func (f family) pathToSMF() probePath {
	return probePath{Src: probeAddress{Half: halves(f.upf)}, Dst: probeAddress{Half: halves(f.smf)}}
}

func forgetPeers(tb testing.TB, p *Probe) {
	tb.Helper()
	for _, f := range families {
		must(tb, p.collection.Maps[probeMapPeers].Delete(f.pathToSMF()))
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// run passes a frame through a program, which must not change it. A segment size
// other than zero makes it a GSO packet.
func run(tb testing.TB, program *ebpf.Program, frame []byte, segment int) (verdict uint32) {
	tb.Helper()
	return runWith(tb, program, frame, skb{GSOSize: uint32(segment)})
}

// skb is struct __sk_buff.
type skb struct {
	_                       [36]byte
	IngressIfindex, Ifindex uint32
	_                       [132]byte
	GSOSize                 uint32
	_                       uint32
}

func runWith(tb testing.TB, program *ebpf.Program, frame []byte, context skb) (verdict uint32) {
	tb.Helper()
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: context}
	verdict, err := program.Run(&options)
	must(tb, err)
	if !bytes.Equal(options.DataOut, frame) {
		tb.Fatalf("the frame went in as\n%x\nand came out as\n%x", frame, options.DataOut)
	}
	return verdict
}

// receive passes frames through the ingress program, which must hand them on.
func receive(tb testing.TB, p *Probe, frames ...[]byte) {
	tb.Helper()
	for _, frame := range frames {
		if verdict := run(tb, p.programs.Ingress, frame, 0); verdict != passOn {
			tb.Fatalf("verdict %d for %x, want it handed on", verdict, frame)
		}
	}
}

func counters(tb testing.TB, p *Probe) Counters {
	tb.Helper()
	c, err := p.Counters()
	must(tb, err)
	return c
}

// leastStamp returns the earliest that a packet sent from now on may be seen. It
// goes by the kernel's ticks, as stamps do, so it also holds where a hypervisor
// stops several busy CPUs.
func leastStamp() time.Duration {
	var tick unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &tick) // every kernel has this clock
	lag, _ := stampLag()
	return time.Duration(tick.Nano()) - namespaceOffset + lag
}

func seenSince(p *Probe, tunnel pfcp.Tunnel, since time.Duration) bool {
	last, seen := p.Tunnels().LastSeen(tunnel)
	return seen && last >= since
}

func TestOpenRefusesSizesThatCannotWork(t *testing.T) {
	for want, configs := range map[string][]Config{
		"choose a maximum":      {{}, {MaxSessions: -1}, {MaxSessions: MaxSessions + 1}},
		"choose a power of two": {{MaxSessions: 1, RingSize: 4096}, {MaxSessions: 1, RingSize: 3 << 20}, {MaxSessions: 1, RingSize: -1 << 20}},
	} {
		for _, c := range configs {
			if _, err := Open(c); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("Open(%+v): %v, want %q", c, err, want)
			}
		}
	}
}

func TestOpenLeavesTheMemlockLimitAlone(t *testing.T) {
	var before, after unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &before))
	openProbe(t, Config{MaxSessions: 1 << 20})
	must(t, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &after))
	if after != before {
		t.Errorf("the limit went from %v to %v", before, after)
	}
}

func TestTablesTake67BytesASession(t *testing.T) {
	const sessions = 10_000_000
	spec, err := Config{MaxSessions: sessions, RingSize: defaultRingSize}.spec(Options{})
	must(t, err)
	size := 0
	for _, name := range []string{probeMapBuckets, probeMapCells, probeMapLossMarks} {
		size += int(spec.Maps[name].MaxEntries * spec.Maps[name].ValueSize)
	}
	if size != 67*sessions {
		t.Errorf("they take %d bytes for %d sessions", size, sessions)
	}
}

func TestProgramsUseNoAtomicOperationButAdd(t *testing.T) {
	spec, err := loadProbe()
	must(t, err)
	for name, program := range spec.Programs {
		for _, instruction := range program.Instructions {
			if op := instruction.OpCode; op.Class() == asm.StXClass && op.Mode() == asm.AtomicMode && op.AtomicOp() != asm.AddAtomic {
				t.Errorf("%s has %v, which Linux 5.15 cannot compile for arm64", name, instruction)
			}
		}
	}
}

func TestNowIsTheMonotonicClock(t *testing.T) {
	var clock unix.Timespec
	before := Now()
	must(t, unix.ClockGettime(unix.CLOCK_MONOTONIC, &clock))
	if got, after := time.Duration(clock.Nano())-namespaceOffset, Now(); got < before || got > after {
		t.Errorf("CLOCK_MONOTONIC read %v between %v and %v", got, before, after)
	}
	if got := monotonicOffset("monotonic       -100   500000000\nboottime          7           0\n"); got != -99500*time.Millisecond {
		t.Errorf("a time namespace's offset read as %v", got)
	}
}

//go:build linux

package bpf

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

// The verdicts of XDP.
const (
	xdpDrop = 1
	xdpPass = 2
	xdpTX   = 3
)

// xdpProgram runs the given instructions, and then returns a verdict.
func xdpProgram(t *testing.T, withBTF bool, verdict int32, first ...asm.Instruction) (*ebpf.Program, uint32) {
	t.Helper()
	testenv.Privileged(t)
	instructions := slices.Concat(first, asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()})
	if withBTF {
		instructions[0] = described(instructions[0])
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "upf", Type: ebpf.XDP, Instructions: instructions, License: "MIT"})
	must(t, err)
	t.Cleanup(func() { program.Close() })
	info, err := program.Info()
	must(t, err)
	id, _ := info.ID()
	return program, uint32(id)
}

// described makes an instruction the start of a function that has BTF.
func described(first asm.Instruction) asm.Instruction {
	return btf.WithFuncMetadata(first, &btf.Func{Name: "upf", Linkage: btf.GlobalFunc, Type: &btf.FuncProto{
		Return: &btf.Int{Name: "int", Size: 4},
		Params: []btf.FuncParam{{Name: "xdp", Type: &btf.Pointer{Target: &btf.Struct{Name: "xdp_md"}}}},
	}}).WithSource(asm.Comment("upf"))
}

// moveHead has a program take octets off a frame's front, as unwrapping does.
func moveHead(by int32) []asm.Instruction {
	return asm.Instructions{asm.Mov.Imm(asm.R2, by), asm.FnXdpAdjustHead.Call()}
}

func runXDP(t *testing.T, program *ebpf.Program, frame []byte) {
	t.Helper()
	_, err := program.Run(&ebpf.RunOptions{Data: frame})
	must(t, err)
}

func openTracer(t *testing.T, p *Probe, ids ...uint32) *Tracer {
	t.Helper()
	tracer := p.Tracer()
	t.Cleanup(func() { must(t, tracer.Close()) })
	for _, id := range ids {
		_, err := tracer.Keep(id)
		testenv.Traced(t, err)
	}
	return tracer
}

func TestTracingKnowsEveryFormOfPacket(t *testing.T) {
	p := openProbe(t, small)
	program, id := xdpProgram(t, true, xdpDrop)
	openTracer(t, p, id)
	for _, f := range families {
		for _, form := range forms(f) {
			if form.segment != 0 {
				continue
			}
			var want []pfcp.Tunnel
			candidates := []pfcp.Tunnel{{Addr: f.upf, TEID: 0}, {Addr: f.upf, TEID: 1}}
			for _, teid := range form.active {
				want = append(want, candidates[teid])
			}
			if got := stampedBy(t, p, candidates, func() { runXDP(t, program, form.frame) }); !slices.Equal(got, want) {
				t.Errorf("%s/%s: stamped %v, want %v", f.name, form.name, got, want)
			}
		}
	}
}

func TestTracingSeesWhatAProgramSends(t *testing.T) {
	p := openProbe(t, small)
	teid := pfcp.TEID(0)
	for _, c := range []struct {
		name        string
		verdict     int32
		moved       int
		seen, stray bool
	}{
		{"sent", xdpTX, 4, true, true},
		{"unwrapped and sent", xdpTX, 44, true, false},
		{"passed up", xdpPass, 4, false, false},
		{"dropped", xdpDrop, 4, false, false},
	} {
		program, id := xdpProgram(t, true, c.verdict, moveHead(int32(c.moved))...)
		openTracer(t, p, id)
		for _, f := range families {
			teid++
			tunnel := pfcp.Tunnel{Addr: f.gnb, TEID: teid}
			// The G-PDU shows only once the program has run.
			runXDP(t, program, append(make([]byte, c.moved), f.downlink(gpdu(teid, 100))...))
			_, seen := p.Tunnels().LastSeen(tunnel)
			if stray := p.Tunnels().Strays(tunnel, false).Here != 0; seen != c.seen || stray != c.stray {
				t.Errorf("%s, %s: seen %v, a stray %v", c.name, f.name, seen, stray)
			}
		}
	}
}

func TestATraceOutlivesItsProcessAndLetsGoOfAnOldProgram(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	program, id := xdpProgram(t, true, xdpDrop)
	old := openProbe(t, c)
	tracer := openTracer(t, old, id)
	since, err := tracer.Keep(id)
	tunnel := tunnelNumber(2)
	must(t, errors.Join(err, old.Tunnels().Add(tunnel), tracer.Close(), old.Close()))

	away := Now()
	runXDP(t, program, uplinkOn(tunnel))
	c.MaxSessions *= 2
	p := openProbe(t, c)
	grown := Now()
	runXDP(t, program, uplinkOn(tunnelNumber(3)))
	if !seenSince(p, tunnel, away) || !seenSince(p, tunnelNumber(3), grown) {
		t.Error("a packet was missed between two processes, or just after the table grew")
	}
	tracer = openTracer(t, p)
	if again, err := tracer.Keep(id); again != since || err != nil {
		t.Errorf("traced since %v, and then since %v: %v", since, again, err)
	}
	eventually(t, "the former programs have gone", func() bool {
		before := counters(t, p).GPDUs
		runXDP(t, program, uplinkOn(tunnel))
		return counters(t, p).GPDUs == before+1
	})

	// A trace that lost a pin may have been half gone.
	must(t, errors.Join(tracer.Close(), os.Remove(filepath.Join(tracer.folder(id, since), traceEnds[1]))))
	if again, err := tracer.Keep(id); again < grown || err != nil {
		t.Errorf("traced since %v without a pin: %v", again, err)
	}

	must(t, errors.Join(program.Close(), tracer.Close(), openTracer(t, p).Retain()))
	eventually(t, "the program is freed", func() bool {
		program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
		program.Close()
		return errors.Is(err, fs.ErrNotExist)
	})
}

func TestProgramsThatTracingCannotFollowAreRefusedWithTheCause(t *testing.T) {
	tracer := openTracer(t, openProbe(t, small))
	using := func(kind ebpf.MapType) asm.Instruction {
		m, err := ebpf.NewMap(&ebpf.MapSpec{Type: kind, KeySize: 4, ValueSize: 4, MaxEntries: 1})
		if errors.Is(err, ebpf.ErrNotSupported) || errors.Is(err, unix.EINVAL) {
			t.Skipf("SKIPPED: this kernel has no %v", kind)
		}
		must(t, err)
		t.Cleanup(func() { m.Close() })
		return asm.LoadMapPtr(asm.R2, m.FD())
	}
	refused := func(want string, withBTF bool, first ...asm.Instruction) {
		_, id := xdpProgram(t, withBTF, xdpPass, first...)
		if _, err := tracer.Keep(id); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	refused("it has no BTF", false)
	refused("to other CPUs", true, using(ebpf.CPUMap))
	refused(ErrAFXDP.Error(), true, using(ebpf.XSKMap))

	calls, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 4})
	must(t, err)
	defer calls.Close()
	called, _ := xdpProgram(t, false, xdpPass, using(ebpf.XSKMap))
	must(t, calls.Put(uint32(2), called))
	refused(ErrAFXDP.Error(), true, asm.LoadMapPtr(asm.R2, calls.FD()))
}

func TestAFXDPBehindADispatcherIsRefused(t *testing.T) {
	p := openProbe(t, small)
	dispatcher, id := xdpProgram(t, true, xdpPass)
	_, other := xdpProgram(t, true, xdpPass)
	tracer := openTracer(t, p, other) // extensions are allowed where tracing is
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	must(t, err)
	defer sockets.Close()
	extension, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.Extension, AttachTarget: dispatcher, AttachTo: "upf", License: "MIT",
		Instructions: asm.Instructions{described(asm.LoadMapPtr(asm.R2, sockets.FD())), asm.Mov.Imm(asm.R0, xdpPass), asm.Return()},
	})
	must(t, err)
	defer extension.Close()
	l, err := link.AttachFreplace(nil, "", extension)
	must(t, err)
	defer l.Close()
	if _, err := tracer.Keep(id); !errors.Is(err, ErrAFXDP) {
		t.Errorf("got %v, want %v", err, ErrAFXDP)
	}
}

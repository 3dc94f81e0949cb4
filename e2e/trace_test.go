//go:build linux

package e2e

import (
	"errors"
	"io/fs"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/session"
)

// tryTracing returns why this machine cannot trace a program, if it cannot.
func tryTracing(t *testing.T, id uint32) error {
	probe, err := bpf.Open(bpf.Config{MaxSessions: 1, RingSize: bpf.MinRingSize})
	check(t, err)
	tracer := probe.Tracer()
	_, err = tracer.Keep(id)
	check(t, errors.Join(tracer.Close(), probe.Close()))
	return err
}

func (r *rig) startXDP(native bool) (*lab.XDP, uint32) {
	xdp, err := r.StartXDP(native)
	check(r.t, err)
	r.t.Cleanup(func() { xdp.Close() })
	id, err := xdp.ProgramID()
	check(r.t, err)
	return xdp, id
}

func (r *rig) awaitFreed(id uint32) {
	r.t.Helper()
	r.eventually("the XDP program to be freed", func() bool {
		program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
		program.Close()
		return errors.Is(err, fs.ErrNotExist)
	})
}

func TestATracedXDPUPFIsWatchedAcrossRestartsOfBoth(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	xdp, first := r.startXDP(true)
	testenv.Traced(t, tryTracing(t, first))
	r.start("--trace-xdp")
	ids := r.establish(3, lab.Spec{})
	stopUp, stopDown := r.keepBusy(r.Uplink, ids[0]), r.keepBusy(xdp.Downlink, ids[1])
	r.awaitReports(1, ids[2])
	check(t, r.Release(ids[2])) // or each gap in the tracing would start it a new timer

	r.daemon.Kill()
	r.start("--trace-xdp", "--max-sessions", "60000")
	r.outlast()
	r.wantReports(0, ids[:2]...)

	// The UPF's new program carries packets for a while before it is traced.
	r.daemon.Kill()
	stopDown()
	check(t, xdp.Close())
	xdp, second := r.startXDP(false)
	stopDown = r.keepBusy(xdp.Downlink, ids[1])
	r.start("--trace-xdp", "--max-sessions", "60000")
	r.awaitFreed(first)
	r.outlast()
	r.wantReports(0, ids[:2]...)

	// The same, with the daemon there to see it.
	check(t, xdp.Close())
	xdp, third := r.startXDP(false)
	r.awaitFreed(second)
	r.outlast()
	r.wantReports(0, ids[:2]...)
	stopUp()
	stopDown()
	r.awaitReports(1, ids[:2]...)

	r.daemon.Kill()
	out, err := r.cli("detach")
	if err != nil {
		t.Fatalf("detach: %v: %s", err, out)
	}
	check(t, xdp.Close())
	r.awaitFreed(third)
}

func TestWhereTracingIsRefusedSessionsAreUnwatchedAndDoctorSaysWhy(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start("--trace-xdp")
	hosttest.XDP(t, lab.N3Link) // has no BTF
	ids := r.establish(1, lab.Spec{})
	r.awaitReason(session.XDPUntraced, ids...)
	r.wantNoReportsForAWhile(ids...)
	if out, _ := r.cli("doctor"); !strings.Contains(out, "it has no BTF") {
		t.Errorf("doctor says:\n%s", out)
	}
}

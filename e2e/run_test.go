//go:build linux

package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

func TestADryRunGivesTheEventsAndSendsNothing(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start("--dry-run")
	ids := slices.Concat(r.establish(5, lab.Spec{}), r.establish(5, lab.Spec{Timer: time.Second}))
	r.awaitEvents(event.SessionIdle, ids...)
	r.awaitState(session.StateIdle, ids...)
	check(t, r.daemon.Stop())
	check(t, r.Heartbeat()) // the SMF has now read all that came before
	r.wantReports(0, ids...)
}

func TestN4AndTrafficGoOnAfterSIGTERM(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: time.Hour})
	r.start()
	before := r.establish(100, lab.Spec{})
	r.awaitState(session.StateWatched, before...)
	check(t, r.daemon.Stop())
	if n := len(r.events(event.SessionEstablished)); n != len(before) {
		t.Errorf("%d events were printed before the exit, want %d", n, len(before))
	}
	if log := r.daemon.Log(); strings.Contains(log, "ERROR") {
		t.Errorf("a clean stop logs an error")
	}

	after := r.establish(100, lab.Spec{})
	check(t, r.Ping(after...))
	r.eventually("answers to the pings", func() bool { return r.Counts().Downlink == len(after) })
	r.start()
	r.awaitState(session.StateWatched, slices.Concat(before, after)...)
}

func TestSIGHUPChangesThePolicyAndKeepsTheSilenceSoFar(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true})
	r.configure("timeout: 1h")
	r.start()
	meters := r.establish(5, lab.Spec{DNN: "meters", Expect: timer})
	others := r.establish(5, lab.Spec{Expect: time.Hour})
	r.outlast()

	r.configure("timeout: 1s\ntimout: 2s")
	check(t, r.daemon.Signal(syscall.SIGHUP))
	r.awaitLog("timout")
	if s := r.sessions()[others[0]]; s.Timer != time.Hour.Seconds() {
		t.Errorf("after a bad file, the session is %+v", s)
	}

	r.configure("timeout: 1h\nrules: [{dnn: meters, timeout: 2s}]")
	check(t, r.daemon.Signal(syscall.SIGHUP))
	r.awaitReports(1, meters...)
	r.wantReports(0, others...)
	r.wantNoTimerStartedOver(slices.Concat(meters, others)...)
}

func TestAnUnprivilegedUserNeedsOnlyFourCapabilities(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	// Mounting takes CAP_SYS_ADMIN, so it is the service manager's job.
	check(t, unix.Mount("bpf", "/sys/fs/bpf", "bpf", 0, "mode=1777"))
	check(t, os.Chown(filepath.Dir(r.stateDir), nobody, nobody))
	program := publicBinary(t)
	start := func() {
		cmd := r.command()
		cmd.Path, cmd.SysProcAttr = program, &syscall.SysProcAttr{
			Credential:  &syscall.Credential{Uid: nobody, Gid: nobody},
			AmbientCaps: []uintptr{unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_NET_ADMIN, unix.CAP_NET_RAW},
		}
		r.daemon = r.launch(cmd, r.stateDir)
		check(t, r.daemon.Ready())
	}
	start()

	silent, busy := r.establish(5, lab.Spec{}), r.establish(5, lab.Spec{})
	r.keepBusy(r.Uplink, busy...)
	r.awaitReports(1, silent...)
	r.awaitState(session.StateIdle, silent...)

	// A restart replaces the programs and reopens the pins with no more.
	check(t, r.daemon.Stop())
	start()
	r.outlast()
	r.awaitState(session.StateWatched, busy...)
	r.wantReports(0, busy...)
}

func TestStateSocketAndPinsArePrivate(t *testing.T) {
	if !isolate(t) {
		return
	}
	syscall.Umask(0)
	r := newRig(t, lab.Config{Timeout: time.Hour})
	r.start()
	r.awaitEvents(event.SessionEstablished, r.establish(1, lab.Spec{})...)
	for _, root := range []string{r.stateDir, pinRoot} {
		check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
			if err == nil && path != pinRoot && info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s has mode %v", path, info.Mode())
			}
			return err
		}))
	}
}

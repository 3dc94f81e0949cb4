//go:build linux

package e2e

import (
	"flag"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

var pause = flag.Duration("pause", 3*timer, "how long the daemon is paused")

func TestAPausedDaemonReportsOnlyWhatFellSilent(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "")
	busy, moved, silent := ids[0], ids[1], ids[2]
	check(t, r.daemon.Signal(syscall.SIGSTOP))
	check(t, r.Handover(moved))
	r.keepBusy(r.Uplink, busy)
	r.keepBusy(r.Downlink, moved) // on a tunnel that is not in the table yet
	stop()
	time.Sleep(*pause)
	check(t, r.daemon.Signal(syscall.SIGCONT))

	r.awaitReports(1, silent)
	r.outlast()
	r.awaitState(session.StateWatched, busy, moved)
	r.wantReports(0, busy, moved)
}

func TestASteppingWallClockMovesNoTimer(t *testing.T) {
	// No namespace isolates the wall clock.
	if boot, _ := os.ReadFile("/proc/cmdline"); !slices.Contains(strings.Fields(string(boot)), "idlewheel.disposable") {
		t.Skip("this sets the machine's clock, so it runs only in the guest of `make test-kernel`")
	}
	if !isolate(t) {
		return
	}
	r, busy, _ := busyRig(t, "")
	quiet := r.establish(3, lab.Spec{Timer: time.Hour})
	step := func(by time.Duration) {
		to := syscall.NsecToTimeval(time.Now().Add(by).UnixNano())
		check(t, syscall.Settimeofday(&to))
	}
	const day = 24 * time.Hour
	for _, by := range []time.Duration{day, -2 * day} {
		silent := r.establish(3, lab.Spec{})
		step(by)
		r.awaitReports(1, silent...)
	}
	r.daemon.Kill()
	step(3 * day)
	r.start()
	r.outlast()
	step(-2 * day)
	r.awaitState(session.StateWatched, quiet...)
	r.wantReports(0, slices.Concat(busy, quiet)...)
}

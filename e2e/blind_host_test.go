//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf/link"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

// awaitUnwatched waits until just these sessions are unwatched for a reason.
// The API, the metrics, the log and doctor must all say so.
func (r *rig) awaitUnwatched(reason session.Reason, ids ...lab.ID) {
	r.t.Helper()
	r.eventually("sessions to be unwatched as "+reason.String(), func() bool {
		all := r.sessions()
		return !slices.ContainsFunc(ids, func(id lab.ID) bool { return all[id].Unwatched != reason.String() })
	})
	r.eventually("the status to count them", func() bool {
		return slices.Contains(r.status().Unwatched, api.Unwatched{Reason: reason.String(), Sessions: len(ids), Remedy: reason.Remedy()})
	})
	r.eventually("the metrics to count them", func() bool {
		return strings.Contains(r.metrics(), fmt.Sprintf("idlewheel_sessions_unwatched{reason=%q} %d\n", reason, len(ids)))
	})
	r.eventually("a log to name the reason", func() bool {
		return slices.ContainsFunc(r.daemons, func(d *lab.Daemon) bool { return strings.Contains(d.Log(), "reason="+reason.String()) })
	})
	if out, err := r.cli("doctor"); err == nil || !strings.Contains(out, reason.Remedy()) {
		r.t.Fatalf("doctor must fail with the remedy, and ended with %v:\n%s", err, out)
	}
	for _, id := range ids {
		if log := r.daemon.Log(); strings.Contains(log, string(id.SUPI())) || strings.Contains(log, id.UEAddress().String()) {
			r.t.Fatal("the log names a subscriber")
		}
	}
}

// wantNoReportsForAWhile is for when no session can be reported, so that
// outlast would never return.
func (r *rig) wantNoReportsForAWhile(ids ...lab.ID) {
	r.t.Helper()
	time.Sleep(timer + timer/2)
	r.wantReports(0, ids...)
}

// wantAWholeTimerAfter waits for the sessions' reports, which must not count
// any of the time before since as idle.
func (r *rig) wantAWholeTimerAfter(since time.Duration, ids ...lab.ID) {
	r.t.Helper()
	r.awaitReports(1, ids...)
	for _, id := range ids {
		if at := r.reportsOf(id)[0].At; at < since+timer {
			r.t.Errorf("session %d was reported %v after its packets could be seen again", id, at-since)
		}
	}
}

// busyRig has sessions that keep sending uplink until stop is called.
func busyRig(t *testing.T, yaml string, flags ...string) (r *rig, ids []lab.ID, stop func()) {
	r = newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.configure(yaml)
	r.start(flags...)
	ids = r.establish(3, lab.Spec{})
	stop = r.keepBusy(r.Uplink, ids...)
	r.awaitState(session.StateWatched, ids...)
	return r, ids, stop
}

func TestSessionsAreUnwatchedWhileTheHostHidesTheirPackets(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		yaml   string
		reason session.Reason
		hide   func(*rig) (undo func())
	}{
		"XDP on another interface": {"", session.XDP, func(r *rig) func() {
			hosttest.Run(r.t, "ip link add n6 type veth peer name dn")
			return hosttest.XDP(r.t, "n6")
		}},
		"IPsec": {"", session.IPsec, func(r *rig) func() {
			hosttest.Run(r.t, fmt.Sprintf("ip xfrm policy add dir out src %s dst %s/24 tmpl proto esp", r.N3, r.N3))
			return func() { hosttest.Run(r.t, "ip xfrm policy flush") }
		}},
		"N3 address gone": {"", session.NotLocal, func(r *rig) func() {
			hosttest.Run(r.t, fmt.Sprintf("ip addr del %s/24 dev %s", r.N3, lab.N3Link))
			return func() { hosttest.Run(r.t, fmt.Sprintf("ip addr add %s/24 dev %s", r.N3, lab.N3Link)) }
		}},
		"route by an unlisted interface": {"interfaces: [n3, n4]", session.HookMissing, func(r *rig) func() {
			hosttest.Run(r.t, "ip link add spare up type veth peer name far", fmt.Sprintf("ip route add %s/31 dev spare", r.GNBs[0]))
			return func() { hosttest.Run(r.t, "ip link del spare") }
		}},
		"hook that cannot be first": {"clsact: true", session.HookMissing, func(r *rig) func() {
			return hosttest.TCX(r.t, lab.N3Link, link.Head())
		}},
	} {
		t.Run(name, func(t *testing.T) {
			if !isolate(t) {
				return
			}
			r, ids, stop := busyRig(t, c.yaml)
			undo := c.hide(r)
			r.awaitUnwatched(c.reason, ids...)
			stop()
			r.wantNoReportsForAWhile(ids...)

			back := r.Now()
			undo()
			r.wantAWholeTimerAfter(back, ids...)
		})
	}
}

func TestATrustedXDPProgramAndAnUnrelatedInterfaceChangeNothing(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "trustXdp: [n3]")
	hosttest.XDP(t, lab.N3Link)
	for range 5 {
		hosttest.Run(t, "ip link add pod up type veth peer name far", "ip addr add 203.0.113.1/24 dev pod", "ip link del pod")
	}
	r.outlast()
	r.awaitState(session.StateWatched, ids...)
	stop()
	r.awaitReports(1, ids...)
	if log := r.daemon.Log(); strings.Contains(log, "unwatched") {
		t.Error("the log speaks of unwatched sessions")
	}
}

// The daemon is away for longer than the timer, so the stamps alone would
// make the sessions look idle.
func TestALostHookOnN3HidesNoTraffic(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		yaml string
		lose func(*rig)
	}{
		"removed":          {"", func(r *rig) { hosttest.Unhook(r.t, lab.N3Link) }},
		"removed clsact":   {"clsact: true", func(r *rig) { hosttest.Unhook(r.t, lab.N3Link) }},
		"overtaken":        {"", func(r *rig) { hosttest.TCX(r.t, lab.N3Link, link.Head()) }},
		"overtaken clsact": {"clsact: true", func(r *rig) { hosttest.Filter(r.t, lab.N3Link, 1) }},
		"recreated":        {"", func(r *rig) { check(r.t, r.RecreateN3()) }},
	} {
		t.Run(name, func(t *testing.T) {
			if !isolate(t) {
				return
			}
			r, ids, stop := busyRig(t, c.yaml)
			c.lose(r)
			r.outlast()
			r.awaitState(session.StateWatched, ids...)

			r.daemon.Kill()
			c.lose(r)
			r.wantNoReportsForAWhile(ids...)
			stop()
			back := r.Now()
			r.start()
			r.wantAWholeTimerAfter(back, ids...)
		})
	}
}

func TestALostHookOnN4LeavesOlderSessionsUnwatchedForGood(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "")
	r.daemon.Kill()
	hosttest.Unhook(t, lab.N4Link)
	check(t, r.Handover(ids...))
	r.keepBusy(r.Downlink, ids...)
	stop()
	for range 2 {
		r.start()
		r.awaitUnwatched(session.N4Lost, ids...)
		r.outlast()
		r.wantReports(0, ids...)
		r.daemon.Kill()
	}
}

// The sessions' deadlines are spread out, so that some come before the daemon's
// next poll. The hook is overtaken shortly before the first.
func TestAHookLostJustBeforeADeadlineCausesNoReport(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	began := r.Now()
	var ids []lab.ID
	for range 10 {
		ids = append(ids, r.establish(1, lab.Spec{})...)
		time.Sleep(20 * time.Millisecond)
	}
	time.Sleep(began + timer - 60*time.Millisecond - r.Now())
	lost := r.Now()
	hosttest.TCX(t, lab.N3Link, link.Head())
	if r.Now() > began+timer {
		t.Skip("this machine is too busy to meet the deadline")
	}
	r.wantAWholeTimerAfter(lost, ids...)
}

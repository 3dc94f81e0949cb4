//go:build linux

package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf/link"
	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// awaitReason waits until the sessions are unwatched for a reason.
func (r *rig) awaitReason(reason session.Reason, ids ...lab.ID) {
	r.t.Helper()
	r.eventually("sessions to be unwatched as "+reason.String(), func() bool {
		all := r.sessions()
		return !slices.ContainsFunc(ids, func(id lab.ID) bool { return all[id].Unwatched != reason.String() })
	})
}

// awaitUnwatched waits until just these sessions are unwatched for a reason.
// The API, the metrics, the log and doctor must all say so.
func (r *rig) awaitUnwatched(reason session.Reason, ids ...lab.ID) {
	r.t.Helper()
	r.awaitReason(reason, ids...)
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
		"no carrier": {"", session.NoCarrier, far("ip link set n3 down", "ip link set n3 up")},
		"no route":   {"", session.NoRoute, near("ip route add unreachable $GNB", "ip route del $GNB")},
		"route by an unlisted interface": {"interfaces: [n3, n4]", session.HookMissing, func(r *rig) func() {
			hosttest.Run(r.t, "ip link add spare up type veth peer name far", "ip link set far up", fmt.Sprintf("ip route add %s/31 dev spare", r.GNBs[0]))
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

// The N3 address is on an interface with no socket, as SD-Core keeps it for ARP.
func TestAnN3AddressThatTheKernelDoesNotServeStopsOnlyItsOwnSessions(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	ids := r.establish(2, lab.Spec{})
	r.run(r.Near(), "ip addr add 198.51.100.9/24 dev n3")
	r.modifyFromSMF(ids[0], ie.NewCreatePDR(ie.NewPDRID(9), ie.NewPDI(ie.NewSourceInterface(ie.SrcInterfaceAccess),
		ie.NewFTEID(0x01, 9, net.IP{198, 51, 100, 9}, nil, 0))))
	r.awaitUnwatched(session.NoSocket, ids[0])
	r.awaitReports(1, ids[1])
	r.wantReports(0, ids[0])
	if out, _ := r.cli("doctor"); !strings.Contains(out, "idlewheel run --mirror INTERFACE --upf-address N3-ADDRESS --upf-address "+r.UPF.String()) {
		t.Errorf("doctor printed:\n%s", out)
	}
}

// modifyFromSMF sends a Session Modification Request that the lab's SMF has no call for.
func (r *rig) modifyFromSMF(id lab.ID, ies ...*ie.IE) {
	r.t.Helper()
	request, err := message.NewSessionModificationRequest(0, 0, uint64(id.UPSEID()), 1<<22, 0, ies...).Marshal()
	check(r.t, err)
	check(r.t, r.Far().Do(func() error {
		smf, err := net.DialUDP("udp", &net.UDPAddr{IP: r.SMF.AsSlice()}, net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.UPF, pfcp.Port)))
		if err != nil {
			return err
		}
		defer smf.Close()
		_, err = smf.Write(request)
		return err
	}))
}

func TestTheN4AddressMayLeaveForAMoment(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "")
	mend := near("ip addr del $UPF/24 dev n4", "ip addr add $UPF/24 dev n4")(r)
	time.Sleep(100 * time.Millisecond)
	mend()
	check(t, r.Handover(ids...))
	stop()
	r.awaitReports(1, ids...)
	if log := r.daemon.Log(); strings.Contains(log, "unwatched") {
		t.Error("the log speaks of unwatched sessions")
	}
}

func TestAStateFolderThatIsMovedOrDeleted(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "")
	r.daemon.Kill()
	check(t, os.Rename(r.stateDir, r.stateDir+"2"))
	r.stateDir += "2"
	r.start()
	stop()
	r.awaitReports(1, ids...)

	r.daemon.Kill()
	check(t, os.RemoveAll(r.stateDir))
	if out, err := r.cli("detach"); err != nil {
		t.Fatalf("detach ended with %v: %s", err, out)
	}
	r.stateDir += "3"
	r.start()
}

func TestAListedInterfaceMayComeLateAtBoot(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	r.daemon.Kill()
	if out, err := r.cli("detach"); err != nil {
		t.Fatalf("detach ended with %v: %s", err, out)
	}
	hosttest.Run(t, "ip link set n3 down", "ip link set n3 name eth9")
	r.start("--interface", "n3", "--interface", "n4")
	if out, _ := r.cli("status"); !strings.Contains(out, `no interface "n3"`) {
		t.Errorf("status printed:\n%s", out)
	}
	hosttest.Run(t, "ip link set eth9 name n3", "ip link set n3 up")
	r.outlast()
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

// The gNB's own address has matched before, so only conntrack tells of the translation.
func TestNATThatBeginsLaterCausesNoReport(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "")
	r.keepBusy(r.Downlink, ids...)
	r.eventually("downlink", func() bool { return r.Counts().Downlink > 0 })
	stop()
	r.translate()
	r.awaitUnwatched(session.Stray, ids...)
	r.outlast()
	r.wantReports(0, ids...)
}

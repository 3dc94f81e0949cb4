//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

const pinRoot = "/sys/fs/bpf/idlewheel"

// eachHook runs a test with TCX and with clsact.
func eachHook(t *testing.T, config lab.Config, test func(*testing.T, *rig)) {
	t.Parallel()
	for _, hook := range []string{"tcx", "clsact"} {
		t.Run(hook, func(t *testing.T) {
			if !isolate(t) {
				return
			}
			r := newRig(t, config)
			r.configure(fmt.Sprintf("clsact: %v", hook == "clsact"))
			test(t, r)
		})
	}
}

// programs returns the programs on the tc hooks of every interface.
func (r *rig) programs() (ids []ebpf.ProgramID) {
	r.t.Helper()
	devices, err := netlink.LinkList()
	check(r.t, err)
	for _, device := range devices {
		for attach, parent := range map[ebpf.AttachType]uint32{
			ebpf.AttachTCXIngress: netlink.HANDLE_MIN_INGRESS,
			ebpf.AttachTCXEgress:  netlink.HANDLE_MIN_EGRESS,
		} {
			// A kernel without TCX refuses the query.
			if tcx, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: attach}); err == nil {
				for _, program := range tcx.Programs {
					ids = append(ids, program.ID)
				}
			}
			filters, err := netlink.FilterList(device, parent)
			check(r.t, err)
			for _, filter := range filters {
				if f, ok := filter.(*netlink.BpfFilter); ok {
					ids = append(ids, ebpf.ProgramID(f.Id))
				}
			}
		}
	}
	return ids
}

// wantNoTimerStartedOver fails unless the daemon knows each session's silence in full.
func (r *rig) wantNoTimerStartedOver(ids ...lab.ID) {
	r.t.Helper()
	const slack = time.Second // the lab counts from before it sends
	before := r.Now()
	all := r.sessions()
	for _, id := range ids {
		if silence := r.Silence(id) - (r.Now() - before); all[id].Idle < (silence - slack).Seconds() {
			r.t.Fatalf("session %d has been silent for %v, but the daemon has %+v", id, silence, all[id])
		}
	}
}

func TestAKilledDaemonsSuccessorKnowsWhatHappenedMeanwhile(t *testing.T) {
	eachHook(t, lab.Config{Veth: true, Timeout: timer}, func(t *testing.T, r *rig) {
		r.start()
		answered := slices.Concat(r.establish(5, lab.Spec{}), r.establish(5, lab.Spec{Timer: timer}))
		waiting, shortened := r.establish(5, lab.Spec{Timer: time.Hour}), r.establish(5, lab.Spec{Timer: time.Hour})
		deleted, moved := r.establish(5, lab.Spec{Timer: time.Hour}), r.establish(5, lab.Spec{})
		stop := r.keepBusy(r.Downlink, moved...)
		r.awaitState(session.StateIdle, answered...)

		r.daemon.Kill()
		silent, busy := r.establish(5, lab.Spec{}), r.establish(5, lab.Spec{})
		r.keepBusy(r.Uplink, busy...)
		brief := r.establish(5, lab.Spec{})
		check(t, r.Release(slices.Concat(deleted, brief)...))
		check(t, r.Handover(moved...))
		check(t, r.SetTimer(timer, shortened...))
		time.Sleep(timer)

		r.start()
		r.awaitReports(1, slices.Concat(silent, shortened)...)
		r.wantNoTimerStartedOver(slices.Concat(waiting, silent)...)
		r.awaitEvents(event.SessionReleased, slices.Concat(deleted, brief)...)
		r.awaitState(session.StateWatched, slices.Concat(waiting, moved, busy)...)
		r.wantReports(0, slices.Concat(waiting, deleted, brief, moved, busy)...)
		if n := len(r.sessions()); n != 35 {
			t.Errorf("the daemon has %d sessions, want 35", n)
		}
		stop()
		r.awaitReports(1, slices.Concat(moved, answered)...)
	})
}

func TestAResponseThatComesWhileTheDaemonIsDeadStillCounts(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.OnReport(always(lab.Answer{Delay: time.Second}))
	r.start()
	ids := r.establish(20, lab.Spec{})
	r.awaitReports(1, ids...)
	r.daemon.Kill()
	time.Sleep(1500 * time.Millisecond)
	r.start()
	r.awaitState(session.StateIdle, ids...)
	r.outlast()
	r.wantReports(1, ids...)
}

func TestAReportThatWasNotAnsweredBeforeAKillIsSentAgain(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.OnReport(always(lab.Answer{Silent: true}))
	r.start()
	ids := r.establish(20, lab.Spec{Timer: timer})
	r.awaitReports(1, ids...)
	r.daemon.Kill()
	r.OnReport(always(lab.Answer{}))
	r.start()
	r.awaitOutcomes("accepted reports", func(s session.SMFStats) bool { return s.Accepted == 20 })
}

// Each start loads its own programs, so a restart is an upgrade.
func TestAnUpgradeReplacesTheProgramsAndMissesNoPacket(t *testing.T) {
	eachHook(t, lab.Config{Veth: true, Timeout: time.Hour}, func(t *testing.T, r *rig) {
		r.start()
		ids := r.establish(10_000, lab.Spec{})
		old := r.programs()
		time.Sleep(time.Second)
		check(t, r.daemon.Stop())

		// While the new daemon starts, each session carries its only packet and
		// one more is established. A gap in the hooks would hide some.
		r.daemon = r.launch(r.command(), r.stateDir)
		ready := make(chan error, 1)
		go func() { ready <- r.daemon.Ready() }()
		var touched, added []lab.ID
		began := r.Now()
		for _, id := range ids {
			if len(ready) > 0 {
				break
			}
			check(t, r.Uplink(id))
			touched, added = append(touched, id), append(added, r.establish(1, lab.Spec{})...)
			time.Sleep(100 * time.Microsecond)
		}
		check(t, <-ready)

		r.awaitState(session.StateWatched, slices.Concat(ids, added)...)
		all := r.sessions()
		for _, id := range touched {
			if all[id].Idle > (r.Now() - began).Seconds() {
				t.Fatalf("the packet of session %d, one of %d, was missed: %+v", id, len(touched), all[id])
			}
		}
		now := r.programs()
		if len(now) != len(old) || slices.ContainsFunc(now, func(id ebpf.ProgramID) bool { return slices.Contains(old, id) }) {
			t.Errorf("the hooks had programs %v, and now have %v", old, now)
		}
	})
}

// wantRefusal starts a daemon that must exit, and whose last line must have each of the words.
func (r *rig) wantRefusal(stateDir string, args []string, words ...string) {
	r.t.Helper()
	d := r.launch(r.command(args...), stateDir)
	r.eventually("the daemon to be refused", d.Exited)
	lines := strings.Split(strings.TrimSpace(d.Log()), "\n")
	if d.Wait() == nil {
		r.t.Errorf("the refused daemon exits with 0")
	}
	for _, word := range words {
		if !strings.Contains(lines[len(lines)-1], word) {
			r.t.Errorf("the refusal lacks %q: %s", word, d.Log())
		}
	}
}

func TestASecondDaemonIsRefusedAndDoesNoHarm(t *testing.T) {
	eachHook(t, lab.Config{Veth: true, Timeout: timer}, func(t *testing.T, r *rig) {
		r.start()
		before := r.programs()
		r.wantRefusal(r.stateDir, nil, r.stateDir)
		r.wantRefusal(r.stateDir+"2", nil, "another")
		if out, err := r.cli("detach"); err == nil {
			t.Errorf("detach works beside a running daemon: %s", out)
		}
		if after := r.programs(); !slices.Equal(slices.Sorted(slices.Values(before)), slices.Sorted(slices.Values(after))) {
			t.Errorf("the hooks had programs %v, and now have %v", before, after)
		}
		ids := r.establish(1, lab.Spec{})
		r.awaitState(session.StateIdle, ids...)
		r.wantReports(1, ids...)
	})
}

func TestDetachRemovesEverythingFromTheKernel(t *testing.T) {
	eachHook(t, lab.Config{Veth: true, Timeout: time.Hour}, func(t *testing.T, r *rig) {
		r.start()
		old := r.establish(5, lab.Spec{})
		r.awaitState(session.StateWatched, old...)
		program, err := ebpf.NewProgramFromID(r.programs()[0])
		check(t, err)
		info, err := program.Info()
		check(t, errors.Join(err, program.Close()))
		maps, _ := info.MapIDs()
		r.daemon.Kill()

		for range 2 { // the second finds nothing to do
			if out, err := r.cli("detach"); err != nil {
				t.Fatalf("detach: %v: %s", err, out)
			}
		}
		if left := r.programs(); len(left) > 0 {
			t.Errorf("programs %v are still attached", left)
		}
		if pins, _ := os.ReadDir(pinRoot); len(pins) > 0 {
			t.Errorf("pins are left: %v", pins)
		}
		r.eventually("the kernel to free the maps", func() bool {
			return len(maps) > 0 && !slices.ContainsFunc(maps, func(id ebpf.MapID) bool {
				m, err := ebpf.NewMapFromID(id)
				if err == nil {
					m.Close()
				}
				return err == nil
			})
		})

		// N4 went unseen meanwhile, so the old sessions must not come back.
		r.start()
		if left := r.sessions(); len(left) > 0 {
			t.Errorf("after detach, a new daemon has %v", left)
		}
	})
}

// reboot does to the daemon what a reboot would: its pins and hooks go, the
// kernel has another boot id, and the state folder stays.
func (r *rig) reboot() {
	r.t.Helper()
	r.daemon.Kill()
	check(r.t, unix.Unmount("/sys/fs/bpf", 0))
	r.eventually("the hooks to go", func() bool { return len(r.programs()) == 0 })
	id := r.config + ".boot"
	check(r.t, os.WriteFile(id, []byte("0f0e0d0c-0b0a-4908-8706-050403020100\n"), 0o444))
	check(r.t, unix.Mount(id, "/proc/sys/kernel/random/boot_id", "", unix.MS_BIND, ""))
}

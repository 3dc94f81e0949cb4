//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

// startContainer starts a lab whose UPF has a network namespace of its own, and
// whose peers are in peers.
func startContainer(t *testing.T, peers *lab.Namespace) (core *lab.Lab) {
	t.Helper()
	container, err := lab.NewNamespace()
	check(t, err)
	defer container.Close()
	check(t, container.Do(func() (err error) {
		core, err = lab.Start(lab.Config{Veth: true, Peers: peers, Timeout: timer})
		return err
	}))
	return core
}

// containerRig has the UPF in a container on the test's own host, at path.
func containerRig(t *testing.T) (r *rig, path string) {
	t.Helper()
	here, err := lab.ThisNamespace()
	check(t, err)
	t.Cleanup(func() { here.Close() })
	r = rigFor(t, startContainer(t, &here), timer)
	path = filepath.Join(t.TempDir(), "upf")
	check(t, os.Symlink(r.Near().Path(), path))
	return r, path
}

// threeKinds starts an XDP UPF, and establishes a session with only uplink, one
// with only downlink and a silent one. stop ends the traffic of the first two.
func (r *rig) threeKinds() (busy, silent []lab.ID, stop func()) {
	xdp, err := r.StartXDP(true)
	check(r.t, err)
	r.t.Cleanup(func() { xdp.Close() })
	ids := r.establish(3, lab.Spec{})
	stopUp, stopDown := r.keepBusy(r.Uplink, ids[0]), r.keepBusy(xdp.Downlink, ids[1])
	return ids[:2], ids[2:], func() { stopUp(); stopDown() }
}

func TestAnXDPUPFInAContainerIsWatchedAcrossRestartsOfBoth(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, path := containerRig(t)
	r.start("--upf-netns", path)
	busy, silent, stop := r.threeKinds()
	r.awaitReports(1, silent...)
	r.daemon.Kill()
	r.start("--upf-netns", path)
	r.outlast()
	r.wantReports(0, busy...)
	stop()
	r.awaitReports(1, busy...)

	// The container is made anew.
	waiting := r.establish(1, lab.Spec{Timer: patience})
	r.awaitState(session.StateWatched, waiting...)
	check(t, os.Remove(path))
	r.awaitReason(session.NetnsGone, waiting...)
	here, err := lab.ThisNamespace()
	check(t, err)
	defer here.Close()
	check(t, r.Faults())
	check(t, r.Close())
	r.Lab = startContainer(t, &here)
	check(t, os.Symlink(r.Near().Path(), path))
	r.eventually("the new container's hooks", func() bool { return r.hooksOn(lab.N3Link)+r.hooksOn(lab.N4Link) == 2 })
	r.awaitNotice("netns", false) // a hook counts only from the end of the check that attached it
	check(t, r.RestartUPF())
	busy, silent, _ = r.threeKinds()
	r.awaitReports(1, silent...)
	r.wantReports(0, busy...)
	r.awaitState(session.StateWatched, busy...)

	r.daemon.Kill()
	if out, err := r.cli("detach"); err != nil || r.hooksOn(lab.N3Link) != 0 {
		t.Errorf("detach left the hooks, and ended with %v: %s", err, out)
	}
}

func TestAContainersInterfaceThatIsNoVethLeavesItsSessionsUnwatched(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, path := containerRig(t)
	r.start("--upf-netns", path)
	ids := r.establish(2, lab.Spec{Timer: patience})
	r.awaitState(session.StateWatched, ids...)
	r.run(r.Near(), "ip link add side up link n3 type macvlan", "ip route add $GNB dev side")
	r.awaitUnwatched(session.NotVeth, ids...)
	r.run(r.Near(), "ip link del side")
	r.awaitState(session.StateWatched, ids...)
}

func TestDoctorPrintsTheCommandThatWatchesAContainer(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, _ := containerRig(t)
	hosttest.Run(t, "mount -t tmpfs tmpfs /run", "mkdir /run/netns", "touch /run/netns/upf", "mount --bind "+r.Near().Path()+" /run/netns/upf")
	out, _ := r.cli("doctor")
	_, command, _ := strings.Cut(out, "if it is the UPF, run `idlewheel run ")
	command, _, _ = strings.Cut(command, "`")
	if command != "--upf-netns /run/netns/upf" {
		t.Fatalf("doctor printed:\n%s", out)
	}
	r.start(strings.Fields(command)...)
	r.outlast()
}

// hooksOn counts the programs on an interface's ingress hook.
func (r *rig) hooksOn(name string) int { return hosttest.Hooks(r.t, name) }

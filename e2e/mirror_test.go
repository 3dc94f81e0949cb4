//go:build linux

package e2e

import (
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

// mirrorRig has the whole core elsewhere. Its peers' namespace is the switch, and
// copies both directions of N3 and N4 to the test's interface "mirror".
func mirrorRig(t *testing.T) (r *rig, flags []string) {
	r = rigFor(t, startContainer(t, nil), timer)
	hosttest.Run(t, "ip link add mirror up type veth peer name span netns "+r.Far().Path())
	r.run(r.Far(), "ip link set span up", "tc qdisc add dev n3 clsact", "tc qdisc add dev n4 clsact")
	r.copies("add", "n3 ingress", "n3 egress", "n4 ingress", "n4 egress")
	r.keepBusy(func(...lab.ID) error { return r.Heartbeat() })
	return r, []string{"--mirror", "mirror", "--upf-address", r.N3.String(), "--upf-address", r.UPF.String()}
}

// copies adds or deletes the switch's copying of some directions.
func (r *rig) copies(verb string, hooks ...string) {
	for _, hook := range hooks {
		command := "tc filter " + verb + " dev " + hook + " prio 1"
		if verb == "add" {
			command += " protocol ip u32 match u32 0 0 action mirred egress mirror dev span"
		}
		r.run(r.Far(), command)
	}
}

// sendLLDP sends a frame that a switch may send down its mirror port, and that is no loss.
func sendLLDP() error {
	span, err := net.InterfaceByName("span")
	if err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Sendto(fd, []byte{0x01, 0x80, 0xc2, 0, 0, 0x0e, 2, 12: 0x88, 0xcc, 59: 0}, 0, &unix.SockaddrLinklayer{Ifindex: span.Index})
}

func (r *rig) wantNoIdleEvent(ids ...lab.ID) {
	r.t.Helper()
	for _, e := range r.events(event.SessionIdle) {
		for _, id := range ids {
			if lab.IDOf(e.UPSEID) == id {
				r.t.Fatalf("session %d is busy, and has the event %+v", id, e)
			}
		}
	}
}

func TestAMirrorOfAnXDPUPFGivesEventsAndSendsNothing(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, flags := mirrorRig(t)
	r.start(flags...)
	busy, silent, stop := r.threeKinds()
	hush := r.keepBusy(func(...lab.ID) error { return r.Far().Do(sendLLDP) })
	r.awaitEvents(event.SessionIdle, silent...)
	hush()
	r.daemon.Kill()
	r.start(flags...)
	r.awaitEvents(event.SessionIdle, r.establish(1, lab.Spec{})...)
	r.wantNoIdleEvent(busy...)
	stop()
	r.awaitEvents(event.SessionIdle, busy...)
	if reports := r.Reports(); len(reports) > 0 {
		t.Errorf("the SMF got %+v", reports)
	}

	r.daemon.Kill()
	if out, err := r.cli("detach"); err != nil || r.hooksOn("mirror") != 0 {
		t.Errorf("detach left the hooks, and ended with %v: %s", err, out)
	}
	out, err := r.cli(append([]string{"run", "--release", "open5gs", "--nrf", "http://127.0.0.1:7777"}, flags...)...)
	if err == nil || !strings.Contains(out, "mirrorRelease") {
		t.Errorf("--release from a mirror ended with %v: %s", err, out)
	}
}

func TestAFaultyMirrorLeavesSessionsUnwatched(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		reason        session.Reason
		before, after func(*rig)
	}{
		"one direction": {reason: session.MirrorOneWay, before: func(r *rig) { r.copies("del", "n3 ingress") }},
		"it stops": {reason: session.MirrorStopped, after: func(r *rig) {
			r.run(r.Far(), "tc qdisc add dev span root pfifo limit 0")
		}},
		"a request is lost": {reason: session.MirrorLoss, after: func(r *rig) {
			r.copies("del", "n4 egress")
			check(r.t, r.Heartbeat())
			r.copies("add", "n4 egress")
		}},
		"the interface drops frames": {reason: session.MirrorLoss, after: func(r *rig) {
			hosttest.Run(r.t, "ip link set mirror mtu 68")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			if !isolate(t) {
				return
			}
			r, flags := mirrorRig(t)
			if c.before != nil {
				c.before(r)
			}
			r.start(flags...)
			busy, _, _ := r.threeKinds()
			if c.after != nil {
				r.awaitState(session.StateWatched, busy...)
				time.Sleep(timer / 4) // for the heartbeats' period to be known
				c.after(r)
			}
			r.awaitReason(c.reason, busy...)
			time.Sleep(timer + timer/4)
			r.wantNoIdleEvent(busy...)
		})
	}
}

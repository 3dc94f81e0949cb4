//go:build linux

package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

func TestARingOverflowLeavesOnlyTheSessionsOfLostMessagesUnwatched(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "ringSize: 64KiB")
	moved, untouched := ids[:1], ids[1:]
	filler := r.establish(1, lab.Spec{Timer: time.Hour})
	r.awaitState(session.StateWatched, filler...)

	r.daemon.Kill()
	for range 1000 {
		check(t, r.Handover(filler...))
	}
	check(t, r.Handover(moved...))
	r.keepBusy(r.Downlink, moved...) // on a tunnel that the daemon never learns
	stop()
	r.start()

	r.awaitUnwatched(session.N4Lost, moved[0], filler[0])
	r.awaitReports(1, untouched...)
	r.outlast()
	r.wantReports(0, moved...)
	if r.status().Packets.Lost == 0 {
		t.Error("no loss was counted")
	}
	check(t, r.Release(moved...))
	r.awaitUnwatched(session.N4Lost, filler...)
}

func TestASessionWhoseModificationGotNoResponseIsUnwatched(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, ids, stop := busyRig(t, "")
	// The UPF's responses wait for a neighbour that is not there, short of the hook.
	hosttest.Run(t, fmt.Sprintf("ip route add %s via 192.0.2.99", r.SMF))
	failed := make(chan error, 1)
	go func() { failed <- r.Handover(ids[0]) }()
	r.keepBusy(r.Uplink, ids[1:]...)
	stop()
	if <-failed == nil {
		t.Fatal("the SMF got a response")
	}
	hosttest.Run(t, "ip route del "+r.SMF.String())
	r.awaitUnwatched(session.N4Lost, ids[0])
	r.outlast()
	r.wantReports(0, ids...)
}

func TestFullTablesCostSessionsButCauseNoReport(t *testing.T) {
	if !isolate(t) {
		return
	}
	const room = 4
	r := newRig(t, lab.Config{Timeout: timer})
	r.start("--max-sessions", fmt.Sprint(room))
	ids := r.establish(room+2, lab.Spec{})
	r.keepBusy(r.Uplink, ids[room:]...)
	stop := r.keepBusy(r.Uplink, ids[:room]...)
	r.eventually("two sessions to be refused", func() bool { return r.status().Refused == 2 })

	// One session gets more tunnels than there is room for.
	var rules []*ie.IE
	for i := range uint32(1500) {
		const forward, gtpuIPv4 = 0x02, 0x0100
		rules = append(rules, ie.NewCreateFAR(ie.NewFARID(100+i), ie.NewApplyAction(forward),
			ie.NewForwardingParameters(ie.NewOuterHeaderCreation(gtpuIPv4, 1<<31+i, r.GNBs[0].String(), "", 0, 0, 0))))
	}
	r.modifyFromSMF(ids[0], rules...)

	r.awaitUnwatched(session.TableFull, ids[0])
	stop()
	r.awaitReports(1, ids[1:room]...)
	check(t, r.Release(ids[1]))
	r.outlast() // in the room that this made
	r.wantReports(0, ids[0], ids[room], ids[room+1])
}

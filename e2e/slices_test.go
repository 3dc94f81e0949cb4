//go:build linux

package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

var testSlice = sbi.NewSNSSAI(1, 0x0a)

func (r *rig) putSlice(body string) {
	r.t.Helper()
	check(r.t, r.daemon.Call(http.MethodPut, "/v1/slices/"+testSlice.String(), body))
}

// awaitEvent waits for the first event of a type.
func (r *rig) awaitEvent(kind event.Type) event.Event {
	r.t.Helper()
	r.eventually(string(kind), func() bool { return len(r.events(kind)) > 0 })
	return r.events(kind)[0]
}

// withSBI starts a daemon that may call the lab's SMF and AMF.
func withSBI(t *testing.T, args ...string) (*rig, *lab.SBI) {
	t.Helper()
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.timeout = 0 // only the slice gives a timer
	services, err := r.ServeSBI()
	check(t, err)
	r.configure(fmt.Sprintf("nsmf: {hosts: [%q], releaseConnected: true}", services.Host()))
	r.start(args...)
	return r, services
}

// register establishes a session on testSlice, and does the AMF's part for it.
func (r *rig) register(services *lab.SBI) lab.ID {
	r.t.Helper()
	id := r.establish(1, lab.Spec{SNSSAI: testSlice})[0]
	check(r.t, services.Register(r.daemon, id, testSlice))
	return id
}

// awaitNsmfRelease waits until the SMF and then the AMF have been given the cause.
func (r *rig) awaitNsmfRelease(services *lab.SBI, id lab.ID, cause sbi.Cause) (at time.Time) {
	r.t.Helper()
	var calls []lab.SBICall
	r.eventually("the calls to the SMF and the AMF", func() bool {
		calls = slices.DeleteFunc(slices.Clone(services.Calls()), func(c lab.SBICall) bool { return c.Session != id })
		return len(calls) >= 2
	})
	if len(calls) != 2 || calls[0].Operation == "status" || calls[1].Operation != "status" || calls[0].Cause != cause || calls[1].Cause != cause {
		r.t.Errorf("want a release and then a notification, with %s: %+v", cause, calls)
	}
	r.awaitEvents(event.SessionReleased, id)
	return calls[0].At
}

func TestN4AloneDeregistersASliceOnceItsLastSessionHasGone(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true})
	r.OnReport(always(lab.Answer{Release: true}))
	r.start()
	r.putSlice(`{"onDemand": true, "sessInactTimer": 2, "deregInactTimer": 1}`)
	spec := lab.Spec{SUPI: "imsi-99970123456789", SNSSAI: testSlice, Expect: timer}
	ids := r.establish(2, spec)
	stop := r.keepBusy(r.Uplink, ids[1])
	r.awaitEvents(event.SessionReleased, ids[0])
	time.Sleep(1500 * time.Millisecond)
	stop()

	e := r.awaitEvent(event.SliceDeregistered)
	last := r.events(event.SessionReleased)
	if len(last) != 2 || e.Time.Sub(last[1].Time) < time.Second-time.Millisecond {
		t.Errorf("deregistered at %v, after the releases %+v", e.Time, last)
	}
	if e.SUPI != spec.SUPI || e.SNSSAI != testSlice || e.AccessType != sbi.Access3GPP {
		t.Errorf("the event is %+v", e)
	}
}

func TestASessionEstablishedWhileTheDaemonIsDeadStopsTheDeregistration(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: time.Hour})
	r.start()
	r.putSlice(`{"onDemand": true, "deregInactTimer": 3}`)
	returning := lab.Spec{SUPI: "imsi-999700000000777", SNSSAI: testSlice}
	ids := slices.Concat(r.establish(1, returning), r.establish(1, lab.Spec{SNSSAI: testSlice}))
	r.awaitEvents(event.SessionEstablished, ids...)
	check(t, r.Release(ids...))
	r.daemon.Kill()
	r.establish(5000, lab.Spec{}) // a backlog ahead of the session that matters
	r.establish(1, returning)
	time.Sleep(3 * time.Second)

	r.start()
	r.awaitEvent(event.SliceDeregistered)
	r.outlast()
	for _, e := range r.events(event.SliceDeregistered) {
		if e.SUPI != ids[1].SUPI() {
			t.Errorf("a slice in use was deregistered: %+v", e)
		}
	}
}

func TestNsmfReleasesAnIdleSessionWhoseSMFRefusesReports(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, services := withSBI(t)
	r.OnReport(always(lab.Answer{Cause: 77}))
	r.putSlice(`{"onDemand": true, "sessInactTimer": 2}`)
	busy := r.register(services)
	r.keepBusy(r.Downlink, busy)
	began := time.Now()
	idle := r.register(services)
	if at := r.awaitNsmfRelease(services, idle, sbi.CauseSliceInactivity); at.Sub(began) < timer {
		t.Errorf("released after %v", at.Sub(began))
	}
	if !r.Live(busy) {
		t.Error("the busy session was released")
	}
	if e := r.awaitEvent(event.SessionReleaseFailed); e.SUPI != idle.SUPI() || e.Step != "tell-ue" || !slices.Contains(e.HeldBy, event.UE) {
		t.Errorf("its connected UE was not told, and the event is %+v", e)
	}
}

func TestNsmfReleasesABusySessionWhenItsSliceCloses(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, services := withSBI(t)
	id := r.register(services)
	r.keepBusy(r.Uplink, id)
	end := time.Now().Add(timer)
	check(t, lab.CloseSlice(r.daemon, testSlice, end))
	if at := r.awaitNsmfRelease(services, id, sbi.CauseSliceNotAvailable); at.Before(end) {
		t.Errorf("released %v before the window closed", end.Sub(at))
	}
	r.wantReports(0, id)
	if reports := r.NodeReports(); len(reports) > 0 {
		t.Errorf("Node Reports are opt-in, but the SMF got %x", reports)
	}
}

func TestARevocationsReleaseSurvivesAKillInItsGracePeriod(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, services := withSBI(t)
	r.putSlice(`{"revocationGrace": 3}`)
	revoked, other := r.register(services), r.register(services)
	began := time.Now()
	check(t, lab.Revoke(r.daemon, revoked, testSlice))
	r.daemon.Kill()
	r.start()
	if at := r.awaitNsmfRelease(services, revoked, sbi.CauseSliceNotAuthorized); at.Sub(began) < 3*time.Second {
		t.Errorf("released after %v", at.Sub(began))
	}
	if !r.Live(other) {
		t.Error("another UE's session was released")
	}
}

func TestADryRunCallsNoSMF(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, services := withSBI(t, "--dry-run")
	check(t, lab.Revoke(r.daemon, r.register(services), testSlice))
	r.awaitEvent(event.SessionReleaseRequested)
	r.awaitEvents(event.SessionIdle, r.establish(1, lab.Spec{Timer: time.Second})...)
	check(t, r.daemon.Stop())
	if calls := services.Calls(); len(calls) > 0 {
		t.Errorf("a dry run made calls: %+v", calls)
	}
}

func TestPFCPCarriesAClosingAsANodeReportAndAUPIR(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true})
	// 32473 is the enterprise number for examples (RFC 5612).
	r.configure("pfcp: {nodeReports: true, enterpriseId: 32473, reportDue: true}")
	r.OnReport(always(lab.Answer{Release: true}))
	r.start()
	n4 := r.capture(lab.N4Link)
	// With no timer to be judged against, a busy session's report is not early.
	due, other := r.establish(3, lab.Spec{SNSSAI: testSlice}), r.establish(3, lab.Spec{})
	r.keepBusy(r.Uplink, slices.Concat(due, other)...)
	r.awaitState(session.StateNoTimer, due...)
	end := r.Now() + time.Second
	check(t, lab.CloseSlice(r.daemon, testSlice, time.Now().Add(time.Second)))

	r.awaitEvents(event.SessionReleased, due...)
	r.wantReports(1, due...)
	r.wantReports(0, other...)
	if first := r.Reports()[0]; first.At < end {
		t.Errorf("reported %v before the window closed", end-first.At)
	}
	r.eventually("a Node Report", func() bool { return len(r.NodeReports()) > 0 })
	r.eventually("tshark to read it", func() bool {
		return len(n4.tshark("pfcp.msg_type == 12 && pfcp.enterprise_id == 32473 && udp.checksum.status == 1 && !_ws.malformed", "frame.number")) > 0
	})
}

//go:build interop && linux

package open5gs

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	standin "github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// timer is what a scene gives the slice, once its UEs are in their states.
const timer = 6 * time.Second

var (
	slice = sbi.NewSNSSAI(1, 0x0a)
	// asInTheManual are the flags that docs/open5gs.md gives.
	asInTheManual = []string{"--timeout", "10m", "--release", "open5gs", "--nrf", nrfURL}
)

// trial is one core, whose scenes run in order.
type trial struct {
	*core
	daemon                *daemon
	wire                  *tripwire
	busy, quiet, alwaysOn []*ue
	traffic               *traffic
}

func TestOpen5GS(t *testing.T) {
	x := &trial{busy: newUEs(1, 3, true), alwaysOn: newUEs(11, 3, true), quiet: newUEs(21, 48, false)}
	x.core = startCore(t, slices.Concat(x.busy, x.alwaysOn, x.quiet))
	x.daemon, x.wire = newDaemon(x.core), newTripwire(x.core)
	x.serveEcho()
	for i, scene := range []struct {
		name string
		play func(*testing.T)
	}{
		{"one restart of the UPF brings older sessions in", x.olderSessions},
		{"dry run", x.dryRun},
		{"connected, idle and unreachable UEs", x.mixed},
		{"no paging", x.unpaged},
		{"kills at each step", x.killsAtEachStep},
		{"kills at random", x.killsAtRandom},
		{"rate", x.rate},
		{"always-on UEs", x.comeBacks},
		{"operator, revocation and closing", x.orders},
		{"restarts of the SMF and the AMF", x.restarts},
	} {
		played := t.Run(scene.name, func(sub *testing.T) {
			if x.traffic == nil && i > 0 { // the first scene was not chosen
				x.daemon.start("", asInTheManual...)
				x.startBusy()
			}
			x.t = sub
			defer func() { x.t = t }()
			scene.play(sub)
			if crashed := x.crashed(); len(crashed) > 0 {
				sub.Fatalf("these have crashed: %v", crashed)
			}
		})
		if !played {
			return // the core is in no state for the next
		}
	}
	t.Logf("%d releases were completed, over %d starts of the daemon", len(x.daemon.events(event.SessionReleaseCompleted)), len(x.daemon.runs))
}

func (x *trial) startBusy() {
	x.establish(x.busy...)
	x.traffic = x.keepBusy(x.busy...)
}

func (x *trial) viaTripwire() string { return fmt.Sprintf("release: {scp: %q}", x.wire.url) }

func (x *trial) setTimer(timer time.Duration) {
	x.must(x.daemon.now().Call(http.MethodPut, "/v1/slices/"+slice.String(), fmt.Sprintf(`{"sessInactTimer": %.0f}`, timer.Seconds())))
}

// about returns the events of some types that name one of the UEs, after a time.
func (x *trial) about(ues []*ue, since time.Time, types ...event.Type) []event.Event {
	return slices.DeleteFunc(x.daemon.events(types...), func(e event.Event) bool {
		return e.Time.Before(since) || !slices.ContainsFunc(ues, func(u *ue) bool { return u.SUPI() == e.SUPI })
	})
}

func (x *trial) awaitEach(ues []*ue, since time.Time, types ...event.Type) []event.Event {
	x.t.Helper()
	x.await(fmt.Sprint(types, " for each UE"), func() bool {
		events := x.about(ues, since, types...)
		return !slices.ContainsFunc(ues, func(u *ue) bool {
			return !slices.ContainsFunc(events, func(e event.Event) bool { return e.SUPI == u.SUPI() })
		})
	})
	return x.about(ues, since, types...)
}

// released waits for the UEs' releases, and wants them all completed.
func (x *trial) released(ues []*ue, since time.Time) []event.Event {
	x.t.Helper()
	ends := x.awaitEach(ues, since, event.SessionReleaseCompleted, event.SessionReleaseFailed)
	for _, e := range ends {
		if e.Type != event.SessionReleaseCompleted || e.SNSSAI != slice || e.PDUSessionID == nil {
			x.t.Errorf("got %s", e.AppendJSON(nil))
		}
	}
	return ends
}

// wantClean fails if any party holds a session of these UEs, or a busy UE has suffered.
func (x *trial) wantClean(ues []*ue) {
	x.t.Helper()
	atAMF, atSMF := x.views(amf), x.views(smf)
	each(ues, func(u *ue) {
		if a, s := atAMF[u.SUPI()].AtAMF, atSMF[u.SUPI()].AtSMF; len(a)+len(s) > 0 {
			x.t.Errorf("%s: the AMF holds %v, and the SMF %v", u.Name(), a, s)
		}
		// One that was not reached learns when it next connects, which a packet brings about.
		if !within(40*time.Second, func() bool {
			if conn, err := x.dial(u); err == nil {
				ping(conn, 500*time.Millisecond)
				conn.Close()
			}
			return x.device(u) == ""
		}) || strings.Contains(u.cli("ps-list"), "PS-ACTIVE") {
			x.t.Errorf("%s is left with a dead session", u.Name())
		}
	})
	if n := x.upfSessions(); n != len(x.busy) {
		x.t.Errorf("the UPF has %d sessions, and %d UEs are busy", n, len(x.busy))
	}
	wrong := x.about(x.busy, time.Time{}, event.SessionIdle, event.SessionReleaseCompleted, event.SessionReleaseFailed)
	if lost := x.traffic.lost.Load(); lost > 0 || len(wrong) > 0 {
		x.t.Errorf("the busy UEs lost %d pings, and have the events %v", lost, wrong)
	}
	x.t.Logf("the busy UEs have lost %d of %d pings", x.traffic.lost.Load(), x.traffic.sent.Load())
}

// round gives the quiet UEs sessions that carry a ping, and leaves half of them
// connected, a third idle, and the rest unreachable until all are released.
func (x *trial) round(meanwhile func()) (ends []event.Event) {
	x.t.Helper()
	began, n := time.Now(), len(x.quiet)
	x.establish(x.quiet...)
	each(x.quiet, func(u *ue) {
		if !x.works(u) {
			x.t.Errorf("the new session of %s carries nothing", u.Name())
		}
	})
	x.disconnect(x.quiet[n/2 : n-n/12]...)
	unreachable := x.quiet[n-n/6:]
	for _, u := range unreachable {
		x.signal(u.Name(), syscall.SIGSTOP)
	}
	x.setTimer(timer)
	meanwhile()
	ends = x.released(x.quiet, began)
	x.setTimer(time.Hour)
	x.disconnect(unreachable...) // a real gNB would by itself, and this one refuses their return until it has
	for _, u := range unreachable {
		x.signal(u.Name(), syscall.SIGCONT)
	}
	x.wantClean(x.quiet)
	return ends
}

func (x *trial) olderSessions(t *testing.T) {
	x.startBusy()
	x.daemon.start("", asInTheManual...)
	if out := x.daemon.command("sessions"); strings.Contains(out, string(x.busy[0].SUPI())) {
		t.Fatalf("a session older than the daemon is known:\n%s", out)
	}
	for range 2 { // the second time the daemon knows them
		began := time.Now()
		x.restart(upf)
		x.await("traffic", func() bool { return x.works(x.busy[0]) })
		t.Logf("traffic stopped for %v", time.Since(began).Round(100*time.Millisecond))
		for _, e := range x.awaitEach(x.busy, began, event.SessionEstablished) {
			if !e.Restored || e.SNSSAI != slice {
				t.Errorf("got %s", e.AppendJSON(nil))
			}
		}
		for _, u := range x.busy {
			x.await("traffic", func() bool { return x.works(u) })
		}
	}
	for _, e := range x.awaitEach(x.busy, time.Time{}, event.SessionReleased) {
		if e.Reason != "upf-restarted" {
			t.Errorf("got %s", e.AppendJSON(nil))
		}
	}
	x.traffic.stop() // the restarts' losses do not count
	x.traffic = x.keepBusy(x.busy...)
}

func (x *trial) dryRun(t *testing.T) {
	x.daemon.start("", append(asInTheManual, "--dry-run")...)
	ues, began := x.quiet[:2], time.Now()
	x.establish(ues...)
	x.setTimer(timer)
	defer x.setTimer(time.Hour)
	x.awaitEach(ues, began, event.SessionReleaseRehearsed)
	if n := x.upfSessions(); n != len(x.busy)+len(ues) {
		t.Errorf("the UPF has %d sessions", n)
	}
	t.Log("\n" + x.daemon.command("explain", string(ues[0].SUPI())))
	x.daemon.start("", asInTheManual...) // which finds them idle already
	x.released(ues, began)
	x.wantClean(ues)
	for _, command := range []string{"doctor", "status"} {
		out := x.daemon.command(command)
		t.Log("\n" + out)
		if strings.Contains(out, "FAIL [") || !strings.Contains(strings.ToLower(out), "completed") {
			t.Errorf("%s is not content", command)
		}
	}
}

func (x *trial) mixed(t *testing.T) {
	x.daemon.start("", asInTheManual...)
	began := time.Now()
	ends := x.round(func() {})
	deadlines, toUPF, toEnd := map[sbi.SUPI]time.Time{}, []time.Duration{}, []time.Duration{}
	for _, e := range x.about(x.quiet, began, event.SessionIdle, event.SessionReleased) {
		if e.Type == event.SessionIdle {
			deadlines[e.SUPI] = e.Time
		} else {
			toUPF = append(toUPF, e.Time.Sub(deadlines[e.SUPI]))
		}
	}
	for _, e := range ends {
		toEnd = append(toEnd, e.Time.Sub(deadlines[e.SUPI]))
	}
	for name, times := range map[string][]time.Duration{"the deletion on the UPF": toUPF, "completion": toEnd} {
		slices.Sort(times)
		t.Logf("from the deadline to %s: median %v, most %v", name, times[len(times)/2].Round(time.Millisecond), times[len(times)-1].Round(time.Millisecond))
	}
}

func (x *trial) unpaged(*testing.T) {
	x.daemon.start("release: {page: false, report: false}", asInTheManual...)
	x.round(func() {})
}

func (x *trial) killsAtEachStep(t *testing.T) {
	x.daemon.start(x.viaTripwire(), asInTheManual...)
	for _, kind := range standin.Kinds {
		for _, answered := range []bool{false, true} {
			x.wire.Arm(standin.Moment{Kind: kind, Answered: answered}, x.daemon.crash)
		}
	}
	x.round(func() {})
	if left := x.wire.Untripped(); len(left) > 0 {
		t.Errorf("no kill came at %v", left)
	}
}

func (x *trial) killsAtRandom(*testing.T) {
	x.daemon.start("release: {delay: 0s, rate: 20}", asInTheManual...)
	began := time.Now()
	x.round(func() {
		x.awaitEach(x.quiet[:1], began, event.SessionIdle)
		for range 15 {
			time.Sleep(rand.N(400 * time.Millisecond))
			x.daemon.crash()
		}
	})
}

// rate has all the sessions fall due at once, with no pace to speak of.
func (x *trial) rate(t *testing.T) {
	x.daemon.start("swapSD: true")
	began := time.Now()
	x.round(func() {
		x.awaitEach(x.quiet, began, event.SessionIdle)
		x.daemon.start("release: {rate: 10000}", asInTheManual...)
	})
	deleted := x.about(x.quiet, began, event.SessionReleased)
	took := deleted[len(deleted)-1].Time.Sub(deleted[0].Time)
	t.Logf("%d sessions left the UPF in %v: %.0f a second", len(deleted), took.Round(time.Millisecond), float64(len(deleted)-1)/took.Seconds())
}

func (x *trial) comeBacks(t *testing.T) {
	x.daemon.start("", asInTheManual...)
	x.setTimer(timer)
	began := time.Now()
	x.establish(x.alwaysOn...)
	x.await("three releases each", func() bool {
		return len(x.about(x.alwaysOn, began, event.SessionReleaseCompleted)) >= 3*len(x.alwaysOn)
	})
	times := x.about(x.alwaysOn[:1], began, event.SessionReleased)
	if first, second := times[1].Time.Sub(times[0].Time), times[2].Time.Sub(times[1].Time); first < 2*timer || second < 3*timer {
		t.Errorf("the releases were %v and %v apart", first, second)
	}
	x.setTimer(time.Hour)
	x.released(x.alwaysOn, began)
	for _, u := range x.alwaysOn {
		if !x.works(u) {
			t.Errorf("%s is left with a dead session", u.Name())
		}
	}
	x.switchOff(x.alwaysOn...)
	x.wantClean(nil)
}

func (x *trial) orders(t *testing.T) {
	x.daemon.start("", asInTheManual...)
	ues, began := x.quiet[:6], time.Now()
	x.establish(ues...)
	traffic := x.keepBusy(ues...)
	defer traffic.stop()
	wantCause := func(ues []*ue, cause sbi.Cause) {
		t.Helper()
		for _, e := range x.released(ues, began) {
			if e.Cause != cause {
				t.Errorf("got %s", e.AppendJSON(nil))
			}
		}
	}
	t.Log(x.daemon.command("release", "--yes", string(ues[0].SUPI())))
	wantCause(ues[:1], sbi.CauseUnspecified)

	x.must(x.daemon.now().Call(http.MethodPut, "/v1/slices/"+slice.String(), `{"revocationGrace": 0}`))
	x.must(x.daemon.now().Call(http.MethodPost, "/v1/revocations",
		fmt.Sprintf(`{"notifType": "SLICE_REVOCATION", "supi": %q, "snssai": {"sst": 1, "sd": "00000a"}}`, ues[1].SUPI())))
	wantCause(ues[1:2], sbi.CauseSliceNotAuthorized)
	if n := x.upfSessions(); n != len(x.busy)+len(ues)-2 || x.traffic.lost.Load() > 0 {
		t.Errorf("the UPF has %d sessions, and the busy UEs have lost %d pings", n, x.traffic.lost.Load())
	}
	x.must(x.daemon.now().Do(t.Context(), http.MethodDelete, "/v1/ues/"+string(ues[1].SUPI())+"/revocations/"+slice.String(), nil, nil))

	// The closing takes the busy UEs' sessions too, which are not to come back.
	x.traffic.stop()
	x.must(lab.CloseSlice(x.daemon.now(), slice, time.Now().Add(time.Second)))
	wantCause(slices.Concat(ues[2:], x.busy), sbi.CauseSliceNotAvailable)
	x.switchOff(x.busy...)
	x.must(x.daemon.now().Do(t.Context(), http.MethodDelete, "/v1/slices/"+slice.String(), nil, nil))
	x.busy = nil
	x.wantClean(ues)
}

// restarts has the SMF or the AMF restart in the middle of one release. No other
// UE has a session, since the restart itself would leave that dead.
func (x *trial) restarts(t *testing.T) {
	x.traffic.stop()
	x.switchOff(x.busy...)
	x.busy = nil
	x.daemon.start(x.viaTripwire(), asInTheManual...)
	x.setTimer(timer)
	for i, c := range []struct {
		function
		after standin.Kind
		want  func(*ue, time.Time)
	}{
		{smf, standin.Request, x.wantReleased},
		{smf, standin.TellUE, x.wantAMFNamed},
		{amf, standin.Request, x.wantSentToRegister},
		{amf, standin.TellUE, x.wantReleased},
	} {
		u, began, reached, restarted := x.quiet[i], time.Now(), make(chan struct{}), make(chan struct{})
		x.stop(u.Name()) // an earlier restart may have left it unregistered
		x.wire.Arm(standin.Moment{Kind: c.after, Answered: true}, func() { close(reached); <-restarted })
		x.establish(u)
		<-reached
		x.restart(c.function)
		if c.function == amf { // UERANSIM's gNB does not connect again by itself
			x.stop("gnb")
			x.startGNB()
		} else {
			x.awaitLog("smf", "PFCP associated")
		}
		close(restarted)
		c.want(u, began)
		if n := x.upfSessions(); n > 0 || len(x.views(smf)[u.SUPI()].AtSMF) > 0 {
			t.Errorf("after the %s's restart at step %s the UPF has %d sessions, or the SMF has one", c.Name, c.after, n)
		}
	}
}

func (x *trial) wantReleased(u *ue, since time.Time) {
	x.released([]*ue{u}, since)
	x.wantClean([]*ue{u})
}

// wantAMFNamed is for a UE that has heard, where only the SMF could have proved
// that the AMF's context is the old one. That must not keep the UE from a new session.
func (x *trial) wantAMFNamed(u *ue, since time.Time) {
	if e := x.awaitEach([]*ue{u}, since, event.SessionReleaseFailed)[0]; !slices.Contains(e.HeldBy, event.AMF) || x.device(u) != "" {
		x.t.Errorf("got %s, and the UE has %q", e.AppendJSON(nil), x.device(u))
	}
	since = time.Now()
	x.establish(u)
	if !x.works(u) {
		x.t.Error("the UE's next session carries nothing")
	}
	x.wantReleased(u, since)
}

// wantSentToRegister is for a UE that no AMF knows any more, and so none can tell.
func (x *trial) wantSentToRegister(u *ue, since time.Time) {
	if e := x.awaitEach([]*ue{u}, since, event.SessionReleaseFailed)[0]; !slices.Contains(e.HeldBy, event.UE) {
		x.t.Errorf("got %s", e.AppendJSON(nil))
	}
	x.await("the UE's new registration", func() bool { return !x.works(u) && strings.Contains(x.log(u.Name()), "DUE-TO-SERVICE_REJECT") })
}

//go:build linux

package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// open5gsRig is a rig whose core answers as Open5GS does.
type open5gsRig struct {
	*rig
	core *lab.Open5GS
}

func newOpen5GSRig(t *testing.T, timeout time.Duration, shape open5gs.Config) *open5gsRig {
	r := newRig(t, lab.Config{Timeout: timeout})
	core, err := r.ServeOpen5GS(shape)
	check(t, err)
	t.Cleanup(func() { check(t, core.Harm()) })
	return &open5gsRig{r, core}
}

func (r *open5gsRig) startReleasing(args ...string) {
	r.t.Helper()
	r.start(append(args, "--release", "open5gs", "--nrf", r.core.NRF)...)
}

func (r *open5gsRig) connect(n int, slice sbi.SNSSAI, ue open5gs.Reach) []lab.ID {
	r.t.Helper()
	ids, err := r.core.Establish(n, lab.Spec{SNSSAI: slice}, ue)
	check(r.t, err)
	return ids
}

func (r *open5gsRig) wantGone(ids ...lab.ID) {
	r.t.Helper()
	r.awaitEvents(event.SessionReleaseCompleted, ids...)
	for _, id := range ids {
		if holders := r.core.Holders(id.SUPI()); len(holders) > 0 || r.Live(id) {
			r.t.Errorf("%v hold session %d", holders, id)
		}
	}
}

func (r *open5gsRig) wantKept(ids ...lab.ID) {
	r.t.Helper()
	for _, id := range ids {
		if holders := r.core.Holders(id.SUPI()); !slices.Equal(holders, event.Everyone()) || !r.Live(id) {
			r.t.Errorf("only %v hold session %d", holders, id)
		}
	}
}

func (r *open5gsRig) wantOutput(want string, args ...string) {
	r.t.Helper()
	if out, _ := r.cli(args...); !strings.Contains(out, want) {
		r.t.Errorf("%v lacks %q:\n%s", args, want, out)
	}
}

func TestAReleaseSurvivesAKillAtEachStep(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newOpen5GSRig(t, timer, open5gs.Config{})
	r.configure("release: {report: false, delay: 0s}")
	r.startReleasing()
	busy := r.connect(2, sbi.SNSSAI{}, open5gs.Connected)
	r.keepBusy(r.Ping, busy...)
	kills, killed := make(chan struct{}), make(chan struct{})
	var one sync.Mutex
	for _, kind := range open5gs.Kinds {
		for _, answered := range []bool{false, true} {
			r.core.Arm(open5gs.Moment{Kind: kind, Answered: answered}, func() {
				one.Lock()
				defer one.Unlock()
				kills <- struct{}{}
				<-killed
			})
		}
	}
	idle := slices.Concat(r.connect(2, sbi.SNSSAI{}, open5gs.Connected), r.connect(3, sbi.SNSSAI{}, open5gs.Idle), r.connect(1, sbi.SNSSAI{}, open5gs.Unreachable))
	for range 2 * len(open5gs.Kinds) {
		select {
		case <-kills:
		case <-time.After(patience):
			t.Fatalf("no kill came at %v", r.core.Untripped())
		}
		r.daemon.Kill()
		killed <- struct{}{}
		r.startReleasing()
	}
	r.wantGone(idle...)
	r.wantKept(busy...)
	if failed := r.events(event.SessionReleaseFailed); len(failed)+r.Counts().Reports > 0 {
		t.Errorf("got %v, and %d reports", failed, r.Counts().Reports)
	}
}

func TestADryRunRehearsesAndTheNextStartReleases(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newOpen5GSRig(t, timer, open5gs.Config{MoreSMFs: 1, MoreAMFs: 1})
	r.startReleasing("--dry-run")
	ids := r.connect(2, sbi.SNSSAI{}, open5gs.Connected)
	r.awaitEvents(event.SessionReleaseRehearsed, ids...)
	r.wantKept(ids...)
	r.wantOutput("would have begun", "explain", string(ids[0].SUPI()))
	check(t, r.daemon.Stop())

	r.core.SetDown(r.core.SCP, true)
	r.startReleasing()
	r.wantOutput("the SCP are running", "doctor")
	r.core.SetDown(r.core.SCP, false)
	r.wantGone(ids...)
	r.wantOutput("2 completed", "doctor")
	r.wantReports(1, ids...)
	if metrics := r.metrics(); !strings.Contains(metrics, `idlewheel_releases_total{outcome="completed"} 2`) {
		t.Errorf("got:\n%s", metrics)
	}
}

func TestSlicesAndOperatorsReleaseBusySessionsWithNoAMFOnTheAPI(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newOpen5GSRig(t, 0, open5gs.Config{})
	r.configure("swapSD: true")
	r.startReleasing()
	closing, other := sbi.NewSNSSAI(1, 0x0a), sbi.NewSNSSAI(1, 0x0a0000)
	closed, rest := r.connect(2, closing, open5gs.Connected), r.connect(3, other, open5gs.Connected)
	r.keepBusy(r.Ping, slices.Concat(closed, rest)...)
	check(t, lab.CloseSlice(r.daemon, closing, time.Now().Add(200*time.Millisecond)))
	check(t, r.daemon.Call(http.MethodPut, "/v1/slices/"+other.String(), `{"revocationGrace": 0}`))
	check(t, r.daemon.Call(http.MethodPost, "/v1/revocations", fmt.Sprintf(`{"notifType": "SLICE_REVOCATION", "supi": %q, "snssai": {"sst": 1, "sd": "0a0000"}}`, rest[0].SUPI())))
	r.wantOutput("is released", "release", "--yes", string(rest[1].SUPI()))
	r.wantGone(slices.Concat(closed, rest[:2])...)
	r.wantKept(rest[2])
	want := map[lab.ID]sbi.Cause{
		closed[0]: sbi.CauseSliceNotAvailable, closed[1]: sbi.CauseSliceNotAvailable, rest[0]: sbi.CauseSliceNotAuthorized, rest[1]: sbi.CauseUnspecified,
	}
	for _, e := range r.events(event.SessionReleaseCompleted) {
		if e.Cause != want[lab.IDOf(e.UPSEID)] || *e.PDUSessionID != 1 {
			t.Errorf("got %s", e.AppendJSON(nil))
		}
	}
}

func TestTheBreakerHoldsAStormUntilTheOperatorSaysSo(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newOpen5GSRig(t, timer, open5gs.Config{})
	r.configure("release: {rate: 1000}")
	r.startReleasing()
	ids := r.connect(120, sbi.SNSSAI{}, open5gs.Connected)
	r.awaitEvents(event.SessionEstablished, ids...)
	check(t, r.Uplink(ids...))
	r.awaitLog("RELEASES ARE HELD")
	r.eventually("a session to be held", func() bool {
		out, _ := r.cli("explain", string(ids[0].SUPI()))
		return strings.Contains(out, "is held")
	})
	r.wantOutput("idlewheel resume", "status")
	r.wantKept(ids...)
	r.wantOutput("Releases go on", "resume")
	r.wantGone(ids...)
}

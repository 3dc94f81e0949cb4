package engine

import (
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// startSession starts the engine with UE a's session 1, known to the API and to N4.
func (r *rig) startSession(state sbi.CMState) {
	r.t.Helper()
	r.parts.NoSessionEvents = true
	r.start()
	r.must(r.register("a", state))
	r.must(r.PutSession(r.t.Context(), "a", 1, slice.Session{
		SNSSAI: one, AccessTypes: []sbi.AccessType{sbi.Access3GPP}, DNN: "internet", ContextURI: "http://smf/1", StatusURI: "http://amf/1",
	}))
	r.consume(r.happen(session.Established, 7, "a"))
}

func (r *rig) revoke() {
	r.t.Helper()
	r.must(r.Revoke(r.t.Context(), slice.Revocation{SUPI: "a", SNSSAI: one}))
}

func (r *rig) onlyJob() Job {
	r.t.Helper()
	if len(r.h.jobs) != 1 {
		r.t.Fatalf("got %d jobs, want one", len(r.h.jobs))
	}
	return r.h.jobs[0]
}

func (r *rig) wantDue(want bool) {
	r.t.Helper()
	if due, err := r.onlyJob().Due(r.t.Context()); due != want || err != nil {
		r.t.Fatalf("due is %v, %v; want %v", due, err, want)
	}
}

func TestPendingReleaseSurvivesEachStage(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.Config.Nsmf.Hosts = []string{"smf", "amf"}
		r.startSession(sbi.Idle)
		r.revoke()
		stale := r.onlyJob()
		r.reboot(time.Minute)
		if due, _ := stale.Due(r.t.Context()); due {
			r.t.Error("a stopped engine let a release go on")
		}
		stale.Done(Ending{})

		r.start()
		r.wantDue(true)
		r.onlyJob().OnReleased()
		r.refused(slice.NotFound, r.DeleteSession(r.t.Context(), "a", 1, ""))
		r.kill()
		r.start()
		if j := r.onlyJob(); !j.Released || j.StatusURI != "http://amf/1" || j.Cause != sbi.CauseSliceNotAuthorized {
			r.t.Fatalf("got %+v", j)
		}
		r.onlyJob().Done(Ending{Completed: true})
		r.kill()
		r.start()
		if len(r.h.jobs) > 0 {
			r.t.Error("a finished job came back")
		}
	})
}

func TestAJobEndsInAnEventThatSaysWhoWasNotTold(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.Config.Nsmf.Hosts, r.parts.Config.Nsmf.ReleaseConnected = []string{"smf"}, true
		r.startSession(sbi.Idle)
		r.revoke()
		r.must(r.register("a", sbi.Connected))
		r.wantDue(true)
		r.onlyJob().OnReleased()
		r.kill()
		r.start()
		if !r.onlyJob().NeedsNAS() {
			t.Error("the job has forgotten that its UE was connected")
		}
		r.h.with(func() { r.h.events = nil })
		r.onlyJob().Done(Ending{Step: "tell-ue", Reason: "it is connected"})
		r.want("session.release-failed a")
	})
}

func TestACoresOwnReleaseGetsTheOrdersAndNsmfNothing(t *testing.T) {
	inBubble(t, func(r *rig) {
		var orders []slice.Order
		r.parts.Orders = func(more []slice.Order) { r.h.with(func() { orders = append(orders, more...) }) }
		r.parts.Config.Nsmf.Hosts, r.parts.Config.Release.Core = []string{"smf"}, "open5gs"
		r.startSession(sbi.Idle)
		r.revoke()
		jobs := len(r.h.jobs)
		r.kill()
		r.start()
		order := slice.Order{Ref: 7, SUPI: "a", Cause: sbi.CauseSliceNotAuthorized}
		if cause, err := r.Due(r.t.Context(), 7, "a"); cause != order.Cause || err != nil || jobs > 0 {
			t.Errorf("got %q, %v, and %d jobs", cause, err, jobs)
		}
		r.must(r.Authorize(r.t.Context(), "a", one))
		if want := []slice.Order{order, order, {Ref: 7, SUPI: "a"}}; !slices.Equal(orders, want) {
			t.Errorf("got %v, want %v", orders, want)
		}
	})
}

func TestTrafficOrARebootCancelsAReleaseForInactivity(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.Config.Nsmf.Hosts = []string{"smf"}
		r.startSession(sbi.Idle)
		r.consume(r.happen(session.Idle, 7, "a"))
		r.kill()
		r.start()
		r.wantDue(true)
		r.h.with(func() { r.h.busy = true })
		r.wantDue(false)
		r.h.with(func() { r.h.busy = false })
		r.reboot(time.Second)
		r.start()
		r.wantDue(false)
	})
}

func TestLateNewsOfAnIdleSessionIsCheckedFirst(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.startSession(sbi.Idle)
		for silence, want := range map[time.Duration][]string{time.Second: nil, time.Hour: {"session.release-requested a"}} {
			idle := r.happen(session.Idle, 7, "a")
			time.Sleep(time.Minute)
			r.h.with(func() { r.h.sessions[0].Timer, r.h.sessions[0].Idle = time.Minute, silence })
			r.consume(idle)
			r.want(want...)
		}
	})
}

func TestConnectedUEIsLeftToTheAMFByDefault(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.Config.Nsmf.Hosts = []string{"smf"}
		r.startSession(sbi.Connected)
		r.consume(r.happen(session.Idle, 7, "a"))
		r.must(r.register("a", sbi.Idle))
		r.revoke()
		r.wantDue(true)
		r.must(r.register("a", sbi.Connected))
		r.wantDue(false)

		conf := *r.parts.Config
		conf.Nsmf.ReleaseConnected = true
		r.must(r.Reload(&conf))
		r.wantDue(true)
	})
}

func TestOutputsAreOptInAndOffInADryRun(t *testing.T) {
	all := func(c *config.Config) {
		c.PFCP, c.Nsmf.Hosts = config.PFCP{NodeReports: true, EnterpriseID: 32473, ReportDue: true}, []string{"smf"}
	}
	for name, c := range map[string]struct {
		configure func(*config.Config)
		sent      []string
		jobs      int
	}{
		"default": {func(*config.Config) {}, nil, 0},
		"on":      {all, []string{"due [7]", "node {32473 8 1 a }"}, 1},
		"dry run": {func(c *config.Config) { all(c); c.DryRun = true }, nil, 0},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(r *rig) {
				c.configure(r.parts.Config)
				r.startSession(sbi.Idle)
				r.revoke()
				r.want("slice.revoked a", "session.release-requested a")
				r.take(&r.h.sent, c.sent...)
				if len(r.h.jobs) != c.jobs {
					r.t.Errorf("got %d jobs, want %d", len(r.h.jobs), c.jobs)
				}
			})
		})
	}
}

func TestNoSliceEventsKeepsTheWorkForEachUE(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.NoSliceEvents, r.parts.Config.PFCP.NodeReports = true, true
		r.startSession(sbi.Idle)
		r.must(r.putSlice(slice.Settings{Terms: slice.Terms{Schedule: slice.Schedule{DecommissionTime: time.Now().Add(time.Minute)}}}))
		r.wantAfter(time.Minute, "ue.update-due a", "session.release-requested a")
		r.take(&r.h.sent)
	})
}

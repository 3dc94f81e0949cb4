package session_test

import (
	"testing"
	"time"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// misses are the ways to miss a message. Each also uses up a sequence number.
var misses = map[string]func(*rig){
	"a lost request":  func(r *rig) { r.Modify(1, 2); r.lost, r.losses[1] = 1, r.now },
	"a lost response": func(r *rig) { r.Modify(1, 2); r.lost, r.losses[2] = 1, r.now },
	"a gap in N4":     func(r *rig) { r.Modify(1, 2); r.SetHost(host{n4: session.Sight{Since: r.now}}) },
	"new pins":        func(r *rig) { r.Modify(1, 2); r.restart(func(c *session.Config) { c.TappedSince = r.now }) },
	"no response":     func(r *rig) { r.see(r.Modify(1, 2, n4.Handover(1, otherGNB)).Request) },
}

func afterEachMiss(t *testing.T, policy session.Policy, story func(*rig)) {
	for name, miss := range misses {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, policy)
			r.establish()
			miss(r.at(9))
			story(r.at(30))
		})
	}
}

func TestMissedN4LastsWhileNothingShowsTheTunnels(t *testing.T) {
	afterEachMiss(t, tenSeconds, func(r *rig) {
		r.modify(n4.FSEID(3, r.SMF))
		r.packet(uplink) // which says nothing of a handover
		r.ReportDue(r.now, r.info().Ref)
		r.at(60).expectUnwatched(session.N4Lost)
		r.establish()
		r.expectReports(70)
	})
}

func TestMissedN4EndsWhenBothDirectionsAreShown(t *testing.T) {
	for name, showDownlink := range map[string]func(*rig){
		"by a packet": func(r *rig) { r.packet(downlink) },
		"by N4":       func(r *rig) { r.modify(n4.Handover(1, pfcp.Tunnel{Addr: n4.GNB, TEID: 9})) },
	} {
		t.Run(name, func(t *testing.T) {
			afterEachMiss(t, tenSeconds, func(r *rig) {
				r.packet(uplink)
				showDownlink(r)
				r.at(32).expectUnwatched(session.Watched)
				r.restart()
				r.at(86400)
				if len(r.reports) != 1 || r.reports[0] < 40*time.Second || r.reports[0] > 42*time.Second {
					r.t.Errorf("reports went at %v, want one a whole timer after it came back", r.reports)
				}
			})
		})
	}
}

func TestWhereSMFsChangeTimersTheTimerMustBeShownToo(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.modify(n4.Timer(time.Minute))
	misses["a lost request"](r.at(9))
	r.at(30).packet(uplink)
	r.packet(downlink)
	r.at(32).expectUnwatched(session.N4Lost)
	r.modify(n4.Timer(time.Minute))
	r.expectReports(92)
}

func TestGapInWhichNoNumberWasUsedMissedNothing(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(9).SetHost(host{n4: session.Sight{Since: r.now}})
	r.at(30).expectUnwatched(session.N4Lost)
	r.modify()
	r.at(32).expectUnwatched(session.Watched)
}

func TestGhostsAgeOut(t *testing.T) {
	policy := tenSeconds
	policy.ForgetAfter = time.Hour
	afterEachMiss(t, policy, func(r *rig) {
		r.at(1000).packet(uplink)
		r.at(4599).expectUnwatched(session.N4Lost)
		last := r.at(4602).changes[len(r.changes)-1]
		if last.Kind != session.Released || last.Ending != pfcp.AgedOut || len(r.users) > 0 {
			r.t.Errorf("an hour after its last packet, the last change is %+v, and these tunnels are left: %v", last, r.users)
		}
	})
}

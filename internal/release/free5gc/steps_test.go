package free5gc

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab/free5gctest"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

func (r *rig) wantHeldBy(job *release.Job, want ...event.Party) {
	r.t.Helper()
	if !slices.Equal(job.HeldBy, want) {
		r.t.Errorf("the job says that %v hold the session, want %v", job.HeldBy, want)
	}
}

// losePatience makes the job's wait for its UE an old one.
func losePatience(job *release.Job) {
	release.WithState(job, func(st *state) release.Result {
		st.Waiting = st.Waiting.Add(-patience)
		return release.Result{}
	})
}

// before does something just before the next request for a path takes effect.
func (r *rig) before(path string, do func()) {
	r.core.Once(path, func(w http.ResponseWriter, deliver func(http.ResponseWriter)) {
		do()
		deliver(w)
	})
}

// after does something once it has.
func (r *rig) after(path string, do func()) {
	r.core.Once(path, func(w http.ResponseWriter, deliver func(http.ResponseWriter)) {
		deliver(w)
		do()
	})
}

func TestAReleaseTellsEveryPartyOfItsOwnSessionOnly(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	connected, asleep, other := r.establish(1), r.establish(2, idle), r.establish(3)
	sibling := r.atCore(4, func(s *free5gctest.Session) { s.SUPI, s.ID = supi(1), 6 })
	r.round()
	job := r.job(connected.n4)
	r.want(job, "completed", "")
	r.wantHolders(connected.ref)
	r.wantHeldBy(job)
	r.wantClean(asleep)
	r.wantHolders(other.ref, event.Everyone()...)
	r.wantHolders(sibling, event.Everyone()...)
	r.wantRequests(transferPath, 2)
	if job.PDUSessionID != 5 || !r.core.Session(asleep.ref).Paged || r.keeper.reports != 2 || r.alarms != nil {
		t.Errorf("id %d, paged %t, %d reports, alarms %q", job.PDUSessionID, r.core.Session(asleep.ref).Paged, r.keeper.reports, r.alarms)
	}
}

func TestPagingCanBeTurnedOff(t *testing.T) {
	r := newRig(t, free5gctest.Config{}, func(_ *rig, env *release.Env) { env.Config.Page = new(false) })
	connected, asleep := r.named(1), r.named(2, idle)
	r.wantClean(connected)
	r.want(r.job(asleep.n4), "completed", "")
	r.wantHolders(asleep.ref, event.UE)
}

func TestABusySessionIsNotReportedToProveIt(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	job := r.job(r.named(1).n4)
	job.Cause = sbi.CauseSliceNotAvailable
	r.want(job, "completed", "")
	if r.keeper.reports != 0 {
		t.Error("the session was reported")
	}
}

func TestNothingIsSentAfterALastLookThatFails(t *testing.T) {
	r := newRig(t, free5gctest.Config{}, func(_ *rig, env *release.Env) { env.DryRun = true })
	u := r.named(1)
	r.notDue = errors.New("a dry run")
	r.want(r.job(u.n4), "retry", "a dry run")
	r.wantHolders(u.ref, event.Everyone()...)
	if r.keeper.reports != 0 {
		t.Error("a dry run sent a report")
	}
}

func TestAJobGoesOnFromEachStepAfterAKill(t *testing.T) {
	for _, path := range []string{releasePath, transferPath, notifyPath} {
		for _, delivered := range []bool{false, true} {
			t.Run(fmt.Sprint(path[1:8], delivered), func(t *testing.T) {
				r := newRig(t, free5gctest.Config{})
				u := r.named(1)
				ctx, kill := context.WithCancel(t.Context())
				r.core.HangUp(path, delivered, kill)
				for job := r.job(u.n4); ctx.Err() == nil; {
					if job.Step != stepProve && job.Step != stepReleaseContext {
						r.stored = new(*job)
					}
					job.Step = r.Step(ctx, job).Next
				}
				job := r.stored
				r.restart()
				if path == releasePath && !delivered {
					r.want(job, "wait", string(stepReleaseContext))
					job.Begun = job.Begun.Add(-settleTime)
					r.want(job, "postponed", "did not reach the SMF")
					r.wantRequests(releasePath, 1)
					r.wantHolders(u.ref, event.Everyone()...)
					job = r.job(u.n4)
				}
				r.want(job, "completed", "")
				r.wantHolders(u.ref)
			})
		}
	}
}

func TestAStoredStateIsRead(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	ref := r.atCore(1)
	r.core.Change(ref, func(s *free5gctest.Session) { s.Drop(event.SMF, event.UPF) })
	job := &release.Job{Session: session.Identity{SUPI: supi(1)}, PDUSessionID: 5, Step: "tell-ue", Begun: time.Now(), Owner: r}
	job.State = fmt.Appendf(nil, `{"ref":%q,"smf":{"type":"SMF","root":%q},"amf":{"type":"AMF","root":%q},"tellGnb":true}`, ref, r.core.SMFs[0], r.core.AMFs[0])
	r.want(job, "completed", "")
	r.wantHolders(ref)
}

func TestAnswersOfTheSMFThatReleaseNothing(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound} {
		r := newRig(t, free5gctest.Config{})
		u := r.named(1)
		r.core.Answer(releasePath, status, "")
		r.want(r.job(u.n4), "postponed", "")
		r.wantHolders(u.ref, event.Everyone()...)
	}
}

func TestAFailedDeletionOnN4StillTellsTheUE(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.named(1)
	r.n4Failure = errors.New("the UPF is silent")
	job := r.job(u.n4)
	r.want(job, "failed", "N4 showed no deletion")
	r.wantHolders(u.ref, event.UPF)
	r.wantHeldBy(job, event.UPF)
	if r.alarms != nil {
		t.Errorf("alarms: %q", r.alarms)
	}
}

func TestTheDeletionOfAnotherSessionRaisesTheAlarm(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.named(1)
	r.onN4[supi(1)] = 0
	r.want(r.job(u.n4), "failed", "N4 showed no deletion")
	r.wantHolders(u.ref)
	if len(r.alarms) != 1 {
		t.Errorf("alarms: %q", r.alarms)
	}
}

func TestAContextThatOutlivesItsDeletionIsWaitedFor(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.named(1)
	r.core.HangUp(releasePath, false, func() { r.keeper.end(u.n4) })
	job := r.job(u.n4)
	r.want(job, "wait", string(stepReleaseContext))
	job.Begun = job.Begun.Add(-settleTime)
	r.want(job, "retry", "keeps its context")
	r.core.Change(u.ref, func(s *free5gctest.Session) { s.Drop(event.SMF, event.UPF) })
	r.want(job, "completed", "")
	r.wantHolders(u.ref)
}

func TestANewSessionWithTheSameIDIsLeftAlone(t *testing.T) {
	for _, path := range []string{releasePath, transferPath} {
		r := newRig(t, free5gctest.Config{})
		u := r.named(1)
		var successor free5gctest.Ref
		r.after(path, func() {
			r.core.Change(u.ref, func(s *free5gctest.Session) { s.Drop(event.Everyone()...) })
			successor = r.atCore(1)
		})
		r.wantClean(u)
		r.wantHolders(successor, event.Everyone()...)
	}
}

func TestAUEThatGoesIdleMeanwhileIsPaged(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.named(1)
	r.before(transferPath, func() {
		r.core.Change(u.ref, func(s *free5gctest.Session) {
			s.Idle = true
			s.Drop(event.GNB)
		})
	})
	r.wantClean(u)
	r.wantRequests(transferPath, 2)
}

func TestAUEIsFollowedToItsNextAMF(t *testing.T) {
	r := newRig(t, free5gctest.Config{AMFs: 2})
	u := r.named(1, func(s *free5gctest.Session) { s.AMF = 1 })
	r.after(releasePath, func() { r.core.Change(u.ref, func(s *free5gctest.Session) { s.AMF = 0 }) })
	r.wantClean(u)
}

func TestAnAMFThatHasForgottenTheUEIsNotTold(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.named(1)
	r.core.Change(u.ref, func(s *free5gctest.Session) {
		s.AMF = -1
		s.Drop(event.UE, event.GNB, event.AMF)
	})
	r.wantClean(u)
	r.wantRequests(transferPath, 0)
}

func TestARegistrationIsWaitedFor(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	for n, ends := range []bool{true, false} {
		u := r.named(n + 1)
		r.after(releasePath, func() { r.core.Change(u.ref, func(s *free5gctest.Session) { s.Registering = true }) })
		job := r.job(u.n4)
		r.want(job, "wait", string(stepTellUE))
		r.core.Change(u.ref, func(s *free5gctest.Session) { s.Registering = !ends })
		losePatience(job)
		r.want(job, "completed", "")
	}
	r.wantRequests(transferPath, 1)
}

func TestAnswersOfTheAMFToTheReleaseCommand(t *testing.T) {
	const waited = "after a wait"
	for name, c := range map[string]struct {
		status      int
		cause, kind string
		idle        bool
		first       string
		left        []event.Party
	}{
		"unreachable":    {status: 504, cause: "UE_NOT_REACHABLE", idle: true, kind: "completed"},
		"still paged":    {status: 409, cause: "HIGHER_PRIORITY_REQUEST_ONGOING", idle: true, first: waited, kind: "completed"},
		"in a handover":  {status: 409, cause: "TEMPORARY_REJECT_HANDOVER_ONGOING", first: waited, kind: "failed", left: []event.Party{event.UE, event.GNB}},
		"a bad request":  {status: 400, kind: "failed", left: []event.Party{event.UE, event.GNB}},
		"its own fault":  {status: 500, cause: "SYSTEM_FAILURE", kind: "failed", left: []event.Party{event.UE, event.GNB}},
		"away for a bit": {status: 503, kind: "retry", left: []event.Party{event.UE, event.GNB, event.AMF}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, free5gctest.Config{})
			u := r.named(1, func(s *free5gctest.Session) { s.Idle = c.idle })
			answer := func() { r.core.Answer(transferPath, c.status, `{"error":{"cause":"`+c.cause+`"}}`) }
			job := r.job(u.n4)
			if c.first == waited {
				answer()
				r.want(job, "wait", string(stepTellUE))
				losePatience(job)
			}
			answer()
			r.want(job, c.kind, "")
			r.wantHeldBy(job, c.left...)
			if now := r.core.Session(u.ref); now.Holds(event.AMF) != (c.kind == "retry") {
				t.Errorf("the session is held by %v", now.Holders)
			}
		})
	}
}

func TestOnlyTheAMFsOwnWordEndsTheLastStep(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.named(1)
	r.core.Answer(notifyPath, http.StatusNotFound, "")
	job := r.job(u.n4)
	r.want(job, "retry", "404")
	r.wantHeldBy(job, event.AMF)
	r.want(job, "completed", "")
	r.wantHolders(u.ref)
}

func TestNothingBeginsWhileTheAMFIsAway(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.named(1)
	r.core.Answer(listingPath, http.StatusBadGateway, "")
	r.want(r.job(u.n4), "retry", "502")
	r.wantHolders(u.ref, event.Everyone()...)
}

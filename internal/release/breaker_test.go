package release

import (
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/release/releasetest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

func (r *rig) wantReleased(n int, within time.Duration) {
	r.t.Helper()
	if got := len(r.after(within)) / 2; got != n {
		r.t.Fatalf("%d were released within %v, want %d; %+v", got, within, n, r.Stats())
	}
}

// trip has 200 of 400 sessions fall silent within a second.
func (r *rig) trip() (silent []session.Ref) {
	silent = r.add(400)[:200]
	r.start()
	for _, ref := range silent {
		r.silence(ref)
		time.Sleep(4 * time.Millisecond)
	}
	r.wantReleased(0, 10*time.Minute)
	r.wantStory(1, Held, "", "fell silent together")
	if faults := r.Faults(); len(faults) != 1 || !faults[0].Severe {
		r.t.Fatalf("got %v", faults)
	}
	return silent
}

func TestTheBreakerHoldsUntilTrafficReturns(t *testing.T) {
	inBubble(t, func(r *rig) {
		silent := r.trip()
		r.crash()
		r.start()
		r.keeper.Edit(silent[0], releasetest.Wake) // one is not the network
		r.wantReleased(0, 5*time.Minute)
		for _, ref := range silent[:100] {
			r.keeper.Edit(ref, releasetest.Wake)
		}
		r.wantReleased(0, timer/4)
		r.wantReleased(100, time.Minute)
	})
}

func TestTheBreakerHoldsOnlyReleasesForInactivityAndYieldsToTheOperator(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.trip()
		r.due[1] = sbi.CauseSliceNotAuthorized
		r.Order([]slice.Order{{Ref: 1, Cause: r.due[1]}})
		if story, _ := r.ReleaseNow(r.t.Context(), 2); story.Outcome != Completed {
			t.Errorf("got %+v", story)
		}
		r.wantReleased(2, time.Minute)
		if r.Resume() == nil || r.Resume() != nil {
			t.Error("one hold was not ended once")
		}
		r.wantReleased(198, time.Minute)
	})
}

func TestOrdinarySilenceDoesNotTripTheBreaker(t *testing.T) {
	for name, c := range map[string]struct {
		sessions, silent int
		apart            time.Duration
	}{
		"a small lab":   {99, 99, 0},
		"a small share": {1000, 290, 0},
		"steady churn":  {1000, 500, timer / 1000},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(r *rig) {
				refs := r.add(c.sessions)
				r.start()
				for _, ref := range refs[:c.silent] {
					r.silence(ref)
					if c.apart > 0 {
						r.keeper.Add(identity(ref+session.Ref(c.sessions)), timer)
						time.Sleep(c.apart)
					}
				}
				r.wantReleased(c.silent, time.Minute)
			})
		})
	}
}

func TestAnAlarmHoldsAllUntilTheOperatorEndsIt(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(3)
		r.start()
		r.at("tell", func(*Job) (Result, bool) {
			r.env.Alarm("a wrong join")
			return Result{}, false
		})
		r.silence(1, 2)
		r.wantAfter(time.Minute, "cut 1", "tell 1")
		r.crash()
		r.start()
		r.due[3] = sbi.CauseSliceNotAvailable
		r.Order([]slice.Order{{Ref: 3, Cause: r.due[3]}})
		if story, _ := r.ReleaseNow(r.t.Context(), 3); story.Outcome != Refused {
			t.Errorf("got %+v", story)
		}
		r.wantReleased(0, 5*time.Minute)
		r.Resume()
		r.wantReleased(2, time.Minute)
	})
}

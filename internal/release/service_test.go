package release

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/release/releasetest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

func TestAnIdleSessionIsReleasedOnceTheSMFHasHadItsChance(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(3)
		r.start()
		r.silence(1, 2)
		r.wantAfter(time.Second - 1)
		r.keeper.Edit(2, releasetest.End) // the SMF has acted on the report
		r.observe(session.Change{Kind: session.Released, Identity: identity(2)})
		r.wantAfter(1, "cut 1", "tell 1")
		e := r.wantEvents(event.SessionReleaseCompleted)[0]
		if e.SUPI != "imsi-1" || *e.PDUSessionID != 5 || e.Cause != sbi.CauseSliceInactivity {
			t.Errorf("got %+v", e)
		}
		r.wantStory(2, Over, Cancelled, "has ended")
		if s := r.Stats(); s.Pending != 0 || s.Outcomes[Completed] != 1 || s.Outcomes[Cancelled] != 1 || r.storedJobs() != 0 {
			t.Errorf("got %+v, and %d stored jobs", s, r.storedJobs())
		}
	})
}

func TestAnUnansweredReportIsWaitedFor(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(1)
		r.start()
		r.silence(1)
		r.keeper.Edit(1, func(s *session.Standing) { s.State = session.StateReporting })
		r.wantAfter(2 * time.Second)
		r.wantStory(1, Waiting, "", "PFCP report")
		r.keeper.Edit(1, func(s *session.Standing) { s.Idle += reportWait })
		r.wantAfter(time.Second, "cut 1", "tell 1")
	})
}

// Each of these comes true between the harmless step and the harmful one.
func TestTheLastLookStopsARelease(t *testing.T) {
	for reason, c := range map[string]struct {
		edit    func(*session.Standing)
		outcome Outcome
	}{
		"no longer idle": {releasetest.Wake, Cancelled},
		"has ended":      {releasetest.End, Cancelled},
		"unwatched":      {func(s *session.Standing) { s.StillIdle, s.State = false, session.StateUnwatched }, Cancelled},
		"emergency":      {func(s *session.Standing) { s.Emergency = true }, Cancelled},
		"SMF set":        {func(s *session.Standing) { s.TimerSource = session.TimerFromSMF }, Cancelled},
		"branch":         {func(s *session.Standing) { s.Branch = true }, Refused},
		"been missed":    {func(s *session.Standing) { s.MissedN4 = true }, Refused},
		"is changing":    {func(s *session.Standing) { s.Changing = true }, ""},
		"made longer":    {func(s *session.Standing) { s.StillIdle, s.Timer = false, time.Hour }, ""},
	} {
		t.Run(reason, func(t *testing.T) {
			inBubble(t, func(r *rig) {
				r.add(1)
				r.start()
				r.at("cut", func(*Job) (Result, bool) {
					r.keeper.Edit(1, c.edit)
					return Result{}, false
				})
				r.silence(1)
				r.wantAfter(10 * time.Second)
				if story, _ := r.Story(1); story.Outcome != c.outcome || !strings.Contains(story.Reason, reason) || r.storedJobs() != 0 {
					t.Errorf("got %+v, and %d stored jobs", story, r.storedJobs())
				}
				if events := r.journal.Events(); (len(events) == 1) != (c.outcome == Refused) {
					t.Errorf("got %+v", events)
				}
			})
		})
	}
}

func TestACalledOffReleaseIsTriedInTheNextIdleSpell(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(2)
		r.start()
		r.silence(1)
		r.keeper.Edit(1, releasetest.Wake)
		r.wantAfter(timer)
		r.silence(1)
		r.wantAfter(time.Second, "cut 1", "tell 1")

		r.at("cut", func(*Job) (Result, bool) { // the next spell ends before this job has
			r.setHook(nil)
			r.silence(2)
			return Cancel("it woke"), true
		})
		r.silence(2)
		r.wantAfter(3*time.Second, "cut 2", "tell 2")
	})
}

func TestSessionsThatWereIdleBeforeTheStartAreReleased(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(3)
		r.keeper.Edit(1, releasetest.Silence)
		r.keeper.Edit(2, func(s *session.Standing) { releasetest.Silence(s); s.Branch = true })
		r.start()
		r.wantAfter(2*time.Second, "cut 1", "tell 1")
		r.wantEvents(event.SessionReleaseCompleted)
	})
}

func TestADryRunTakesOnlyTheHarmlessSteps(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(1)
		r.options.DryRun = true
		r.start()
		r.silence(1)
		r.wantAfter(time.Hour)
		if e := r.wantEvents(event.SessionReleaseRehearsed)[0]; *e.PDUSessionID != 5 {
			t.Errorf("got %+v", e)
		}
	})
}

// stuckAtTell leaves session 1's job stored after its harmful step.
func (r *rig) stuckAtTell() {
	r.add(1)
	r.start()
	r.at("tell", func(*Job) (Result, bool) { return Retry(io.EOF), true })
	r.silence(1)
	r.wantAfter(5*time.Second, "cut 1")
}

func TestAJobThatHasBegunGoesOnWhateverTheNextStartSays(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"the same settings": func(*rig) {},
		"releasing off":     func(r *rig) { r.options.Config.Core = "" },
		"a dry run":         func(r *rig) { r.options.DryRun = true },
		"a reboot":          func(r *rig) { r.keeper.Reboot(); r.add(1) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(r *rig) {
				r.stuckAtTell()
				r.crash()
				change(r)
				r.at("tell", func(job *Job) (Result, bool) {
					if !job.Resumed || string(job.State) != `"found"` || job.Session.Context != 9 || job.PDUSessionID != 5 {
						t.Errorf("it goes on as %+v", job)
					}
					return Result{}, false
				})
				r.start()
				r.wantAfter(time.Minute, "tell 1")
				r.wantEvents(event.SessionReleaseCompleted)
				if r.storedJobs() != 0 || r.env.Config.Core != "fake" {
					t.Errorf("got %v, and the settings %+v", r.journal.Values(), r.env.Config)
				}
			})
		})
	}
}

func TestAJobThatCannotGoOnSaysWhoWasLeftOut(t *testing.T) {
	for name, end := range map[string]func(*rig){
		"given up":    func(r *rig) { r.wantAfter(giveUpAfter + time.Minute) },
		"core is now": func(r *rig) { r.crash(); r.options.Config.Core = "other"; r.start() },
	} {
		inBubble(t, func(r *rig) {
			r.stuckAtTell()
			end(r)
			e := r.wantEvents(event.SessionReleaseFailed)[0]
			if e.Step != "tell" || !strings.Contains(string(e.Reason), name) || !slices.Equal(e.HeldBy, []event.Party{event.UE}) || len(r.Faults()) != 1 || r.storedJobs() != 0 {
				t.Errorf("got %+v, and the faults %v", e, r.Faults())
			}
		})
	}
}

func TestTheStoredFormsStayAsTheyAre(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.stuckAtTell()
		r.env.Alarm("why")
		if err := r.env.Values.Put(r.t.Context(), "id", []byte("7")); err != nil {
			t.Fatal(err)
		}
		for key, want := range map[string]string{
			"j/1": `{"version":1,"number":1,"core":"fake","epoch":1,"ref":1,"context":9,"session":{"upf":"192.0.2.7","smf":"192.0.2.4","upSeid":"0x0","cpSeid":"0x0",` +
				`"supi":"imsi-1","dnn":"internet","accessTypes":null},"cause":"REL_DUE_TO_SLICE_INACTIVITY","step":"tell","begun":"2000-01-01T00:00:01Z",` +
				`"pduSessionId":5,"heldBy":["ue"],"peer":"192.0.2.4","state":"found"}`,
			"jh":         `{"since":"2000-01-01T00:00:05Z","reason":"why","alarm":true,"epoch":0}`,
			"jv/fake/id": "7",
		} {
			if got := r.journal.Values()[key]; got != want {
				t.Errorf("%s is\n%s, want\n%s", key, got, want)
			}
		}
		var newer store.Batch
		newer.Put([]byte("j/2"), []byte(`{"version":2}`))
		_ = r.journal.Commit(r.t.Context(), &newer)
		if _, err := Open(r.options); err == nil || !strings.Contains(err.Error(), "version 2") {
			t.Errorf("a newer job gives %v", err)
		}
	})
}

func TestOnAFullDiskNoJobBeginsAndNoneIsLeftHalfDone(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(2)
		r.start()
		r.at("tell", func(*Job) (Result, bool) {
			r.setHook(nil)
			r.journal.Fail(store.ErrFull)
			return Next("tell"), true
		})
		r.silence(1, 2)
		r.wantAfter(time.Minute, "cut 1", "tell 1")
		r.journal.Fail(nil)
		r.wantAfter(time.Minute, "cut 2", "tell 2")
		r.wantEvents(event.SessionReleaseCompleted, event.SessionReleaseCompleted)
	})
}

func TestACleanStopWaitsForAHarmfulCallAndNotForAHarmlessOne(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(2)
		r.start()
		r.setHook(func(ctx context.Context, job *Job) (Result, bool) {
			switch {
			case job.Session.Ref == 2:
				<-ctx.Done()
				return Retry(job.Begin(ctx)), true
			case job.Step == "cut":
				err := job.Begin(ctx)
				time.Sleep(4 * time.Second)
				if err != nil || ctx.Err() != nil {
					t.Errorf("the call was cut short: %v, %v", err, ctx.Err())
				}
				return Next("tell").After(time.Second), true
			}
			return Result{}, false
		})
		r.silence(1, 2)
		r.wantAfter(2 * time.Second)
		r.Close()
		r.wantAfter(0, "tell 1")
		r.wantEvents(event.SessionReleaseCompleted)
	})
}

func TestEachSMFHasItsOwnPaceAndBound(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.options.Config.Rate, r.options.Config.Calls, r.options.Config.Breaker.Percent = 10, 4, 0
		refs, stuckSMF := r.add(200), netip.MustParseAddr("192.0.2.99")
		for _, ref := range refs[:100] {
			r.keeper.Edit(ref, func(s *session.Standing) { s.SMF = stuckSMF })
		}
		var underWay, attempts atomic.Int32
		r.start()
		r.at("find", func(job *Job) (Result, bool) {
			if job.Session.SMF != stuckSMF {
				return Result{}, false
			}
			attempts.Add(1)
			if underWay.Add(1) > 4 {
				t.Error("too many calls are under way")
			}
			time.Sleep(time.Second)
			underWay.Add(-1)
			return Retry(nf.ErrNoAnswer), true
		})
		r.silence(refs...)
		if n := len(r.after(6*time.Second)) / 2; n < 49 || n > 51 {
			t.Errorf("%d were released in 5 s at 10 a second", n)
		}
		r.after(5 * time.Minute)
		if n := attempts.Load(); n > 400 || r.Stats().Pending != 100 || len(r.Faults()) != 1 {
			t.Errorf("a silent SMF got %d calls; %+v", n, r.Stats())
		}
		r.setHook(nil)
		if n := len(r.after(time.Minute)) / 2; n != 100 || len(r.Faults()) != 0 {
			t.Errorf("%d were released once it was back, with the faults %v", n, r.Faults())
		}
	})
}

func TestSessionsWithNoKnownSMFArePacedToo(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.options.Config.Rate = 1
		refs := r.add(10)
		for _, ref := range refs {
			r.keeper.Edit(ref, func(s *session.Standing) { s.SMF = netip.Addr{} })
		}
		r.start()
		r.silence(refs...)
		r.wantReleased(3, 3500*time.Millisecond)
	})
}

func TestOneUEHasOneJobAtATime(t *testing.T) {
	inBubble(t, func(r *rig) {
		for _, ref := range r.add(3) {
			r.keeper.Edit(ref, func(s *session.Standing) { s.SUPI = "imsi-1" })
		}
		r.start()
		r.at("tell", func(*Job) (Result, bool) { return Next("confirm").After(time.Second), true })
		r.silence(1, 2, 3)
		done := r.after(time.Minute)
		for i := 0; i < 6; i += 2 {
			if len(done) != 6 || strings.Replace(done[i], "cut", "confirm", 1) != done[i+1] {
				t.Fatalf("got %v", done)
			}
		}
	})
}

func TestASlicesOrderReleasesABusySessionWhileItStands(t *testing.T) {
	inBubble(t, func(r *rig) {
		const cause = sbi.CauseSliceNotAvailable
		r.options.Config.Rate = 1
		r.add(5)
		r.due = map[session.Ref]sbi.Cause{1: cause, 3: cause, 4: cause}
		r.keeper.Edit(4, func(s *session.Standing) { s.Branch = true })
		r.start()
		for _, ref := range []session.Ref{1, 1, 2, 3, 4} { // 2 is no longer due
			r.Order([]slice.Order{{Ref: ref, Cause: cause}})
			r.after(0)
		}
		r.Order([]slice.Order{{Ref: 3}})
		r.wantAfter(time.Minute)
		if events := r.wantEvents(event.SessionReleaseCompleted, event.SessionReleaseFailed); events[0].SUPI != "imsi-1" || events[0].Cause != cause {
			t.Errorf("got %+v", events)
		}
		r.wantStory(2, Over, Cancelled, "no longer calls")
		r.wantStory(4, Over, Refused, "branch")
	})
}

func TestAnOperatorGetsAnAnswer(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.add(4)
		r.keeper.Edit(2, func(s *session.Standing) { s.Branch = true })
		r.start()
		r.at("find", func(job *Job) (Result, bool) {
			if job.Session.Ref == 4 {
				return Postpone(time.Second, "it has no name"), true
			}
			return Retry(io.EOF), job.Session.Ref == 3
		})
		for ref, want := range map[session.Ref]Outcome{1: Completed, 2: Refused, 3: Refused, 4: "", 5: Cancelled} {
			ctx, cancel := context.WithTimeout(r.t.Context(), 20*time.Second)
			story, err := r.ReleaseNow(ctx, ref)
			cancel()
			if story.Outcome != want || (err != nil) != (want == "") {
				t.Errorf("session %d: got %+v, %v", ref, story, err)
			}
		}
		r.setHook(nil)
		r.wantAfter(time.Hour, "cut 1", "tell 1")

		r.crash()
		r.options.Config.Core = ""
		r.start()
		if _, err := r.ReleaseNow(r.t.Context(), 3); !errors.Is(err, ErrOff) {
			t.Errorf("with no core: %v", err)
		}
	})
}

func TestAlwaysOnUEsAreReleasedEverLessOften(t *testing.T) {
	for _, namedLater := range []bool{false, true} {
		inBubble(t, func(r *rig) {
			r.add(1)
			r.start()
			ref := session.Ref(1)
			for _, c := range []struct{ respite, returnsAfter time.Duration }{{0, time.Second}, {timer, 4 * time.Second}, {2 * timer, 0}, {4 * timer, 6 * time.Second}, {0, 0}} {
				r.silence(ref)
				r.wantAfter(c.respite + time.Second - 1)
				if len(r.after(1)) != 2 {
					t.Fatalf("session %d was not released after %v", ref, c.respite)
				}
				time.Sleep(c.returnsAfter)
				ref++
				id := identity(1)
				id.Ref = ref
				r.keeper.Add(id, timer)
				if namedLater {
					r.observe(session.Change{Kind: session.Established, Identity: session.Identity{Ref: ref}})
					time.Sleep(30 * time.Second)
					r.observe(session.Change{Kind: session.Modified, Identity: id})
				} else {
					r.observe(session.Change{Kind: session.Established, Identity: id})
				}
				time.Sleep(timer)
			}
			if n := r.Stats().ComeBacks; n != 4 {
				t.Errorf("%d came back", n)
			}
		})
	}
}

func TestAUEThatKeepsReturningToAClosedSliceIsReleasedWithPauses(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.start()
		for i, respite := range []time.Duration{0, 5, 10, 20, 40, 60, 60} {
			id := identity(1)
			id.Ref = session.Ref(i + 1)
			r.keeper.Add(id, timer)
			r.with(func() { r.due[id.Ref] = sbi.CauseSliceNotAvailable })
			r.observe(session.Change{Kind: session.Established, Identity: id})
			r.Order([]slice.Order{{Ref: id.Ref, Cause: sbi.CauseSliceNotAvailable}})
			if respite > 0 {
				r.wantAfter(respite*time.Second - 1)
			}
			r.wantReleased(1, time.Second)
		}
	})
}

package engine

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// startTimer starts the engine, and UE a's timer of a minute.
func (r *rig) startTimer() {
	r.t.Helper()
	r.start()
	r.must(r.putSlice(onDemand))
	r.must(r.register("a", sbi.Connected))
}

func TestWritesAreDurableWhenAnsweredAndShareCommits(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.h.latency = 5 * time.Millisecond
		r.start()
		var writers sync.WaitGroup
		for i := range 100 {
			writers.Go(func() {
				supi := fmt.Sprint("imsi-", i)
				err := r.register(sbi.SUPI(supi), sbi.Idle)
				r.h.with(func() {
					if err != nil || r.h.state["u/"+supi] == "" {
						r.t.Errorf("%s was answered with %v, and is not stored", supi, err)
					}
				})
			})
		}
		writers.Wait()
		if r.h.commits > 3 {
			r.t.Errorf("100 writes took %d commits", r.h.commits)
		}
	})
}

func TestIdleEngineWritesNothing(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.startTimer()
		time.Sleep(time.Second)
		var before int
		r.h.with(func() { before = r.h.commits })
		time.Sleep(50 * time.Second)
		r.kill()
		if r.h.commits != before {
			r.t.Errorf("%d commits with nothing to do", r.h.commits-before)
		}
	})
}

func TestDeadlineSurvivesWhateverTheClocksDo(t *testing.T) {
	step := func(r *rig, by time.Duration) { r.h.with(func() { r.skew += by }) }
	for name, c := range map[string]struct {
		fault func(*rig) // takes 20 s
		left  time.Duration
	}{
		"kill":   {func(r *rig) { r.kill(); time.Sleep(20 * time.Second) }, 40 * time.Second},
		"reboot": {func(r *rig) { r.reboot(20 * time.Second) }, 40 * time.Second},
		"a step while away": {func(r *rig) {
			r.kill()
			step(r, time.Hour)
			time.Sleep(20 * time.Second)
		}, 40 * time.Second},
		"a step, then a reboot": {func(r *rig) {
			step(r, time.Hour)
			time.Sleep(time.Second)
			r.reboot(19 * time.Second)
		}, 40 * time.Second},
		"a reboot that loses the date": {func(r *rig) {
			r.reboot(20 * time.Second)
			step(r, -20*365*24*time.Hour)
		}, time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(r *rig) {
				r.startTimer()
				c.fault(r)
				r.start()
				r.wantAfter(c.left, "slice.deregistered a")
			})
		})
	}
}

func TestValidityNoticesAStepOfTheWallClock(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.start()
		r.must(r.putSlice(slice.Settings{Terms: slice.Terms{Schedule: slice.Schedule{DecommissionTime: time.Now().Add(time.Hour)}}}))
		r.h.with(func() { r.skew = time.Hour })
		time.Sleep(maxSleep + pageEvery)
		r.want("slice.unavailable")
	})
}

func TestRepeatedChangesAreDropped(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.start()
		first, second := r.happen(session.Established, 1, "a"), r.happen(session.Released, 1, "a")
		r.consume(first)
		r.kill()
		r.start()
		r.consume(first, second)
		r.want("session.established a", "session.released a")
	})
}

func TestDeregistrationWaitsForChangesThatCameWhileAway(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.startTimer()
		r.must(r.register("b", sbi.Connected))
		time.Sleep(time.Second)
		r.kill()
		backlog := r.happen(session.Established, 1, "b")
		time.Sleep(time.Hour)
		r.start()
		r.wantAfter(time.Minute)
		if stats, _ := r.Stats(r.t.Context()); stats.Held != 2 {
			r.t.Errorf("%d are held, want 2", stats.Held)
		}
		r.consume(backlog)
		r.want("session.established b", "slice.deregistered a")
	})
}

func TestHeldEngineWaitsForItsHorizon(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.Held = true
		r.startTimer()
		time.Sleep(59 * time.Second)
		early := time.Now()
		time.Sleep(time.Hour)
		r.SetHorizon(early)
		r.want()
		r.SetHorizon(time.Now())
		r.want("slice.deregistered a")
	})
}

func TestSessionsAreFetchedWhenTheyComeToMatter(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.NoSessionEvents = true
		r.start()
		for ref := range session.Ref(5) {
			r.consume(r.happen(session.Established, ref+1, sbi.SUPI(fmt.Sprint("imsi-", ref+1))))
		}
		r.must(r.Revoke(r.t.Context(), slice.Revocation{SUPI: "imsi-1", SNSSAI: one}))
		r.want("slice.revoked imsi-1", "session.release-requested imsi-1")

		r.must(r.putSlice(onDemand))
		r.kill() // before the scan has got far
		r.start()
		time.Sleep(time.Second)
		r.consume(r.happen(session.Released, 5, "imsi-5"))
		r.wantAfter(time.Minute, "slice.deregistered imsi-5")
	})
}

func TestGapInTheChangesIsMadeGoodByAScan(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.NoSessionEvents = true
		r.startTimer()
		r.consume(r.happen(session.Established, 1, "b"))
		time.Sleep(time.Second)
		r.happen(session.Established, 2, "a")
		r.happen(session.Released, 1, "b")
		r.consume(r.happen(session.Established, 3, "c"))
		r.wantAfter(time.Minute, "slice.deregistered b")
		r.wantAfter(time.Hour)
	})
}

func TestOnlyARebootEndsTheSessionsOfAnEarlierEpoch(t *testing.T) {
	for _, rebooted := range []bool{true, false} {
		inBubble(t, func(r *rig) {
			r.parts.NoSessionEvents = true
			r.startTimer()
			r.consume(r.happen(session.Established, 1, "a"))
			boot, booted := r.boot, r.booted
			r.reboot(time.Minute)
			want := []string{"slice.deregistered a"}
			if !rebooted { // it was a detach
				r.boot, r.booted, want = boot, booted, nil
			}
			r.start()
			if ue, err := r.UE(r.t.Context(), "a"); err != nil || len(ue.Sessions) > 0 {
				r.t.Errorf("got %+v, %v", ue, err)
			}
			r.wantAfter(time.Minute, want...)
		})
	}
}

func TestSliceSeenOnlyWithItsSDReversedGivesAHint(t *testing.T) {
	inBubble(t, func(r *rig) {
		configured := sbi.NewSNSSAI(1, 0x000001)
		r.start()
		_, err := r.PutSlice(r.t.Context(), configured, onDemand)
		r.must(err)
		for i, seen := range []sbi.SNSSAI{{}, one, configured, configured.SwapSD()} {
			c := r.happen(session.Established, session.Ref(i+1), "a")
			c.SNSSAI = seen
			r.consume(c)
			if stats, _ := r.Stats(r.t.Context()); (stats.SwappedSD == configured) != (i == 3) {
				r.t.Errorf("after slice %q the hint is %q", seen, stats.SwappedSD)
			}
		}
	})
}

func TestWriteThatCannotSeeN4IsRefused(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.start()
		r.h.with(func() { r.h.serviceErr = errors.New("stalled") })
		r.refused(slice.Unavailable, r.register("a", sbi.Idle))
		_, err := r.UE(r.t.Context(), "a")
		r.refused(slice.NotFound, err)
	})
}

func TestFullDiskRefusesWritesAndLosesNoDecision(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.startTimer()
		r.must(r.register("b", sbi.Connected))
		r.h.with(func() { r.h.commitErr = store.ErrFull })
		r.refused(slice.NoSpace, r.DeleteUE(r.t.Context(), "a"))
		r.refused(slice.NoSpace, r.putSlice(slice.Settings{Terms: slice.Terms{SessInactTimer: new(slice.Seconds(1))}}))
		r.refused(slice.NoSpace, r.Revoke(r.t.Context(), slice.Revocation{SUPI: "a", SNSSAI: one}))
		r.consume(r.happen(session.Established, 1, "b"))
		r.wantAfter(2 * time.Minute)
		if stats, _ := r.Stats(r.t.Context()); !stats.DiskFull || len(r.h.timers) > 0 {
			r.t.Errorf("got %+v, and timer values %v", stats, r.h.timers)
		}

		r.h.with(func() { r.h.commitErr = nil })
		time.Sleep(2 * time.Second)
		r.want("session.established b", "slice.deregistered a")
		r.kill()
		r.start()
		r.wantAfter(time.Hour)
	})
}

func TestBacklogOnAFullDiskIsBounded(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.startTimer()
		r.h.with(func() { r.h.commitErr = store.ErrFull })
		for range 30 {
			var changes []session.Change
			for range 500 {
				changes = append(changes, r.happen(session.Established, 1, "a"), r.happen(session.Released, 1, "a"))
			}
			r.consume(changes...)
		}
		stats, _ := r.Stats(r.t.Context())
		r.kill()
		if out := r.machine.Out; len(out.Events) != maxBacklog || len(out.Records) != 1 || stats.EventsDropped != 30_000-maxBacklog {
			r.t.Errorf("%d events and %d records wait, and %d were dropped", len(out.Events), len(out.Records), stats.EventsDropped)
		}
	})
}

func TestOtherCommitErrorsStopTheEngineBeforeItActs(t *testing.T) {
	inBubble(t, func(r *rig) {
		r.parts.Config.PFCP.NodeReports = true
		r.startTimer()
		fenced := errors.New("another owner has the partition")
		r.h.with(func() { r.h.commitErr = fenced })
		r.wantAfter(time.Minute)
		r.take(&r.h.sent)
		if err := r.register("b", sbi.Idle); !errors.Is(err, fenced) || !errors.Is(r.Close(), fenced) {
			r.t.Errorf("got %v", err)
		}
	})
}

func TestNewerOrDamagedStateIsRefusedUntouched(t *testing.T) {
	for key, value := range map[string]string{"m": `{"version":2}`, "u/a": "\x02u", "s/1": "\x01s{", "r/1": "["} {
		inBubble(t, func(r *rig) {
			r.startTimer()
			r.kill()
			r.h.state[key] = value
			before := maps.Clone(r.h.state)
			if _, err := load(r.parts, r.clock()); err == nil || !strings.Contains(err.Error(), "has not been changed") || !maps.Equal(r.h.state, before) {
				r.t.Errorf("%s: got %v", key, err)
			}
		})
	}
}

func TestTimerValuesReachTheServiceAtStartAndOnReload(t *testing.T) {
	inBubble(t, func(r *rig) {
		withTimer := func(s slice.Seconds) *config.Config {
			c := config.Default()
			c.Slices.Slices = []slice.Configured{{SNSSAI: one, Settings: slice.Settings{Terms: slice.Terms{SessInactTimer: &s}}}}
			return c
		}
		want := func(d time.Duration) {
			r.t.Helper()
			r.h.with(func() {
				if got := r.h.timers[one]; got != d {
					r.t.Errorf("the service has %v, want %v", got, d)
				}
			})
		}
		r.parts.Config = withTimer(5)
		r.startTimer()
		want(5 * time.Second)
		r.must(r.Reload(withTimer(7)))
		want(7 * time.Second)

		r.h.with(func() { r.h.serviceErr = errors.New("stalled") })
		r.must(r.putSlice(slice.Settings{Source: slice.SourcePCF, Terms: slice.Terms{SessInactTimer: new(slice.Seconds(9))}}))
		r.h.with(func() { r.h.serviceErr = nil })
		time.Sleep(time.Second)
		want(9 * time.Second)
		r.kill()
		r.start()
		want(9 * time.Second)
		r.wantAfter(59*time.Second, "slice.deregistered a")
	})
}

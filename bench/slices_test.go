//go:build linux

package bench

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/store"
)

var (
	sliceBusy  = sbi.NewSNSSAI(1, 0x00000a)
	sliceQuiet = sbi.NewSNSSAI(2, 0x00000b)
	sliceBoth  = []sbi.SNSSAI{sliceBusy, sliceQuiet}
	slice3GPP  = []sbi.AccessType{sbi.Access3GPP}
)

func sliceOnDemand(id sbi.SNSSAI, timer slice.Seconds) slice.Configured {
	return slice.Configured{SNSSAI: id, Settings: slice.Settings{Terms: slice.Terms{OnDemand: new(true), DeregInactTimer: &timer}}}
}

// sliceUE returns the ith UE. It has a GPSI and two on-demand slices, with a
// session on one and so a running timer on the other.
func sliceUE(i int) slice.Snapshot {
	return slice.Snapshot{
		SUPI: sbi.SUPI(fmt.Sprintf("imsi-99970%010d", i)),
		UE: slice.UE{
			GPSI: sbi.GPSI(fmt.Sprintf("msisdn-4917%08d", i)), SupportsUsageControl: true, ConfiguredNSSAI: sliceBoth,
			Accesses: map[sbi.AccessType]sbi.Access{sbi.Access3GPP: {AllowedNSSAI: sliceBoth}},
		},
		Sessions: []slice.NumberedSession{{ID: 1, Session: slice.Session{
			SNSSAI: sliceBusy, AccessTypes: slice3GPP, DNN: "internet",
			UEAddress: netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}),
		}}},
	}
}

// sliceLoad is a machine with a constant population.
type sliceLoad struct {
	*slice.Machine
	now slice.Now
}

func (l *sliceLoad) pass(d time.Duration) {
	l.now = slice.Now{Steady: l.now.Steady + d, Wall: l.now.Wall.Add(d), Seen: l.now.Steady + d}
	l.SetTime(l.now)
}

// BenchmarkSlices weighs the slice machine, and times its operations on UEs
// picked at random. ns/op is the process's CPU time, the collector's included.
func BenchmarkSlices(b *testing.B) {
	populations(b, []int{500_000, 5_000_000}, func(b *testing.B, n int) {
		check := func(err error) {
			if err != nil {
				b.Fatal(err)
			}
		}
		const timer = 3600
		before, _ := timerHeap()
		l := &sliceLoad{now: slice.Now{Steady: 365 * 24 * time.Hour, Wall: time.Now()}}
		l.Machine = slice.New(l.now, slice.Config{Slices: []slice.Configured{sliceOnDemand(sliceBusy, timer), sliceOnDemand(sliceQuiet, timer)}}, slice.Generation{})
		l.Advance()
		random := rand.New(rand.NewPCG(1, 2))
		for i := range n {
			check(l.Sync(&slice.Batch{UEs: []slice.Snapshot{sliceUE(i)}}))
			l.Out.Reset()
		}
		after, _ := timerHeap()

		// Each operation is done to as many UEs in both populations. The requests are
		// made outside the timed part.
		ops := min(n, 200_000)
		measure := func(name string, op func(ue *slice.Snapshot)) {
			b.Run("op="+name, func(b *testing.B) {
				var took time.Duration
				for picks := range slices.Chunk(random.Perm(n)[:ops], 1000) {
					ues := make([]slice.Snapshot, len(picks))
					for i, pick := range picks {
						ues[i] = sliceUE(pick)
					}
					l.pass(time.Second)
					start := timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID)
					for i := range ues {
						op(&ues[i])
						l.Out.Reset()
					}
					took += timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID) - start
				}
				b.ReportMetric(float64(took)/float64(ops), "ns/op")
				b.ReportMetric((after-before)/float64(n), "B/UE")
			})
		}
		measure("put", func(ue *slice.Snapshot) {
			ue.SupportsValidity = true
			check(l.PutUE(ue.SUPI, &ue.UE))
		})
		measure("read", func(ue *slice.Snapshot) {
			_, err := l.UE(ue.SUPI)
			check(err)
		})
		measure("session", func(ue *slice.Snapshot) { // stops the timer, and starts it anew
			check(l.PutSession(ue.SUPI, 2, &slice.Session{SNSSAI: sliceQuiet, AccessTypes: slice3GPP}))
			check(l.DeleteSession(ue.SUPI, 2, ""))
		})
		measure("n4", func(ue *slice.Snapshot) { // likewise
			c := session.Change{Kind: session.Established, Identity: session.Identity{Ref: 1, SUPI: ue.SUPI, SNSSAI: sliceQuiet, DNN: "ims"}}
			l.Observe(&c)
			c.Kind = session.Released
			l.Observe(&c)
		})
		measure("revoke", func(ue *slice.Snapshot) { // by GPSI, and authorise again
			check(l.Revoke(slice.Revocation{GPSI: ue.GPSI, SNSSAI: sliceBusy}))
			check(l.Authorize(ue.SUPI, sliceBusy))
		})
		b.Run("op=expire", func(b *testing.B) {
			// These timers run out before all others, in random order.
			check(l.PutSlice(sliceQuiet, sliceOnDemand(sliceQuiet, 1).Settings))
			for _, pick := range random.Perm(n)[:ops] {
				ue := sliceUE(pick)
				check(l.PutUE(ue.SUPI, &ue.UE))
				check(l.PutSession(ue.SUPI, 2, &slice.Session{SNSSAI: sliceQuiet, AccessTypes: slice3GPP}))
				check(l.DeleteSession(ue.SUPI, 2, ""))
				l.Out.Reset()
			}
			l.pass(2 * time.Second)
			start := timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID)
			for running := l.Stats().Total.DeregistrationTimers; l.Stats().Total.DeregistrationTimers > running-ops; {
				l.Advance()
				l.Out.Reset()
			}
			b.ReportMetric(float64(timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID)-start)/float64(ops), "ns/op")
		})
	})
}

// sliceService is a session loop that has no sessions.
type sliceService struct{ session.Service }

func (sliceService) Epoch() session.Epoch                    { return 1 }
func (sliceService) Barrier(context.Context) (uint64, error) { return 0, nil }
func (sliceService) Sessions(context.Context, session.Query) (session.Page, error) {
	return session.Page{}, nil
}

// BenchmarkSliceClosing closes a slice that all UEs are on, with the real store,
// while other UEs' deregistration timers run out. ns/op is the median of how late
// a reader of the event log had those, counted from before their UEs were put.
// The baseline is the same with nothing closing.
func BenchmarkSliceClosing(b *testing.B) {
	populations(b, []int{1_000_000}, func(b *testing.B, n int) {
		check := func(err error) {
			if err != nil {
				b.Fatal(err)
			}
		}
		const timer = time.Second
		ctx, conf, log := b.Context(), config.Default(), slog.New(slog.DiscardHandler)
		other := sbi.NewSNSSAI(3, sbi.NoSD)
		conf.Slices.Slices = []slice.Configured{sliceOnDemand(other, slice.Seconds(timer/time.Second))}
		db, err := store.Open(b.TempDir(), store.Options{Retention: conf.Events, Log: log})
		check(err)
		defer db.Close()
		timers, err := engine.New(ctx, engine.Parts{Journal: db, Service: sliceService{}, Config: conf, Log: log})
		check(err)
		defer timers.Close()

		start := time.Now()
		for picks := range slices.Chunk(rand.New(rand.NewPCG(1, 2)).Perm(n/100), 10) {
			var batch slice.Batch
			for _, pick := range picks {
				for i := range 100 {
					batch.UEs = append(batch.UEs, sliceUE(100*pick+i))
				}
			}
			check(timers.Sync(ctx, batch))
		}
		synced := float64(n) / time.Since(start).Seconds()

		measure := func(b *testing.B) {
			start := time.Now()
			late, updated := sliceLateness(b, timers, db, other, timer, min(n/1000, 400))
			b.ReportMetric(float64(late[len(late)/2]), "ns/op")
			b.ReportMetric(float64(late[len(late)-1]), "max-ns")
			b.ReportMetric(float64(updated)/time.Since(start).Seconds(), "paced-UEs/s")
			b.ReportMetric(synced, "synced-UEs/s")
		}
		b.Run("impl=quiet", measure)
		_, err = timers.PutSlice(ctx, sliceBusy, slice.Settings{Terms: slice.Terms{Schedule: slice.Schedule{DecommissionTime: start}}})
		check(err)
		b.Run("impl=closing", measure)
	})
}

// sliceLateness starts n timers on a slice, 20 ms apart. It returns how late they
// were, in rising order, and how many UEs were updated meanwhile.
func sliceLateness(b *testing.B, timers *engine.Engine, log event.Log, on sbi.SNSSAI, timer time.Duration, n int) (late []time.Duration, updated int) {
	bounds, err := log.Bounds(b.Context())
	if err != nil {
		b.Fatal(err)
	}
	deadlines := make(chan time.Time, n)
	go func() {
		ue := slice.UE{Accesses: map[sbi.AccessType]sbi.Access{sbi.Access3GPP: {AllowedNSSAI: []sbi.SNSSAI{on}}}}
		for i := range n {
			time.Sleep(20 * time.Millisecond)
			deadlines <- time.Now().Add(timer)
			if _, err := timers.PutUE(b.Context(), sbi.SUPI(fmt.Sprint("probe-", i)), ue); err != nil {
				b.Error(err)
			}
		}
	}()
	for after := bounds.Last; len(late) < n; {
		entries, err := log.Read(b.Context(), after)
		if err != nil {
			b.Fatal(err)
		}
		for _, e := range entries {
			after = e.ID
			switch {
			case e.Is(event.SliceDeregistered):
				late = append(late, time.Since(<-deadlines))
			case e.Is(event.UEUpdateDue):
				updated++
			}
		}
	}
	slices.Sort(late)
	return late, updated
}

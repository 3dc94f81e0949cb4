//go:build linux

package bench

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// The benchmarks of the whole daemon run it as a child, beside a lab core. Each
// is one long experiment: it ignores b.N, and reports its own metrics.

// siteSpec is the session that they all use: a SUPI, a slice and two tunnels.
var siteSpec = lab.Spec{SNSSAI: sbi.NewSNSSAI(1, 1)}

// unpaced is a line of configuration.
const unpaced = "\nreports: {rate: 100000000, window: 1024}"

// site is a UPF's host: a network namespace with a lab core, and maybe a daemon.
type site struct {
	*lab.Lab
	b         *testing.B
	namespace lab.Namespace
	dir       string
	binary    string
	args      []string
	daemon    *lab.Daemon
	ids       []lab.ID
}

func (s *site) check(err error) {
	s.b.Helper()
	if err != nil {
		s.b.Fatal(err)
	}
}

// newSite starts a lab whose reports are judged against timer.
func newSite(b *testing.B, timer time.Duration) *site {
	testenv.Privileged(b)
	s := &site{b: b}
	var err error
	s.namespace, err = lab.NewNamespace()
	s.check(err)
	s.check(s.namespace.Do(func() (err error) {
		s.Lab, err = lab.Start(lab.Config{Veth: true, Timeout: timer})
		return err
	}))
	b.Cleanup(func() {
		if err := errors.Join(s.Faults(), s.Close(), s.namespace.Close()); err != nil {
			b.Error(err)
		}
		debug.FreeOSMemory()
	})
	return s
}

// watch starts a daemon with room for n sessions.
func (s *site) watch(n int, yaml string) {
	var err error
	s.dir, err = os.MkdirTemp("", "iw") // b.TempDir is too long for a socket's path
	s.check(err)
	s.b.Cleanup(func() { os.RemoveAll(s.dir) })
	s.binary = os.Getenv("IDLEWHEEL_BINARY")
	if s.binary == "" {
		s.binary = testenv.Build(s.b, s.dir)
	}
	s.args = []string{"run", "--config", s.configure(yaml), "--max-sessions", strconv.Itoa(n)}
	s.start()
	s.b.Cleanup(func() {
		s.daemon.Kill()
		if s.b.Failed() {
			s.b.Log(s.daemon.Log())
		}
		s.check(s.namespace.Do(exec.Command(s.binary, "detach", "--state-dir", filepath.Join(s.dir, "state")).Run))
	})
}

func (s *site) configure(yaml string) (path string) {
	path = filepath.Join(s.dir, "idlewheel.yaml")
	s.check(os.WriteFile(path, []byte(yaml), 0o600))
	return path
}

func (s *site) reconfigure(yaml string) {
	s.configure(yaml)
	s.check(s.daemon.Signal(syscall.SIGHUP))
}

func (s *site) start() {
	s.check(s.namespace.Do(func() (err error) {
		s.daemon, err = lab.StartDaemon(exec.Command(s.binary, s.args...), filepath.Join(s.dir, "state"))
		return err
	}))
	s.check(s.daemon.Ready())
}

// fill establishes n sessions, and checks that the daemon watches them all.
func (s *site) fill(n int) {
	var err error
	s.ids, err = s.daemon.Fill(s.Lab, n, siteSpec)
	s.check(err)
	s.wantWatched(n)
}

func (s *site) wantWatched(n int) {
	host, err := s.daemon.Host()
	s.check(err)
	if host.Sessions[session.StateWatched] != n {
		s.b.Fatalf("want %d watched sessions: %+v", n, host)
	}
}

func (s *site) cpu() time.Duration {
	used, err := s.daemon.CPU()
	s.check(err)
	return used
}

func (s *site) memory() lab.Memory {
	memory, err := s.daemon.Memory()
	s.check(err)
	return memory
}

var population = flag.Int("population", 0, "run the benchmarks of sessions and UEs at this size alone")

// populations runs a benchmark for each size. With -short it runs one small size.
func populations(b *testing.B, sizes []int, run func(b *testing.B, n int)) {
	if testing.Short() {
		sizes = []int{10_000}
	}
	if *population > 0 {
		sizes = []int{*population}
	}
	for _, n := range sizes {
		name := fmt.Sprintf("n=%dK", n/1000)
		if n >= 1_000_000 {
			name = fmt.Sprintf("n=%dM", n/1_000_000)
		}
		b.Run(name, func(b *testing.B) { run(b, n) })
	}
}

// BenchmarkDaemon fills a daemon with sessions, weighs it, kills it, and keeps
// its successor busy.
// ns/op is its CPU time for each establishment, the logged event included.
func BenchmarkDaemon(b *testing.B) {
	populations(b, []int{1_000_000, 10_000_000}, func(b *testing.B, n int) {
		s := newSite(b, time.Hour)
		s.watch(n, "timeout: 1h")
		began, idle := time.Now(), s.cpu()
		s.fill(n)
		b.ReportMetric(float64(s.cpu()-idle)/float64(n), "ns/op")
		b.ReportMetric(float64(n)/time.Since(began).Seconds(), "sessions/s")

		s.check(s.Uplink(s.ids...))
		memory := s.memory()
		b.ReportMetric(float64(memory.Total())/float64(n), "B/session")
		b.ReportMetric(float64(memory.Kernel)/float64(n), "kernel-B/session")
		b.ReportMetric(float64(memory.Heap)/float64(n), "heap-B/session")

		s.daemon.Kill()
		began = time.Now()
		s.start()
		b.ReportMetric(time.Since(began).Seconds(), "sec/restart")
		s.awaitTimers()
		b.ReportMetric(time.Since(began).Seconds(), "sec/rearm")
		s.wantWatched(n)

		if !testing.Short() {
			s.measureBusyCPU()
		}
	})
}

// awaitTimers waits until a new daemon has armed all timers, which shows in its count of tunnels.
func (s *site) awaitTimers() {
	for deadline := time.Now().Add(10 * time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		host, err := s.daemon.Host()
		s.check(err)
		if slices.ContainsFunc(host.Tables, func(t session.TableUse) bool { return t.Name == "tunnels" && t.Used == 2*len(s.ids) }) {
			return
		}
	}
	s.b.Fatal("the timers were not armed")
}

// measureBusyCPU reports the share of a core that the daemon takes when all
// sessions are busy on 10-minute timers: in any 20 s, a thirtieth of them come
// due, are found busy and are armed again. So as not to wait ten minutes for
// that, it gives a random thirtieth of the full table deadlines a few minutes ahead.
func (s *site) measureBusyCPU() {
	const (
		window = 20 * time.Second
		step   = 10 * time.Millisecond
		steps  = int(window / step)
	)
	rand.Shuffle(len(s.ids), func(i, j int) { s.ids[i], s.ids[j] = s.ids[j], s.ids[i] })
	sample := s.ids[:len(s.ids)/int(10*time.Minute/window)]
	timer := max(2*time.Minute, time.Duration(len(sample)/10_000)*time.Second) // enough to give it to them all
	began := time.Now()
	for i := range steps {
		time.Sleep(time.Until(began.Add(time.Duration(i) * step)))
		s.check(s.Uplink(sample[i*len(sample)/steps : (i+1)*len(sample)/steps]...))
	}
	modifying := time.Now()
	s.check(s.daemon.Pace(len(sample), func(from, to int) error { return s.SetTimer(timer, sample[from:to]...) }))
	s.b.ReportMetric(float64(len(sample))/time.Since(modifying).Seconds(), "modifications/s")
	time.Sleep(time.Until(began.Add(timer / 2)))
	s.check(s.Downlink(sample...))

	time.Sleep(time.Until(began.Add(timer)))
	before, err := s.daemon.Expiries()
	s.check(err)
	began, cpu := time.Now(), s.cpu()
	time.Sleep(window)
	cpu, elapsed := s.cpu()-cpu, time.Since(began).Seconds()
	after, err := s.daemon.Expiries()
	s.check(err)
	s.b.ReportMetric(100*cpu.Seconds()/elapsed, "busy-%core")
	s.b.ReportMetric((after-before)/elapsed, "expiries/s")
	s.wantWatched(len(s.ids))
}

// BenchmarkLateness measures how long after its deadline each report reaches
// the SMF, under traffic and N4 churn, while sessions from before the daemon keep
// unknown tunnels busy. Any false report fails it.
func BenchmarkLateness(b *testing.B) {
	populations(b, []int{1_000_000}, func(b *testing.B, n int) {
		timer := max(2*time.Second, time.Duration(n)*30*time.Microsecond)
		s := newSite(b, timer)
		older, err := s.Establish(n/50, siteSpec)
		s.check(err)
		// Pacing would hold reports back by design. The timers start once all is set up.
		s.watch(n+n/4, "timeout: 1h"+unpaced)
		s.fill(n)
		s.check(s.Uplink(s.ids...))
		s.reconfigure("timeout: " + timer.String() + unpaced)
		ctx, cancel := context.WithTimeout(b.Context(), 2*timer)
		defer cancel()
		load, ctx := errgroup.WithContext(ctx)
		load.Go(func() error { return lab.NewChurn(s.Lab, s.ids, siteSpec).Run(ctx, timer/2, n/500) })
		load.Go(func() (err error) {
			const parts = 100
			for i := 0; err == nil && retry.Sleep(ctx, 20*time.Millisecond); i = (i + 1) % parts {
				part := older[i*len(older)/parts : (i+1)*len(older)/parts]
				err = errors.Join(s.Uplink(part...), s.Downlink(part...))
			}
			return err
		})
		s.check(load.Wait())

		// The sessions that were never handed over show the timers alone.
		var (
			late    []time.Duration
			unmoved time.Duration
			overdue int
		)
		for _, report := range s.Reports() {
			if report.Attempt > 1 || report.Late < 0 {
				continue
			}
			late = append(late, report.Late)
			if report.Handovers == 0 {
				unmoved = max(unmoved, report.Late)
			}
			if report.Late > 100*time.Millisecond {
				overdue++
			}
		}
		if len(late) == 0 {
			b.Fatal("no session was reported")
		}
		slices.Sort(late)
		b.ReportMetric(0, "ns/op")
		for name, percent := range map[string]int{"p50": 50, "p99": 99, "max": 100} {
			b.ReportMetric(late[(len(late)-1)*percent/100].Seconds()*1000, name+"-ms")
		}
		b.ReportMetric(unmoved.Seconds()*1000, "max-unmoved-ms")
		b.ReportMetric(float64(overdue), "over-100ms")
		b.ReportMetric(float64(len(late)), "reports")
		b.ReportMetric(float64(s.Counts().Early), "false-reports")
	})
}

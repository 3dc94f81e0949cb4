package bench

import (
	"math/rand/v2"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/wheel"
)

const (
	timerTick = 10 * time.Millisecond
	// Timeouts are uniform between these. None passes during a benchmark unless
	// the benchmark brings it about.
	timerShortest = 10 * time.Minute
	timerLongest  = 20 * time.Minute
	// timerRounds is the population over the size of a round. It is restored
	// after each round, so it is constant to within that fraction.
	timerRounds = 32
)

// timerOp is one timer to start, reset or stop.
type timerOp struct {
	id      wheel.ID
	timeout time.Duration
}

// timerSet is an implementation under test. It takes whole rounds, so that the
// interface adds nothing to the cost of a timer.
type timerSet interface {
	start(ops []timerOp)
	reset(ops []timerOp)
	stop(ops []timerOp)
	// expire lets about len(ops) timers expire on the meter, and starts them
	// again off it.
	expire(ops []timerOp, m *timerMeter)
	close()
}

type timerImpl struct {
	name string
	make func(ids int) timerSet
	most int // the largest population that it is given
}

var timerImpls = []timerImpl{
	{"wheel", newTimerWheel, 10_000_000},
	{"batch", newTimerBatch, 10_000_000},
	// Ten million runtime timers that expire in a burst can exhaust 24 GiB.
	{"runtime", newTimerRuntime, 1_000_000},
}

// timerMeter adds up the CPU time of the whole process. That leaves waiting
// out, and takes in what other threads do: collecting garbage, running callbacks.
type timerMeter struct {
	cpu    time.Duration
	timers int
}

// run meters f, which returns how many timers it handled.
func (m *timerMeter) run(f func() int) {
	// The scheduler tidies the runtime's timer heap. Yielding keeps the cost of
	// that with the operations that caused it.
	runtime.Gosched()
	start := timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID)
	m.timers += f()
	runtime.Gosched()
	m.cpu += timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID) - start
}

func (m *timerMeter) apply(f func([]timerOp), ops []timerOp) {
	m.run(func() int { f(ops); return len(ops) })
}

func timerCPU(clock int32) time.Duration {
	var ts unix.Timespec
	if err := unix.ClockGettime(clock, &ts); err != nil {
		panic(err)
	}
	return time.Duration(ts.Nano())
}

// timerLoad is a population of pending timers, and the random choices made on it.
type timerLoad struct {
	set     timerSet
	rand    *rand.Rand
	pending []wheel.ID
	spare   []wheel.ID // ids with no timer, the one stopped longest ago first
	ops     []timerOp
	longest time.Duration // no pending timer has a later deadline
}

func newTimerLoad(n, spare int) *timerLoad {
	l := &timerLoad{rand: rand.New(rand.NewPCG(1, 2)), ops: make([]timerOp, n/timerRounds), longest: timerLongest}
	ids := make([]wheel.ID, n+spare)
	for i := range ids {
		ids[i] = wheel.ID(i)
	}
	l.rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	l.pending, l.spare = ids[:n], ids[n:]
	return l
}

func (l *timerLoad) fill(impl timerImpl) {
	l.set = impl.make(len(l.pending) + len(l.spare))
	for rest := l.pending; len(rest) > 0; rest = rest[len(l.ops):] {
		l.set.start(l.round(rest))
	}
}

// round gives the first ids a random timeout each.
func (l *timerLoad) round(ids []wheel.ID) []timerOp {
	for i := range l.ops {
		l.ops[i] = timerOp{ids[i], timerTimeout(l.rand)}
	}
	return l.ops
}

func timerTimeout(r *rand.Rand) time.Duration {
	return timerShortest + time.Duration(r.Int64N(int64(timerLongest-timerShortest)))
}

// pick returns a round of distinct pending timers, chosen at random.
func (l *timerLoad) pick() []timerOp {
	for i := range l.ops {
		j := i + l.rand.IntN(len(l.pending)-i)
		l.pending[i], l.pending[j] = l.pending[j], l.pending[i]
	}
	return l.round(l.pending)
}

// replace stops a round of timers and starts as many under other ids, which
// have been out of use for long enough to have left the nearer caches.
func (l *timerLoad) replace(stop, start *timerMeter) {
	stop.apply(l.set.stop, l.pick())
	start.apply(l.set.start, l.round(l.spare))
	kept := copy(l.spare, l.spare[len(l.ops):])
	for i, op := range l.ops {
		l.spare[kept+i], l.pending[i] = l.pending[i], op.id
	}
}

// postpone moves a round of timers behind all others, as traffic does.
func (l *timerLoad) postpone(m *timerMeter) {
	ops := l.pick()
	l.longest += timerTick
	for i := range ops {
		ops[i].timeout = l.longest
	}
	m.apply(l.set.reset, ops)
}

var timerWorkloads = []struct {
	op    string
	round func(l *timerLoad, m *timerMeter)
}{
	{"start", func(l *timerLoad, m *timerMeter) { l.replace(new(timerMeter), m) }},
	{"reset", func(l *timerLoad, m *timerMeter) { m.apply(l.set.reset, l.pick()) }},
	{"postpone", (*timerLoad).postpone},
	{"stop", func(l *timerLoad, m *timerMeter) { l.replace(m, new(timerMeter)) }},
	{"expire", func(l *timerLoad, m *timerMeter) { l.set.expire(l.pick(), m) }},
}

// timerCases runs f for each population and each implementation that can take it.
func timerCases(b *testing.B, prefix string, f func(b *testing.B, impl timerImpl, n int)) {
	for _, size := range []struct {
		name string
		n    int
	}{{"1M", 1_000_000}, {"10M", 10_000_000}} {
		for _, impl := range timerImpls {
			if size.n > impl.most {
				continue
			}
			b.Run(prefix+"n="+size.name+"/impl="+impl.name, func(b *testing.B) {
				if testing.Short() && size.n > 1_000_000 {
					b.Skip("large case")
				}
				f(b, impl, size.n)
			})
		}
	}
}

// BenchmarkTimers reports the CPU time for one timer, among n that are pending
// and in random order. An iteration is one timer, but work is done and metered
// in whole rounds, and on n timers at least.
func BenchmarkTimers(b *testing.B) {
	for _, workload := range timerWorkloads {
		timerCases(b, "op="+workload.op+"/", func(b *testing.B, impl timerImpl, n int) {
			l := newTimerLoad(n, n/4)
			l.fill(impl)
			defer l.set.close()
			runtime.GC()
			var m timerMeter
			for done := 0; b.Loop(); done++ {
				if done >= m.timers {
					workload.round(l, &m)
				}
			}
			// Fewer would miss the collections and cascades that come now and then.
			for m.timers < n && !testing.Short() {
				workload.round(l, &m)
			}
			b.ReportMetric(float64(m.cpu)/float64(m.timers), "ns/op")
		})
	}
}

// BenchmarkTimerMemory reports the live heap for each timer, and how much of it
// the collector must scan, after churn that has reset, postponed and expired
// the population several times over.
func BenchmarkTimerMemory(b *testing.B) {
	timerCases(b, "", func(b *testing.B, impl timerImpl, n int) {
		var live, scanned float64
		for b.Loop() {
			l := newTimerLoad(n, 0)
			liveBefore, scannedBefore := timerHeap()
			l.fill(impl)
			var m timerMeter
			for range 2 * timerRounds {
				l.set.reset(l.pick())
				l.postpone(&m)
				if !testing.Short() {
					l.set.expire(l.pick(), &m)
				}
			}
			live, scanned = timerHeap()
			live, scanned = live-liveBefore, max(scanned-scannedBefore, 0)
			l.set.close()
			runtime.KeepAlive(l)
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(live/float64(n), "B/timer")
		b.ReportMetric(scanned/float64(n), "scanned-B/timer")
	})
}

func timerHeap() (live, scanned float64) {
	runtime.GC()
	runtime.GC() // the second frees what the runtime's timer heap let go during the first
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	metrics.Read(samples)
	return float64(samples[0].Value.Uint64()), float64(samples[1].Value.Uint64())
}

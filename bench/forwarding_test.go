//go:build linux

package bench

import (
	"errors"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/lab"
)

// BenchmarkForwarding sends pings of random sessions through the lab's UPF over
// veth, so that each crosses both hooks. One host takes short turns in fours: with
// the hooks, twice without, and with them again. That keeps the machine's moods, and
// what a change of hooks leaves behind, out of the ratio. %rate is the median of
// those ratios. Every tunnel has had a packet before.
func BenchmarkForwarding(b *testing.B) {
	populations(b, []int{1_000_000}, func(b *testing.B, n int) {
		s := newSite(b, time.Hour)
		s.watch(n, "timeout: 1h")
		s.fill(n)
		order := slices.Clone(s.ids)
		rand.Shuffle(n, func(i, j int) { order[i], order[j] = order[j], order[i] })
		const turn = 2_000
		turns := slices.Collect(slices.Chunk(order, turn))
		for _, ids := range turns {
			s.ping(ids)
		}

		hook := s.takeHooks(n)
		var with, without, ratios []float64
		next := 0
		take := func(hooked bool) float64 {
			hook(hooked)
			next++
			return float64(s.ping(turns[next%len(turns)])) / turn
		}
		for range len(turns) {
			first, none, last := take(true), take(false)+take(false), take(true)
			with, without, ratios = append(with, (first+last)/2), append(without, none/2), append(ratios, none/(first+last))
		}
		b.Run("impl=hooks", func(b *testing.B) {
			reportRate(b, time.Duration(median(with)), "pings/s")
			b.ReportMetric(100*median(ratios), "%rate")
		})
		b.Run("impl=none", func(b *testing.B) { reportRate(b, time.Duration(median(without)), "pings/s") })
	})
}

// takeHooks ends the daemon, and returns a switch for the hooks over its table.
func (s *site) takeHooks(n int) func(on bool) {
	s.daemon.Kill()
	pinDir, err := host.PinDir(filepath.Join(s.dir, "state"))
	s.check(err)
	probe, err := bpf.Open(bpf.Config{PinDir: pinDir, MaxSessions: n})
	s.check(err)
	hooks := probe.Hooks(false)
	s.b.Cleanup(func() { s.check(errors.Join(hooks.Close(), probe.Close())) })

	set := func(name string, on bool) {
		s.check(s.namespace.Do(func() error {
			i, err := net.InterfaceByName(name)
			if err != nil {
				return err
			}
			if !on {
				return hooks.Remove(i.Index)
			}
			_, _, err = hooks.Keep(i.Index, bpf.Seal{})
			return err
		}))
	}
	// While any interface has a hook, the kernel looks for one on all of them.
	for _, name := range []string{"lo", lab.N4Link, lab.N3Link} {
		set(name, false)
	}
	hooked := false
	return func(on bool) {
		if on != hooked {
			set(lab.N3Link, on)
			hooked = on
		}
		s.ping(s.ids[:min(n, 500)]) // the change has put the lab's threads to sleep
	}
}

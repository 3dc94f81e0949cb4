//go:build linux

package bench

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

// BenchmarkTableRestart gives the CPU time that the kernel's table adds to a start
// with n sessions of two tunnels: to open it, to add the tunnels again and to
// sweep. It also opens it for half as many sessions more.
func BenchmarkTableRestart(b *testing.B) {
	testenv.Privileged(b)
	populations(b, []int{1_000_000, 10_000_000}, func(b *testing.B, n int) {
		check := func(err error) {
			b.Helper()
			if err != nil {
				b.Fatal(err)
			}
		}
		config := bpf.Config{PinDir: b.TempDir(), MaxSessions: n}
		check(unix.Mount("bpf", config.PinDir, "bpf", 0, ""))
		defer func() { check(unix.Unmount(config.PinDir, 0)) }()
		tunnels := make([]pfcp.Tunnel, 64)
		var probe *bpf.Probe
		open := func() {
			var err error
			probe, err = bpf.Open(config)
			check(err)
		}
		add := func() {
			for first := 0; first < 2*n; first += len(tunnels) {
				batch := tunnels[:min(len(tunnels), 2*n-first)]
				for i := range batch {
					batch[i] = pfcp.Tunnel{Addr: packetUPF, TEID: pfcp.TEID(first + i)}
				}
				probe.Tunnels().Preload(batch)
				for _, tunnel := range batch {
					if err := probe.Tunnels().Add(tunnel); err != nil {
						b.Fatal(err)
					}
				}
			}
		}
		report := func(name string, step func()) {
			began := timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID)
			step()
			b.ReportMetric(float64(timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID)-began)/float64(time.Millisecond), name+"-ms")
		}

		open()
		report("fill", add)
		check(probe.Close())
		report("open", open)
		report("add", add)
		report("sweep", probe.Tunnels().Sweep)
		check(probe.Close())
		config.MaxSessions += n / 2
		report("grow", open)
		check(probe.Close())
		b.ReportMetric(0, "ns/op")
	})
}

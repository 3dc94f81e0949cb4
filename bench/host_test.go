//go:build linux

package bench

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

// BenchmarkWatchHost gives the share of a core that it takes to keep checking
// a host on which nothing changes. One operation is a second of that.
func BenchmarkWatchHost(b *testing.B) {
	testenv.Privileged(b)
	used := func() time.Duration { return timerCPU(unix.CLOCK_PROCESS_CPUTIME_ID) }
	for _, n := range []int{10, 100} {
		b.Run(fmt.Sprint("interfaces=", n), func(b *testing.B) {
			for i := range n / 2 {
				veth := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("near", i)}, PeerName: fmt.Sprint("far", i)}
				if err := netlink.LinkAdd(veth); err != nil {
					b.Fatal(err)
				}
				defer netlink.LinkDel(veth) //nolint:errcheck // the sandbox ends soon anyway
			}
			probe, err := bpf.Open(bpf.Config{MaxSessions: 1000})
			if err != nil {
				b.Fatal(err)
			}
			defer probe.Close()
			watcher, err := host.Watch(host.Config{Probe: probe, Log: slog.Default()})
			if err != nil {
				b.Fatal(err)
			}
			defer watcher.Close()

			began := used()
			for b.Loop() {
				time.Sleep(time.Second)
			}
			b.ReportMetric(100*float64(used()-began)/float64(b.Elapsed()), "%core")
		})
	}
}

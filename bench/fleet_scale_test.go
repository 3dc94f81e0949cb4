package bench

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

// BenchmarkFleetScale gives a storm to coordinators that are processes of their
// own. Each runs for a fifth of the time, and so stands for a slow machine of its
// own, of which even two cores can hold four beside NATS.
func BenchmarkFleetScale(b *testing.B) {
	if testing.Short() {
		b.Skip("it builds the command")
	}
	const ues = 100_000
	binary, recorded := testenv.Build(b, b.TempDir()), map[int][]*nats.Msg{}
	for _, size := range []struct{ partitions, coordinators int }{{4, 1}, {4, 2}, {4, 4}, {2, 4}, {1, 4}} {
		b.Run(fmt.Sprintf("partitions=%d/coordinators=%d", size.partitions, size.coordinators), func(b *testing.B) {
			if recorded[size.partitions] == nil {
				recorded[size.partitions] = recordFleetHost(b, size.partitions, ues, 4096)
			}
			server := fleettest.StartCluster(b, 1)
			var c *fleetCoordinator
			processes := make([]*exec.Cmd, size.coordinators)
			for i := range processes {
				c, processes[i] = spawnFleetCoordinator(b, binary, server.URL(), size.partitions)
			}
			c.await(func(s api.Status) bool {
				owners := map[string]bool{}
				for _, p := range s.Fleet.Partitions {
					owners[p.Owner] = true
				}
				return !owners[""] && len(owners) == min(size.coordinators, size.partitions)
			})
			_, js := fleetConnect(b, server.URL())

			ctx, unthrottle := context.WithCancel(b.Context())
			defer unthrottle()
			go throttle(ctx, processes)
			began := time.Now()
			publishAll(b, js, recorded[size.partitions])
			c.await(func(s api.Status) bool { return s.Slices.Total.DeregistrationTimers == ues })
			took := time.Since(began)
			for _, cmd := range processes {
				fleetMust(b, cmd.Process.Kill())
				_ = cmd.Wait() // it reports the kill
			}
			b.ReportMetric(float64(took)/(2*ues), "ns/op")
			b.ReportMetric(2*ues/took.Seconds(), "changes/s")
			time.Sleep(time.Second - took) // so that the framework is content with one run
		})
	}
}

// throttle lets the processes run in turn, each for a fifth of the time, until ctx ends.
func throttle(ctx context.Context, processes []*exec.Cmd) {
	const turns, turn = 5, 10 * time.Millisecond
	ticker := time.NewTicker(turn)
	defer ticker.Stop()
	for n := 0; ctx.Err() == nil; n++ {
		for i, cmd := range processes {
			signal := syscall.SIGSTOP
			if i == n%turns {
				signal = syscall.SIGCONT
			}
			_ = cmd.Process.Signal(signal) // it fails once the process has been killed
		}
		<-ticker.C
	}
}

func spawnFleetCoordinator(b *testing.B, binary, url string, partitions int) (*fleetCoordinator, *exec.Cmd) {
	dir := fleetConfig(b, url, partitions).StateDir
	file := filepath.Join(dir, "idlewheel.yaml")
	settings := fmt.Appendf(nil, "nats: {url: %q, partitions: %d}\nslices: [{snssai: %s, onDemand: true, deregInactTimer: 1h}]\n", url, partitions, fleetSlice)
	fleetMust(b, os.WriteFile(file, settings, 0o600))
	cmd := exec.CommandContext(b.Context(), binary, "coordinator", "--config", file, "--state-dir", dir)
	cmd.Env = append(os.Environ(), "GOMAXPROCS=1")
	fleetMust(b, cmd.Start())
	c := &fleetCoordinator{b: b, client: api.NewClient(dir)}
	fleettest.Eventually(b, "the coordinator's API", func() bool {
		_, err := c.client.Status(b.Context())
		return err == nil
	})
	return c, cmd
}

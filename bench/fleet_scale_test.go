package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

// BenchmarkFleetScale gives a storm to coordinators that are processes of their
// own, each held to some cores. A partition's work is one goroutine's, so the first
// rows show what partitions add to one coordinator, and the last what a second
// coordinator adds. The rate can grow only as far as the machine has cores, so
// busiest-cpu-ns/op gives what would bound it on a machine for each coordinator.
func BenchmarkFleetScale(b *testing.B) {
	if testing.Short() {
		b.Skip("it builds the command")
	}
	const ues = 300_000
	binary, recorded := testenv.Build(b, b.TempDir()), map[int][]*nats.Msg{}
	for _, size := range []struct{ partitions, coordinators, cores int }{{1, 1, 2}, {4, 1, 2}, {4, 1, 1}, {4, 2, 1}} {
		b.Run(fmt.Sprintf("partitions=%d/coordinators=%d/cores=%d", size.partitions, size.coordinators, size.cores), func(b *testing.B) {
			if recorded[size.partitions] == nil {
				recorded[size.partitions] = recordFleetHost(b, size.partitions, ues, 4096)
			}
			server := fleettest.StartCluster(b, 1)
			var c *fleetCoordinator
			processes := make([]*exec.Cmd, size.coordinators)
			for i := range processes {
				c, processes[i] = spawnFleetCoordinator(b, binary, server.URL(), size.partitions, size.cores)
			}
			c.await(func(s api.Status) bool {
				owners := map[string]bool{}
				for _, p := range s.Fleet.Partitions {
					owners[p.Owner] = true
				}
				return len(owners) == size.coordinators
			})
			_, js := fleetConnect(b, server.URL())

			began := time.Now()
			publishAll(b, js, recorded[size.partitions])
			c.await(func(s api.Status) bool { return s.Slices.Total.DeregistrationTimers == ues })
			took := time.Since(began)
			var busiest time.Duration
			for _, cmd := range processes {
				fleetMust(b, cmd.Process.Kill())
				_ = cmd.Wait() // it reports the kill
				busiest = max(busiest, cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())
			}
			b.ReportMetric(float64(busiest)/(2*ues), "busiest-cpu-ns/op")
			b.ReportMetric(float64(took)/(2*ues), "ns/op")
			b.ReportMetric(2*ues/took.Seconds(), "changes/s")
			time.Sleep(time.Second - took) // so that the framework is content with one run
		})
	}
}

func spawnFleetCoordinator(b *testing.B, binary, url string, partitions, cores int) (*fleetCoordinator, *exec.Cmd) {
	dir := fleetConfig(b, url, partitions).StateDir
	file := filepath.Join(dir, "idlewheel.yaml")
	settings := fmt.Appendf(nil, "nats: {url: %q, partitions: %d}\nslices: [{snssai: %s, onDemand: true, deregInactTimer: 1h}]\n", url, partitions, fleetSlice)
	fleetMust(b, os.WriteFile(file, settings, 0o600))
	cmd := exec.CommandContext(b.Context(), binary, "coordinator", "--config", file, "--state-dir", dir)
	cmd.Env = append(os.Environ(), fmt.Sprint("GOMAXPROCS=", cores))
	fleetMust(b, cmd.Start())
	c := &fleetCoordinator{b: b, client: api.NewClient(dir)}
	fleettest.Eventually(b, "the coordinator's API", func() bool {
		_, err := c.client.Status(b.Context())
		return err == nil
	})
	return c, cmd
}

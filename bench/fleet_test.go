package bench

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

const fleetPartitions = 16

var (
	fleetSlice = sbi.NewSNSSAI(1, 0x0a)
	fleetLog   = slog.New(slog.DiscardHandler)
)

func fleetMust(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// fleetConfig has one slice, on demand, so that the slice timers follow every session.
func fleetConfig(b *testing.B, url string, partitions int) *config.Config {
	conf := config.Default()
	dir, err := os.MkdirTemp("", "fleet")
	fleetMust(b, err)
	b.Cleanup(func() { os.RemoveAll(dir) })
	conf.StateDir, conf.NATS.URL, conf.NATS.Partitions = dir, url, partitions
	settings := slice.Settings{Terms: slice.Terms{OnDemand: new(true), DeregInactTimer: new(slice.Seconds(3600))}}
	conf.Slices.Slices = []slice.Configured{{SNSSAI: fleetSlice, Settings: settings}}
	return conf
}

type fleetCoordinator struct {
	b      *testing.B
	client *api.Client
	stop   func()
}

func startFleetCoordinator(b *testing.B, url string) *fleetCoordinator {
	conf := fleetConfig(b, url, fleetPartitions)
	c, err := fleet.Start(b.Context(), fleet.Options{Config: conf, Log: fleetLog})
	fleetMust(b, err)
	server := api.NewServer(api.Options{Config: conf})
	c.Mount(server)
	fleetMust(b, server.Start())
	stop := sync.OnceFunc(func() {
		fleetMust(b, server.Close())
		fleetMust(b, c.Close())
	})
	b.Cleanup(stop)
	return &fleetCoordinator{b: b, client: api.NewClient(conf.StateDir), stop: stop}
}

func (c *fleetCoordinator) await(done func(api.Status) bool) {
	fleettest.Eventually(c.b, "the coordinator", func() bool {
		status, err := c.client.Status(c.b.Context())
		fleetMust(c.b, err)
		return !slices.ContainsFunc(status.Fleet.Partitions, func(p api.FleetPartition) bool { return p.Owner == "" }) && done(status)
	})
}

// runFleetHost has a real agent publish a session for each UE in random order, and
// if asked, its release too. It takes the changes in batches, each after the last is out.
func runFleetHost(b *testing.B, url string, partitions, ues, batch int, release bool) {
	conf := fleetConfig(b, url, partitions)
	conf.Slices = slice.Config{}
	agent, err := fleet.OpenAgent(b.Context(), fleet.HostOptions{Dir: conf.StateDir, Config: conf, Service: fleettest.NewTable(), Log: fleetLog})
	fleetMust(b, err)
	server, client := api.NewServer(api.Options{Config: conf}), api.NewClient(conf.StateDir)
	agent.Mount(server)
	fleetMust(b, server.Start())
	drain := func() {
		for drained := false; !drained; time.Sleep(100 * time.Microsecond) {
			status, err := client.Status(b.Context())
			fleetMust(b, err)
			drained = status.Fleet.Agent.Joined && status.Fleet.Agent.Backlog == 0
		}
	}
	kinds, seq := []session.Kind{session.Established}, uint64(0)
	if release {
		kinds = append(kinds, session.Released)
	}
	for _, kind := range kinds {
		for numbers := range slices.Chunk(rand.Perm(ues), batch) {
			var changes []session.Change
			for _, n := range numbers {
				seq++
				id := fleettest.Identity(session.Ref(n+1), fleettest.SUPI(n), fleetSlice)
				changes = append(changes, session.Change{Seq: seq, Kind: kind, Time: time.Now(), Identity: id})
			}
			drain()
			fleetMust(b, agent.Consume(b.Context(), changes))
		}
	}
	drain()
	fleetMust(b, server.Close())
	fleetMust(b, agent.Close())
}

func fleetConnect(b *testing.B, url string) (*nats.Conn, jetstream.JetStream) {
	nc, err := nats.Connect(url, nats.SyncQueueLen(1<<18))
	fleetMust(b, err)
	b.Cleanup(nc.Close)
	js, err := jetstream.New(nc, jetstream.WithPublishAsyncMaxPending(1024))
	fleetMust(b, err)
	return nc, js
}

// recordFleetHost returns the messages that a host sends to the partitions.
func recordFleetHost(b *testing.B, partitions, ues, batch int) (messages []*nats.Msg) {
	server := fleettest.StartCluster(b, 1)
	defer server[0].Stop()
	nc, _ := fleetConnect(b, server.URL())
	sub, err := nc.SubscribeSync("idlewheel.changes.*")
	fleetMust(b, err)
	fleetMust(b, sub.SetPendingLimits(-1, -1))
	fleetMust(b, nc.Flush())
	runFleetHost(b, server.URL(), partitions, ues, batch, true)
	fleetMust(b, nc.Flush())
	for n, _, _ := sub.Pending(); n > 0; n-- {
		msg, err := sub.NextMsg(time.Second)
		fleetMust(b, err)
		messages = append(messages, msg)
	}
	return messages
}

// consumeBare reads the partitions' streams as a coordinator does, and only counts.
func consumeBare(b *testing.B, js jetstream.JetStream, count *atomic.Int64) {
	for p := range fleetPartitions {
		consumer, err := js.OrderedConsumer(b.Context(), fmt.Sprint("idlewheel-changes-", p), jetstream.OrderedConsumerConfig{})
		fleetMust(b, err)
		consuming, err := consumer.Consume(func(jetstream.Msg) { count.Add(1) })
		fleetMust(b, err)
		b.Cleanup(consuming.Stop)
	}
}

// BenchmarkFleet publishes a host's recorded messages as fast as NATS takes them.
// A coordinator applies them to the slice timers and commits the result, where
// the baseline only receives them. Each UE's session starts and ends, which starts
// a timer. A host puts into one message what has gathered for a partition: about
// one change in a trickle, and 256 in a storm. A storm has no baseline, since
// moving its few messages is unlike applying their changes. The servers run in
// this process.
func BenchmarkFleet(b *testing.B) {
	for _, load := range []struct {
		name       string
		ues, batch int
		impls      []string
	}{{"trickle", 30_000, 8, []string{"coordinator", "jetstream"}}, {"storm", 500_000, 4096, []string{"coordinator"}}} {
		if testing.Short() {
			load.ues /= 100
		}
		var messages []*nats.Msg
		for _, nodes := range []int{1, 3} {
			for _, impl := range load.impls {
				b.Run(fmt.Sprintf("load=%s/nodes=%d/impl=%s", load.name, nodes, impl), func(b *testing.B) {
					if testing.Short() && nodes > 1 {
						b.Skip("a cluster takes seconds to form")
					}
					if messages == nil {
						messages = recordFleetHost(b, fleetPartitions, load.ues, load.batch)
					}
					benchFleet(b, fleettest.StartCluster(b, nodes), messages, load.ues, impl == "jetstream")
				})
			}
		}
	}
}

func publishAll(b *testing.B, js jetstream.JetStream, messages []*nats.Msg) {
	for _, msg := range messages {
		_, err := js.PublishAsync(msg.Subject, msg.Data, jetstream.WithStallWait(time.Minute))
		fleetMust(b, err)
	}
	<-js.PublishAsyncComplete()
}

func benchFleet(b *testing.B, cluster fleettest.Cluster, messages []*nats.Msg, ues int, bare bool) {
	c := startFleetCoordinator(b, cluster.URL()) // which also makes the streams
	c.await(func(api.Status) bool { return true })
	_, js := fleetConnect(b, cluster.URL())
	var received atomic.Int64
	if bare {
		c.stop()
		consumeBare(b, js, &received)
	}
	runtime.GC()

	began, cpuBefore := time.Now(), fleetCPU(b)
	publishAll(b, js, messages)
	if bare {
		for deadline := began.Add(fleettest.Patience); int(received.Load()) < len(messages); time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				b.Fatalf("%d of %d messages have arrived", received.Load(), len(messages))
			}
		}
	} else {
		c.await(func(s api.Status) bool { return s.Slices.Total.DeregistrationTimers == ues })
	}
	took, changes := time.Since(began), float64(2*ues)
	b.ReportMetric(float64(took)/changes, "ns/op")
	b.ReportMetric(float64(fleetCPU(b)-cpuBefore)/changes, "cpu-ns/op")
	b.ReportMetric(changes/took.Seconds(), "changes/s")
	b.ReportMetric(changes/float64(len(messages)), "changes/msg")
	time.Sleep(time.Second - took) // so that the framework is content with one run
}

// fleetCPU returns the CPU time of this process, and so of the servers too.
func fleetCPU(b *testing.B) time.Duration {
	var usage syscall.Rusage
	fleetMust(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func fleetHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkTakeover cuts off the only coordinator of a million UEs, each with a
// session, and starts a fresh one. The time runs until that answers for them all.
func BenchmarkTakeover(b *testing.B) {
	ues := 1_000_000
	if testing.Short() {
		ues /= 1000
	}
	server, wire := fleettest.StartCluster(b, 1), fleettest.NewWire(b)
	wire.Lead(server[0].ClientAddr())
	hasAll := func(s api.Status) bool { return s.Slices.UEs == ues && s.Slices.Total.Sessions == ues }
	old := startFleetCoordinator(b, "nats://"+wire.Addr())
	runFleetHost(b, server.URL(), fleetPartitions, ues, 4096, false)
	old.await(hasAll)

	began, cpuBefore := time.Now(), fleetCPU(b)
	wire.Cut()
	go old.stop()
	fresh := startFleetCoordinator(b, server.URL())
	fresh.await(hasAll)
	took := time.Since(began)
	b.ReportMetric(float64(took), "ns/op")
	b.ReportMetric(took.Seconds(), "takeover-s")
	b.ReportMetric((fleetCPU(b) - cpuBefore).Seconds(), "cpu-s")

	ctx, cancel := context.WithTimeout(b.Context(), time.Minute)
	defer cancel()
	_, js := fleetConnect(b, server.URL())
	var stored uint64
	for info := range js.ListStreams(ctx).Info() {
		if strings.Contains(info.Config.Name, "-state-") {
			stored += info.State.Bytes
		}
	}
	b.ReportMetric(float64(stored)/float64(ues), "stored-B/UE")
	old.stop()
	server[0].Stop() // its caches are on the same heap
	with := fleetHeap()
	fresh.stop()
	b.ReportMetric((with-fleetHeap())/float64(ues), "heap-B/UE")
}

package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab/relay"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

const (
	testPartitions = 4
	// deregAfter is the deregistration timer of onDemand.
	deregAfter = 2 * time.Second
)

var onDemand = sbi.NewSNSSAI(1, 0x0a)

// TestMain runs more tests at once than there may be cores, since they mostly wait.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	m.Run()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a fleet on real NATS servers, with stand-ins for the hosts' session loops.
type rig struct {
	*testing.T
	nats  fleettest.Cluster
	conf  *config.Config // each member starts from a copy
	login string         // "user:password@", or empty
}

func newRig(t *testing.T, nodes int) *rig {
	t.Parallel()
	r := &rig{T: t, nats: fleettest.StartCluster(t, nodes), conf: config.Default()}
	r.conf.NATS.Partitions = testPartitions
	return r
}

// member is a host or a coordinator, which reaches NATS over a wire of its own.
type member struct {
	*rig
	conf *config.Config
	wire *relay.Relay
	log  *slog.Logger
}

func (r *rig) newMember(name string) member {
	dir, err := os.MkdirTemp("", "fleet") // short enough for a socket on any system
	must(r, err)
	r.Cleanup(func() { os.RemoveAll(dir) })
	m := member{rig: r, conf: new(*r.conf), wire: fleettest.NewWire(r), log: slog.New(slog.NewTextHandler(r.Output(), nil)).With("member", name)}
	m.conf.StateDir, m.conf.NATS.URL = dir, "nats://"+r.login+m.wire.Addr()
	m.reconnect()
	return m
}

func (m member) reconnect() {
	var addrs []string
	for _, i := range rand.Perm(len(m.nats)) {
		addrs = append(addrs, m.nats[i].ClientAddr())
	}
	m.wire.Lead(addrs...)
}

// moveTo connects the member to one node, and to no other.
func (m member) moveTo(node int) {
	m.wire.Cut()
	m.wire.Lead(m.nats[node].ClientAddr())
}

type testHost struct {
	member
	*fleettest.Table
	agent *Agent
	boot  boot

	mu     sync.Mutex
	orders map[session.Ref]sbi.Cause // those that stand, since its start
}

func (r *rig) newHost(name string) *testHost {
	h := &testHost{member: r.newMember(name), Table: fleettest.NewTable(), boot: 1}
	h.start()
	r.Cleanup(h.stop)
	fleettest.Eventually(r, name+" to join", func() bool { return h.agent.status().Joined })
	return h
}

func (h *testHost) start() {
	h.ForgetTimers()
	var err error
	opts := HostOptions{Dir: h.conf.StateDir, Config: h.conf, Service: h.Table, Log: h.log, Registry: prometheus.NewRegistry()}
	h.agent, err = openAgent(h.Context(), opts, h.boot)
	must(h, err)
	h.orders = map[session.Ref]sbi.Cause{}
	h.agent.OnOrders(func(orders []slice.Order) {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, o := range orders {
			h.orders[o.Ref] = o.Cause
			if o.Cause == "" {
				delete(h.orders, o.Ref)
			}
		}
	})
	h.flush()
}

func (h *testHost) awaitOrders(want map[session.Ref]sbi.Cause) {
	h.Helper()
	fleettest.Eventually(h, "the orders", func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		return maps.Equal(h.orders, want)
	})
}

// due asks until the fleet can say.
func (h *testHost) due(ref session.Ref, supi sbi.SUPI) (cause sbi.Cause) {
	h.Helper()
	fleettest.Eventually(h, "an answer", func() bool {
		var err error
		cause, err = h.agent.Due(h.Context(), ref, supi)
		return err == nil
	})
	return cause
}

func (h *testHost) stop() {
	if h.agent != nil {
		must(h, h.agent.Close())
		h.agent = nil
	}
}

// flush hands the agent the table's changes, if it runs.
func (h *testHost) flush() {
	if h.agent != nil {
		must(h, h.agent.Consume(h.Context(), h.Changes()))
	}
}

// establish gives each UE a session on the on-demand slice.
func (h *testHost) establish(ues []sbi.SUPI) (refs []session.Ref) {
	for _, supi := range ues {
		refs = append(refs, h.Establish(supi, onDemand))
	}
	h.flush()
	return refs
}

// release returns a time just before the sessions ended.
func (h *testHost) release(refs []session.Ref) time.Time {
	before := time.Now()
	for _, ref := range refs {
		h.Release(ref)
	}
	h.flush()
	return before
}

type testCoordinator struct {
	member
	*Coordinator
	*api.Client
	registry *prometheus.Registry
	stop     func()
}

func (r *rig) newCoordinator(name string) *testCoordinator {
	c := &testCoordinator{member: r.newMember(name), registry: prometheus.NewRegistry()}
	conf := c.conf
	var err error
	c.Coordinator, err = Start(r.Context(), Options{Config: conf, Log: c.log, Registry: c.registry})
	must(r, err)
	server := api.NewServer(api.Options{Config: conf})
	c.Mount(server)
	must(r, server.Start())
	c.Client = api.NewClient(conf.StateDir)
	c.stop = sync.OnceFunc(func() {
		c.Client.Close()
		if err := errors.Join(server.Close(), c.Coordinator.Close()); err != nil && !errors.Is(err, errReset) {
			r.Error(err)
		}
	})
	r.Cleanup(c.stop)
	return c
}

// request repeats a request while the answer is 503, as a client should.
func (c *testCoordinator) request(method, path string, in, out any) (err error) {
	fleettest.Eventually(c, method+" "+path, func() bool {
		err = c.Do(c.Context(), method, path, in, out)
		return statusOf(err) != http.StatusServiceUnavailable
	})
	return err
}

func statusOf(err error) int {
	if p, ok := errors.AsType[*api.Problem](err); ok {
		return p.Status
	}
	return 0
}

func (c *testCoordinator) putOnDemand(timer time.Duration) {
	terms := slice.Terms{OnDemand: new(true), DeregInactTimer: new(slice.Seconds(timer / time.Second))}
	must(c, c.request(http.MethodPut, "/v1/slices/"+onDemand.String(), slice.Settings{Terms: terms}, nil))
}

func (c *testCoordinator) await(what string, done func(api.Status) bool) {
	c.Helper()
	fleettest.Eventually(c, what, func() bool {
		status, err := c.Status(c.Context())
		must(c, err)
		return !slices.ContainsFunc(status.Fleet.Partitions, func(p api.FleetPartition) bool { return p.Owner == "" }) && done(status)
	})
}

func (c *testCoordinator) awaitOwners(n int) {
	c.Helper()
	c.await("the partitions to be shared", func(s api.Status) bool {
		owners := map[string]bool{}
		for _, p := range s.Fleet.Partitions {
			owners[p.Owner] = true
		}
		return len(owners) == n
	})
}

func (c *testCoordinator) awaitSessions(n int) {
	c.Helper()
	c.await("the sessions to be known", func(s api.Status) bool { return s.Slices.Total.Sessions == n })
}

// events reads the fleet's whole log.
func (c *testCoordinator) events(kinds ...event.Type) (all []event.Event) {
	c.Helper()
	fleettest.Eventually(c, "the event log", func() bool {
		ctx, cancel := context.WithTimeout(c.Context(), 10*time.Second)
		defer cancel()
		all = nil
		for line, err := range c.Events(ctx, api.EventQuery{Types: kinds}) {
			if err != nil {
				return false
			}
			var e event.Event
			must(c, json.Unmarshal(line, &e))
			if len(all) > 0 && e.ID <= all[len(all)-1].ID {
				c.Fatalf("event %d follows %d", e.ID, all[len(all)-1].ID)
			}
			all = append(all, e)
		}
		return true
	})
	return all
}

// ledger holds, for each UE that is due a deregistration, when its last session ended.
type ledger map[sbi.SUPI]time.Time

func (l ledger) add(ues []sbi.SUPI, ended time.Time) {
	for _, supi := range ues {
		l[supi] = ended
	}
}

// check fails on a deregistration that is early, doubled or not due at all, and
// reports whether none is missing.
func (l ledger) check(c *testCoordinator) bool {
	c.Helper()
	seen := map[sbi.SUPI]bool{}
	for _, e := range c.events(event.SliceDeregistered) {
		switch ended, due := l[e.SUPI]; {
		case !due:
			c.Fatalf("%s was deregistered, and must not be", e.SUPI)
		case seen[e.SUPI]:
			c.Fatalf("%s was deregistered twice", e.SUPI)
		case e.Time.Before(ended.Add(deregAfter).Truncate(time.Microsecond)):
			c.Fatalf("%s was deregistered only %v after its last session", e.SUPI, e.Time.Sub(ended))
		}
		seen[e.SUPI] = true
	}
	return len(seen) == len(l)
}

func (l ledger) await(c *testCoordinator) {
	c.Helper()
	fleettest.Eventually(c, "the deregistrations", func() bool { return l.check(c) })
}

// subscribers returns enough UEs to be in every partition.
func subscribers(group int) (ues []sbi.SUPI) {
	for i := range 40 {
		ues = append(ues, fleettest.SUPI(1000*group+i))
	}
	return ues
}

package fleet

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
)

// TestAccountsWithLimits gives each case an account of its own, on one cluster of three.
func TestAccountsWithLimits(t *testing.T) {
	t.Parallel()
	cases := map[string]struct {
		limits string
		run    func(*rig)
	}{
		"bounded": {"max_bytes_required: true", startsWith(testPartitions, testPartitions)},
		"shared":  {"max_bytes_required: true, max_file: 90MB, disk_max_stream_bytes: 4MB, max_mem: 0", startsWith(1, 1)},
		"small":   {"max_file: 500MB", startsWith(1, 1)},
		"few":     {"max_streams: 10", startsWith(0, 2)},
		"tooFew":  {"max_streams: 10", namesTheLimit},
		"changes": {"max_file: 3MB", recoversWhenFullOfChanges},
		"events":  {"max_file: 3MB", recoversWhenFullOfEvents},
	}
	var accounts []string
	for name, c := range cases {
		accounts = append(accounts, fmt.Sprintf("%s {users: [{user: %[1]s, password: secret}], jetstream {%s}}", name, c.limits))
	}
	cluster := fleettest.StartCluster(t, 3, "accounts {"+strings.Join(accounts, "\n")+"}")
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.run(&rig{T: t, nats: cluster, conf: config.Default(), login: name + ":secret@"})
		})
	}
}

func startsWith(asked, want int) func(*rig) {
	return func(r *rig) {
		r.conf.NATS.Partitions = asked
		c := r.newCoordinator("c")
		c.putOnDemand(time.Hour)
		c.awaitSessions(len(r.newHost("a").establish(subscribers(0))))
		if c.layout.partitions() != want {
			r.Errorf("there are %d partitions, want %d", c.layout.partitions(), want)
		}
	}
}

func namesTheLimit(r *rig) {
	r.conf.NATS.Partitions = 3
	m := r.newMember("c")
	l, err := dial(m.conf, "test", slog.New(slog.DiscardHandler))
	must(r, err)
	defer l.nc.Close()
	fleettest.Eventually(r, "the limit to be named", func() bool {
		_, err := l.setUp(r.Context())
		return strings.Contains(fmt.Sprint(err), "max_streams leaves 10: raise that, or lower nats.partitions")
	})
	m.conf.NATS.Partitions = 2 // so the refusal must have left nothing behind
	must(r, l.insist(r.Context(), "set up", func() error { return errorOf(l.setUp(r.Context())) }))
}

// The host's changes fill the account while no coordinator runs, and more wait behind them.
func recoversWhenFullOfChanges(r *rig) {
	r.conf.NATS.Partitions = 2
	c, h := r.newCoordinator("first"), r.newHost("a")
	c.putOnDemand(time.Hour)
	c.stop()
	visitors, beyond := subscribers(0), 20
	for ; beyond > 0; time.Sleep(20 * time.Millisecond) {
		for range 10 {
			h.release(h.establish(visitors))
		}
		if h.agent.link.full() {
			beyond--
		}
	}
	h.release(h.establish(subscribers(1)))
	if notices := h.agent.link.notices(); len(notices) != 1 || !strings.Contains(notices[0].Remedy, "max_file") {
		r.Errorf("the host's notices are %v", notices)
	}
	life := h.agent.publisher.current()
	c = r.newCoordinator("next")
	c.await("all changes to be applied", func(s api.Status) bool {
		return s.Slices.Total.DeregistrationTimers == 2*len(visitors) && s.Slices.Total.Sessions == 0
	})
	c.send(0, http.MethodPut, "/v1/ues/imsi-999700000000001", "{}")
	if now := h.agent.publisher.current(); now.Life != life.Life {
		r.Error("changes were lost, and the host had to state its sessions again")
	}
}

func recoversWhenFullOfEvents(r *rig) {
	r.conf.NATS.Partitions = 1
	c := r.newCoordinator("c")
	c.putOnDemand(time.Hour)
	conf := c.layout.events.CachedInfo().Config
	conf.MaxBytes = -1 // as an operator may
	must(r, errorOf(c.link.js.UpdateStream(r.Context(), conf)))
	for _, size := range []int{64 << 10, 1 << 10, 1} {
		fleettest.Eventually(r, "the account to fill", func() bool {
			return noRoom(errorOf(c.link.publish(r.Context(), c.link.subject("events", "other"), make([]byte, size))))
		})
	}
	c.send(0, http.MethodPut, "/v1/ues/imsi-999700000000001", "{%s}", registered)
}

func TestHostsStateTheirSessionsAgainIfMessagesWereDropped(t *testing.T) {
	h, c := newSmallFleet(t)
	leavers, movers, due := subscribers(0), subscribers(1), ledger{}
	refs, moving := h.establish(leavers), h.establish(movers)
	c.awaitSessions(len(leavers) + len(movers))
	y := c.layout
	c.stop()
	published := func() bool { return h.agent.status().Backlog == 0 }
	due.add(leavers, h.release(refs))
	h.establish(movers)
	fleettest.Eventually(t, "the changes to be published", published)
	for _, s := range y.changes {
		must(t, errorOf(timed(t.Context(), func(ctx context.Context) (none, error) {
			own, err := h.agent.link.js.Stream(ctx, s.name)
			if err != nil {
				return none{}, err
			}
			return none{}, own.Purge(ctx)
		})))
	}
	h.release(moving) // which looks like their last sessions' end
	c = h.newCoordinator("next")
	due.await(c)
	c.awaitSessions(len(movers))
}

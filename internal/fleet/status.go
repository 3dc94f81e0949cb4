package fleet

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

// Mount adds the routes of slices, UEs, revocations, events and hosts.
func (c *Coordinator) Mount(server *api.Server) {
	server.MountSlices(router{&c.shared})
	api.MountEvents(server, c.outputs)
	server.OnStatus(c.outputs.readers.AddNotices)
	api.MountHosts(server, c.retire)
	server.OnStatus(func(ctx context.Context, status *api.Status) error {
		described := router{&c.shared}.describeAll(ctx)
		status.Fleet = c.status(ctx, described)
		status.Notices = append(status.Notices, c.link.notices()...)
		if c.link.nc.IsConnected() && c.link.cutOff() {
			status.Notices = append(status.Notices, api.Notice{
				Check: "nats", Severe: true, Found: "this coordinator reaches no quorum of the NATS servers, and decides nothing",
				Remedy: "bring the other NATS servers back, or the network between them",
			})
		}
		if nsmfUnfed(described) {
			status.Notices = append(status.Notices, api.Notice{Check: "nsmf", Found: engine.NsmfUnfedFound, Remedy: engine.NsmfUnfedRemedy})
		}
		return nil
	})
}

// nsmfUnfed needs every partition's word, since any of them may hold an SM context.
func nsmfUnfed(all []description) bool {
	return !slices.ContainsFunc(all, func(d description) bool { return !d.NsmfUnfed })
}

// warnOfNsmf logs that notice at a start, once all partitions have owners.
func (c *Coordinator) warnOfNsmf() {
	for len(c.conf.Load().Nsmf.Hosts) > 0 && retry.Sleep(c.ctx, beatEvery) {
		all := router{&c.shared}.describeAll(c.ctx)
		if nsmfUnfed(all) {
			c.link.log.Warn(engine.NsmfUnfedFound, "remedy", engine.NsmfUnfedRemedy)
		}
		if !slices.ContainsFunc(all, func(d description) bool { return d.Owner == "" }) {
			return
		}
	}
}

func (l *link) notices() []api.Notice {
	if l.refused.age() > time.Minute {
		return nil
	}
	return []api.Notice{{
		Check: "nats", Severe: l.full(), Remedy: moreRoom,
		Found: "JetStream has refused writes for lack of room within the last minute, so the fleet works slowly",
	}}
}

func (c *Coordinator) status(ctx context.Context, described []description) *api.FleetStatus {
	status := &api.FleetStatus{Name: c.link.name, ID: c.id, Connected: c.link.nc.IsConnected(), Hosts: []api.FleetHost{}}
	sessions := map[hostID]int{}
	published, _ := each(len(described), func(p int) (uint64, error) {
		state, err := c.layout.changes[p].state(ctx)
		if described[p].Owner == "" {
			return state.Msgs, err // what its last owner has not dropped
		}
		return state.LastSeq, err
	})
	for number, d := range described {
		p := api.FleetPartition{
			Number: number, Owner: d.Owner, UEs: d.Stats.UEs,
			Unread: published[number] - min(d.Consumed, published[number]), Lag: slice.SecondsLeft(d.Lag),
		}
		for host, n := range d.Sessions {
			p.Sessions += n
			sessions[host] += n
		}
		status.Partitions = append(status.Partitions, p)
	}
	hosts := c.registry.view.Load().hosts
	for _, host := range slices.Sorted(maps.Keys(hosts)) {
		if e := hosts[host]; !e.Retired {
			h := api.FleetHost{ID: host.String(), Name: e.Name, State: api.HostBehind, Sessions: sessions[host]}
			lag, current := c.roll.lag(host, e)
			h.Lag = slice.SecondsLeft(lag)
			if current {
				h.State = api.HostCurrent
			}
			status.Hosts = append(status.Hosts, h)
		}
	}
	return status
}

func (c *Coordinator) retire(ctx context.Context, id string) error {
	v, err := c.registry.refresh(ctx)
	if err != nil {
		return c.link.explain(err)
	}
	host, ok := parseHostID(id)
	e, known := v.hosts[host]
	if !ok || !known {
		return slice.Errorf(slice.NotFound, `the fleet has no host %.40q: "idlewheel status" on a coordinator lists their ids`, id)
	}
	if e.Retired {
		return nil
	}
	// A host that was stopped a moment ago gets the time to show it.
	if lag, _ := c.roll.lag(host, e); !retry.Sleep(ctx, behindAfter+rollEvery-lag) {
		return ctx.Err()
	}
	if lag, _ := c.roll.lag(host, e); lag < behindAfter {
		return slice.Errorf(slice.Invalid, "host %s still answers: stop idlewheel there first, once its UPF has no sessions", host)
	}
	e.Retired = true
	if err := c.registry.endLife(ctx, host, e); err != nil {
		return c.link.explain(err)
	}
	c.link.log.Warn("a host was retired: its sessions count as ended", "host", host.String(), "name", e.Name)
	return nil
}

// gauge registers a metric that is read at each scrape.
func gauge(registry prometheus.Registerer, name, help string, read func() float64) {
	promauto.With(registry).NewGaugeFunc(prometheus.GaugeOpts{Name: "idlewheel_" + name, Help: help}, read)
}

func (l *link) register(registry prometheus.Registerer) {
	gauge(registry, "fleet_connected", "1 while NATS is reached.", func() float64 { return float64(flags(l.nc.IsConnected())) })
}

func (a *Agent) register(registry prometheus.Registerer) {
	a.link.register(registry)
	gauge(registry, "fleet_backlog_changes", "This host's changes that wait for NATS.", func() float64 { return float64(a.status().Backlog) })
	gauge(registry, "disk_full", "1 while the state cannot be written for lack of space.", func() float64 { return float64(flags(a.store.Full())) })
	promauto.With(registry).NewCounterFunc(prometheus.CounterOpts{
		Name: "idlewheel_events_dropped_total", Help: "Events of N4 sessions that were dropped while the disk was full.",
	}, func() float64 { return float64(a.dropped.Load()) })
}

func (c *Coordinator) register(registry prometheus.Registerer) {
	if registry == nil {
		return
	}
	c.link.register(registry)
	registry.MustRegister(engine.NewCollector(ownShare{router{&c.shared}, c}))
	gauge(registry, "fleet_partitions", "The fleet's partitions.", func() float64 { return float64(len(c.seats)) })
	gauge(registry, "fleet_partitions_owned", "Partitions that this coordinator owns.", func() float64 { return float64(len(c.held())) })
	gauge(registry, "fleet_hosts_behind", "Hosts that are silent or lagging, for which deregistrations wait.", func() (n float64) {
		for host, e := range c.registry.view.Load().hosts {
			_, current := c.roll.lag(host, e)
			n += float64(flags(!current && !e.Retired))
		}
		return n
	})
	gauge(registry, "fleet_lag_seconds", "How late deregistrations are in the slowest of this coordinator's partitions.", func() (lag float64) {
		for _, p := range c.held() {
			lag = max(lag, p.seenUpTo.age().Seconds())
		}
		return lag
	})
}

// ownShare counts only a coordinator's own partitions, so that the metrics of
// all coordinators add up to the fleet's.
type ownShare struct {
	router
	coordinator *Coordinator
}

func (s ownShare) Stats(ctx context.Context) (engine.SliceStats, error) {
	var all []description
	for _, p := range s.coordinator.held() {
		if d, err := p.describe(ctx, none{}); err == nil {
			all = append(all, d)
		}
	}
	return sumStats(all), nil
}

func (s ownShare) Slices(ctx context.Context) ([]slice.Status, error) {
	var lists [][]slice.Status
	for _, p := range s.coordinator.held() {
		if list, err := p.engine.Slices(ctx); err == nil {
			lists = append(lists, list)
		}
	}
	return sumSlices(lists), nil
}

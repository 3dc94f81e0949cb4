package fleet

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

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

package engine

import (
	"context"
	"errors"

	"github.com/prometheus/client_golang/prometheus"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("idlewheel_"+name, help, labels, nil)
}

var (
	uesDesc       = describe("ues", "UEs that the slice timers hold.")
	heldDesc      = describe("deregistrations_held", "UEs whose deregistration waits until N4 is known up to its deadline.")
	pacingDesc    = describe("slice_pacing", "1 while paced work for many UEs is under way.")
	fullDesc      = describe("disk_full", "1 while the state cannot be written for lack of space.")
	droppedDesc   = describe("events_dropped_total", "Events of N4 sessions that were dropped while the disk was full.")
	decisionsDesc = describe("slice_events_total", "The slice timers' events.", "type")

	// Only slices with settings are labels, and their number is bounded.
	availableDesc   = describe("slice_available", "1 while the slice is within its validity time.", "snssai")
	allowedDesc     = describe("slice_ues", "UEs for which the slice is allowed.", "snssai")
	sessionsDesc    = describe("slice_sessions", "Sessions on the slice that the slice timers follow.", "snssai")
	timersDesc      = describe("slice_deregistration_timers", "Running deregistration timers.", "snssai")
	releasesDesc    = describe("slice_pending_releases", "Sessions whose release is due, and that have not ended.", "snssai")
	revocationsDesc = describe("slice_revocations", "UEs for which the slice is revoked.", "snssai")
)

type collector struct{ timers Slices }

// NewCollector returns the slice timers' metrics, which it reads at each scrape.
func NewCollector(timers Slices) prometheus.Collector { return collector{timers} }

func (collector) Describe(descs chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{
		uesDesc, heldDesc, pacingDesc, fullDesc, droppedDesc, decisionsDesc,
		availableDesc, allowedDesc, sessionsDesc, timersDesc, releasesDesc, revocationsDesc,
	} {
		descs <- d
	}
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), serviceTimeout)
	defer cancel()
	stats, errStats := c.timers.Stats(ctx)
	slices, errSlices := c.timers.Slices(ctx)
	if err := errors.Join(errStats, errSlices); err != nil {
		metrics <- prometheus.NewInvalidMetric(uesDesc, err)
		return
	}
	gauge := func(d *prometheus.Desc, n int, labels ...string) {
		metrics <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(n), labels...)
	}
	flag := func(d *prometheus.Desc, set bool, labels ...string) {
		if set {
			gauge(d, 1, labels...)
		} else {
			gauge(d, 0, labels...)
		}
	}
	gauge(uesDesc, stats.UEs)
	gauge(heldDesc, stats.Held)
	flag(pacingDesc, stats.Pacing)
	flag(fullDesc, stats.DiskFull)
	metrics <- prometheus.MustNewConstMetric(droppedDesc, prometheus.CounterValue, float64(stats.EventsDropped))
	for t := range decisionTypes {
		metrics <- prometheus.MustNewConstMetric(decisionsDesc, prometheus.CounterValue, float64(stats.Decisions[t]), string(t))
	}
	for _, s := range slices {
		id := s.SNSSAI.String()
		flag(availableDesc, s.Available, id)
		gauge(allowedDesc, s.UEs, id)
		gauge(sessionsDesc, s.Sessions, id)
		gauge(timersDesc, s.DeregistrationTimers, id)
		gauge(releasesDesc, s.PendingReleases, id)
		gauge(revocationsDesc, s.Revocations, id)
	}
}

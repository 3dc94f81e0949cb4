package release

import "github.com/prometheus/client_golang/prometheus"

var (
	outcomesDesc  = prometheus.NewDesc("idlewheel_releases_total", "Releases through the core that have ended, by outcome.", []string{"outcome"}, nil)
	pendingDesc   = prometheus.NewDesc("idlewheel_releases_pending", "Releases that are waiting, held or under way.", nil, nil)
	heldDesc      = prometheus.NewDesc("idlewheel_releases_held", "1 while the breaker or an alarm holds releases back.", nil, nil)
	retriesDesc   = prometheus.NewDesc("idlewheel_release_retries_total", "Steps of releases that failed, and were to be tried again.", nil, nil)
	comeBacksDesc = prometheus.NewDesc("idlewheel_release_comebacks_total", "Sessions that their UEs replaced within 5 s of the release.", nil, nil)
)

// Describe implements prometheus.Collector.
func (s *Service) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{outcomesDesc, pendingDesc, heldDesc, retriesDesc, comeBacksDesc} {
		descs <- desc
	}
	s.took.Describe(descs)
}

// Collect implements prometheus.Collector. It gives nothing if releasing is off.
func (s *Service) Collect(metrics chan<- prometheus.Metric) {
	stats := s.Stats()
	if stats == nil {
		return
	}
	for outcome, n := range stats.Outcomes {
		metrics <- prometheus.MustNewConstMetric(outcomesDesc, prometheus.CounterValue, float64(n), string(outcome))
	}
	var held float64
	if stats.Hold != nil {
		held = 1
	}
	metrics <- prometheus.MustNewConstMetric(heldDesc, prometheus.GaugeValue, held)
	metrics <- prometheus.MustNewConstMetric(pendingDesc, prometheus.GaugeValue, float64(stats.Pending))
	metrics <- prometheus.MustNewConstMetric(retriesDesc, prometheus.CounterValue, float64(stats.Retries))
	metrics <- prometheus.MustNewConstMetric(comeBacksDesc, prometheus.CounterValue, float64(stats.ComeBacks))
	s.took.Collect(metrics)
}

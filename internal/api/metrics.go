package api

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/version"
)

// NewRegistry returns a registry with the metrics of the build and the process.
func NewRegistry() *prometheus.Registry {
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "idlewheel_build_info", Help: "Always 1, with the version as a label.",
		ConstLabels: prometheus.Labels{"version": version.String()},
	})
	build.Set(1)
	registry := prometheus.NewRegistry()
	registry.MustRegister(build, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

// statusMetrics serves the part of a Status that no other collector has.
type statusMetrics struct{ *Server }

func (statusMetrics) Describe(chan<- *prometheus.Desc) {}

func (s statusMetrics) Collect(ch chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), loopTimeout)
	defer cancel()
	status, _ := s.readStatus(ctx) // a part that does not answer hides only its own notices

	type kind struct{ check, level string }
	counts := map[kind]int{{"config", "warning"}: 0, {"reload", "critical"}: 0} // so that the metric is never absent
	for _, n := range status.Notices {
		k := kind{n.Check, "warning"}
		if n.Severe {
			k.level = "critical"
		}
		counts[k]++
	}
	out := scrape(ch)
	for k, n := range counts {
		out.gauge("notices", "Lasting faults, which the status command explains.", n, label{"check", k.check}, label{"level", k.level})
	}
	out.flag("dry_run", "1 if no report and no release is sent.", status.DryRun)
	out.flag("reload_failed", "1 if the last reload of the configuration failed.", s.reloadState().Refusal != nil)
}

// A scrape takes the samples of one Collect.
type scrape chan<- prometheus.Metric

type label struct{ name, value string }

func describe(name, help string, labels []label) *prometheus.Desc {
	values := make(prometheus.Labels, len(labels))
	for _, l := range labels {
		values[l.name] = l.value
	}
	return prometheus.NewDesc("idlewheel_"+name, help, nil, values)
}

func (s scrape) gauge(name, help string, value int, labels ...label) {
	s <- prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.GaugeValue, float64(value))
}

func (s scrape) flag(name, help string, on bool) {
	value := 0
	if on {
		value = 1
	}
	s.gauge(name, help, value)
}

func (s scrape) counter(name, help string, value uint64, labels ...label) {
	s <- prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.CounterValue, float64(value))
}

// scrapeLog keeps an abandoned scrape from logging once for each metric.
type scrapeLog struct {
	log       *slog.Logger
	sometimes rate.Sometimes
}

func (l *scrapeLog) Println(v ...any) {
	l.sometimes.Do(func() { l.log.Warn("a scrape of the metrics failed", "error", fmt.Sprint(v...)) })
}

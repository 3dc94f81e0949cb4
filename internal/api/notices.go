package api

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
)

// Notice is a fault that lasts. The status and doctor commands both show it.
type Notice struct {
	Check  string `json:"check" doc:"A short name for the part at fault" example:"webhook"`
	Severe bool   `json:"severe,omitempty" doc:"Something is being lost, or left undone"`
	Found  string `json:"found"`
	Remedy string `json:"remedy"`
}

// statusMetrics serves the part of a Status that no other collector has.
type statusMetrics struct{ *Server }

func (statusMetrics) Describe(chan<- *prometheus.Desc) {}

func (s statusMetrics) Collect(ch chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), loopTimeout)
	defer cancel()
	status, _ := s.readStatus(ctx) // a part that does not answer hides only its own notices

	type kind struct{ check, severity string }
	counts := make(map[kind]int)
	for _, n := range status.Notices {
		k := kind{n.Check, "warning"}
		if n.Severe {
			k.severity = "critical"
		}
		counts[k]++
	}
	out := scrape(ch)
	for k, n := range counts {
		out.gauge("notices", "Lasting faults, which the status command explains.", n, label{"check", k.check}, label{"level", k.severity})
	}
	out.flag("dry_run", "1 if no report and no release is sent.", status.DryRun)
}

package api

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/idlewheel/idlewheel/internal/session"
)

type statsService struct {
	session.Service
	stats session.Stats
	err   error
}

func (p *statsService) Stats(context.Context) (session.Stats, error) { return p.stats, p.err }

func hostRegistry(service *statsService) *prometheus.Registry {
	registry := prometheus.NewRegistry()
	RegisterHostMetrics(registry, service, func() (PacketCounts, error) { return PacketCounts{Lost: 5}, nil })
	return registry
}

// samples returns the values of one gauge or counter, by its first label's value.
func samples(t *testing.T, registry *prometheus.Registry, name string) map[string]float64 {
	t.Helper()
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	values := make(map[string]float64)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			if family.GetName() != name {
				continue
			}
			key := ""
			if labels := m.GetLabel(); len(labels) > 0 {
				key = labels[0].GetValue()
			}
			values[key] = m.GetGauge().GetValue() + m.GetCounter().GetValue()
		}
	}
	return values
}

func TestLatenessIsCumulative(t *testing.T) {
	service := &statsService{}
	service.stats.Lateness = session.Histogram{Sum: 61 * time.Second}
	service.stats.Lateness.Buckets[0], service.stats.Lateness.Buckets[3], service.stats.Lateness.Buckets[len(session.LatenessBounds)] = 4, 2, 1
	const want = `
# HELP idlewheel_timer_lateness_seconds How long after its deadline a timer was found to have run out.
# TYPE idlewheel_timer_lateness_seconds histogram
idlewheel_timer_lateness_seconds_bucket{le="0.01"} 4
idlewheel_timer_lateness_seconds_bucket{le="0.025"} 4
idlewheel_timer_lateness_seconds_bucket{le="0.05"} 4
idlewheel_timer_lateness_seconds_bucket{le="0.1"} 6
idlewheel_timer_lateness_seconds_bucket{le="0.25"} 6
idlewheel_timer_lateness_seconds_bucket{le="1"} 6
idlewheel_timer_lateness_seconds_bucket{le="5"} 6
idlewheel_timer_lateness_seconds_bucket{le="30"} 6
idlewheel_timer_lateness_seconds_bucket{le="+Inf"} 7
idlewheel_timer_lateness_seconds_sum 61
idlewheel_timer_lateness_seconds_count 7
`
	if err := testutil.GatherAndCompare(hostRegistry(service), strings.NewReader(want), "idlewheel_timer_lateness_seconds"); err != nil {
		t.Error(err)
	}
}

func TestSMFLabelsAreBoundedAndStable(t *testing.T) {
	service := &statsService{}
	registry := hostRegistry(service)
	for i := range 200 {
		// Each new SMF comes first in the list.
		smf := session.SMFStats{SMF: netip.AddrFrom4([4]byte{192, 0, 2, byte(i)}), Sent: 1}
		service.stats.SMFs = append([]session.SMFStats{smf}, service.stats.SMFs...)
		if i%50 == 0 {
			samples(t, registry, "")
		}
	}
	sent := samples(t, registry, "idlewheel_reports_sent_total")
	if len(sent) != maxSMFs+1 || sent["other"] != 200-maxSMFs || sent["192.0.2.0"] != 1 {
		t.Errorf("got %v", sent)
	}
	if problems, err := testutil.GatherAndLint(registry); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestAStuckLoopStillLeavesTheKernelsCounters(t *testing.T) {
	registry := hostRegistry(&statsService{err: errors.New("stuck")})
	if up, found := samples(t, registry, "idlewheel_loop_up")[""]; up != 0 || !found {
		t.Errorf("loop_up is %v, found %v", up, found)
	}
	if lost := samples(t, registry, "idlewheel_tap_losses_total")[""]; lost != 5 {
		t.Errorf("tap_losses_total is %v, want 5", lost)
	}
}

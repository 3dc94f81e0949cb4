package api

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// maxSMFs is how many SMFs get a label of their own. The rest share "other".
	maxSMFs = 32
	// loopTimeout is how long a scrape waits for the session loop.
	loopTimeout = 3 * time.Second
)

// RegisterHostMetrics adds the metrics of a UPF's host.
func RegisterHostMetrics(registry prometheus.Registerer, sessions session.Service, packets func() (PacketCounts, error)) {
	registry.MustRegister(&hostMetrics{sessions: sessions, packets: packets, labelled: make(map[netip.Addr]bool)})
}

type hostMetrics struct {
	sessions session.Service
	packets  func() (PacketCounts, error)

	mu       sync.Mutex
	labelled map[netip.Addr]bool // only grows, so an SMF never moves between series
}

// Describe names nothing: to ask the session loop now could wait on its start.
func (*hostMetrics) Describe(chan<- *prometheus.Desc) {}

func (h *hostMetrics) Collect(ch chan<- prometheus.Metric) {
	out := scrape(ch)
	if packets, err := h.packets(); err != nil {
		ch <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	} else {
		out.packets(packets)
	}

	ctx, cancel := context.WithTimeout(context.Background(), loopTimeout)
	defer cancel()
	stats, err := h.sessions.Stats(ctx)
	if err == nil {
		out.sessions(&stats)
		out.timers(&stats)
		out.reports(h.bySMF(stats.SMFs))
	}
	out.flag("loop_up", "1 if the session loop answered this scrape.", err == nil)
}

func (h *hostMetrics) bySMF(smfs []session.SMFStats) map[string]session.SMFStats {
	h.mu.Lock()
	defer h.mu.Unlock()
	sums := make(map[string]session.SMFStats)
	for _, s := range smfs {
		label := "other"
		if h.labelled[s.SMF] || len(h.labelled) < maxSMFs {
			h.labelled[s.SMF], label = true, s.SMF.String()
		}
		sum := sums[label]
		sum.Queued += s.Queued
		sum.InFlight += s.InFlight
		sum.Sent += s.Sent
		sum.Accepted += s.Accepted
		sum.Refused += s.Refused
		sum.Orphaned += s.Orphaned
		sum.Unanswered += s.Unanswered
		sum.Cancelled += s.Cancelled
		sums[label] = sum
	}
	return sums
}

func (s scrape) packets(p PacketCounts) {
	s.counter("gpdus_total", "G-PDUs with a payload, counted at each hook.", p.GPDUs)
	s.counter("gpdus_unknown_total", "G-PDUs on a tunnel of no known session.", p.Unknown)
	s.gauge("sessions_unknown", "Uplink tunnels that N4 never named, with a G-PDU in the last 10 minutes.", p.UnknownSessions)
	s.counter("packets_unparsed_total", "Packets whose headers ended before showing a tunnel.", p.Unparsed)
	s.counter("tap_datagrams_total", "N4 datagrams and fragments put into the ring.", p.Tapped)
	s.counter("tap_losses_total", "N4 datagrams and fragments that the ring had no room for.", p.Lost)
	s.counter("responses_taken_total", "Responses to idlewheel that were kept from the UPF.", p.Taken)
}

func (s scrape) sessions(stats *session.Stats) {
	for _, state := range session.States {
		s.gauge("sessions", "Sessions, by state.", stats.Sessions[state], label{"state", string(state)})
	}
	for reason := session.Watched + 1; reason < session.NumReasons; reason++ {
		s.gauge("sessions_unwatched", "Unwatched sessions, by reason.", stats.Unwatched[reason], label{"reason", reason.String()})
	}
	for _, table := range stats.Tables {
		s.gauge("table_used", "Entries in use in a table.", table.Used, label{"table", table.Name})
		s.gauge("table_capacity", "Entries that a table can hold.", table.Capacity, label{"table", table.Name})
	}
	s.counter("sessions_refused_total", "Sessions not followed, because a table was full.", stats.Refused)
	s.counter("n4_messages_total", "PFCP messages seen.", stats.Messages)
	s.counter("n4_malformed_total", "PFCP messages skipped as malformed or unknown.", stats.Malformed)
}

func (s scrape) timers(stats *session.Stats) {
	s.counter("timer_expiries_total", "Session timers that came due, most of them to be armed again.", stats.Expiries)
	s.counter("timer_idle_total", "Session timers that ran out.", stats.Idle)

	var count uint64
	buckets := make(map[float64]uint64)
	for i, n := range stats.Lateness.Buckets {
		count += n
		if i < len(session.LatenessBounds) {
			buckets[session.LatenessBounds[i].Seconds()] = count
		}
	}
	desc := describe("timer_lateness_seconds", "How long after its deadline a timer was found to have run out.", nil)
	s <- prometheus.MustNewConstHistogram(desc, count, stats.Lateness.Sum.Seconds(), buckets)
}

func (s scrape) reports(smfs map[string]session.SMFStats) {
	for name, r := range smfs {
		smf := label{"smf", name}
		s.gauge("reports_queued", "Reports that wait for their turn.", r.Queued, smf)
		s.gauge("reports_in_flight", "Reports that await a response.", r.InFlight, smf)
		s.counter("reports_sent_total", "Reports sent, retransmissions included.", r.Sent, smf)
		for outcome, n := range map[string]uint64{
			"accepted": r.Accepted, "refused": r.Refused, "orphaned": r.Orphaned, "unanswered": r.Unanswered, "cancelled": r.Cancelled,
		} {
			s.counter("reports_total", "Reports that have ended, by outcome.", n, smf, label{"outcome", outcome})
		}
	}
}

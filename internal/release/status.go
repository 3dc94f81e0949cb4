package release

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/text"
)

// troubleLasts is how long a failure is shown, unless a release succeeds first.
const troubleLasts = 10 * time.Minute

// Stats is the state of a Service in brief. Totals count from its start.
type Stats struct {
	Core      string             `json:"core"`
	Outcomes  map[Outcome]uint64 `json:"outcomes" doc:"Releases that have ended, by outcome"`
	Pending   int                `json:"pending" doc:"Releases that are waiting, held or under way"`
	Retries   uint64             `json:"retries" doc:"Steps that failed, and were to be tried again"`
	ComeBacks uint64             `json:"comeBacks" doc:"Sessions that their UEs replaced within 5 s of the release"`
	Hold      *Hold              `json:"hold,omitempty"`
}

// tally is what a Service has counted. Service.mu guards it.
type tally struct {
	outcomes          map[Outcome]uint64
	retries, cameBack uint64
	took              prometheus.Histogram

	trouble   Finding // the latest failure
	troubleAt time.Time
	findings  []Finding // of the adapter's last check
	complain  *rate.Sometimes
}

func newTally() tally {
	t := tally{outcomes: map[Outcome]uint64{}, complain: &rate.Sometimes{Interval: 10 * time.Second}}
	for _, outcome := range Outcomes {
		t.outcomes[outcome] = 0
	}
	t.took = prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "idlewheel_release_duration_seconds", Help: "Time from when a release fell due until it was completed.",
		Buckets: []float64{0.1, 0.5, 1, 2, 3, 4, 5, 10, 30, 60, 300, 1800},
	})
	return t
}

// count is called with mu held, as is noteTrouble.
func (s *Service) count(t *task, job *Job, story Story) {
	s.outcomes[story.Outcome]++
	switch {
	case story.Outcome == Completed:
		s.took.Observe(max(time.Since(t.since), 0).Seconds())
		s.troubleAt = time.Time{}
	case story.Outcome == Rehearsed:
		s.troubleAt = time.Time{}
	case story.Outcome == Failed || story.Outcome == Refused && story.Reason != isBranch:
		s.noteFailure(fmt.Sprintf("a release was given up at step %s: %s", job.Step, story.Reason), "the session.release-failed events name the sessions, and who may still hold them")
	}
}

func (s *Service) noteTrouble(job *Job, err error) {
	if err != nil && !errors.Is(err, errStopping) && !errors.Is(err, context.Canceled) {
		s.retries++
		s.noteFailure(fmt.Sprintf("step %s of a release failed: %s", job.Step, printable(err.Error())), "it is tried again: `idlewheel doctor` checks the way to the core")
	}
}

func (s *Service) noteFailure(found, remedy string) {
	s.trouble, s.troubleAt = Finding{Check: "releases", Found: found, Remedy: remedy}, time.Now()
	s.complain.Do(func() { s.opts.Log.Warn(found, "remedy", remedy) })
}

// Stats returns nil if releasing is off.
func (s *Service) Stats() *Stats {
	if !s.on() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := &Stats{Core: s.core.Name, Outcomes: maps.Clone(s.outcomes), Pending: len(s.tasks), Retries: s.retries, ComeBacks: s.cameBack}
	if s.hold != nil {
		stats.Hold = new(s.hold.Hold)
	}
	return stats
}

// Faults returns what an operator must know now. It calls no peer.
func (s *Service) Faults() (faults []Finding) {
	if !s.on() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.hold; h != nil {
		found := fmt.Sprintf("%s are held since %s: %s", text.Count(len(s.tasks)), h.Since.Format(time.RFC3339), h.Reason)
		faults = append(faults, Finding{Check: "releases", Found: found, Remedy: h.Remedy(), Severe: true})
	}
	if time.Since(s.troubleAt) < troubleLasts {
		faults = append(faults, s.trouble)
	}
	return append(faults, faulty(s.findings)...)
}

func faulty(findings []Finding) []Finding {
	return slices.DeleteFunc(slices.Clone(findings), func(f Finding) bool { return f.Remedy == "" })
}

// Check asks the core whether releases can work. Faults then has what it found wrong.
func (s *Service) Check(ctx context.Context) []Finding {
	if !s.on() {
		return nil
	}
	findings := s.adapter.Check(ctx)
	for i := range findings {
		findings[i].Found = printable(findings[i].Found)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !errors.Is(ctx.Err(), context.Canceled) {
		s.findings = findings
	}
	return findings
}

// checkUntilWell checks at the start, so that a wrong address shows before any
// release is due, and again for as long as the last check found a fault.
func (s *Service) checkUntilWell(ctx context.Context) {
	const every = 10 * time.Second
	var said []Finding
	for again := true; ; {
		if again {
			faults := faulty(s.Check(ctx))
			for _, f := range faults {
				if !slices.Contains(said, f) && ctx.Err() == nil {
					s.opts.Log.Warn("releases may not work: "+f.Found, "remedy", f.Remedy)
				}
			}
			said = faults
		}
		if !retry.Sleep(ctx, every) {
			return
		}
		s.mu.Lock()
		again = len(faulty(s.findings)) > 0
		s.mu.Unlock()
	}
}

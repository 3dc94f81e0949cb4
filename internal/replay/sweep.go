package replay

import (
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
)

// ladder is the timeouts that are compared, in rising order. A silence is on the
// highest rung that it reaches.
type ladder []time.Duration

func newLadder(chosen time.Duration) ladder {
	const s, m, h = time.Second, time.Minute, time.Hour
	l := ladder{s, 2 * s, 5 * s, 10 * s, 20 * s, 30 * s, m, 2 * m, 5 * m, 10 * m, 20 * m, 30 * m, h, 2 * h, 6 * h, 12 * h, 24 * h}
	if i, found := slices.BinarySearch(l, chosen); chosen > 0 && !found {
		l = slices.Insert(l, i, chosen)
	}
	return l
}

// tally sums up the silences on one rung.
type tally struct {
	count   int
	seconds float64 // many sessions' years would overflow a Duration
}

// count adds a silence to the tally of its rung, if it reaches one.
func (l ladder) count(tallies []tally, silence time.Duration) []tally {
	if silence < l[0] {
		return tallies
	}
	rung, found := slices.BinarySearch(l, silence)
	if !found {
		rung--
	}
	for len(tallies) <= rung {
		tallies = append(tallies, tally{})
	}
	tallies[rung].count++
	tallies[rung].seconds += silence.Seconds()
	return tallies
}

// outcome is what one timeout would have done to a set of sessions.
type outcome struct {
	timeout time.Duration

	// A session that would be reported is in the first of these that fits.
	cameBack int // it had activity after a report
	released int // the core released it, with no activity after the report
	silent   int // the capture ended first

	reports int
	freed   float64 // the share of all session time that lies between a report and the end of its silence

	// The silences from this timeout up to the next, by whether activity ended them.
	ended, final int
}

func (o outcome) reported() int { return o.cameBack + o.released + o.silent }

// returning is the share of the reported sessions that came back.
func (o outcome) returning() float64 { return float64(o.cameBack) / float64(o.reported()) }

// tunable reports whether a configured timeout would decide when s is reported.
func (s *life) tunable() bool { return !s.fixed && s.seenWhole() }

// seenWhole reports whether all of a session's silences are known.
func (s *life) seenWhole() bool {
	return s.unwatched == session.Watched && s.wasUnwatched == session.Watched && !s.unsure
}

// sweep returns the outcome of each rung.
func (l ladder) sweep(sessions []*life) []outcome {
	outcomes := make([]outcome, len(l))
	ended, final := make([]tally, len(l)), make([]tally, len(l))
	var total float64
	for _, s := range sessions {
		total += (s.to - s.from).Seconds()
		l.count(final, s.finalSilence())
		for i, t := range s.gaps {
			ended[i].count += t.count
			ended[i].seconds += t.seconds
		}
		for i, timeout := range l {
			switch {
			case s.longestGap >= timeout:
				outcomes[i].cameBack++
			case s.finalSilence() < timeout:
			case s.released:
				outcomes[i].released++
			default:
				outcomes[i].silent++
			}
		}
	}
	var longer tally
	for i, timeout := range slices.Backward(l) {
		longer.count += ended[i].count + final[i].count
		longer.seconds += ended[i].seconds + final[i].seconds
		o := &outcomes[i]
		o.timeout, o.reports, o.ended, o.final = timeout, longer.count, ended[i].count, final[i].count
		if total > 0 {
			o.freed = (longer.seconds - float64(longer.count)*timeout.Seconds()) / total
		}
	}
	return outcomes
}

package session

import (
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// census counts the sessions by their stored timers.
type census struct {
	phases     [spent + 1]int // of the watched ones
	unwatched  [NumReasons]int
	quietUntil [NumReasons]time.Duration // for the log
}

func (n *census) add(t *timer, delta int) {
	if t.reason != Watched {
		n.unwatched[t.reason] += delta
	} else {
		n.phases[t.phase] += delta
	}
}

var states = [...]State{counting: StateWatched, untimed: StateNoTimer, due: StateReporting, unsent: StateIdle, spent: StateIdle}

func (t *timer) state() State {
	if t.reason != Watched {
		return StateUnwatched
	}
	return states[t.phase]
}

func (h *Histogram) observe(d time.Duration) {
	bucket := 0
	for bucket < len(LatenessBounds) && d > LatenessBounds[bucket] {
		bucket++
	}
	h.Buckets[bucket]++
	h.Sum += d
}

// Stats returns the current counters. A session counts as it was at its last
// look, which for one that was idle may be up to one timer period ago.
func (c *Core) Stats() Stats {
	stats, n4 := c.stats, c.follower.Stats()
	stats.Messages, stats.Malformed, stats.Refused = n4.Messages, n4.Malformed, n4.Refused
	stats.Sessions, stats.Unwatched = map[State]int{}, c.census.unwatched
	for p, n := range c.census.phases {
		stats.Sessions[states[p]] += n
	}
	for _, n := range c.census.unwatched {
		stats.Sessions[StateUnwatched] += n
	}
	use := func(name string, u pfcp.Usage) TableUse { return TableUse{name, u.Used, u.Capacity} }
	stats.Tables = []TableUse{
		use("sessions", n4.Sessions), use("rules", n4.Rules), use("peers", n4.Peers), use("addresses", n4.Addresses), use("names", n4.Names),
	}
	for _, s := range c.reporter.Stats() {
		stats.SMFs = append(stats.SMFs, SMFStats{
			SMF: s.SMF, Queued: s.Queued, InFlight: s.InFlight, Sent: s.Sent, Accepted: s.Accepted, Refused: s.Refused,
			Orphaned: s.Orphaned, Unanswered: s.Unanswered, Cancelled: s.Cancelled, LastCause: uint8(s.LastCause),
		})
	}
	return stats
}

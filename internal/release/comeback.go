package release

import (
	"maps"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// comeBackWithin is how soon after its release a session must be replaced to count.
	comeBackWithin = 5 * time.Second
	// namedWithin is how long a session whose N4 has no SUPI may take to get one.
	namedWithin = 5 * time.Minute
	// An idle session's pauses start at its timer. Those of a slice that is closed
	// or revoked start shorter, and stay so, since the UE may use it meanwhile.
	maxIdleRespite    = 24 * time.Hour
	firstSliceRespite = 5 * time.Second
	maxSliceRespite   = time.Minute
)

// comeBacks notices the always-on UEs, which replace each session that is
// released. Releasing theirs only costs signalling, so it is done ever less often.
type comeBacks struct {
	departures map[purpose]departure
	latest     time.Time // of the departures
	// unnamed has the sessions with no SUPI that came soon after some departure.
	unnamed map[session.Ref]time.Time
	// streaks counts, for a session that is a come-back, those in a row up to it.
	streaks map[session.Ref]int
}

// purpose is what a new session has in common with the one that it replaces.
type purpose struct {
	supi  sbi.SUPI
	slice sbi.SNSSAI
	dnn   string
}

type departure struct {
	ref    session.Ref
	at     time.Time
	streak int
}

func newComeBacks() comeBacks {
	return comeBacks{departures: map[purpose]departure{}, unnamed: map[session.Ref]time.Time{}, streaks: map[session.Ref]int{}}
}

func purposeOf(id *session.Identity) purpose { return purpose{id.SUPI, id.SNSSAI, id.DNN} }

// releasing notes that a session's release begins.
func (c *comeBacks) releasing(id *session.Identity, now time.Time) {
	c.departures[purposeOf(id)], c.latest = departure{id.Ref, now, c.streaks[id.Ref]}, now
}

// observe reports whether a change shows a come-back.
func (c *comeBacks) observe(change *session.Change) bool {
	born, wasUnnamed := c.unnamed[change.Ref]
	switch {
	case change.Kind == session.Released || change.Kind == session.Orphaned:
		delete(c.streaks, change.Ref)
		return false
	case change.Kind == session.Established && change.Time.Sub(c.latest) <= comeBackWithin:
		born = change.Time
	case change.Kind != session.Modified || !wasUnnamed:
		return false
	}
	if change.SUPI == "" {
		c.unnamed[change.Ref] = born
		return false
	}
	delete(c.unnamed, change.Ref)
	key := purposeOf(&change.Identity)
	left, ok := c.departures[key]
	if !ok || left.ref == change.Ref || born.Before(left.at) || born.Sub(left.at) > comeBackWithin {
		return false
	}
	delete(c.departures, key)
	c.streaks[change.Ref] = left.streak + 1
	return true
}

// respite returns how long a session's release is put off. It doubles with each come-back.
func (c *comeBacks) respite(ref session.Ref, first, most time.Duration) (pause time.Duration) {
	for range c.streaks[ref] {
		pause = min(max(2*pause, first), most)
	}
	return pause
}

func (c *comeBacks) prune(now time.Time) {
	maps.DeleteFunc(c.departures, func(_ purpose, d departure) bool { return now.Sub(d.at) > namedWithin })
	maps.DeleteFunc(c.unnamed, func(_ session.Ref, born time.Time) bool { return now.Sub(born) > namedWithin })
}

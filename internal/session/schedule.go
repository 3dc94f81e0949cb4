package session

import (
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
	"github.com/idlewheel/idlewheel/wheel"
)

// schedule says when each session is next looked at. It gathers runs of starts
// and of stops, which the wheel does faster together.
type schedule struct {
	wheel *wheel.Wheel
	ids   []wheel.ID
	times []time.Duration // empty in a run of stops
}

const longestRun = 256

func (s *schedule) set(id pfcp.SessionID, at time.Duration) {
	if len(s.ids) == longestRun || len(s.ids) != len(s.times) {
		s.flush()
	}
	s.ids, s.times = append(s.ids, wheel.ID(id)), append(s.times, at)
}

func (s *schedule) stop(id pfcp.SessionID) {
	if len(s.ids) == longestRun || len(s.times) > 0 {
		s.flush()
	}
	s.ids = append(s.ids, wheel.ID(id))
}

func (s *schedule) flush() {
	if len(s.times) > 0 {
		s.wheel.SetAll(s.ids, s.times)
	} else {
		s.wheel.StopAll(s.ids)
	}
	s.ids, s.times = s.ids[:0], s.times[:0]
}

func (s *schedule) advance(now time.Duration, due []wheel.ID) (_ []wheel.ID, more bool) {
	s.flush()
	return s.wheel.Advance(now, due)
}

func (s *schedule) next() (time.Duration, bool) {
	s.flush()
	return s.wheel.NextDue()
}

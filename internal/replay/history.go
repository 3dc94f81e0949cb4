package replay

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// maxTraced is the most sessions whose every burst is kept, for the timeline.
const maxTraced = 100

// span is a stretch of the capture's clock.
type span struct{ from, to time.Duration }

// life is all that is kept of one session.
type life struct {
	session.Identity
	span          // from establishment to release, or to the capture's end
	released bool // or else it outlasts the capture
	packets  int

	timer  time.Duration // the last that applied
	fixed  bool          // no configured timeout would have it reported
	ending pfcp.Ending   // why it was released

	unwatched    session.Reason // now
	wasUnwatched session.Reason // the last reason that has passed
	unsure       bool           // the core allowed for traffic that matched no tunnel

	last       time.Duration   // its latest activity, or its establishment
	longestGap time.Duration   // of the silences that activity ended
	gaps       []tally         // the same silences, by rung of the ladder
	idle       []span          // each from a report to the next activity, or to the session's end
	returns    int             // the first so many of idle were ended by activity
	withheld   []time.Duration // when its timer ran out as a branch, which gives no report

	tunnels []pfcp.Tunnel
	traced  bool
	bursts  []span // only while traced
}

// finalSilence is the one that no activity ended.
func (s *life) finalSilence() time.Duration { return s.to - s.last }

// path is what is known of a tunnel besides its stamp.
type path struct {
	users     []*life
	unclaimed int // G-PDUs since it last had a user
}

// history measures each session's activity. Its silences do not depend on any
// timer, so one replay answers for all timeouts.
type history struct {
	stamps         *capture.Stamps
	reportBranches bool
	ladder         ladder
	sessions       []*life
	live           map[session.Ref]*life
	paths          map[pfcp.Tunnel]*path

	traced []*life // a uniform sample of sessions
	random *rand.Rand
}

func newHistory(stamps *capture.Stamps, policy session.Policy) *history {
	return &history{
		stamps:         stamps,
		reportBranches: policy.ReportBranches,
		ladder:         newLadder(policy.Timeout),
		live:           make(map[session.Ref]*life),
		paths:          make(map[pfcp.Tunnel]*path),
		random:         rand.New(rand.NewPCG(0, 0)), // the same capture gives the same page
	}
}

// life starts a session at its first mention, which may precede its Change.
func (h *history) life(ref session.Ref, at time.Duration) *life {
	s := h.live[ref]
	if s != nil {
		return s
	}
	s = &life{span: span{at, at}, last: at}
	h.live[ref] = s
	h.sessions = append(h.sessions, s)
	if len(h.traced) < maxTraced {
		h.traced, s.traced = append(h.traced, s), true
	} else if i := h.random.IntN(len(h.sessions)); i < maxTraced {
		h.traced[i].traced, h.traced[i].bursts = false, nil
		h.traced[i], s.traced = s, true
	}
	return s
}

func (h *history) path(t pfcp.Tunnel) *path {
	t = h.stamps.OnWire(t)
	p := h.paths[t]
	if p == nil {
		p = new(path)
		h.paths[t] = p
	}
	return p
}

func (h *history) packet(t pfcp.Tunnel, at time.Duration) {
	p := h.path(t)
	if len(p.users) == 0 {
		p.unclaimed++
	}
	for _, s := range p.users {
		s.packets++
		h.activity(s, at)
	}
}

func (h *history) activity(s *life, at time.Duration) {
	if at < s.last {
		return
	}
	gap := at - s.last
	s.last = at
	if s.unwatched == session.Watched {
		s.longestGap, s.gaps = max(s.longestGap, gap), h.ladder.count(s.gaps, gap)
	}
	for ; s.returns < len(s.idle); s.returns++ {
		s.idle[s.returns].to = max(at, s.idle[s.returns].from)
	}
	if !s.traced {
		return
	}
	// A gap that is too narrow to draw now only gets narrower.
	if n := len(s.bursts); n > 0 && gap <= at/plotWidth {
		s.bursts[n-1].to = at
	} else {
		s.bursts = append(s.bursts, span{at, at})
	}
}

// setReason starts a new silence when a session is watched again, as the core
// does. Strays have times of their own, which catchUp brings.
func (h *history) setReason(s *life, at time.Duration, reason session.Reason) {
	if s.unwatched != session.Watched && reason == session.Watched {
		if s.unwatched != session.Stray {
			s.last = max(s.last, at)
		}
		if s.unwatched != session.NoTunnel { // many sessions get their tunnels in two steps
			s.wasUnwatched = s.unwatched
		}
	}
	s.unwatched = reason
}

// catchUp takes the time from which the core counts a session's silence. That is
// later than its last packet if strays or Usage Reports told of more.
func (h *history) catchUp(s *life, last time.Duration) {
	if last-s.last >= h.ladder[0] && !s.fixed {
		s.unsure, s.last = true, last
	}
}

func (h *history) setTunnels(s *life, now []pfcp.Tunnel) {
	for _, t := range s.tunnels {
		if p := h.path(t); !slices.Contains(now, t) {
			p.users = slices.DeleteFunc(p.users, func(user *life) bool { return user == s })
		}
	}
	for _, t := range now {
		p := h.path(t)
		if slices.Contains(p.users, s) {
			continue
		}
		p.users = append(p.users, s)
		// Packets may be ahead of the response that names their tunnel.
		if at, ok := h.stamps.LastSeen(t); ok && at >= s.from {
			s.packets += p.unclaimed
			h.activity(s, at)
		}
		p.unclaimed = 0
	}
	s.tunnels = slices.Clone(now)
}

// describe takes a session's last state.
func (h *history) describe(info session.Info) {
	if s := h.live[info.Ref]; s != nil {
		s.Identity, s.timer = info.Identity, cmp.Or(info.Timer, s.timer)
		s.fixed = info.TimerSource == session.TimerFromSMF || info.TimerSource == session.TimerExempt || info.Branch && !h.reportBranches
		h.setReason(s, s.from+info.Age, info.Unwatched)
		h.catchUp(s, s.from+info.Age-info.Idle)
	}
}

func (h *history) change(c *session.Change) {
	s := h.life(c.Ref, c.At)
	s.Identity = c.Identity
	if c.Kind == session.Idle && s.wasUnwatched == session.Stray {
		h.catchUp(s, c.At-c.Timer)
	}
	switch {
	case c.Kind == session.Idle && c.Releasable:
		s.idle, s.timer = append(s.idle, span{c.At, c.At}), c.Timer
	case c.Kind == session.Idle:
		s.withheld, s.timer = append(s.withheld, c.At), c.Timer
	case c.Kind == session.Released, c.Kind == session.Orphaned:
		s.released, s.ending = true, c.Ending
		h.end(s, c.At)
	}
}

func (h *history) end(s *life, at time.Duration) {
	s.to = at
	for i := s.returns; i < len(s.idle); i++ {
		s.idle[i].to = at
	}
	h.setTunnels(s, nil)
	delete(h.live, s.Ref)
}

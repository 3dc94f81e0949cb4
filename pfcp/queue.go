package pfcp

import (
	"net/netip"
	"time"
)

// SMFStats counts the requests to one SMF, by outcome.
type SMFStats struct {
	SMF      netip.Addr
	Queued   int
	InFlight int
	Sent     uint64 // retransmissions included
	Accepted uint64
	Refused  uint64
	// Orphaned counts the answers that the SMF does not know the session.
	Orphaned   uint64
	Unanswered uint64
	Cancelled  uint64
	// LastCause is the cause of the latest refusal.
	LastCause Cause
}

// smf is the queue, the pace and the window of one SMF.
type smf struct {
	SMFStats
	number uint16 // its place in Reporter.smfs
	// The sessions that wait form a list through Reporter.reports, so that the
	// queue takes no memory of its own and any of them leaves it at once.
	first, last link
	nodeReports []nodeReport

	paidUntil   time.Duration // the pace allows the next request from then on
	pausedUntil time.Duration
	pause       time.Duration // the last one; zero unless the SMF is congested
	quietUntil  time.Duration // for the log
}

// link is a SessionID plus one. Zero is none.
type link uint32

func (l link) id() SessionID { return SessionID(l - 1) }

type reportState uint8

const (
	unwanted reportState = iota
	queued
	leaving // out of the queue, while Due is asked
	flying
	resting // unanswered, and to be tried anew
)

// report is a session's place in the Reporter.
type report struct {
	next, prev link
	smf        uint16
	slot       uint16 // of its latest flight
	state      reportState
	failures   uint8
}

// keptSMFs is the number of SMFs beyond which an idle one's counters make room.
const keptSMFs = 1024

func (r *Reporter) smfAt(addr address) *smf {
	if s, ok := r.byAddress[addr]; ok {
		return s
	}
	s := &smf{number: uint16(len(r.smfs))}
	if len(r.smfs) >= keptSMFs {
		for _, old := range r.smfs {
			if old.Queued == 0 && old.InFlight == 0 {
				delete(r.byAddress, addressOf(old.SMF))
				s.number = old.number
				break
			}
		}
	}
	if int(s.number) == len(r.smfs) {
		r.smfs = append(r.smfs, s)
	}
	s.SMF, r.smfs[s.number], r.byAddress[addr] = addr.addr(), s, s
	return s
}

// destination returns where reports about a group's sessions go.
func (g *group) destination() address {
	if !g.redirect.none() {
		return g.redirect
	}
	return g.smf
}

func (r *Reporter) enqueue(id SessionID) {
	s := r.smfAt(r.groupOf(id).destination())
	e, self := &r.reports[id], link(id+1)
	e.next, e.prev, e.smf, e.state = 0, s.last, s.number, queued
	if s.last == 0 {
		s.first = self
	} else {
		r.reports[s.last.id()].next = self
	}
	s.last = self
	s.Queued++
}

func (r *Reporter) dequeue(id SessionID) {
	e := &r.reports[id]
	s := r.smfs[e.smf]
	if e.prev == 0 {
		s.first = e.next
	} else {
		r.reports[e.prev.id()].next = e.next
	}
	if e.next == 0 {
		s.last = e.prev
	} else {
		r.reports[e.next.id()].prev = e.prev
	}
	e.state = leaving
	s.Queued--
}

// burst is how much unused pace an SMF can save up, so that a caller who wakes
// every few milliseconds still reaches the rate.
const burst = 20 * time.Millisecond

// readyAt returns when s may be sent its next new request, and false if it has
// none or its window is full. A congested SMF gets one at a time.
func (r *Reporter) readyAt(s *smf) (time.Duration, bool) {
	open := s.InFlight < r.cfg.Window && (s.pause == 0 || s.InFlight == 0) && r.inFlight < maxInFlight
	return max(s.paidUntil, s.pausedUntil), s.Queued > 0 && open
}

// pay counts a datagram against the SMF's pace.
func (r *Reporter) pay(s *smf, now time.Duration) {
	s.Sent++
	if r.cfg.Rate > 0 {
		s.paidUntil = max(s.paidUntil, now-burst) + time.Second/time.Duration(r.cfg.Rate)
	}
}

// backOff pauses a congested SMF: for a second at first, and for up to 32.
func (s *smf) backOff(now time.Duration) {
	if now >= s.pausedUntil {
		s.pause = min(max(2*s.pause, time.Second), 32*time.Second)
		s.pausedUntil = now + s.pause
	}
}

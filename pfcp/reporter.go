package pfcp

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/wheel"
)

// Transport carries a Reporter's requests in the UPF's name.
type Transport interface {
	// Expect announces a response from smf to upf. If it comes before until, it
	// must reach the Follower as Taken, and not reach the UPF. Responses that
	// are expected at one time differ in the low 16 bits of seq.
	Expect(upf, smf netip.Addr, seq Seq, until time.Duration)
	// Send sends datagrams without blocking. It may lose any of them.
	Send(batch []Datagram)
}

// Pace says how fast and how often a Reporter sends, to each SMF.
type Pace struct {
	// Rate is the most requests a second. Zero means no limit.
	Rate int
	// T1 is the wait for a response, and N1 the number of retransmissions.
	T1 time.Duration
	N1 int
	// Window is the most requests that await a response.
	Window int
}

// ReporterConfig configures a Reporter.
type ReporterConfig struct {
	Pace
	Transport Transport
	// Due is asked just before each send and resend. False cancels the report.
	Due func(id SessionID, now time.Duration) bool
	// Answered is called when the SMF has accepted a report or refused it for
	// good. If the SMF does not know the session, the Follower announces it as
	// Orphaned instead.
	Answered func(id SessionID, cause Cause, now time.Duration)
	// Heard is optional. It gets each answer that settles a report, before
	// Answered is called or the session is Orphaned.
	Heard func(id SessionID, answer Answer, now time.Duration)
}

// Answer is what an SMF said to a report.
type Answer struct {
	Cause Cause
	// Own is set if the header had the session's UP SEID, which shows that the
	// SMF took the report to be about this very session.
	Own bool
}

// ErrBacklog is returned for a Node Report that an SMF's queue has no room for.
var ErrBacklog = errors.New("too many Node Reports wait for an SMF")

const (
	tick = 10 * time.Millisecond
	// maxInFlight leaves half of the slots to responses that may yet come late.
	maxInFlight    = flightSlots / 2
	maxNodeReports = 4096
)

// Reporter tells SMFs that sessions of a Follower are inactive. Each SMF has its
// own queue, pace and window, so a silent one holds up no other.
//
// A report that gets no answer is tried anew after 30 s, and then after pauses
// that double up to half an hour, until it is answered or cancelled.
type Reporter struct {
	cfg      ReporterConfig
	follower *Follower
	numbers  numbering

	smfs      []*smf
	byAddress map[address]*smf
	turn      int      // the SMF that is served first
	reports   []report // by session
	rests     *wheel.Wheel

	flights []flight // by slot
	// launched marks the flights that this process has begun or taken over.
	// What the other slots hold is not trusted.
	launched    [flightSlots]bool
	inFlight    int
	resends     *wheel.Wheel
	nodeFlights map[uint16]nodeReport

	// Scratch.
	due      []wheel.ID
	batch    []Datagram
	payloads []byte
}

// NewReporter returns f's one Reporter. From then on f passes it the responses
// that are Taken, and cancels the report of each session that ends. Requests that
// were in flight in f's Memory are waited for, and sent again with their numbers.
func NewReporter(f *Follower, cfg ReporterConfig) (*Reporter, error) {
	if cfg.Rate < 0 || cfg.T1 <= 0 || cfg.N1 < 0 || cfg.N1 > 250 || cfg.Window < 1 {
		return nil, fmt.Errorf("pace %+v is out of range: T1 and Window must be positive, Rate not negative, and N1 from 0 to 250", cfg.Pace)
	}
	r := &Reporter{
		cfg: cfg, follower: f, byAddress: map[address]*smf{}, nodeFlights: map[uint16]nodeReport{},
		reports: make([]report, len(f.table.records)), rests: wheel.New(tick, 0), resends: wheel.New(tick, 0),
	}
	var errs [2]error
	r.numbers, errs[0] = newNumbering(f.mem)
	r.flights, errs[1] = arena.Array[flight](f.mem, "pfcp.flights", flightSlots)
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	r.resume()
	f.reporter = r
	return r, nil
}

func (r *Reporter) groupOf(id SessionID) *group { return r.follower.table.groupOf(id) }

// Request asks for a report about a session, unless one is under way or the
// session is Anonymous.
func (r *Reporter) Request(id SessionID) {
	if e := &r.reports[id]; e.state == unwanted && !r.follower.table.records[id].has(recAnonymous) {
		e.failures = 0
		r.enqueue(id)
	}
}

// Cancel drops the report about a session, if one is under way. A response to
// it is still kept from the UPF.
func (r *Reporter) Cancel(id SessionID) {
	if e := &r.reports[id]; e.state != unwanted {
		r.smfs[e.smf].Cancelled++
		r.finish(id)
	}
}

// finish takes a session out of the Reporter.
func (r *Reporter) finish(id SessionID) {
	e := &r.reports[id]
	switch e.state {
	case queued:
		r.dequeue(id)
	case resting:
		r.rests.Stop(wheel.ID(id))
	}
	if fl := &r.flights[e.slot]; r.launched[e.slot] && fl.session == link(id+1) {
		r.land(e.slot)
		fl.session = 0
	}
	e.state = unwanted
}

// RequestNode asks for a Node Report to each SMF, from each UPF that has
// sessions of it. One that gets no answer is not tried anew. It returns
// ErrBacklog if it had to leave out an SMF.
func (r *Reporter) RequestNode(report VendorReport) (err error) {
	var done [][2]address
	for _, g := range r.follower.table.groups.used() {
		path := [2]address{g.upf, g.destination()}
		if g.ended() || g.smf.none() || slices.Contains(done, path) {
			continue
		}
		done = append(done, path)
		s := r.smfAt(g.destination())
		if len(s.nodeReports) == maxNodeReports {
			err = ErrBacklog
			continue
		}
		n := nodeReport{netip.AddrPortFrom(g.upf.addr(), g.upfPort), r.follower.paths.listener(g, g.destination()), slices.Clone(g.upfNode()), &report}
		if len(n.nodeID) == 0 {
			n.nodeID = addressNodeID(n.upf.Addr())
		}
		s.nodeReports = append(s.nodeReports, n)
		s.Queued++
	}
	return err
}

// Advance sends what is due, and reports whether more is. Call it only when the
// Follower has observed every datagram up to now.
func (r *Reporter) Advance(now time.Duration) (more bool) {
	var moreRests bool
	r.due, moreRests = r.rests.Advance(now, r.due[:0])
	for _, id := range r.due {
		r.requeue(SessionID(id))
	}
	r.due, more = r.resends.Advance(now, r.due[:0])
	for _, slot := range r.due {
		r.expire(uint16(slot), now)
	}
	const share = 256 // for one SMF in one call
	r.turn++
	for i := range r.smfs {
		s := r.smfs[(r.turn+i)%len(r.smfs)]
		for n := 0; ; n++ {
			if at, ok := r.readyAt(s); !ok || at > now {
				break
			}
			if n == share {
				more = true
				break
			}
			r.sendNext(s, now)
		}
	}
	r.flush()
	return more || moreRests
}

// requeue puts a session whose request is over at the back of its queue.
func (r *Reporter) requeue(id SessionID) {
	r.finish(id)
	r.enqueue(id)
}

// Next returns when Advance next has work, which may be in the past.
func (r *Reporter) Next() (next time.Duration, ok bool) {
	consider := func(at time.Duration, has bool) {
		if has && (!ok || at < next) {
			next, ok = at, true
		}
	}
	consider(r.rests.Next())
	consider(r.resends.Next())
	for _, s := range r.smfs {
		consider(r.readyAt(s))
	}
	return next, ok
}

// Stats returns the counters of each SMF.
func (r *Reporter) Stats() []SMFStats {
	stats := make([]SMFStats, len(r.smfs))
	for i, s := range r.smfs {
		stats[i] = s.SMFStats
	}
	slices.SortFunc(stats, func(a, b SMFStats) int { return a.SMF.Compare(b.SMF) })
	return stats
}

package session_test

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

var (
	simSeeds = flag.Uint64("sim.seeds", 40, "how many seeds the simulation runs")
	simFirst = flag.Uint64("sim.first", 1, "the simulation's first seed")
)

const simTimeout = 3 * time.Second

// truth is a session as the UPF and the SMF know it: the naive model.
type truth struct {
	peers    *n4.Pair
	up, cp   pfcp.SEID
	uplink   pfcp.Tunnel
	downlink pfcp.Tunnel
	forwards bool
	busy     bool
	// natted says that the host translates its uplink's address, and bare that
	// the SMF has removed all its rules. A leaked session is one that the UE and the gNB have
	// forgotten: it carries nothing, and its downlink's TEID is free for others.
	natted, bare, leaked bool
	pending              bool // the SMF awaits a response, and sends nothing else
	// shadowed says that a refused Modification has left it a TEID which others may get.
	shadowed bool

	timer   time.Duration
	fromSMF bool
	active  time.Duration // its last packet, or its establishment
	// answered is set once the tap holds an answer to a report of this idle
	// spell, or of this value of the SMF's. excused is set if N4 has since
	// given a reason for another.
	answered, excused bool
	missed            bool     // the tap lost a message about it
	seq               pfcp.Seq // of its latest report, until a packet or a new value voids that
	// values counts the SMF's values. crossed is set if the answer to a report
	// under the present one crossed a packet, and so may or may not have spent it.
	values  int
	crossed bool
}

// world is a UPF's host and an SMF, with every fault that we claim to survive:
// lost, repeated and reordered datagrams, a tap that overflows, peers that
// restart, the habits of real peers, and a daemon that dies between any two writes.
type world struct {
	*rig
	rand     *rand.Rand
	faults   bool
	sessions []*truth
	later    []event
	ring     []pfcp.Datagram
	downTill time.Duration
	started  uint32
	serial   pfcp.TEID
	// upfs holds the SMF's two UPFs, which may have the same SEIDs in use.
	upfs [2]*n4.Pair
	// inSet says that the SMF is one of a set, and ticking that its heartbeats
	// give the time of day.
	inSet, ticking bool
	beatAt         time.Duration

	log           []session.Change
	acked         uint64
	sent, crashes int
	// These count the sessions at random turns.
	looked, unwatched int
}

type event struct {
	at time.Duration
	do func()
}

func (w *world) chance(p float64) bool { return w.rand.Float64() < p }

func (w *world) fault(p float64) bool { return w.faults && w.chance(p) }

func (w *world) after(most time.Duration, do func()) {
	w.later = append(w.later, event{w.now + time.Duration(w.rand.Int64N(int64(most))), do})
}

// tap puts a datagram about s into the ring, unless the ring is full.
func (w *world) tap(d pfcp.Datagram, s *truth) {
	d.Time = w.now
	if s != nil && w.fault(0.004) {
		w.lost++
		w.losses[pfcp.SEID(binary.BigEndian.Uint64(d.Payload[4:]))] = w.now
		s.missed = true
		return
	}
	w.ring = append(w.ring, d)
	if w.fault(0.1) {
		w.ring = append(w.ring, d) // seen on a second hook
	}
}

// exchange has the UPF act at once, and answer up to a second later.
func (w *world) exchange(s *truth, x n4.Exchange, answered func()) {
	s.pending = true
	w.tap(x.Request, s)
	wait := time.Millisecond
	if w.fault(0.3) {
		wait = time.Second
	}
	w.after(wait, func() {
		if !slices.Contains(w.sessions, s) {
			return // a peer has restarted
		}
		w.tap(x.Response, s)
		s.pending = false
		answered()
		if started := w.started; w.fault(0.1) {
			w.after(4*time.Second, func() { // a retransmission that others have overtaken
				if started == w.started && !s.missed {
					w.tap(x.Request, nil)
					w.tap(x.Response, nil)
				}
			})
		}
	})
}

// unused draws from a small range, so that identifiers are soon used again.
func (w *world) unused(taken func(*truth, uint32) bool) uint32 {
	for {
		if n := 1 + w.rand.Uint32N(24); !slices.ContainsFunc(w.sessions, func(s *truth) bool { return taken(s, n) }) {
			return n
		}
	}
}

func (w *world) newDownlink() pfcp.Tunnel {
	return pfcp.Tunnel{Addr: n4.GNB, TEID: pfcp.TEID(w.unused(func(s *truth, n uint32) bool { return s.forwards && !s.leaked && s.downlink.TEID == pfcp.TEID(n) }))}
}

func (w *world) establishOne() {
	w.serial++
	peers := w.upfs[w.rand.IntN(len(w.upfs))]
	s := &truth{
		peers:  peers,
		up:     pfcp.SEID(w.unused(func(s *truth, n uint32) bool { return s.peers == peers && s.up == pfcp.SEID(n) })),
		cp:     pfcp.SEID(w.unused(func(s *truth, n uint32) bool { return s.peers == peers && s.cp == pfcp.SEID(n) })),
		uplink: pfcp.Tunnel{Addr: n4.N3, TEID: 10_000 + w.serial}, downlink: w.newDownlink(), forwards: true, timer: simTimeout, active: w.now,
		natted: w.chance(0.1),
	}
	ies := []*ie.IE{
		n4.Uplink(1, ie.New(ie.FTEID, []byte{0x05})), ie.NewCreatedPDR(ie.NewPDRID(1), n4.FTEID(s.uplink)), n4.Downlink(1, s.downlink),
		ie.New(ie.UserID, fmt.Appendf([]byte{0x08, 40}, "%040d", w.serial)), // long enough to spill
	}
	if w.chance(0.3) {
		s.timer, s.fromSMF = time.Duration(w.rand.IntN(6))*time.Second, true
		ies = append(ies, n4.Timer(s.timer))
	}
	w.sessions = append(w.sessions, s)
	w.exchange(s, s.peers.Establish(s.up, s.cp, ies...), func() {})
}

func (w *world) signal(s *truth) {
	done := func() { s.excused = true }
	if s.bare {
		s.bare, s.downlink, s.forwards = false, w.newDownlink(), true
		w.exchange(s, s.peers.Modify(s.up, s.cp, n4.Uplink(1, n4.FTEID(s.uplink)), n4.Downlink(1, s.downlink)), done)
		return
	}
	switch w.rand.IntN(8) {
	case 0:
		s.downlink, s.forwards = w.newDownlink(), true
		w.exchange(s, s.peers.Modify(s.up, s.cp, n4.Handover(1, s.downlink)), done)
	case 1:
		s.forwards = false
		w.exchange(s, s.peers.Modify(s.up, s.cp, n4.Action(1, n4.Buffer)), done)
	case 2:
		s.timer, s.fromSMF = time.Duration(w.rand.IntN(6))*time.Second, true
		w.exchange(s, s.peers.Modify(s.up, s.cp, n4.Timer(s.timer)), func() { s.answered, s.crossed, s.seq, s.values = false, false, 0, s.values+1 })
	case 3:
		s.shadowed = true
		w.exchange(s, s.peers.Refused(s.up, s.cp, n4.Handover(1, w.newDownlink()), n4.Timer(time.Second)), done)
	case 4:
		w.exchange(s, s.peers.Delete(s.up, s.cp), func() { w.sessions = slices.DeleteFunc(w.sessions, func(o *truth) bool { return o == s }) })
	case 5:
		s.bare, s.forwards = true, false
		w.exchange(s, s.peers.Modify(s.up, s.cp, n4.Strip(1, 1)...), done)
	case 6: // refused, and applied all the same
		s.shadowed = true
		w.serial++
		s.downlink, s.forwards = pfcp.Tunnel{Addr: n4.GNB, TEID: 100 + w.serial}, true
		w.exchange(s, s.peers.Refused(s.up, s.cp, n4.Handover(1, s.downlink)), done)
	case 7:
		s.leaked = w.chance(0.2)
	}
}

func (w *world) carry(s *truth) {
	switch {
	case s.bare || s.leaked:
		return
	case w.chance(0.5) && s.forwards:
		w.packet(s.downlink)
	case s.natted:
		w.packet(pfcp.Tunnel{Addr: insideN3, TEID: s.uplink.TEID})
	default:
		w.packet(s.uplink)
	}
	s.active, s.seq = w.now, 0
	s.answered = s.answered && s.fromSMF
	// A daemon that is behind the tap may see this packet before the answer that came first.
	s.excused = s.excused || s.answered && w.Core == nil
}

// live is one step in the lives of the peers.
func (w *world) live() {
	if len(w.sessions) < 12 && w.chance(0.05) {
		w.establishOne()
	}
	for _, s := range slices.Clone(w.sessions) {
		s.busy = s.busy != w.chance(0.01)
		if s.busy && w.chance(0.05) {
			w.carry(s)
		}
		if !s.pending && !s.leaked && w.chance(0.005) {
			w.signal(s)
		}
	}
	switch {
	case w.inSet && w.fault(0.001): // the other SMF keeps the sessions meanwhile
		w.tell((*n4.Pair).Release)
		w.associate()
	case !w.inSet && w.fault(0.0003):
		w.started++
		w.sessions = nil
		w.associate()
	case w.fault(0.001): // with no restart
		w.associate()
	}
	w.beat()
}

// tell has the SMF begin a node-level exchange with each UPF.
func (w *world) tell(exchange func(*n4.Pair) n4.Exchange) {
	for _, peers := range w.upfs {
		x := exchange(peers)
		w.tap(x.Request, nil)
		w.tap(x.Response, nil)
	}
}

func (w *world) associate() {
	w.tell(func(p *n4.Pair) n4.Exchange {
		if w.inSet {
			return p.Join("set", w.started)
		}
		return p.Associate(w.started)
	})
}

func fellowOf(p *n4.Pair) *n4.Pair { return &n4.Pair{SMF: p.SMF.Next(), UPF: p.UPF} }

func (w *world) beat() {
	if w.now < w.beatAt {
		return
	}
	w.beatAt = w.now + 10*time.Second
	stamp := w.started
	if w.ticking {
		stamp = uint32(w.now / time.Second)
	}
	w.tell(func(p *n4.Pair) n4.Exchange { return p.Heartbeat(stamp, 1) })
}

// subject returns the CP SEID of a report, which may have gone to another SMF of the set.
func subject(report *message.SessionReportRequest) pfcp.SEID {
	if report.OldCPFSEID == nil {
		return pfcp.SEID(report.SEID())
	}
	old, _ := report.OldCPFSEID.FSEID()
	return pfcp.SEID(old.SEID)
}

// Send is the SMF, which judges each report against the truth.
func (w *world) Send(batch []pfcp.Datagram) {
	for _, d := range batch {
		w.sent++
		report, _ := message.ParseSessionReportRequest(d.Payload)
		seq, cp := pfcp.Seq(report.Sequence()), subject(report)
		i := slices.IndexFunc(w.sessions, func(s *truth) bool { return s.peers.UPF == d.Src.Addr() && s.cp == cp })
		if i < 0 {
			w.t.Fatalf("at %v: a report about %v, which has ended", w.now-start, cp)
		}
		s := w.sessions[i]
		switch {
		case s.timer == 0 || w.now-s.active < s.timer:
			w.t.Fatalf("at %v: a false report about %+v", w.now-start, s)
		case s.answered && !s.excused && w.blameless(s) && !s.leaked && !s.shadowed: // whose stamps may be another's
			w.t.Fatalf("at %v: a second report about %+v", w.now-start, s)
		}
		s.seq, s.excused = seq, s.excused && s.answered
		if w.fault(0.2) {
			continue
		}
		answer, wait, values := n4.Answer(d, ie.CauseRequestAccepted), time.Millisecond, s.values
		if w.fault(0.2) {
			wait = 5 * time.Second
		}
		w.after(wait, func() {
			w.tap(answer, nil)
			// An answer that a Modification overtook may belong to a report
			// which that Modification cancelled.
			if s.seq == seq {
				s.answered, s.excused = true, s.excused || s.pending
			} else if s.fromSMF && s.values == values {
				s.crossed = true
			}
		})
	}
}

func (w *world) Expect(_, _ netip.Addr, _ pfcp.Seq, _ time.Duration) {}

// turn is the daemon's loop. It may die at any write.
func (w *world) turn() {
	mem := w.cfg.Memory.(*memory)
	defer func() {
		if r := recover(); r == (crash{}) {
			w.crashes++
			w.Core, w.downTill = nil, w.now+time.Duration(w.rand.Int64N(int64(5*time.Second)))
		} else if r != nil {
			panic(r)
		}
	}()
	if w.Core == nil {
		if w.now < w.downTill {
			return
		}
		w.restart()
	}
	if !w.faults {
		mem.fuse = 0
	} else if mem.fuse <= 0 {
		mem.fuse = 1 + w.rand.IntN(600)
	}
	for ; len(w.ring) > 0; w.ring = w.ring[1:] {
		w.Observe(w.ring[0])
	}
	for w.Advance(w.now) {
		continue
	}
	if w.faults && w.chance(0.02) {
		for state, n := range w.Stats().Sessions {
			w.looked += n
			if state == session.StateUnwatched {
				w.unwatched += n
			}
		}
	}
	for _, c := range w.Changes(nil) {
		switch {
		case c.Seq <= w.acked || c.Seq > uint64(len(w.log))+1:
			w.t.Fatalf("change %d came after %d, with %d acknowledged", c.Seq, len(w.log), w.acked)
		case c.Seq > uint64(len(w.log)):
			w.log = append(w.log, c)
		case fmt.Sprint(c) != fmt.Sprint(w.log[c.Seq-1]):
			w.t.Fatalf("change %+v came again as %+v", w.log[c.Seq-1], c)
		}
	}
	if w.chance(0.1) {
		seq := w.acked + w.rand.Uint64N(uint64(len(w.log))-w.acked+1)
		w.Ack(seq)
		w.acked = seq
	}
}

func (w *world) step(by time.Duration) {
	w.now += by
	ready := w.later
	w.later = nil
	for _, e := range ready {
		if e.at <= w.now {
			e.do()
		} else {
			w.later = append(w.later, e)
		}
	}
}

// blameless reports whether nothing about a session was lost. A lost message
// also marks whoever has the same number at the other end.
func (w *world) blameless(s *truth) bool {
	return !s.missed && w.losses[s.up] == 0 && w.losses[s.cp] == 0
}

// audit checks, after a long silence, that nothing was lost or left over.
func (w *world) audit() {
	known := map[session.Ref]bool{}
	for _, c := range w.log {
		if known[c.Ref] == (c.Kind == session.Established) {
			w.t.Fatalf("change %+v is out of order", c)
		}
		known[c.Ref] = c.Kind != session.Released
	}
	infos, counts := w.Sessions(w.now, session.Query{}).Sessions, w.Stats().Sessions
	for _, info := range infos {
		counts[info.State]--
		live := slices.ContainsFunc(w.sessions, func(s *truth) bool { return s.peers.UPF == info.UPF && s.up == info.UPSEID && s.cp == info.CPSEID })
		if !known[info.Ref] || !live && info.State != session.StateUnwatched {
			w.t.Fatalf("%+v has ended, or was never announced", info)
		}
	}
	for state, n := range counts {
		if n != 0 {
			w.t.Fatalf("the count of %s sessions is off by %d", state, n)
		}
	}
	for _, s := range w.sessions {
		i := slices.IndexFunc(infos, func(info session.Info) bool { return info.UPF == s.peers.UPF && info.UPSEID == s.up })
		blameless := w.blameless(s)
		switch {
		case i < 0 && !s.missed:
			w.t.Fatalf("%+v lives, and has been lost", s)
		case blameless && (i < 0 || infos[i].State == session.StateUnwatched):
			w.t.Fatalf("%+v is not watched, though nothing about it was lost", s)
		case blameless && s.timer != 0 && !s.answered && !s.crossed:
			w.t.Fatalf("%+v was never reported, and is %+v", s, infos[i])
		}
	}
	w.tell(func(p *n4.Pair) n4.Exchange { return fellowOf(p).Release() })
	w.tell((*n4.Pair).Release)
	w.turn()
	if len(w.users) > 0 {
		w.t.Fatalf("tunnels are left: %v", w.users)
	}
}

// showTimerHabit lets the core see that this SMF changes timers. The first such
// Modification could be missed with nothing to show it.
func (w *world) showTimerHabit() {
	w.play(w.Establish(99, 99))
	w.play(w.Modify(99, 99, n4.Timer(0)))
	w.play(w.Delete(99, 99))
}

// TestSimulation runs the whole core against a naive model of its sessions.
// Rerun a failure with -sim.first=SEED -sim.seeds=1.
func TestSimulation(t *testing.T) {
	var sent, crashes, looked, unwatched int
	for seed := *simFirst; seed < *simFirst+*simSeeds && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := &world{rand: rand.New(rand.NewPCG(seed, 0)), faults: true}
			w.rig = newRig(t, session.Policy{Timeout: simTimeout}, func(c *session.Config) { c.MaxSessions, c.Transport = 32, w })
			w.upfs, w.inSet, w.ticking = [...]*n4.Pair{&w.Pair, {SMF: w.SMF, UPF: w.UPF.Next()}}, seed%3 == 0, seed%2 == 0
			w.associate()
			w.tell(func(p *n4.Pair) n4.Exchange { return fellowOf(p).Join("set", 0) })
			w.showTimerHabit()
			for w.now < start+4*time.Minute {
				w.step(time.Duration(1+w.rand.IntN(60)) * time.Millisecond)
				w.live()
				w.turn()
			}
			for w.faults = false; w.now < start+time.Hour; w.turn() {
				w.step(time.Second)
				w.beat()
			}
			w.audit()
			sent, crashes, looked, unwatched = sent+w.sent, crashes+w.crashes, looked+w.looked, unwatched+w.unwatched
		})
	}
	t.Logf("%d reports judged, through %d crashes; sessions were unwatched for %.1f%% of the time", sent, crashes, 100*float64(unwatched)/float64(max(looked, 1)))
	if sent == 0 || crashes == 0 {
		t.Error("the simulation exercised nothing")
	}
}

package capture

import (
	"cmp"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Gap is a time without any frame in which, by some sign, there was traffic.
// At least one of the signs is set.
type Gap struct {
	From, To time.Duration // on the clock of Input.Time
	// Before and After are set where the gap lies between two files.
	Before, After string
	// Skipped is how many N4 requests the sequence numbers show to be missing.
	Skipped int
	// Busy is set if several tunnels were in steady use on both sides.
	Busy bool
}

const (
	// minPause is the shortest time without a frame that may count as a gap.
	minPause = 2 * time.Second
	// standsOut is how many times longer than any pause within a file one
	// between two files must be.
	standsOut = 3
	// enoughBusy is more tunnels than one session has: one UE may simply pause.
	enoughBusy = 3
	// A peer may number its requests to several others from one counter. So a
	// skip is a sign only where there are this many steps of one for each.
	stepsPerSkip = 8
	maxSkip      = 1 << 16 // a greater one is a restart
)

// gapFinder tells a gap from a quiet network. It takes inputs in their order.
type gapFinder struct {
	last   time.Duration // the latest frame
	pauses []pause
	// flows samples the tunnels in use, and before is flows as the last pause began.
	flows, before [64]flow
	senders       map[[2]netip.Addr]*sender
	lastSeq       map[netip.Addr]pfcp.Seq // of each address's requests to anyone
}

// pause is a time without a frame.
type pause struct {
	from, to time.Duration
	resumed  int // steady flows that went on at once after it
	skipped  int
	skipper  *sender
}

func (p pause) length() time.Duration { return p.to - p.from }

type flow struct {
	route       routeID
	teid        pfcp.TEID
	first, last time.Duration
	pace        time.Duration // the longest time between two of its packets, of late
}

// sender is the numbering of one peer's requests to another.
type sender struct {
	seq          pfcp.Seq
	at           time.Duration
	steps, skips int
}

func newGapFinder() gapFinder {
	return gapFinder{senders: map[[2]netip.Addr]*sender{}, lastSeq: map[netip.Addr]pfcp.Seq{}}
}

func (g *gapFinder) frame(at time.Duration) {
	if at-g.last >= minPause {
		g.pauses, g.before = append(g.pauses, pause{from: g.last, to: at}), g.flows
	}
	g.last = at
}

func (g *gapFinder) gpdu(route routeID, teid pfcp.TEID, at time.Duration) {
	i := (uint32(teid) + uint32(route)*0x85ebca6b) * 0x9e3779b1 >> 26
	if was := &g.before[i]; was.route == route && was.teid == teid {
		p := &g.pauses[len(g.pauses)-1]
		steady := was.last-was.first >= time.Second/2 && 2*was.pace < p.length()
		if within := min(2*was.pace, minPause); steady && p.from-was.last <= within && at-p.to <= within {
			p.resumed++
		}
		*was = flow{}
	}
	f := &g.flows[i]
	switch {
	case f.route == route && f.teid == teid:
		// The pace fades with time, not with packets, so that a burst leaves it alone.
		f.last, f.pace = at, max(f.pace-(at-f.last)/4, at-f.last)
	case f.route == 0 || at-f.last >= minPause: // a busy flow keeps its place
		*f = flow{route: route, teid: teid, first: at, last: at}
	}
}

func (g *gapFinder) request(d *pfcp.Datagram, seq pfcp.Seq) {
	src := d.Src.Addr()
	sharedStep := (seq - g.lastSeq[src]) & packet.SeqMask
	g.lastSeq[src] = seq
	s := g.senders[[2]netip.Addr{src, d.Dst.Addr()}]
	if s == nil {
		g.senders[[2]netip.Addr{src, d.Dst.Addr()}] = &sender{seq: seq, at: d.Time}
		return
	}
	switch step := (seq - s.seq) & packet.SeqMask; {
	case step == 0 || step > packet.SeqMask-64: // sent again
		return
	case step == 1 || sharedStep == 1:
		s.steps++
	case step < maxSkip:
		s.skips++
		if p := g.longestPauseSince(s.at); p != nil {
			p.skipped, p.skipper = int(step-1), s
		}
	}
	s.seq, s.at = seq, d.Time
}

func (g *gapFinder) longestPauseSince(at time.Duration) (longest *pause) {
	for i := len(g.pauses) - 1; i >= 0 && g.pauses[i].from >= at; i-- {
		if longest == nil || g.pauses[i].length() > longest.length() {
			longest = &g.pauses[i]
		}
	}
	return longest
}

// gaps returns what has been found, in order. The joins are on the same clock.
func (g *gapFinder) gaps(joins []join) (gaps []Gap) {
	var usual time.Duration // the longest pause within a file
	for _, p := range g.pauses {
		gap := Gap{From: p.from, To: p.to, Busy: p.resumed >= enoughBusy}
		if s := p.skipper; s != nil && s.steps >= stepsPerSkip*s.skips {
			gap.Skipped = p.skipped
		}
		if gap.Busy || gap.Skipped > 0 {
			gaps = append(gaps, gap)
		} else if !slices.ContainsFunc(joins, func(j join) bool { return j.from < p.to && p.from < j.to }) {
			usual = max(usual, p.length())
		}
	}
	for _, j := range joins {
		i := slices.IndexFunc(gaps, func(gap Gap) bool { return j.from < gap.To && gap.From < j.to })
		step, counted := counterStep(j.before, j.after)
		switch {
		case i >= 0 && counted && step == 1 && gaps[i].Skipped == 0:
			gaps = slices.Delete(gaps, i, i+1)
		case i >= 0:
			gaps[i].Before, gaps[i].After = j.before, j.after
		case counted && step > 1, !counted && j.to-j.from >= standsOut*max(usual, minPause/2):
			gaps = append(gaps, Gap{From: j.from, To: j.to, Before: j.before, After: j.after})
		}
	}
	slices.SortFunc(gaps, func(a, b Gap) int { return cmp.Compare(a.From, b.From) })
	return gaps
}

// counters match the names that dumpcap and editcap, and tcpdump -C, give the
// files of a set: what they share, and a counter.
var counters = []*regexp.Regexp{
	regexp.MustCompile(`^(.*)_(\d{5})_\d{14}\b`),
	regexp.MustCompile(`^(.*\.p?cap)(\d{0,6})(\.[a-z]\w*)?$`),
}

// counterStep returns by how much the counter in two names differs, if they have one.
func counterStep(before, after string) (int, bool) {
	for _, pattern := range counters {
		a, b := pattern.FindStringSubmatch(before), pattern.FindStringSubmatch(after)
		if a != nil && b != nil && a[1] == b[1] {
			from, _ := strconv.Atoi(a[2]) // tcpdump's first file has none
			to, _ := strconv.Atoi(b[2])
			return to - from, to > from // a ring starts again
		}
	}
	return 0, false
}

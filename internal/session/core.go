// Package session decides when a session has been idle for its timer.
//
// The Core is a state machine with no goroutine, clock or I/O of its own: N4
// datagrams and the time go in, changes and reports come out. Packets never
// reach it. It looks at a session's stamps when the session's timer comes due,
// and arms the timer again if there was traffic.
package session

import (
	"cmp"
	"iter"
	"log/slog"
	"math"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
	"github.com/idlewheel/idlewheel/wheel"
)

// Format is the version of all that a Core keeps in its Memory.
const Format = 2

// Tick is the resolution of the timers.
const Tick = 10 * time.Millisecond

// MaxTimer is the longest timer, which is the most that PFCP can express.
const MaxTimer = (1<<32 - 1) * time.Second

// Config configures a Core. Only MaxSessions and Tunnels are required.
type Config struct {
	MaxSessions int
	Policy      Policy
	Tunnels     Tunnels

	// Host and Losses say what cannot be seen. Without them, everything can.
	Host   Host
	Losses Losses
	// TappedSince is when the tap and Losses began. Sessions from before it may
	// have changed unseen.
	TappedSince time.Duration

	// Transport carries the reports. Without it, none is sent.
	Transport pfcp.Transport
	Pace      pfcp.Pace

	// Memory holds what must survive a crash. Without it, nothing does.
	Memory   arena.Memory
	Observer Observer
	Log      *slog.Logger
}

// Observer is told what a replay needs to attribute packets to sessions.
type Observer interface {
	// Tunnels gives a session's tunnels whenever they may have changed, and for
	// each whether it is local. The sequence is valid only during the call.
	Tunnels(ref Ref, at time.Duration, now iter.Seq2[pfcp.Tunnel, bool])
	// Unwatched says that a session's Reason has changed, perhaps to Watched.
	Unwatched(ref Ref, at time.Duration, reason Reason)
	// Buffered says that the UPF reported downlink data for a session.
	Buffered(ref Ref, at time.Duration)
	// Ending gives a session's last state, just before it is removed.
	Ending(info Info)
}

// Core runs the timers of one host's sessions. One goroutine owns it.
type Core struct {
	cfg      Config
	mem      arena.Memory
	follower *pfcp.Follower
	reporter *pfcp.Reporter
	table    table
	evidence Evidence // nil if the Tunnels know of no strays
	// These are by session.
	timers  []timer
	doubts  []doubt
	reports []reportNote
	// smfsChangeTimers is set once any Modification has carried a timer.
	smfsChangeTimers *bool

	looks  schedule
	outbox *outbox
	policy policy
	sweep  sweep

	// restoring is set until the first Advance. Timer values may still be
	// missing, and a session judged without its own would lose its idle spell.
	restoring bool
	inherited inherited
	lossCount uint64
	checks    checks
	// reportsResume is when reports that wait for a check are next tried.
	reportsResume time.Duration
	confirming    map[pfcp.SessionID]func(Confirmation)
	// doubted holds the local addresses at which usage has gone unseen, and since when.
	doubted map[netip.Addr]time.Duration

	errands []errand

	census census
	stats  Stats

	// Scratch.
	session pfcp.Session
	batch   batch
	due     []wheel.ID
	tunnels []pfcp.Tunnel
	supi    []byte
}

// New returns a Core with the sessions that cfg.Memory holds, if any. Give it the
// timer values that an earlier process had before the first Observe or Advance.
func New(cfg Config) (*Core, error) {
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	if cfg.Memory == nil {
		cfg.Memory = arena.Heap{}
	}
	c := &Core{
		cfg: cfg, mem: cfg.Memory, table: tableOf(cfg.Tunnels), looks: schedule{wheel: wheel.New(Tick, 0)}, policy: newPolicy(cfg.Policy),
		checks: checks{at: math.MaxInt64}, confirming: map[pfcp.SessionID]func(Confirmation){},
	}
	c.evidence, _ = cfg.Tunnels.(Evidence)
	var err error
	c.follower, err = pfcp.NewFollower(pfcp.FollowerConfig{MaxSessions: cfg.MaxSessions, OnChange: c.follow, Memory: c.mem, Log: cfg.Log})
	if err != nil {
		return nil, err
	}
	slots := c.follower.Slots()
	c.follower.SetUPFs(cfg.Policy.UPFs)
	var errs [6]error
	c.timers, errs[0] = arena.Array[timer](c.mem, "session.timers", slots)
	c.outbox, errs[1] = newOutbox(c.mem)
	c.doubts, errs[3] = arena.Array[doubt](c.mem, "session.doubts", slots)
	c.reports, errs[4] = arena.Array[reportNote](c.mem, "session.reports", slots)
	c.smfsChangeTimers, errs[5] = arena.Value[bool](c.mem, "session.smfsChangeTimers")
	// A dry run has a Reporter's regions too, so that a live run can follow it.
	pace := cfg.Pace
	if cfg.Transport == nil {
		pace = pfcp.Pace{T1: time.Second, Window: 1}
	}
	c.reporter, errs[2] = pfcp.NewReporter(c.follower, pfcp.ReporterConfig{Pace: pace, Transport: cfg.Transport, Due: c.reportDue, Heard: c.reportHeard, Answered: c.reportAnswered})
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	c.looks.wheel.Grow(slots)
	return c, c.restore()
}

func (c *Core) sends() bool { return c.cfg.Transport != nil }

// Observe takes the next datagram on N4. Do not call it while Congested.
func (c *Core) Observe(d pfcp.Datagram) { c.follower.Observe(d) }

// Advance does a bounded part of what is due, and reports whether more is. Call
// it only when every datagram up to now has been observed, and not while Congested.
func (c *Core) Advance(now time.Duration) (more bool) {
	if c.restoring {
		for reason, n := range c.census.unwatched {
			if n > 0 {
				c.noteUnwatched(Reason(reason), now)
			}
		}
	}
	c.restoring, c.checks.wanted = false, false
	if c.cfg.Losses != nil {
		if n := c.cfg.Losses.LossCount(); n != c.lossCount {
			c.lossCount = n
			c.startSweep(leisurely)
		}
	}
	more = c.follower.Advance(now)
	more = c.advanceSweep(now) || more

	var moreDue bool
	c.due, moreDue = c.looks.advance(now, c.due[:0])
	for s := range c.sessions(ofTimers(c.due)) {
		c.expire(s, now)
		c.mem.Commit()
	}
	more = c.runErrands(now) || more
	return c.advanceReports(now) || more || moreDue
}

// Next returns when Advance next has work, which may be in the past. With
// millions of timers, call Advance a few times a second even so, or the wheel's
// cascades pile up before a deadline.
func (c *Core) Next() (next time.Duration, ok bool) {
	consider := func(at time.Duration, has bool) {
		if has && (!ok || at < next) {
			next, ok = at, true
		}
	}
	consider(c.looks.next())
	consider(c.follower.Next())
	consider(0, len(c.errands) > 0)
	consider(c.sweep.resumeAt, c.sweep.left > 0)
	if at, has := c.reporter.Next(); c.sends() {
		consider(max(at, c.reportsResume), has)
	}
	return next, ok
}

// SetHost replaces the snapshot of what the hooks can see.
func (c *Core) SetHost(host Host) {
	if host != c.cfg.Host {
		c.cfg.Host = host
		c.startSweep(leisurely)
	}
}

// SetChecked says when the Host was last found to hold. Once it has been called,
// a timer runs out only after a check that is later than its deadline: a hook
// that went a moment earlier may have missed the packet that would have saved it.
func (c *Core) SetChecked(at time.Duration) { c.checks.at = at }

// WantsCheck reports whether a timer or a report waited for a check in the last Advance.
func (c *Core) WantsCheck() bool { return c.checks.wanted }

// Changes appends changes that it has not handed out yet, up to the capacity of
// buf, or all of them if buf has none.
func (c *Core) Changes(buf []Change) []Change { return c.outbox.take(buf) }

// LastChange returns the number of the latest Change.
func (c *Core) LastChange() uint64 { return c.outbox.at.lastSeq }

// Ack lets the Core forget the changes up to and including seq.
func (c *Core) Ack(seq uint64) { c.outbox.ack(seq) }

// Congested reports whether so many changes await Ack that no more may be made.
func (c *Core) Congested() bool { return c.outbox.congested() }

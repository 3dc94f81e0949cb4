// Package replay runs the session core on a capture file, and shows what it
// would have done: as events, as a table, and as a page to choose a timeout from.
package replay

import (
	"bytes"
	"context"
	_ "embed" // for the sample
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/internal/session"
)

//go:embed open5gs-lab.pcap
var sample []byte

// Sample returns a capture of seven Open5GS sessions with test identities. It
// lasts 36 s, and suits a timeout of 3 s.
func Sample() io.Reader { return bytes.NewReader(sample) }

// Options are the settings of a replay.
type Options struct {
	// MaxSessions is the most sessions that may exist at once.
	MaxSessions int
	Policy      session.Policy
	// Timers are the slices' values.
	Timers []session.TimerValue
	// Aliases maps an address that N4 announces to the one that its packets carry.
	Aliases map[netip.Addr]netip.Addr
	// Events, if set, gets each event as a line of JSON.
	Events io.Writer
	// Brief keeps no record of each session, and so needs far less memory. The
	// Result then has Notes, but no table and no page. A brief replay sets the
	// pace of the garbage collector, so a process may run only one at a time.
	Brief bool
}

// Result is what a replay found.
type Result struct {
	capture capture.Summary
	traffic capture.Traffic
	stats   session.Stats
	totals  totals
	timeout time.Duration

	ladder   ladder
	sessions []*life // in the order of their establishment
}

// player drives a core on the capture's clock.
type player struct {
	reader   *capture.Reader
	core     *session.Core
	observer *observer
	events   io.Writer
	now      time.Duration
	changes  []session.Change
	line     []byte
}

// Run replays one pcap or pcapng stream.
func Run(ctx context.Context, file io.Reader, opts Options) (*Result, error) {
	return RunSet(ctx, []capture.Source{capture.Stream(file)}, opts)
}

// RunSet replays several files as one capture.
func RunSet(ctx context.Context, files []capture.Source, opts Options) (*Result, error) {
	if opts.Brief {
		// The session table is made for MaxSessions, and takes memory only as it is
		// used. Made from pages that a collection has freed, it would be cleared, and
		// so touched, as a whole.
		defer debug.SetGCPercent(debug.SetGCPercent(-1))
	}
	o := newObserver(opts)
	core, err := session.New(session.Config{MaxSessions: opts.MaxSessions, Policy: opts.Policy, Tunnels: o.stamps, Observer: o})
	if err != nil {
		return nil, fmt.Errorf("make the session table: %w", err)
	}
	if opts.Brief {
		// Garbage gets about 16 MB, and not as much again as the table.
		debug.SetGCPercent(min(1+4_000_000/opts.MaxSessions, 25))
	}
	reader, err := capture.Open(files, opts.Aliases)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	p := &player{reader: reader, core: core, observer: o, events: opts.Events}
	p.core.SetTimers(0, opts.Timers...)
	if err := p.play(ctx); err != nil {
		return nil, err
	}
	p.eachSession(func(s session.Info) { o.finish(s, p.now) })
	r := &Result{capture: reader.Summary(), traffic: o.stamps.Traffic(), stats: p.core.Stats(), totals: o.totals, timeout: opts.Policy.Timeout}
	for addr, n := range r.capture.Encrypted {
		if o.stamps.Role(addr)&capture.Peer != 0 {
			r.totals.encrypted += n
		}
	}
	if h := o.history; h != nil {
		r.ladder, r.sessions = h.ladder, h.sessions
	}
	return r, nil
}

func (p *player) play(ctx context.Context) error {
	for {
		in, err := p.reader.Next()
		if errors.Is(err, io.EOF) {
			return p.runUntil(ctx, p.reader.Summary().Length)
		} else if err != nil {
			return err
		}
		if err := p.runUntil(ctx, in.Time); err != nil {
			return err
		}
		if in.N4 == nil {
			p.observer.packet(in.GPDU, in.Time)
		} else if p.observer.datagram(in.N4) {
			p.core.Observe(*in.N4)
			if err := p.drain(); err != nil {
				return err
			}
		}
	}
}

// longPause is a time without input that is worth skipping. Captures that were
// merged may lie years apart.
const longPause = time.Hour

// runUntil moves the clock to end, and stops wherever a timer may run out.
func (p *player) runUntil(ctx context.Context, end time.Duration) error {
	settled := end // after this, timers only find again that nothing has come
	if end-p.now > longPause {
		var longest time.Duration
		p.eachSession(func(s session.Info) { longest = max(longest, s.Timer) })
		settled = p.now + longest + longPause
	}
	for {
		next, ok := p.core.Next()
		if !ok || next > end {
			p.now = end
			return ctx.Err()
		}
		if next > settled {
			next = end
		}
		p.now = max(p.now, next)
		p.core.Advance(p.now)
		if err := errors.Join(ctx.Err(), p.drain()); err != nil {
			return err
		}
	}
}

func (p *player) drain() error {
	for {
		p.changes = p.core.Changes(p.changes[:0])
		if len(p.changes) == 0 {
			return nil
		}
		p.line = p.line[:0]
		for i := range p.changes {
			c := &p.changes[i]
			p.observer.change(c)
			if p.events == nil {
				continue
			}
			c.Time = p.reader.Start().Add(c.At)
			if e, ok := event.FromChange(c); ok {
				p.line = append(e.AppendJSON(p.line), '\n')
			}
		}
		p.core.Ack(p.changes[len(p.changes)-1].Seq)
		if len(p.line) > 0 {
			if _, err := p.events.Write(p.line); err != nil {
				return fmt.Errorf("write events: %w", err)
			}
		}
	}
}

func (p *player) eachSession(visit func(session.Info)) {
	for q := (session.Query{Limit: 64}); ; {
		page := p.core.Sessions(p.now, q)
		for _, s := range page.Sessions {
			visit(s)
		}
		if page.Next == 0 {
			return
		}
		q.From = page.Next
	}
}

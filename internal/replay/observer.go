package replay

import (
	"iter"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// totals is what the notes need to know of all sessions.
type totals struct {
	sessions  int
	timed     bool                    // some session has had a timer
	unwatched [session.NumReasons]int // sessions, at their ends
	doubts    [session.NumReasons]int // times that a session became unwatched
	encrypted int                     // IPsec packets of the tunnels' peers
}

// observer is the core's session.Observer. It tells the stamps whose addresses
// are whose, keeps the totals, and passes all that it hears on to the history.
type observer struct {
	stamps  *capture.Stamps
	totals  totals
	history *history // nil in a brief replay
	tunnels []pfcp.Tunnel
	// speaker sent the latest datagram. It is a UPF whenever tunnels are new,
	// since only its response brings them.
	speaker netip.Addr
}

var _ session.Evidence = (*capture.Stamps)(nil)

func newObserver(opts Options) *observer {
	o := &observer{stamps: capture.NewStamps(opts.Aliases)}
	if !opts.Brief {
		o.history = newHistory(o.stamps, opts.Policy)
	}
	return o
}

func (o *observer) packet(p capture.GPDU, at time.Duration) {
	if o.stamps.Stamp(p, at) && o.history != nil {
		o.history.packet(p.Tunnel, at)
	}
}

// datagram reports whether d is N4, and not a UE's own traffic on N6.
func (o *observer) datagram(d *pfcp.Datagram) bool {
	if o.stamps.IsSubscriber(d.Src.Addr()) || o.stamps.IsSubscriber(d.Dst.Addr()) {
		return false
	}
	o.speaker = d.Src.Addr()
	o.stamps.LearnSender(d)
	return true
}

// Tunnels implements session.Observer.
func (o *observer) Tunnels(ref session.Ref, at time.Duration, now iter.Seq2[pfcp.Tunnel, bool]) {
	o.tunnels = o.tunnels[:0]
	for t, local := range now {
		if !local {
			o.stamps.Learn(t.Addr, capture.Peer)
		} else if o.stamps.Role(t.Addr)&capture.Local == 0 {
			o.stamps.LearnLocal(t.Addr, o.speaker)
		}
		o.tunnels = append(o.tunnels, t)
	}
	if h := o.history; h != nil {
		h.setTunnels(h.life(ref, at), o.tunnels)
	}
}

// Unwatched implements session.Observer.
func (o *observer) Unwatched(ref session.Ref, at time.Duration, reason session.Reason) {
	o.totals.doubts[reason]++
	if h := o.history; h != nil {
		h.setReason(h.life(ref, at), at, reason)
	}
}

// Buffered implements session.Observer.
func (o *observer) Buffered(ref session.Ref, at time.Duration) {
	if h := o.history; h != nil {
		h.activity(h.life(ref, at), at)
	}
}

// Ending implements session.Observer.
func (o *observer) Ending(info session.Info) {
	o.totals.unwatched[info.Unwatched]++
	o.totals.timed = o.totals.timed || info.Timer > 0
	if h := o.history; h != nil {
		h.describe(info)
	}
}

// finish ends a session that outlasts the capture.
func (o *observer) finish(info session.Info, at time.Duration) {
	o.Ending(info)
	if h := o.history; h != nil {
		h.end(h.life(info.Ref, at), at)
	}
}

func (o *observer) change(c *session.Change) {
	switch c.Kind {
	case session.Established:
		o.totals.sessions++
		fallthrough
	case session.Modified:
		o.stamps.Learn(c.SMF, capture.SMF)
		o.stamps.LearnSubscriber(c.UEAddress)
		o.stamps.LearnSubscriber(c.UEPrefix.Addr())
	case session.Idle:
		o.totals.timed = true
	}
	if h := o.history; h != nil {
		h.change(c)
	}
}

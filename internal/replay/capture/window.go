package capture

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	// windowSize is how many G-PDUs a window holds. One can move ahead by half of that.
	windowSize = 1 << 19
	// An N4 datagram counts as several G-PDUs, so that a window holds at most 4 MiB of them.
	n4Weight, n4BytesPerWeight = 16, 8

	// maxSkew is how long before its request a response may be stamped, as
	// happens when they pass different CPUs, interfaces or hosts.
	maxSkew = 500 * time.Millisecond
)

// held is an Input in a form that takes little room. With neither a datagram nor
// a route, it only shows that the recorder was running.
type held struct {
	time  time.Duration
	n4    *pfcp.Datagram
	print fingerprint
	route routeID
	teid  pfcp.TEID
}

func (h held) weight() int {
	if h.n4 == nil {
		return 1
	}
	return n4Weight + len(h.n4.Payload)/n4BytesPerWeight
}

// window puts inputs in the order of their times, in bounded memory. It is
// filled, then sorted, and gives out its earlier half before it is filled again.
type window struct {
	inputs []held
	// Invariant: inputs[:next] are spent, and inputs[next:ready] are in final order.
	next, ready int
	weight      int // of inputs[next:]
	asked       map[exchange]time.Duration
}

func (w *window) full() bool { return w.weight >= windowSize }

// push must not be called while inputs are ready.
func (w *window) push(h held) {
	if w.next > 0 {
		w.inputs, w.next, w.ready = slices.Delete(w.inputs, 0, w.next), 0, 0
	}
	// Growing step by step would leave five windows' worth of garbage.
	if n := len(w.inputs); n == cap(w.inputs) && n >= 4096 && n < windowSize {
		w.inputs = append(make([]held, 0, windowSize+n), w.inputs...)
	}
	w.inputs = append(w.inputs, h)
	w.weight += h.weight()
}

func (w *window) pop() (held, bool) {
	if w.next == w.ready {
		return held{}, false
	}
	h := w.inputs[w.next]
	w.next++
	w.weight -= h.weight()
	return h, true
}

// release makes the earlier half of the inputs ready, or all of them.
func (w *window) release(all bool) {
	inputs := w.inputs[w.next:]
	w.putResponsesAfterRequests(inputs)
	byTime := func(a, b held) int { return cmp.Compare(a.time, b.time) }
	if !slices.IsSortedFunc(inputs, byTime) {
		slices.SortStableFunc(inputs, byTime)
	}
	for left := w.weight; w.ready < len(w.inputs) && (all || left > windowSize/2); w.ready++ {
		left -= w.inputs[w.ready].weight()
	}
}

// exchange names a session-related request and its response.
type exchange struct {
	asker, answerer netip.Addr
	request         uint8 // message type
	seq             pfcp.Seq
}

func exchangeOf(d *pfcp.Datagram) (e exchange, isRequest, ok bool) {
	if d == nil {
		return exchange{}, false, false
	}
	m, ok := packet.FirstMessage(d.Payload)
	switch {
	case !ok || !m.AboutSession():
		return exchange{}, false, false
	case m.IsRequest():
		return exchange{d.Src.Addr(), d.Dst.Addr(), m.Type, m.Seq}, true, true
	}
	return exchange{d.Dst.Addr(), d.Src.Addr(), m.Type - 1, m.Seq}, false, true
}

func (w *window) putResponsesAfterRequests(inputs []held) {
	if w.asked == nil {
		w.asked = make(map[exchange]time.Duration)
	}
	clear(w.asked)
	for _, h := range inputs {
		if e, isRequest, ok := exchangeOf(h.n4); ok && isRequest {
			if at, seen := w.asked[e]; !seen || h.time < at {
				w.asked[e] = h.time
			}
		}
	}
	for i, h := range inputs {
		if e, isRequest, ok := exchangeOf(h.n4); ok && !isRequest {
			if at, seen := w.asked[e]; seen && h.time <= at && at-h.time <= maxSkew {
				inputs[i].time = at + 1
			}
		}
	}
}

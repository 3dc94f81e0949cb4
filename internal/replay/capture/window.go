package capture

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	// windowSize bounds a window in bytes. An input can move ahead by half of it.
	windowSize = 32 << 20
	inputSize  = 64

	// maxSkew is how long before its request a response may be stamped, as
	// happens when they pass different CPUs, interfaces or hosts.
	maxSkew = 500 * time.Millisecond
)

// window puts inputs in the order of their times, in bounded memory. It is
// filled, then sorted, and gives out its earlier half before it is filled again.
type window struct {
	inputs []Input
	// Invariant: inputs[:next] are spent, and inputs[next:ready] are in final order.
	next, ready int
	size        int // of inputs[next:]
}

func (in Input) size() int {
	if in.N4 == nil {
		return inputSize
	}
	return 2*inputSize + len(in.N4.Payload)
}

func (w *window) full() bool { return w.size >= windowSize }

// push must not be called while inputs are ready.
func (w *window) push(in Input) {
	if w.next > 0 {
		w.inputs, w.next, w.ready = slices.Delete(w.inputs, 0, w.next), 0, 0
	}
	w.inputs = append(w.inputs, in)
	w.size += in.size()
}

func (w *window) pop() (Input, bool) {
	if w.next == w.ready {
		return Input{}, false
	}
	in := w.inputs[w.next]
	w.next++
	w.size -= in.size()
	return in, true
}

// release makes the earlier half of the inputs ready, or all of them.
func (w *window) release(all bool) {
	held := w.inputs[w.next:]
	putResponsesAfterRequests(held)
	byTime := func(a, b Input) int { return cmp.Compare(a.Time, b.Time) }
	if !slices.IsSortedFunc(held, byTime) {
		slices.SortStableFunc(held, byTime)
	}
	for size := w.size; w.ready < len(w.inputs) && (all || size > windowSize/2); w.ready++ {
		size -= w.inputs[w.ready].size()
	}
}

// exchange names a session-related request and its response.
type exchange struct {
	asker, answerer netip.Addr
	request         uint8 // message type
	seq             pfcp.Seq
}

// exchangeOf reads the header of a datagram's first message (TS 29.244 clause
// 7.2.2). A session-related response has the odd type after its request's.
func exchangeOf(d *pfcp.Datagram) (e exchange, isResponse, ok bool) {
	const headerSize, hasSEID = 16, 0x01
	if d == nil || len(d.Payload) < headerSize || d.Payload[0]&hasSEID == 0 {
		return exchange{}, false, false
	}
	e = exchange{d.Src.Addr(), d.Dst.Addr(), d.Payload[1] &^ 1, pfcp.Seq(binary.BigEndian.Uint32(d.Payload[12:]) >> 8)}
	if isResponse = d.Payload[1]&1 != 0; isResponse {
		e.asker, e.answerer = e.answerer, e.asker
	}
	return e, isResponse, true
}

func putResponsesAfterRequests(inputs []Input) {
	asked := make(map[exchange]time.Duration)
	for _, in := range inputs {
		if e, isResponse, ok := exchangeOf(in.N4); ok && !isResponse {
			if at, seen := asked[e]; !seen || in.Time < at {
				asked[e] = in.Time
			}
		}
	}
	for i, in := range inputs {
		if e, isResponse, ok := exchangeOf(in.N4); ok && isResponse {
			if at, seen := asked[e]; seen && in.Time <= at && at-in.Time <= maxSkew {
				inputs[i].Time = at + 1
			}
		}
	}
}

//go:build linux

package lab

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	resendAfter = 2 * time.Second
	maxSends    = 8
	seqMask     = 1<<24 - 1
)

// requester sends one peer's PFCP requests, a batch at a time, and resends
// them until they are answered.
type requester struct {
	socket *socket
	peer   *net.UDPAddr
	closed <-chan struct{}

	turn sync.Mutex // held for the whole of one batch
	out  batch

	mu       sync.Mutex
	first    pfcp.Seq // of the batch under way
	open     []bool   // which of its requests have no answer
	left     int
	refusal  uint8
	answered chan struct{}
}

// request sends one message for each session, and returns when all are
// accepted. add queues the message for one of them.
func (r *requester) request(ids []ID, add func(out *batch, seq pfcp.Seq, id ID)) error {
	for chunk := range slices.Chunk(ids, batchSize) {
		if err := r.requestBatch(chunk, add); err != nil {
			return err
		}
	}
	return nil
}

// requestEach is request for a message that names no tunnel.
func (r *requester) requestEach(t template, ids ...ID) error {
	return r.request(ids, func(out *batch, seq pfcp.Seq, id ID) { t.add(out, r.peer, seq, id, 0) })
}

func (r *requester) requestBatch(ids []ID, add func(*batch, pfcp.Seq, ID)) error {
	r.turn.Lock()
	defer r.turn.Unlock()
	answered := make(chan struct{})
	r.mu.Lock()
	r.first = (r.first + pfcp.Seq(len(r.open))) & seqMask
	r.open, r.left, r.refusal, r.answered = slices.Repeat([]bool{true}, len(ids)), len(ids), 0, answered
	r.mu.Unlock()

	for range maxSends {
		r.mu.Lock()
		for i, id := range ids {
			if r.open[i] {
				add(&r.out, (r.first+pfcp.Seq(i))&seqMask, id)
			}
		}
		r.mu.Unlock()
		if err := r.socket.send(&r.out); err != nil {
			return err
		}
		select {
		case <-answered:
			if r.refusal != 0 {
				return fmt.Errorf("%s refused a request with cause %d", r.peer, r.refusal)
			}
			return nil
		case <-r.closed:
			return errors.New("the lab is closed")
		case <-time.After(resendAfter):
		}
	}
	return fmt.Errorf("%s does not answer", r.peer)
}

// take reports whether a response answers an open request.
func (r *requester) take(m received) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := int((m.seq - r.first) & seqMask)
	if i >= len(r.open) || !r.open[i] {
		return false
	}
	r.open[i] = false
	if cause := m.octet(ie.Cause); cause > ie.CauseRequestAccepted {
		r.refusal = cause
	}
	r.left--
	if r.left == 0 {
		close(r.answered)
	}
	return true
}

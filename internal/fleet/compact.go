package fleet

import (
	"fmt"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/store"
)

const (
	// messageOverhead is about what the server stores beside a message's data.
	messageOverhead = 128
	// slack is the history that a journal may hold however small its state.
	slack = 256 << 10
)

// growth compares what a journal has gained with the state that it held when last read.
type growth struct {
	liveBytes, liveKeys int
	bytes, deletes      int
}

// overgrown is true once a rewrite would cost no more than the writes since the last.
func (g growth) overgrown() bool {
	return g.bytes > g.liveBytes+slack || g.liveBytes > slack && g.deletes > g.liveKeys/2
}

// replayed is what a journal's stream amounts to.
type replayed struct {
	state  map[string][]byte
	base   uint64
	growth growth
	// commit is the sequence number at which the last commit ends, and chunks are its events.
	commit uint64
	chunks []event.Chunk

	first, next uint64 // of the unbroken run of messages that was read
	partial     []byte // the parts so far of a commit; nil if its first was not seen
}

// replay reads the stream up to and including a message.
func (j *journal) replay(upTo uint64) (*replayed, error) {
	r := &replayed{}
	err := j.link.follow(j.ctx, j.stream, 1, nil, func(seq uint64, data []byte) error {
		if seq > upTo {
			return errFenced // only a later owner drops that message
		}
		if err := r.add(seq, data); err != nil {
			return fmt.Errorf("message %d of %s cannot be read (%w): %w", seq, j.stream.name, err, errBroken)
		}
		if seq == upTo {
			return errEnough
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if r.base = max(r.base, 1); r.first > r.base {
		return nil, fmt.Errorf("%s lacks its messages from %d to %d: %w", j.stream.name, r.base, r.first-1, errBroken)
	}
	for key, value := range r.state {
		r.growth.liveBytes += len(key) + len(value) + 2
	}
	r.growth.liveKeys = len(r.state)
	r.growth.bytes -= r.growth.liveBytes
	return r, nil
}

func (r *replayed) add(seq uint64, data []byte) error {
	if seq != r.next {
		// The start, or a former owner has just dropped what its compaction replaced.
		*r = replayed{state: map[string][]byte{}, first: seq}
	}
	r.next = seq + 1
	r.growth.bytes += len(data) + messageOverhead
	d := decoder{rest: data}
	bits, _ := d.uint(), d.uint()
	switch {
	case d.err != nil:
		return d.err
	case bits&partClaim != 0:
		r.partial = nil
		return nil
	case bits&partFirst != 0:
		r.partial = d.rest[:len(d.rest):len(d.rest)]
	case r.partial != nil:
		r.partial = append(r.partial, d.rest...)
	}
	if bits&partLast == 0 || r.partial == nil {
		return nil
	}
	d, r.partial = decoder{rest: r.partial}, nil
	r.commit, r.base, r.chunks = seq, d.uint(), nil
	for n := d.uint(); n > 0 && d.err == nil; n-- {
		r.chunks = append(r.chunks, event.Chunk{Count: int(d.uint()), Data: d.bytes()})
	}
	if d.err != nil {
		return d.err
	}
	return store.Writes(d.rest).Each(func(key, value []byte) {
		if value == nil {
			delete(r.state, string(key))
		} else {
			r.state[string(key)] = value
		}
	})
}

// compactIfOvergrown keeps the stream within about twice the live state.
func (j *journal) compactIfOvergrown() error {
	j.mu.Lock()
	overgrown := j.growth.overgrown()
	j.mu.Unlock()
	if !overgrown {
		return nil
	}
	return j.compact()
}

// compact writes the live records again as ordinary commits, between the
// service's own, and then drops all that came before. A crash at any point
// leaves a stream that replays to the same state.
func (j *journal) compact() error {
	j.mu.Lock()
	upTo := j.last.Load()
	j.changed, j.growth = map[string]struct{}{}, growth{}
	j.mu.Unlock()
	found, err := j.replay(upTo)
	if err != nil {
		return j.failed(err)
	}
	var keys []string
	size := 0
	for key, value := range found.state {
		keys = append(keys, key)
		if size += len(key) + len(value); size > maxMessage/2 {
			if err := j.rewrite(keys, found.state); err != nil {
				return err
			}
			keys, size = keys[:0], 0
		}
	}
	if err := j.rewrite(keys, found.state); err != nil {
		return err
	}

	j.mu.Lock()
	j.changed, j.base = nil, upTo+1
	j.growth.liveBytes, j.growth.liveKeys = found.growth.liveBytes, found.growth.liveKeys
	_, err = j.commit(nil, nil)
	j.mu.Unlock()
	if err != nil {
		return err
	}
	return j.link.insist(j.ctx, "trim "+j.stream.name, func() error { return j.stream.dropUpTo(j.ctx, upTo) })
}

// rewrite commits again those of the keys that have no newer value.
func (j *journal) rewrite(keys []string, state map[string][]byte) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	var writes store.Writes
	for _, key := range keys {
		if _, changed := j.changed[key]; !changed {
			writes = writes.Put([]byte(key), state[key])
		}
	}
	_, err := j.commit(writes, nil)
	return err
}

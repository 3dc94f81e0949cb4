package fleet

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"math/bits"
	"slices"

	"github.com/klauspost/compress/s2"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/store"
)

// maxExpansion bounds the memory that a damaged commit can ask for.
const maxExpansion = 1 << 30

// commit is what one of a journal's commits holds.
type commit struct {
	base   uint64 // the stream holds the whole state from here on
	chunks []event.Chunk
	writes store.Writes
}

// size returns the commit's bytes before compression.
func (c commit) size() int {
	size := len(c.writes)
	for _, chunk := range c.chunks {
		size += len(chunk.Data)
	}
	return size
}

func (c commit) pack() []byte {
	head := appendUints(nil, c.base, uint64(len(c.chunks)))
	for _, chunk := range c.chunks {
		head = appendBytes(appendUints(head, uint64(chunk.Count)), chunk.Data)
	}
	body := append(make([]byte, 0, len(head)+s2.MaxEncodedLen(len(c.writes))), head...)
	return body[:len(head)+len(s2.Encode(body[len(head):cap(body)], c.writes))]
}

func parseCommit(body []byte) (c commit, err error) {
	d := decoder{rest: body}
	c.base = d.uint()
	for n := d.uint(); n > 0 && d.err == nil; n-- {
		c.chunks = append(c.chunks, event.Chunk{Count: int(d.uint()), Data: d.bytes()})
	}
	if n, err := s2.DecodedLen(d.rest); err != nil || n > maxExpansion {
		return c, errDamaged
	}
	c.writes, err = s2.Decode(nil, d.rest)
	return c, err
}

// write is a key and its value, or nil for its removal.
type write struct{ key, value []byte }

// snapshot is a partition's state: each key once, in no order.
type snapshot []write

func (s snapshot) load(prefix string, fn func(key, value []byte) error) error {
	for _, w := range s {
		if bytes.HasPrefix(w.key, []byte(prefix)) {
			if err := fn(w.key, w.value); err != nil {
				return err
			}
		}
	}
	return nil
}

// newest returns the last write of each key, unless that removes it. It reuses
// history. A takeover waits for this, so it allocates nothing for each key.
func newest(history []write) snapshot {
	seed := maphash.MakeSeed()
	slots := make([]int32, 2<<bits.Len(uint(len(history)))) // places in history, plus one
	mask := uint64(len(slots) - 1)
	for i, w := range history {
		at := maphash.Bytes(seed, w.key) & mask
		for ; slots[at] != 0; at = (at + 1) & mask {
			if older := &history[slots[at]-1]; bytes.Equal(older.key, w.key) {
				older.value = nil
				break
			}
		}
		slots[at] = int32(i + 1)
	}
	return slices.DeleteFunc(history, func(w write) bool { return w.value == nil })
}

// replayed is what a journal's stream amounts to.
type replayed struct {
	state  snapshot
	growth growth
	// last is the last commit, which ends at the message lastSeq.
	last    commit
	lastSeq uint64

	history     []write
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
	r.last.base = max(r.last.base, 1)
	if r.first > r.last.base {
		return nil, fmt.Errorf("%s lacks its messages from %d to %d: %w", j.stream.name, r.last.base, r.first-1, errBroken)
	}
	r.state = newest(r.history)
	for _, w := range r.state {
		r.growth.liveBytes += len(w.key) + len(w.value) + 2
	}
	r.growth.liveKeys = len(r.state)
	r.growth.bytes -= r.growth.liveBytes
	return r, nil
}

func (r *replayed) add(seq uint64, data []byte) (err error) {
	if seq != r.next {
		// The start, or a former owner has just dropped what its compaction replaced.
		*r = replayed{first: seq}
	}
	r.next = seq + 1
	r.growth.bytes += messageOverhead
	d := decoder{rest: data}
	part, _ := d.uint(), d.uint()
	switch {
	case d.err != nil:
		return d.err
	case part&partClaim != 0:
		r.partial = nil
	case part&partFirst != 0:
		r.partial = slices.Clip(d.rest)
	case r.partial != nil:
		r.partial = append(r.partial, d.rest...)
	}
	if part&partLast == 0 || r.partial == nil {
		return nil
	}
	r.last, err = parseCommit(r.partial)
	if err != nil {
		return err
	}
	r.growth.bytes += r.last.size()
	r.lastSeq, r.partial = seq, nil
	return r.last.writes.Each(func(key, value []byte) {
		if len(r.history) == cap(r.history) {
			r.history = slices.Grow(r.history, len(r.history)) // append would grow it by only a quarter
		}
		r.history = append(r.history, write{key, value})
	})
}

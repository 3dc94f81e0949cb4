package fleet

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/store"
)

// errFenced means that another coordinator has claimed the partition.
var errFenced = errors.New("the partition has another owner")

// A commit is one or more messages, of which only the whole run counts. Each
// begins with these flags and a number that its writer drew at random.
const (
	partFirst = 1 << iota
	partLast
	partClaim // a commit with no content, by which a new owner fences the old
)

// journal is a partition's durable state: a stream of commits, of which the
// server takes one only if it follows the last that its writer knows of. A
// former owner's next write therefore fails, however long it has slept.
type journal struct {
	link    *link
	stream  stream
	subject string
	events  *eventWriter
	// ctx ends with the ownership. A commit runs under it, not under its caller's
	// context, since one that is left halfway would leave its fate unknown.
	ctx    context.Context
	resign context.CancelCauseFunc
	writer uint64

	loaded *snapshot // the state at the claim, until opened is called

	begun, proven atomic.Uint64 // the numbers of the last commit begun, and done

	staging sync.Mutex
	staged  store.Writes // the partition's own writes, which go with the next commit

	mu      sync.Mutex // held for a whole commit; guards the rest
	last    uint64     // the stream's last message, which is ours
	base    uint64     // the stream holds the whole state from here on
	growth  growth
	changed map[string]struct{} // while compacting: the keys written since it began
	taken   store.Writes        // of the commit under way
}

// claim takes a partition from whoever has it, and reads its state. The
// ownership lasts until ctx ends; the journal ends it through resign when it fails.
func claim(ctx context.Context, resign context.CancelCauseFunc, l *link, y *layout, partition int) (*journal, error) {
	j := &journal{
		link: l, stream: y.journals[partition], subject: l.journalSubject(partition),
		events: newEventWriter(l, y, partition), ctx: ctx, resign: resign, writer: rand.Uint64(),
	}
	state, err := j.stream.state(ctx)
	if err != nil {
		return nil, err
	}
	j.last = state.LastSeq
	if err := j.append(appendUints(nil, partFirst|partLast|partClaim, j.writer)); err != nil {
		return nil, err
	}
	found, err := j.replay(j.last)
	if err != nil {
		return nil, err
	}
	j.loaded, j.base, j.growth = new(found.state), found.last.base, found.growth
	return j, j.events.resume(ctx, found.lastSeq, found.last.chunks)
}

// Load calls fn for each key with this prefix, in no order, as it was at the claim.
func (j *journal) Load(prefix string, fn func(key, value []byte) error) error {
	if j.loaded == nil {
		return errors.New("a partition's state can be loaded only at its start")
	}
	return j.loaded.load(prefix, fn)
}

// opened frees the loaded state.
func (j *journal) opened() { j.loaded = nil }

// Commit makes a batch durable, and publishes its events. It waits out an
// outage of NATS, and fails only when the ownership has ended.
func (j *journal) Commit(_ context.Context, b *store.Batch) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.staging.Lock()
	j.taken, j.staged = j.staged, j.taken[:0]
	j.staging.Unlock()
	j.taken = append(j.taken, b.Writes()...)
	if len(j.taken) == 0 && b.Empty() {
		return context.Cause(j.ctx)
	}
	err := j.taken.Each(func(key, value []byte) {
		if value == nil {
			j.growth.deletes++
		}
		if j.changed != nil {
			j.changed[string(key)] = struct{}{}
		}
	})
	if err != nil {
		return j.failed(err)
	}
	size, err := j.commit(j.taken, b.Chunks())
	j.growth.bytes += size
	return err
}

// stage adds writes to the next commit, whoever makes it.
func (j *journal) stage(w store.Writes) {
	j.staging.Lock()
	defer j.staging.Unlock()
	j.staged = append(j.staged, w...)
}

// flush commits what is staged.
func (j *journal) flush() error { return j.Commit(j.ctx, &store.Batch{}) }

// commit returns about how many bytes it added to the stream. The caller holds mu.
func (j *journal) commit(writes store.Writes, chunks []event.Chunk) (int, error) {
	if err := context.Cause(j.ctx); err != nil {
		return 0, err
	}
	c := commit{base: j.base, chunks: chunks, writes: writes}
	attempt, bits := j.begun.Add(1), uint64(partFirst)
	for rest := c.pack(); len(rest) > 0; bits = 0 {
		n := min(len(rest), maxMessage)
		if n == len(rest) {
			bits |= partLast
		}
		if err := j.append(append(appendUints(nil, bits, j.writer), rest[:n]...)); err != nil {
			return 0, j.failed(err)
		}
		rest = rest[n:]
	}
	j.proven.Store(attempt)
	return c.size() + messageOverhead, j.failed(j.events.publish(j.ctx, j.last, chunks))
}

func (j *journal) failed(err error) error {
	if err != nil {
		j.resign(err)
	}
	return err
}

// append adds one message. When a try fails, it may still have been stored, so
// the stream itself is asked what followed our last message.
func (j *journal) append(msg []byte) error {
	after, fenced := j.last, false
	err := j.link.insist(j.ctx, "commit to "+j.stream.name, func() error {
		seq, err := j.link.publish(j.ctx, j.subject, msg, jetstream.WithExpectLastSequencePerSubject(after))
		if err == nil {
			j.last = seq
			return nil
		}
		newest, lookErr := j.stream.last(j.ctx, j.subject)
		switch {
		case errors.Is(lookErr, jetstream.ErrStreamNotFound):
			fenced = true
		case lookErr != nil || newest.Sequence == after:
			return err
		case newest.Sequence == after+1 && bytes.Equal(newest.Data, msg):
			j.last = newest.Sequence
		default:
			fenced = true
		}
		return nil
	})
	if fenced {
		return errFenced
	}
	return err
}

// mark returns the present moment, for ownedSince.
func (j *journal) mark() uint64 { return j.begun.Load() }

// ownedSince returns nil if the partition was still ours at some time after the
// mark. Only a commit proves that, be it an empty one: a server that is cut off
// from the others goes on answering reads as the stream's leader. Callers that
// wait together share one.
func (j *journal) ownedSince(mark uint64) error {
	if j.proven.Load() > mark {
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.proven.Load() > mark {
		return nil
	}
	size, err := j.commit(nil, nil)
	j.growth.bytes += size
	return err
}

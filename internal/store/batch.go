package store

import (
	"encoding/binary"
	"errors"

	"github.com/idlewheel/idlewheel/internal/event"
)

// Batch is a set of writes, and the events that they caused, which become
// durable together or not at all. The zero value is ready. One goroutine owns it.
type Batch struct {
	writes Writes
	events event.Packer
	gap    bool
}

// Put sets a key. It copies both arguments. The last write of a key wins.
func (b *Batch) Put(key, value []byte) { b.writes = b.writes.Put(key, value) }

// Delete removes a key, if it is there.
func (b *Batch) Delete(key []byte) { b.writes = b.writes.Delete(key) }

// CutWrites takes back the writes since Writes had this length.
func (b *Batch) CutWrites(length int) { b.writes = b.writes[:length] }

// Emit adds an event. The log gives it its ID.
func (b *Batch) Emit(e *event.Event) { b.events.Add(e) }

// MarkGap says that events were lost before those of this batch, if it has any.
// An ID is skipped, so a reader that comes to it gets an *event.GoneError.
func (b *Batch) MarkGap() { b.gap = true }

// Size returns about how many bytes the batch holds.
func (b *Batch) Size() int { return len(b.writes) + b.events.Size() }

// Empty reports whether there is nothing to commit.
func (b *Batch) Empty() bool { return b.Size() == 0 }

// Reset empties the batch for its next use.
func (b *Batch) Reset() {
	b.writes, b.gap = b.writes[:0], false
	b.events.Reset()
}

// Writes returns the writes, which are valid until the batch changes.
func (b *Batch) Writes() Writes { return b.writes }

// Chunks returns the events.
func (b *Batch) Chunks() []event.Chunk { return b.events.Chunks() }

// Writes is a list of puts and deletes in a flat form, so two lists can be
// joined by appending. Each is a key's length, a value's length plus one (zero
// for a delete), the key and the value.
type Writes []byte

// Put appends the setting of a key.
func (w Writes) Put(key, value []byte) Writes {
	w = binary.AppendUvarint(binary.AppendUvarint(w, uint64(len(key))), uint64(len(value))+1)
	return append(append(w, key...), value...)
}

// Delete appends the removal of a key.
func (w Writes) Delete(key []byte) Writes {
	return append(append(binary.AppendUvarint(w, uint64(len(key))), 0), key...)
}

var errDamagedWrites = errors.New("a list of writes is damaged")

// Each calls fn for each write in order, with a nil value for a delete. The
// arguments are parts of w.
func (w Writes) Each(fn func(key, value []byte)) error {
	for len(w) > 0 {
		keyLen, n := binary.Uvarint(w)
		if n <= 0 {
			return errDamagedWrites
		}
		tag, m := binary.Uvarint(w[n:])
		if m <= 0 || keyLen > uint64(len(w)-n-m) {
			return errDamagedWrites
		}
		w = w[n+m:]
		key := w[:keyLen:keyLen]
		w = w[keyLen:]
		if tag == 0 {
			fn(key, nil)
			continue
		}
		size := tag - 1
		if size > uint64(len(w)) {
			return errDamagedWrites
		}
		fn(key, w[:size:size])
		w = w[size:]
	}
	return nil
}

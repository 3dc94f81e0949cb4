package event

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/klauspost/compress/s2"
)

// Log is an ordered record of events that readers follow at their own pace.
// No reader holds up a writer or another reader.
type Log interface {
	// Bounds returns which events are retained.
	Bounds(ctx context.Context) (Bounds, error)
	// Read returns some of the events that follow after, and waits if there are
	// none. It returns a *GoneError if the log cannot continue from there.
	Read(ctx context.Context, after ID) ([]Entry, error)
	// Cursor returns what SetCursor last saved for a reader, and false if nothing.
	Cursor(ctx context.Context, reader string) (ID, bool, error)
	// SetCursor saves a reader's place. A power loss may move it back.
	SetCursor(ctx context.Context, reader string, at ID) error
}

// Bounds says that a log holds every event above Dropped, up to Last.
type Bounds struct {
	Dropped, Last ID
}

// Check returns a *GoneError unless a reader can continue from after.
func (b Bounds) Check(after ID) error {
	if after < b.Dropped || after > b.Last {
		return &GoneError{After: after, Bounds: b}
	}
	return nil
}

// GoneError is the answer to a reader whose place is not in the log.
type GoneError struct {
	After ID
	Bounds
}

func (e *GoneError) Error() string {
	if e.After > e.Last {
		return fmt.Sprintf("event %d is not from this log, which ends at %d: its state was reset; read the current state, then resume after %d",
			e.After, e.Last, e.Dropped)
	}
	return fmt.Sprintf("events after %d are no longer retained: read the current state, then resume after %d", e.After, e.Dropped)
}

// Entry is an event as a log holds it.
type Entry struct {
	ID     ID
	fields []byte // the JSON object without its opening brace
}

// AppendJSON appends the event's JSON object, with its ID.
func (e Entry) AppendJSON(b []byte) []byte {
	return append(appendID(append(b, '{'), e.ID), e.fields...)
}

// Is reports whether the event has this type, without decoding it.
func (e Entry) Is(t Type) bool {
	_, rest, _ := bytes.Cut(e.fields, []byte(`,"type":"`))
	name, _, _ := bytes.Cut(rest, []byte(`"`))
	return string(name) == string(t)
}

// ChunkEvents is the most events that a Chunk holds.
const ChunkEvents = 1000

const (
	chunkBytes    = 256 << 10 // a chunk is closed once its text is this long
	maxChunkBytes = 16 << 20  // a longer one was not written by a Packer
)

// Chunk is a run of events that have no IDs yet, compressed for storage.
type Chunk struct {
	Count int
	Data  []byte
}

// Packer gathers events into chunks. The zero value is ready.
type Packer struct {
	closed []Chunk
	size   int    // of closed
	open   []byte // one object a line
	count  int    // of open
	packed []byte // scratch space for compression
}

// Add appends an event, whose ID must be zero.
func (p *Packer) Add(e *Event) {
	p.open = append(e.AppendJSON(p.open), '\n')
	p.count++
	if p.count == ChunkEvents || len(p.open) >= chunkBytes {
		p.close()
	}
}

func (p *Packer) close() {
	p.packed = s2.Encode(p.packed[:cap(p.packed)], p.open)
	p.closed = append(p.closed, Chunk{Count: p.count, Data: bytes.Clone(p.packed)})
	p.size += len(p.packed)
	p.open, p.count = p.open[:0], 0
}

// Chunks returns all that was added since the last Reset.
func (p *Packer) Chunks() []Chunk {
	if p.count > 0 {
		p.close()
	}
	return p.closed
}

// Size returns the bytes that the events take now.
func (p *Packer) Size() int { return p.size + len(p.open) }

// Reset forgets the events.
func (p *Packer) Reset() { *p = Packer{open: p.open[:0], packed: p.packed} }

var errDamagedChunk = errors.New("a chunk of events is damaged")

// Unpack appends those of a chunk's events that follow after, where the chunk's
// first event has the ID first.
func Unpack(entries []Entry, data []byte, first, after ID) ([]Entry, error) {
	if n, err := s2.DecodedLen(data); err != nil || n > maxChunkBytes {
		return nil, errDamagedChunk
	}
	text, err := s2.Decode(nil, data)
	if err != nil {
		return nil, errDamagedChunk
	}
	id := first
	for line := range bytes.Lines(text) {
		if !bytes.HasPrefix(line, []byte("{")) || !bytes.HasSuffix(line, []byte("}\n")) {
			return nil, errDamagedChunk
		}
		if id > after {
			entries = append(entries, Entry{ID: id, fields: line[1 : len(line)-1]})
		}
		id++
	}
	return entries, nil
}

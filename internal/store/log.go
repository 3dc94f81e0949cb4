package store

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/idlewheel/idlewheel/internal/event"
)

// maxTrim bounds the chunks that one commit drops beyond the number that it adds.
const maxTrim = 1024

type logState struct {
	bounds  event.Bounds
	logSize int64
}

// storedChunk is a record of the event bucket. Its key is the last ID, so a
// seek finds the chunk that holds an event, then the first ID and the time.
type storedChunk struct {
	first, last event.ID
	written     time.Time
	data        []byte
	size        int64
}

func chunkKey(first, last event.ID, written time.Time) []byte {
	key := binary.BigEndian.AppendUint64(make([]byte, 0, 24), uint64(last))
	key = binary.BigEndian.AppendUint64(key, uint64(first))
	return binary.BigEndian.AppendUint64(key, uint64(written.UnixMilli()))
}

func parseChunk(key, sealed []byte) storedChunk {
	return storedChunk{
		last:    event.ID(binary.BigEndian.Uint64(key)),
		first:   event.ID(binary.BigEndian.Uint64(key[8:])),
		written: time.UnixMilli(int64(binary.BigEndian.Uint64(key[16:]))),
		data:    sealed[sumSize:],
		size:    int64(len(key) + len(sealed) + recordOverhead),
	}
}

// extendLog drops what retention no longer covers, then appends chunks. What a
// commit adds is thus readable at least until the next one.
func (s *Store) extendLog(tx *bolt.Tx, log *logState, chunks []event.Chunk) error {
	events, now := tx.Bucket(eventBucket), time.Now()
	events.FillPercent = 1 // keys only grow
	c := events.Cursor()
	for range maxTrim + len(chunks) {
		key, sealed := c.First()
		if key == nil {
			break
		}
		oldest := parseChunk(key, sealed)
		if !s.overdue(oldest, log.logSize) {
			break
		}
		if err := c.Delete(); err != nil {
			return err
		}
		log.bounds.Dropped, log.logSize = oldest.last, log.logSize-oldest.size
		s.touch(tx, int(oldest.size))
	}
	for _, chunk := range chunks {
		first := log.bounds.Last + 1
		log.bounds.Last += event.ID(chunk.Count)
		key := chunkKey(first, log.bounds.Last, now)
		sealed := seal(key, chunk.Data)
		if err := events.Put(key, sealed); err != nil {
			return err
		}
		log.logSize += parseChunk(key, sealed).size
		s.touch(tx, len(sealed))
	}
	return events.SetSequence(uint64(log.bounds.Last))
}

func (s *Store) overdue(oldest storedChunk, logSize int64) bool {
	return logSize > s.opts.Retention.MaxSize || time.Since(oldest.written) > s.opts.Retention.Retention
}

// trimWhileQuiet keeps to the retention when nothing is being committed.
func (s *Store) trimWhileQuiet(ctx context.Context) {
	tick := time.NewTicker(min(max(s.opts.Retention.Retention/4, 10*time.Millisecond), time.Minute))
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		for ctx.Err() == nil && s.needsTrim() {
			if err := s.commit(nil, nil, false); err != nil {
				if !errors.Is(err, ErrFull) {
					s.opts.Log.Error("cannot drop old events", "error", err)
				}
				break
			}
		}
	}
}

func (s *Store) needsTrim() (needed bool) {
	s.writer.Lock()
	defer s.writer.Unlock()
	err := s.view(func(tx *bolt.Tx) error {
		key, sealed := tx.Bucket(eventBucket).Cursor().First()
		needed = key != nil && s.overdue(parseChunk(key, sealed), s.logSize)
		return nil
	})
	return needed && err == nil
}

func (s *Store) retained() event.Bounds {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.bounds
}

func (s *Store) publish(bounds event.Bounds) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if bounds.Last != s.bounds.Last {
		close(s.grown)
		s.grown = make(chan struct{})
	}
	s.bounds = bounds
}

// Bounds implements event.Log.
func (s *Store) Bounds(context.Context) (event.Bounds, error) { return s.retained(), nil }

// Read implements event.Log.
func (s *Store) Read(ctx context.Context, after event.ID) ([]event.Entry, error) {
	for {
		s.mu.Lock()
		bounds, grown := s.bounds, s.grown
		s.mu.Unlock()
		if err := bounds.Check(after); err != nil {
			return nil, err
		}
		if after < bounds.Last {
			return s.read(after, bounds.Last)
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// read stops at last, the newest event that is known to be durable.
func (s *Store) read(after, last event.ID) (entries []event.Entry, err error) {
	err = s.view(func(tx *bolt.Tx) error {
		events := tx.Bucket(eventBucket)
		bounds := event.Bounds{Dropped: event.ID(events.Sequence()), Last: event.ID(events.Sequence())}
		c := events.Cursor()
		key, sealed := c.Seek(binary.BigEndian.AppendUint64(nil, uint64(after+1)))
		if key != nil {
			bounds.Dropped = parseChunk(key, sealed).first - 1
		}
		if err := bounds.Check(after); err != nil {
			return err // there is a gap, or a commit has dropped it meanwhile
		}
		for ; key != nil && len(entries) < event.ChunkEvents/2; key, sealed = c.Next() {
			chunk := parseChunk(key, sealed)
			if chunk.last > last || len(entries) > 0 && chunk.first != entries[len(entries)-1].ID+1 {
				break // the next read tells of a gap
			}
			entries, err = event.Unpack(entries, chunk.data, chunk.first, after)
			if err != nil {
				return err
			}
			s.touch(tx, int(chunk.size))
		}
		return nil
	})
	return entries, err
}

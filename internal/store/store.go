// Package store keeps state and the event log in one bbolt file, so that an
// event and the state that caused it are committed together.
package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
)

// ErrFull marks a commit that failed for lack of space. Nothing was written,
// and the same batch may be committed later.
var ErrFull = errors.New("the state folder's disk is full")

// Options are a Store's settings.
type Options struct {
	Retention config.Events
	Log       *slog.Logger
}

// Store is a state folder's durable data. It is an event.Log, and is safe for
// concurrent use.
type Store struct {
	Cursors
	db      *bolt.DB
	opts    Options
	touched atomic.Int64 // bytes of the file that were mapped in since the last release
	full    atomic.Bool

	writer     sync.Mutex // held for a whole commit; guards the next two
	logSize    int64
	complained time.Time

	mu     sync.Mutex
	bounds event.Bounds
	grown  chan struct{} // closed and replaced when bounds.Last moves

	stop    context.CancelFunc
	trimmer sync.WaitGroup
}

// Open opens or creates the store of a state folder. A file that is damaged or
// of a newer format is refused, and left as it is.
func Open(dir string, opts Options) (*Store, error) {
	db, found, err := openFile(dir)
	if err != nil {
		return nil, err
	}
	if found.oneMeta {
		opts.Log.Error("one of the store's two meta pages is damaged, so its last commit may be lost: have the AMF put its UEs and slices again", "dir", dir)
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Store{Cursors: Cursors{Dir: dir}, db: db, opts: opts, logSize: found.logSize, bounds: found.bounds, grown: make(chan struct{}), stop: stop}
	s.trimmer.Go(func() { s.trimWhileQuiet(ctx) })
	return s, nil
}

// Close waits for a commit under way. Readers must have stopped.
func (s *Store) Close() error {
	s.stop()
	s.trimmer.Wait()
	return s.db.Close()
}

func (s *Store) view(fn func(*bolt.Tx) error) error {
	return guarded(func() error { return s.db.View(fn) })
}

func (s *Store) update(fn func(*bolt.Tx) error) error {
	return guarded(func() error { return s.db.Update(fn) })
}

// Full reports whether the last commit failed for lack of space.
func (s *Store) Full() bool { return s.full.Load() }

// Load calls fn for each key with this prefix, in order, until it returns an
// error. The arguments are valid only during the call, and fn must not commit.
func (s *Store) Load(prefix string, fn func(key, value []byte) error) error {
	return s.view(func(tx *bolt.Tx) error {
		c, start := tx.Bucket(stateBucket).Cursor(), []byte(prefix)
		for key, sealed := c.Seek(start); key != nil && bytes.HasPrefix(key, start); key, sealed = c.Next() {
			if err := fn(key, sealed[sumSize:]); err != nil {
				return err
			}
			s.touch(tx, len(key)+len(sealed)+recordOverhead)
		}
		return nil
	})
}

// Commit makes a batch durable, or on an error does nothing. The batch keeps
// its content either way. A commit is not abandoned halfway, so the context
// has no effect.
func (s *Store) Commit(_ context.Context, b *Batch) error {
	if b.Empty() {
		return nil
	}
	return s.commit(b.Writes(), b.Chunks(), b.gap)
}

func (s *Store) commit(writes Writes, chunks []event.Chunk, gap bool) error {
	s.writer.Lock()
	defer s.writer.Unlock()
	log := logState{bounds: s.retained(), logSize: s.logSize}
	if gap && len(chunks) > 0 {
		log.bounds.Last++
	}
	err := s.update(func(tx *bolt.Tx) error {
		if err := s.write(tx, writes); err != nil {
			return err
		}
		return s.extendLog(tx, &log, chunks)
	})
	if err != nil {
		return s.failed(err)
	}
	if s.full.Swap(false) {
		s.opts.Log.Info("the disk has space again, and the store is being written", "dir", s.Dir)
	}
	s.logSize = log.logSize
	s.publish(log.bounds)
	return nil
}

// write applies writes in key order, in which bbolt need not shift a page's entries.
func (s *Store) write(tx *bolt.Tx, writes Writes) error {
	type write struct{ key, value []byte }
	var list []write
	if err := writes.Each(func(key, value []byte) { list = append(list, write{key, value}) }); err != nil {
		return err
	}
	slices.SortStableFunc(list, func(a, b write) int { return bytes.Compare(a.key, b.key) })
	state := tx.Bucket(stateBucket)
	for _, w := range list {
		var err error
		if w.value == nil {
			err = state.Delete(w.key)
		} else {
			err = state.Put(w.key, seal(w.key, w.value))
		}
		if err != nil {
			return err
		}
	}
	s.touch(tx, len(list)*tx.DB().Info().PageSize)
	return nil
}

func (s *Store) failed(err error) error {
	// bbolt passes some errors on as text.
	isFull := func(errno syscall.Errno) bool { return strings.Contains(err.Error(), errno.Error()) }
	if !slices.ContainsFunc([]syscall.Errno{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}, isFull) {
		return fmt.Errorf("write the store: %w", err)
	}
	if !s.full.Swap(true) || time.Since(s.complained) > 10*time.Second {
		s.complained = time.Now()
		s.opts.Log.Error("the disk is full: API writes are refused and events wait until there is space; session timers go on",
			"dir", s.Dir, "error", err)
	}
	return fmt.Errorf("%w: free some space under %s", ErrFull, s.Dir)
}

// touch notes that part of the file was read through its mapping, and now and
// then hands the mapped pages back, so that a long log is not counted as this
// process's memory. They stay in the page cache.
func (s *Store) touch(tx *bolt.Tx, size int) {
	const resident = 2 << 20
	if s.touched.Add(int64(size)) > resident {
		s.touched.Store(0)
		releasePages(tx)
	}
}

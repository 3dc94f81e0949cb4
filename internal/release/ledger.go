package release

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
	"github.com/idlewheel/idlewheel/pfcp"
)

// The keys in a Journal. Their values are JSON, but for an adapter's own.
const (
	jobPrefix   = "j/" // and the job's number
	holdKey     = "jh"
	settingsKey = "js"  // those under which the stored jobs began
	valuePrefix = "jv/" // and the core's name, a slash and the adapter's key
	jobVersion  = 1

	// maxUnsaved bounds the events that wait for space on a full disk.
	maxUnsaved = 4 << 20
)

// Journal is where jobs and their events become durable. A *store.Store is one.
type Journal interface {
	Load(prefix string, fn func(key, value []byte) error) error
	Commit(ctx context.Context, b *store.Batch) error
}

// record is a job that has begun, as it is stored.
type record struct {
	Version      int              `json:"version"`
	Number       uint64           `json:"number"`
	Core         string           `json:"core"`
	Epoch        session.Epoch    `json:"epoch"`
	Ref          session.Ref      `json:"ref"`
	Context      pfcp.TEID        `json:"context,omitempty"`
	Session      session.Identity `json:"session"`
	Cause        sbi.Cause        `json:"cause"`
	Step         Step             `json:"step"`
	Begun        time.Time        `json:"begun"`
	PDUSessionID sbi.PDUSessionID `json:"pduSessionId,omitempty"`
	HeldBy       []event.Party    `json:"heldBy,omitempty"`
	Peer         string           `json:"peer"`
	State        json.RawMessage  `json:"state,omitempty"`
}

func jobKey(number uint64) []byte { return strconv.AppendUint([]byte(jobPrefix), number, 10) }

func (r *record) job() *Job {
	job := &Job{Session: r.Session, Cause: r.Cause, Step: r.Step, Begun: r.Begun, PDUSessionID: r.PDUSessionID, HeldBy: r.HeldBy, Peer: r.Peer, State: r.State}
	job.Session.Ref, job.Session.Context = r.Ref, r.Context
	return job
}

func loadRecords(journal Journal) (records []record, err error) {
	err = journal.Load(jobPrefix, func(key, value []byte) error {
		var r record
		err := json.Unmarshal(value, &r)
		if r.Version > jobVersion {
			return fmt.Errorf("%s has version %d, and this idlewheel reads version %d", key, r.Version, jobVersion)
		}
		records = append(records, r)
		return err
	})
	return records, err
}

// loadValue returns nil if the key has no value.
func loadValue(journal Journal, key string) (value []byte, err error) {
	err = journal.Load(key, func(found, v []byte) error {
		if string(found) == key {
			value = slices.Clone(v)
		}
		return nil
	})
	return value, err
}

func loadJSON[T any](journal Journal, key string, into *T) error {
	value, err := loadValue(journal, key)
	if value == nil {
		return err
	}
	return json.Unmarshal(value, into)
}

func putJSON[T any](b *store.Batch, key []byte, v T) {
	value, err := json.Marshal(v)
	if err != nil {
		panic(err) // the types are plain data
	}
	b.Put(key, value)
}

// ledger lets many jobs share a commit. What cannot be committed now stays in
// it, in order, until it can. It is safe for concurrent use.
type ledger struct {
	journal Journal

	committing       sync.Mutex   // guards the next three
	taken            *store.Batch // being committed, or refused
	takenUpTo, saved uint64       // in stagings

	mu       sync.Mutex
	open     *store.Batch
	stagings uint64
	failure  error // of the last commit
}

// stage adds writes to the next commit.
func (l *ledger) stage(write func(*store.Batch)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open == nil {
		l.open = new(store.Batch)
	}
	before := l.open.Size()
	write(l.open)
	if l.open.Size() != before {
		l.stagings++
	}
}

// emit adds an event to a batch that stage gave, unless too many wait for the disk.
func (l *ledger) emit(b *store.Batch, e *event.Event) {
	if l.failure == nil || b.Size() < maxUnsaved {
		b.Emit(e)
	}
}

// failing returns the error of the last commit.
func (l *ledger) failing() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failure
}

// commit makes all that has been staged durable.
func (l *ledger) commit() error {
	l.mu.Lock()
	needed := l.stagings
	l.mu.Unlock()
	l.committing.Lock()
	defer l.committing.Unlock()
	for l.saved < needed { // as a rule another's commit has seen to it
		l.mu.Lock()
		if l.taken == nil {
			l.taken, l.takenUpTo, l.open = l.open, l.stagings, nil
		}
		l.mu.Unlock()
		err := l.journal.Commit(context.Background(), l.taken)
		l.mu.Lock()
		l.failure = err
		l.mu.Unlock()
		if err != nil {
			return err
		}
		l.taken, l.saved = nil, l.takenUpTo
	}
	return nil
}

// values are one core's Values.
type values struct {
	*ledger
	core string
}

func (v values) key(key string) string { return valuePrefix + v.core + "/" + key }

func (v values) Get(key string) ([]byte, error) { return loadValue(v.journal, v.key(key)) }

func (v values) Put(_ context.Context, key string, value []byte) error {
	v.stage(func(b *store.Batch) {
		if value == nil {
			b.Delete([]byte(v.key(key)))
		} else {
			b.Put([]byte(v.key(key)), value)
		}
	})
	return v.commit()
}

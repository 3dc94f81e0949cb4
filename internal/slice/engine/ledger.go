package engine

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// The keys in a Journal. A record's is its kind, a slash and its name.
const (
	metaKey     = "m"
	jobPrefix   = "r/"
	metaVersion = 1 // of the meta record and the jobs; the machine's records have their own
)

// meta is what is stored beside the machine's records, as JSON.
type meta struct {
	Version int    `json:"version"`
	Clock   anchor `json:"clock"`
	// Epoch and Seq name the last N4 change whose effects are stored.
	Epoch      session.Epoch    `json:"epoch"`
	Seq        uint64           `json:"seq"`
	Generation slice.Generation `json:"generation"`
	Scanning   bool             `json:"scanning"`
	LastJob    uint64           `json:"lastJob"`
}

// ledger is the engine's account of what is durable and what is not yet.
type ledger struct {
	meta, stored meta
	batch        store.Batch
	key, value   []byte

	newJobs      []*job // to be submitted once they are stored
	changedJobs  []*job
	unsentTimers []session.TimerValue

	full    bool
	retryAt time.Duration // of a commit, while full
}

// load reads a Journal into a new engine, and writes nothing.
func load(parts Parts, c clock) (*Engine, error) {
	e := &Engine{
		calls: make(chan *call), wake: make(chan struct{}, 1), done: make(chan struct{}),
		parts: parts, clock: c, decisions: map[event.Type]uint64{}, complain: rate.Sometimes{Interval: 10 * time.Second},
	}
	if err := e.restore(); err != nil {
		return nil, fmt.Errorf("read the slice timers' state: %w; it has not been changed: restore a copy, or move it away to start empty", err)
	}
	return e, nil
}

func (e *Engine) restore() error {
	journal := e.parts.Journal
	e.meta.Version = metaVersion
	err := journal.Load(metaKey, func(_, value []byte) error { return json.Unmarshal(value, &e.meta) })
	switch {
	case e.meta.Version != metaVersion:
		return fmt.Errorf("it has version %d, and this idlewheel reads version %d", e.meta.Version, metaVersion)
	case err != nil:
		return err
	}
	e.stored = e.meta
	sameBoot := e.meta.Clock.resume(e.clock)
	if epoch := e.parts.Service.Epoch(); epoch != e.meta.Epoch {
		// A reboot ends the UPF's sessions. Anything else only hides them.
		e.meta.Epoch, e.meta.Seq = epoch, 0
		e.meta.Generation = slice.Generation{Number: e.meta.Generation.Number + 1, Unseen: sameBoot}
	}
	e.now.Steady, e.now.Wall = e.meta.Clock.read(e.clock)
	e.machine = slice.New(e.now, e.parts.Config.Slices, e.meta.Generation)
	for _, kind := range []slice.Kind{slice.SliceRecord, slice.UERecord} {
		err := journal.Load(string(recordKey(nil, kind, "")), func(_, value []byte) error { return e.machine.Restore(string(value)) })
		if err != nil {
			return err
		}
	}
	return journal.Load(jobPrefix, func(_, value []byte) error {
		j := new(job)
		e.newJobs = append(e.newJobs, j)
		return json.Unmarshal(value, j)
	})
}

func recordKey(buf []byte, kind slice.Kind, name string) []byte {
	return append(append(buf[:0], byte(kind), '/'), name...)
}

// commit makes all that has happened durable, and then acts on it. While the disk
// is full it tries now and then, or when pressed.
func (e *Engine) commit(pressed bool) error {
	const retryEvery = time.Second
	if e.full && !pressed && e.now.Steady < e.retryAt {
		return store.ErrFull
	}
	out := &e.machine.Out
	next := e.meta
	next.Scanning = next.Scanning || out.Scan
	jobs := e.jobsFor(out.Releases, &next.LastJob)
	e.fill(jobs)
	if !e.batch.Empty() || next != e.stored {
		next.Clock.Steady = e.now.Steady
		e.putJSON(metaKey, next)
		err := e.parts.Journal.Commit(e.ctx, &e.batch)
		e.full, e.retryAt = errors.Is(err, store.ErrFull), e.now.Steady+retryEvery
		if err != nil {
			return err
		}
	}
	e.gap = e.gap && len(out.Events) == 0
	if out.Scan {
		e.cursor = 0
	}
	e.meta, e.stored, e.changedJobs = next, next, nil
	e.act()
	for _, j := range jobs {
		e.submit(j)
	}
	return nil
}

// fill puts all that is not durable into the batch.
func (e *Engine) fill(newJobs []*job) {
	out := &e.machine.Out
	e.batch.Reset()
	if e.gap {
		e.batch.MarkGap()
	}
	for _, r := range out.Records {
		e.key = recordKey(e.key, r.Kind, r.Name)
		if r.Value == "" {
			e.batch.Delete(e.key)
		} else {
			e.value = append(e.value[:0], r.Value...)
			e.batch.Put(e.key, e.value)
		}
	}
	for _, j := range slices.Concat(newJobs, e.changedJobs) {
		if j.done {
			e.batch.Delete([]byte(j.key()))
		} else {
			e.putJSON(j.key(), j)
		}
	}
	for i := range out.Events {
		if e.tells(&out.Events[i]) {
			e.batch.Emit(&out.Events[i])
		}
	}
}

func (e *Engine) putJSON(key string, v any) {
	value, err := json.Marshal(v)
	if err != nil {
		panic(err) // both types are plain data
	}
	e.batch.Put([]byte(key), value)
}

// tells reports whether an event is this engine's to give.
func (e *Engine) tells(ev *event.Event) bool {
	wholeSlice := ev.SUPI == "" && (ev.Type == event.SliceClosing || ev.Type == event.SliceUnavailable || ev.Type == event.SliceAvailable)
	return !wholeSlice || !e.parts.NoSliceEvents
}

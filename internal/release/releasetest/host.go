// Package releasetest has a session loop and a store in memory, for testing releases.
package releasetest

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

// Keeper is the part of a session.Keeper that releases use. It is safe for concurrent use.
type Keeper struct {
	session.Keeper

	mu       sync.Mutex
	epoch    session.Epoch
	sessions map[session.Ref]session.Standing
	born     map[session.Ref]time.Time
}

// NewKeeper returns a Keeper with no sessions.
func NewKeeper() *Keeper {
	return &Keeper{epoch: 1, sessions: map[session.Ref]session.Standing{}, born: map[session.Ref]time.Time{}}
}

// Add gives it a session whose timer runs.
func (k *Keeper) Add(id session.Identity, timer time.Duration) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.born[id.Ref] = time.Now()
	k.sessions[id.Ref] = session.Standing{
		Exists: true, Releasable: !id.Branch,
		Info: session.Info{Identity: id, State: session.StateWatched, Timer: timer, TimerSource: session.TimerFromDefault},
	}
}

// Edit changes a session, and returns it. Clearing Exists ends it.
func (k *Keeper) Edit(ref session.Ref, edit func(*session.Standing)) session.Standing {
	k.mu.Lock()
	defer k.mu.Unlock()
	s := k.sessions[ref]
	edit(&s)
	k.sessions[ref] = s
	if !s.Exists {
		delete(k.sessions, ref)
	}
	return s
}

// Silence has the timer run out. Like Wake and End, it is for Edit.
func Silence(s *session.Standing) { s.State, s.Idle, s.StillIdle = session.StateIdle, s.Timer, true }

// Wake has the session carry a packet.
func Wake(s *session.Standing) { s.State, s.Idle, s.StillIdle = session.StateWatched, 0, false }

// End has N4 end the session.
func End(s *session.Standing) { s.Exists = false }

// Reboot forgets all sessions, and starts a new epoch.
func (k *Keeper) Reboot() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.epoch++
	clear(k.sessions)
}

// Epoch implements session.Service.
func (k *Keeper) Epoch() session.Epoch {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.epoch
}

// Barrier implements session.Service.
func (*Keeper) Barrier(context.Context) (uint64, error) { return 0, nil }

// Look implements session.Keeper.
func (k *Keeper) Look(_ context.Context, ref session.Ref) (session.Standing, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	s := k.sessions[ref]
	if s.Exists {
		s.Age = time.Since(k.born[ref])
	}
	return s, nil
}

// Sessions implements session.Service, for queries by Ref, SUPI and State.
func (k *Keeper) Sessions(_ context.Context, q session.Query) (page session.Page, _ error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	now, refs := time.Now(), []session.Ref{q.Ref}
	if q.Ref == 0 {
		refs = slices.Sorted(maps.Keys(k.sessions))
	}
	for _, ref := range refs {
		s := k.sessions[ref]
		if s.Exists && (q.SUPI == "" || q.SUPI == s.SUPI) && (q.State == "" || q.State == s.State) {
			s.Age = now.Sub(k.born[ref])
			page.Sessions = append(page.Sessions, s.Info)
		}
	}
	return page, nil
}

// Stats implements session.Service, with the sessions by state.
func (k *Keeper) Stats(context.Context) (session.Stats, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	stats := session.Stats{Sessions: map[session.State]int{}}
	for _, s := range k.sessions {
		stats.Sessions[s.State]++
	}
	return stats, nil
}

// Journal is a release.Journal. The zero value is empty, and safe for concurrent use.
type Journal struct {
	mu     sync.Mutex
	values map[string]string
	events []event.Event
	fault  error
}

// Load implements release.Journal.
func (j *Journal) Load(prefix string, fn func(key, value []byte) error) error {
	values := j.Values()
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if strings.HasPrefix(key, prefix) {
			if err := fn([]byte(key), []byte(values[key])); err != nil {
				return err
			}
		}
	}
	return nil
}

// Commit implements release.Journal.
func (j *Journal) Commit(_ context.Context, b *store.Batch) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.fault != nil {
		return j.fault
	}
	for _, chunk := range b.Chunks() {
		if err := j.log(chunk); err != nil {
			return err
		}
	}
	if j.values == nil {
		j.values = map[string]string{}
	}
	return b.Writes().Each(func(key, value []byte) {
		j.values[string(key)] = string(value)
		if value == nil {
			delete(j.values, string(key))
		}
	})
}

// Fail has commits fail with err from now on, or succeed again if that is nil.
func (j *Journal) Fail(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.fault = err
}

// Copy returns what a crash at this moment would leave.
func (j *Journal) Copy() *Journal { return &Journal{values: j.Values(), events: j.Events()} }

// Values returns all keys with their values.
func (j *Journal) Values() map[string]string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return maps.Clone(j.values)
}

// Events returns the events so far.
func (j *Journal) Events() []event.Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.events)
}

func (j *Journal) log(chunk event.Chunk) error {
	entries, err := event.Unpack(nil, chunk.Data, 1, 0)
	for _, entry := range entries {
		var e event.Event
		if err := json.Unmarshal(entry.AppendJSON(nil), &e); err != nil {
			return err
		}
		j.events = append(j.events, e)
	}
	return err
}

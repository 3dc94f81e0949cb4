package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

var one = sbi.NewSNSSAI(1, sbi.NoSD)

// fakeHost is all that surrounds an Engine: its Journal, Service and Releaser.
type fakeHost struct {
	mu sync.Mutex

	state     map[string]string
	events    []string
	commits   int
	commitErr error
	latency   time.Duration // of a commit

	epoch      session.Epoch
	seq        uint64
	sessions   []session.Info
	serviceErr error
	busy       bool
	timers     map[sbi.SNSSAI]time.Duration
	sent       []string // over PFCP

	jobs []Job
}

// with runs fn between the engine's calls.
func (h *fakeHost) with(fn func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	fn()
}

func (h *fakeHost) Load(prefix string, fn func(key, value []byte) error) error {
	for _, key := range slices.Sorted(maps.Keys(h.state)) {
		if strings.HasPrefix(key, prefix) {
			if err := fn([]byte(key), []byte(h.state[key])); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h *fakeHost) Commit(_ context.Context, b *store.Batch) error {
	var latency time.Duration
	h.with(func() { latency = h.latency })
	time.Sleep(latency)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.commitErr != nil {
		return h.commitErr
	}
	h.commits++
	for _, chunk := range b.Chunks() {
		entries, err := event.Unpack(nil, chunk.Data, 1, 0)
		for _, entry := range entries {
			var e event.Event
			err = errors.Join(err, json.Unmarshal(entry.AppendJSON(nil), &e))
			h.events = append(h.events, strings.TrimSpace(fmt.Sprint(e.Type, " ", e.SUPI)))
		}
		if err != nil {
			return err
		}
	}
	return b.Writes().Each(func(key, value []byte) {
		h.state[string(key)] = string(value)
		if value == nil {
			delete(h.state, string(key))
		}
	})
}

func (h *fakeHost) Epoch() session.Epoch { return h.epoch }

// Sessions gives one session a page.
func (h *fakeHost) Sessions(_ context.Context, q session.Query) (page session.Page, err error) {
	h.with(func() {
		for i := int(q.From); i < len(h.sessions) && page.Next == 0; i++ {
			s := h.sessions[i]
			if (q.SUPI == "" || q.SUPI == s.SUPI) && (q.Ref == 0 || q.Ref == s.Ref) && (!q.UEAddress.IsValid() || q.UEAddress == s.UEAddress) {
				page = session.Page{Sessions: []session.Info{s}, Next: session.Cursor(i + 1)}
			}
		}
		err = h.serviceErr
	})
	return page, err
}

func (h *fakeHost) Barrier(context.Context) (seq uint64, err error) {
	h.with(func() { seq, err = h.seq, h.serviceErr })
	return seq, err
}

func (h *fakeHost) Stats(context.Context) (session.Stats, error) { return session.Stats{}, nil }

func (h *fakeHost) SetTimers(_ context.Context, values ...session.TimerValue) (err error) {
	h.with(func() {
		err = h.serviceErr
		if err == nil {
			for _, v := range values {
				h.timers[v.SNSSAI] = v.Timer
			}
		}
	})
	return err
}

func (h *fakeHost) StillIdle(context.Context, session.Ref) (idle bool, _ error) {
	h.with(func() { idle = !h.busy })
	return idle, nil
}

func (h *fakeHost) ReportDue(_ context.Context, refs ...session.Ref) error {
	h.with(func() { h.sent = append(h.sent, fmt.Sprint("due ", refs)) })
	return nil
}

func (h *fakeHost) ReportNode(_ context.Context, r session.SliceReport) error {
	h.with(func() { h.sent = append(h.sent, fmt.Sprint("node ", r)) })
	return nil
}

func (h *fakeHost) Release(j Job) { h.with(func() { h.jobs = append(h.jobs, j) }) }

func newFakeHost() *fakeHost {
	return &fakeHost{state: map[string]string{}, timers: map[sbi.SNSSAI]time.Duration{}, epoch: 1}
}

// A rig is an Engine on a fakeHost, in a synctest bubble.
type rig struct {
	*Engine
	t     *testing.T
	h     *fakeHost
	parts Parts

	boot   string
	booted time.Time
	skew   time.Duration // of the wall clock; guarded by h.mu
}

// inBubble runs a test on a fake clock. The engine is not started yet.
func inBubble(t *testing.T, test func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		h := newFakeHost()
		r := &rig{t: t, h: h, boot: "first", booted: time.Now()}
		r.parts = Parts{Journal: h, Service: h, Releaser: h, Config: config.Default(), Log: slog.New(slog.DiscardHandler)}
		defer r.kill()
		test(r)
	})
}

func (r *rig) clock() clock {
	return clock{
		boot:      r.boot,
		monotonic: func() time.Duration { return time.Since(r.booted) },
		wall: func() (now time.Time) {
			r.h.with(func() { now = time.Now().Add(r.skew) })
			return now
		},
	}
}

func (r *rig) start() {
	r.t.Helper()
	r.h.timers, r.h.jobs = map[sbi.SNSSAI]time.Duration{}, nil
	e, err := load(r.parts, r.clock())
	r.must(err)
	r.must(e.Start(r.t.Context()))
	r.Engine = e
	synctest.Wait()
}

// kill stands for kill -9, since Close writes nothing.
func (r *rig) kill() {
	if r.Engine != nil {
		_ = r.Close()
	}
}

func (r *rig) reboot(takes time.Duration) {
	r.kill()
	time.Sleep(takes)
	r.boot, r.booted = r.boot+"+", time.Now()
	r.h.epoch, r.h.seq, r.h.sessions = r.h.epoch+1, 0, nil
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) refused(kind slice.ErrorKind, err error) {
	r.t.Helper()
	if refusal, ok := errors.AsType[*slice.Error](err); !ok || refusal.Kind != kind {
		r.t.Fatalf("got error %v, want one of kind %s", err, kind)
	}
}

func (r *rig) putSlice(s slice.Settings) error {
	_, err := r.PutSlice(r.t.Context(), one, s)
	return err
}

var onDemand = slice.Settings{Terms: slice.Terms{OnDemand: new(true), DeregInactTimer: new(slice.Seconds(60))}}

func (r *rig) register(supi sbi.SUPI, state sbi.CMState) error {
	_, err := r.PutUE(r.t.Context(), supi, slice.UE{Accesses: map[sbi.AccessType]sbi.Access{
		sbi.Access3GPP: {AllowedNSSAI: []sbi.SNSSAI{one}, CMState: state},
	}})
	return err
}

// happen makes a change on N4, and does not hand it to the engine.
func (r *rig) happen(kind session.Kind, ref session.Ref, supi sbi.SUPI) session.Change {
	c := session.Change{
		Kind: kind, Time: time.Now(), Releasable: true,
		Identity: session.Identity{Ref: ref, SUPI: supi, SNSSAI: one, DNN: "internet"},
	}
	r.h.with(func() {
		r.h.seq++
		c.Seq = r.h.seq
		switch kind {
		case session.Established:
			r.h.sessions = append(r.h.sessions, session.Info{Identity: c.Identity})
		case session.Released:
			r.h.sessions = slices.DeleteFunc(r.h.sessions, func(s session.Info) bool { return s.Ref == ref })
		}
	})
	return c
}

func (r *rig) consume(changes ...session.Change) {
	r.t.Helper()
	r.must(r.Consume(r.t.Context(), changes))
}

// take checks what a list of the host has gained.
func (r *rig) take(list *[]string, want ...string) {
	r.t.Helper()
	synctest.Wait()
	var got []string
	r.h.with(func() { got, *list = *list, nil })
	if !slices.Equal(got, want) {
		r.t.Fatalf("got %q, want %q", got, want)
	}
}

func (r *rig) want(events ...string) {
	r.t.Helper()
	r.take(&r.h.events, events...)
}

// wantAfter checks that the events come no sooner than d, and within a tick of it.
func (r *rig) wantAfter(d time.Duration, events ...string) {
	r.t.Helper()
	time.Sleep(d - time.Millisecond)
	r.want()
	time.Sleep(11 * time.Millisecond)
	r.want(events...)
}

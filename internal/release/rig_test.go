package release

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release/releasetest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const timer = time.Minute

// rig is a Service on a fake clock, with an adapter of three steps: "find" is
// harmless, "cut" ends the session on N4, and "tell" follows it.
type rig struct {
	*Service
	t       *testing.T
	keeper  *releasetest.Keeper
	journal *releasetest.Journal
	options Options
	env     Env

	guard sync.Mutex
	// hook may take a step's place. It runs before the step does anything.
	hook func(context.Context, *Job) (Result, bool)
	due  map[session.Ref]sbi.Cause
	done []string // the harmful steps, as in "cut 1"
}

func inBubble(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, keeper: releasetest.NewKeeper(), journal: new(releasetest.Journal), due: map[session.Ref]sbi.Cause{}}
		open := func(env Env) (Adapter, error) {
			r.env = env
			return fakeAdapter{r}, nil
		}
		r.options = Options{
			Cores: Cores{{Name: "fake", First: "find", Open: open}, {Name: "other", First: "find", Open: open}}, Config: config.Default().Release,
			Keeper: r.keeper, Log: slog.New(slog.DiscardHandler),
			Due: func(_ context.Context, ref session.Ref, _ sbi.SUPI) (cause sbi.Cause, _ error) {
				r.with(func() { cause = r.due[ref] })
				return cause, nil
			},
		}
		r.options.Config.Core = "fake"
		defer func() { r.Close() }()
		test(r)
	})
}

func (r *rig) with(change func()) {
	r.guard.Lock()
	defer r.guard.Unlock()
	change()
}

func (r *rig) setHook(hook func(context.Context, *Job) (Result, bool)) {
	r.with(func() { r.hook = hook })
}

// at has act take the place of one step, or only come before it if it returns false.
func (r *rig) at(step Step, act func(*Job) (Result, bool)) {
	r.setHook(func(_ context.Context, job *Job) (Result, bool) {
		if job.Step != step {
			return Result{}, false
		}
		return act(job)
	})
}

func (r *rig) start() {
	r.t.Helper()
	r.options.Journal = r.journal
	var err error
	r.Service, err = Open(r.options)
	if err != nil {
		r.t.Fatal(err)
	}
	synctest.Wait()
}

// crash leaves only what is durable now. The old Service is let down with no effect.
func (r *rig) crash() {
	synctest.Wait()
	r.journal = r.journal.Copy()
	r.setHook(func(context.Context, *Job) (Result, bool) { return Cancel("crashed"), true })
	r.Close()
	r.setHook(nil)
}

type fakeAdapter struct{ *rig }

func (fakeAdapter) Run(context.Context)             {}
func (fakeAdapter) Observe([]session.Change)        {}
func (fakeAdapter) Check(context.Context) []Finding { return nil }

func (a fakeAdapter) Step(ctx context.Context, job *Job) Result {
	var hook func(context.Context, *Job) (Result, bool)
	a.with(func() { hook = a.hook })
	if hook != nil {
		if result, done := hook(ctx, job); done {
			return result
		}
	}
	did := func() { a.with(func() { a.done = append(a.done, fmt.Sprint(job.Step, " ", job.Session.Ref)) }) }
	switch job.Step {
	case "find":
		job.PDUSessionID, job.State = 5, []byte(`"found"`)
		return Next("cut")
	case "cut":
		if err := job.Begin(ctx); err != nil {
			return Retry(err)
		}
		did()
		a.keeper.Edit(job.Session.Ref, releasetest.End)
		job.HeldBy = []event.Party{event.UE}
		return Next("tell")
	}
	did()
	return Complete()
}

func identity(ref session.Ref) session.Identity {
	return session.Identity{
		Ref: ref, UPF: netip.MustParseAddr("192.0.2.7"), SMF: netip.MustParseAddr("192.0.2.4"),
		SUPI: sbi.SUPI(fmt.Sprint("imsi-", ref)), DNN: "internet", Context: 9,
	}
}

// add gives the keeper the sessions 1 to n, and returns them.
func (r *rig) add(n int) (refs []session.Ref) {
	for ref := range session.Ref(n) {
		r.keeper.Add(identity(ref+1), timer)
		refs = append(refs, ref+1)
	}
	return refs
}

func (r *rig) observe(changes ...session.Change) {
	for i := range changes {
		changes[i].Time = time.Now()
	}
	r.Observe(r.t.Context(), changes)
}

// silence has the timers of busy sessions run out.
func (r *rig) silence(refs ...session.Ref) {
	var changes []session.Change
	for _, ref := range refs {
		s := r.keeper.Edit(ref, releasetest.Silence)
		changes = append(changes, session.Change{Kind: session.Idle, Identity: s.Identity, Timer: s.Timer, TimerSource: s.TimerSource, Releasable: s.Releasable, WasBusy: true})
	}
	r.observe(changes...)
}

// after lets time pass, and returns the harmful steps since the last call.
func (r *rig) after(d time.Duration) (done []string) {
	time.Sleep(d)
	synctest.Wait()
	r.with(func() { done, r.done = r.done, nil })
	return done
}

func (r *rig) wantAfter(d time.Duration, want ...string) {
	r.t.Helper()
	if diff := cmp.Diff(want, r.after(d), cmpopts.EquateEmpty()); diff != "" {
		r.t.Fatalf("the steps within %v differ:\n%s", d, diff)
	}
}

// wantEvents checks the types of all events so far, and returns them.
func (r *rig) wantEvents(want ...event.Type) []event.Event {
	r.t.Helper()
	events := r.journal.Events()
	if !slices.EqualFunc(events, want, func(e event.Event, t event.Type) bool { return e.Type == t }) {
		r.t.Fatalf("got the events %+v, want %v", events, want)
	}
	return events
}

func (r *rig) wantStory(ref session.Ref, stage Stage, outcome Outcome, reason string) Story {
	r.t.Helper()
	story, _ := r.Story(ref)
	if story.Stage != stage || story.Outcome != outcome || !strings.Contains(story.Reason, reason) {
		r.t.Fatalf("got %+v, want %s, %q and %q", story, stage, outcome, reason)
	}
	return story
}

func (r *rig) storedJobs() (n int) {
	for key := range r.journal.Values() {
		if strings.HasPrefix(key, jobPrefix) {
			n++
		}
	}
	return n
}

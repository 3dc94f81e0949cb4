package release

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// ErrOff is the answer to an operator where no core is configured.
var ErrOff = errors.New("releasing is off: start idlewheel with --release and --nrf")

// Options are what a Service needs.
type Options struct {
	Cores   Cores
	Config  config.Release
	DryRun  bool
	Keeper  session.Keeper
	Journal Journal
	// Due returns why a slice calls for a session's release now, or "" if none does.
	Due func(ctx context.Context, ref session.Ref, supi sbi.SUPI) (sbi.Cause, error)
	Log *slog.Logger
}

// Service releases one host's sessions through their core: those that are idle,
// those of a slice that is closed or revoked, and those that an operator names.
// It is safe for concurrent use.
type Service struct {
	opts    Options
	conf    config.Release
	epoch   session.Epoch
	core    Core
	adapter Adapter // nil if there is nothing to do
	runner  *Runner
	// finishing says that releases are off, but that some had begun before.
	finishing bool
	ledger    ledger
	lastJob   atomic.Uint64

	mu    sync.Mutex
	tasks map[session.Ref]*task
	// turns has each SUPI that has a job under way, with the tasks that wait for it.
	turns     map[sbi.SUPI][]*task
	hold      *hold
	wave      wave
	comeBacks comeBacks
	archive   archive
	tally

	stop       context.CancelFunc
	background sync.WaitGroup
	closing    sync.Once
}

// Open starts a Service, which takes up the jobs that had begun. With no core
// configured it does nothing else.
func Open(opts Options) (*Service, error) {
	s := &Service{
		opts: opts, conf: opts.Config, epoch: opts.Keeper.Epoch(), ledger: ledger{journal: opts.Journal},
		tasks: map[session.Ref]*task{}, turns: map[sbi.SUPI][]*task{}, comeBacks: newComeBacks(),
		archive: archive{stories: map[session.Ref]Story{}}, tally: newTally(),
	}
	records, err := s.load()
	if err != nil {
		return nil, fmt.Errorf("read the releases under way: %w; nothing has been changed: run the version that wrote them, or restore a copy of the store", err)
	}
	if s.conf.Core == "" {
		return s, nil
	}
	var known bool
	s.core, known = opts.Cores.Find(s.conf.Core)
	if !known {
		return nil, fmt.Errorf("this idlewheel cannot release on %q", s.conf.Core)
	}
	s.adapter, err = s.core.Open(Env{
		Config: s.conf, DryRun: opts.DryRun, Keeper: opts.Keeper, Values: values{&s.ledger, s.core.Name}, Alarm: s.alarm, Log: opts.Log.With("core", s.core.Name),
	})
	if err != nil {
		return nil, err
	}
	s.runner = NewRunner(s.adapter, Pace{Rate: s.conf.Rate, Calls: s.conf.Calls})
	s.ledger.stage(func(b *store.Batch) { putJSON(b, []byte(settingsKey), s.conf) })

	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.background.Go(func() { s.adapter.Run(ctx) })
	s.takeUp(records)
	s.background.Go(func() { s.tend(ctx) })
	if s.on() {
		s.background.Go(func() { s.findIdle(ctx) })
		s.background.Go(func() { s.checkUntilWell(ctx) })
	}
	return s, nil
}

func (s *Service) on() bool { return s.adapter != nil && !s.finishing }

func (s *Service) load() ([]record, error) {
	records, err := loadRecords(s.opts.Journal)
	if err != nil {
		return nil, err
	}
	if s.conf.Core == "" && len(records) > 0 {
		s.finishing = true
		s.opts.Log.Warn("releasing is off, but the releases that had begun are finished under the old settings", "releases", len(records))
		return records, loadJSON(s.opts.Journal, settingsKey, &s.conf)
	}
	return records, loadJSON(s.opts.Journal, holdKey, &s.hold)
}

// takeUp resumes the stored jobs.
func (s *Service) takeUp(records []record) {
	jobs := make([]*Job, len(records))
	s.mu.Lock()
	for i, r := range records {
		t := &task{service: s, ref: r.Ref, smf: r.Session.SMF, placed: true, stage: UnderWay, since: r.Begun}
		t.progress = &progress{cause: r.Cause, step: r.Step, id: r.PDUSessionID, epoch: r.Epoch, number: r.Number, begun: true}
		t.takeTurn(r.Session.SUPI)
		if r.Epoch == s.epoch {
			s.tasks[r.Ref] = t
		}
		s.lastJob.Store(max(s.lastJob.Load(), r.Number))
		jobs[i] = r.job()
		jobs[i].Owner = t
	}
	s.mu.Unlock()
	for i, job := range jobs {
		if records[i].Core == s.core.Name {
			s.runner.Resume(job)
		} else {
			job.Owner.Ended(job, Fail("it began on %s, and the core is now %s", records[i].Core, s.core.Name))
		}
	}
}

// Close waits for the releases that have begun, for a few seconds and for any
// call under way. Those that are left stay in the Journal.
func (s *Service) Close() {
	if s.adapter == nil {
		return
	}
	s.closing.Do(func() {
		s.runner.Close()
		s.stop()
		s.background.Wait()
		s.commit()
	})
}

// commit leaves a failure to the ledger, whose next commit tries again.
func (s *Service) commit() { _ = s.ledger.commit() }

// tend does what is due now and then.
func (s *Service) tend(ctx context.Context) {
	for round := 1; retry.Sleep(ctx, time.Second); round++ {
		s.commit()
		s.awaitTraffic(ctx)
		if round%60 == 0 {
			s.mu.Lock()
			s.comeBacks.prune(time.Now())
			s.mu.Unlock()
		}
	}
}

// want returns a session's task, and whether it is free to be scheduled. The caller holds mu.
func (s *Service) want(ref session.Ref) (t *task, free bool) {
	t = s.tasks[ref]
	if t == nil {
		t = &task{service: s, ref: ref, since: time.Now()}
		s.tasks[ref] = t
	}
	t.renewed = true
	return t, t.stage != UnderWay
}

// Observe takes each change on N4, in order. Repeats are harmless.
func (s *Service) Observe(ctx context.Context, changes []session.Change) {
	if s.adapter == nil {
		return
	}
	s.adapter.Observe(changes)
	if s.finishing {
		return
	}
	if s.follow(changes) {
		s.weigh(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var due []*task
	for i := range changes {
		switch c := &changes[i]; {
		case c.Kind == session.Idle && c.Releasable && c.TimerSource != session.TimerFromSMF:
			due = s.fellIdle(due, &c.Identity, c.Timer)
		case c.Kind == session.Released || c.Kind == session.Orphaned:
			s.ended(c.Ref)
		}
	}
	s.awaitSMF(due)
}

// follow feeds the breaker and the come-backs, and reports whether the wave has grown.
func (s *Service) follow(changes []session.Change) (grown bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range changes {
		c := &changes[i]
		if s.comeBacks.observe(c) {
			s.cameBack++
		}
		if c.Kind == session.Idle && c.WasBusy {
			s.wave.add(c)
			grown = true
		}
	}
	return grown
}

// fellIdle notes that a session's timer has run out, and adds its task to due
// unless that has been seen to.
func (s *Service) fellIdle(due []*task, id *session.Identity, timer time.Duration) []*task {
	t, free := s.want(id.Ref)
	t.idle = true
	if !free || t.cause() != sbi.CauseSliceInactivity {
		return due
	}
	respite := s.comeBacks.respite(id.Ref, timer, maxIdleRespite)
	t.smf, t.placed, t.since = id.SMF, true, time.Now().Add(respite)
	if respite == 0 {
		return append(due, t)
	}
	s.schedule(s.conf.Delay+respite, fmt.Sprintf("its UE came back at once after a release, so it may stay idle %v longer", respite), t)
	return due
}

func (s *Service) awaitSMF(due []*task) {
	due = slices.DeleteFunc(due, func(t *task) bool { return s.tasks[t.ref] != t })
	if len(due) > 0 {
		s.schedule(s.conf.Delay, "the SMF is given a moment to act by itself", due...)
	}
}

// ended drops the task of a session that has gone. One under way finds out by itself.
func (s *Service) ended(ref session.Ref) {
	if t := s.tasks[ref]; t != nil && t.stage != UnderWay {
		if t.progress == nil {
			t.progress = &progress{cause: t.cause(), epoch: s.epoch}
		}
		t.conclude(&Job{Cause: t.cause()}, Cancel(sessionEnded))
	}
}

// findIdle takes up the sessions whose timers ran out before this start.
func (s *Service) findIdle(ctx context.Context) {
	for _, state := range []session.State{session.StateReporting, session.StateIdle} { // in the order of their lives
		for q, more := (session.Query{State: state}), true; more && retry.Sleep(ctx, time.Millisecond); {
			page, err := s.opts.Keeper.Sessions(ctx, q)
			if err != nil {
				return // the loop has stopped
			}
			s.mu.Lock()
			var due []*task
			for i := range page.Sessions {
				info, known := &page.Sessions[i], s.tasks[page.Sessions[i].Ref]
				if (known == nil || !known.idle) && !info.Branch && info.TimerSource != session.TimerFromSMF {
					due = s.fellIdle(due, &info.Identity, info.Timer)
				}
			}
			s.awaitSMF(due)
			s.mu.Unlock()
			q.From, more = page.Next, page.Next != 0
		}
	}
}

// Order takes the slices' orders, and their withdrawals. It does not block, and
// repeats are harmless. Orders are kept in memory: give them again after a start.
func (s *Service) Order(orders []slice.Order) {
	if !s.on() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range orders {
		known := s.tasks[o.Ref]
		switch {
		case o.Cause != "" && (known == nil || known.ordered != o.Cause || known.stage == UnderWay):
			t, free := s.want(o.Ref)
			t.ordered = o.Cause
			if free {
				t.since = time.Now()
				s.schedule(0, "", t)
			}
		case o.Cause == "" && known != nil && known.ordered != "":
			known.ordered = ""
			if known.stage != UnderWay {
				known.proceed(0, "")
			}
		}
	}
}

// ReleaseNow releases a session on an operator's order, busy or not, and waits
// for the outcome, which is in the story. If ctx ends first, a release that has
// begun goes on, and any other is called off.
func (s *Service) ReleaseNow(ctx context.Context, ref session.Ref) (Story, error) {
	if !s.on() {
		return Story{}, ErrOff
	}
	standing, err := s.opts.Keeper.Look(ctx, ref)
	if err != nil {
		return Story{}, err
	}
	if standing.Exists {
		e := event.Event{Time: time.Now(), Type: event.SessionReleaseRequested, Slice: event.Slice{Cause: sbi.CauseUnspecified}}
		e.SetSession(&standing.Identity)
		s.ledger.stage(func(b *store.Batch) { s.ledger.emit(b, &e) })
	}
	answer := make(chan Story, 1)
	s.mu.Lock()
	t, free := s.want(ref)
	t.askers = append(t.askers, answer)
	if free {
		t.since, t.progress = time.Now(), nil
		s.schedule(0, "", t)
	}
	s.mu.Unlock()

	select {
	case story := <-answer:
		return story, nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	story := t.story()
	t.askers = slices.DeleteFunc(t.askers, func(c chan Story) bool { return c == answer })
	if t.stage != UnderWay {
		t.proceed(0, "")
	}
	return story, ctx.Err()
}

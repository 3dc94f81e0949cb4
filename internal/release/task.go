package release

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

// A task is the wish that one session be released, and the Owner of each job
// that tries to. Service.mu guards it.
type task struct {
	service *Service
	ref     session.Ref
	// smf names its queue, once it is placed. An adopted session may have none.
	smf    netip.Addr
	placed bool

	// Who wants it: the timer, a slice, and operators who wait for the outcome.
	idle    bool
	ordered sbi.Cause
	askers  []chan Story
	// renewed says that a wish came while a job was under way, which may not have seen it.
	renewed bool
	since   time.Time // when it fell due

	stage  Stage
	reason string
	next   time.Time
	// ticket changes whenever its place in a timer or a queue has become void.
	ticket   atomic.Uint32
	progress *progress // nil until its first job
}

// progress is what a task's jobs have done.
type progress struct {
	cause    sbi.Cause
	step     Step
	calls    []Call
	failures int
	begun    bool

	// These belong to the job's own goroutine.
	epoch  session.Epoch
	number uint64   // of its record, if it has one
	supi   sbi.SUPI // whose turn it holds
}

// cause returns the strongest wish, or "" if none is left.
func (t *task) cause() sbi.Cause {
	switch {
	case len(t.askers) > 0:
		return sbi.CauseUnspecified
	case t.ordered == "" && t.idle:
		return sbi.CauseSliceInactivity
	}
	return t.ordered
}

// schedule has tasks that are not under way offered after a wait. The caller holds mu.
func (s *Service) schedule(wait time.Duration, reason string, tasks ...*task) {
	tickets := make([]uint32, len(tasks))
	next := time.Now().Add(wait)
	for i, t := range tasks {
		t.stage, t.reason, t.next, tickets[i] = Waiting, reason, next, t.ticket.Add(1)
	}
	offer := func() {
		for i, t := range tasks {
			if t.ticket.Load() == tickets[i] && !s.holds(t) {
				s.offer(t, tickets[i])
			}
		}
	}
	if wait <= 0 {
		offer()
		return
	}
	time.AfterFunc(wait, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		offer()
	})
}

// holds marks a task as held if a hold applies to it. An operator is answered by the job.
func (s *Service) holds(t *task) bool {
	held := len(t.askers) == 0 && s.holding(t.cause()) != nil
	if held {
		t.stage, t.reason = Held, s.hold.Reason+": "+s.hold.Remedy()
	}
	return held
}

// holding returns the hold that applies to a cause, or nil.
func (s *Service) holding(cause sbi.Cause) *hold {
	if s.hold != nil && (s.hold.Alarm || cause == sbi.CauseSliceInactivity) {
		return s.hold
	}
	return nil
}

func (s *Service) offer(t *task, ticket uint32) {
	priority, peer := Routine, t.smf.String()
	switch {
	case len(t.askers) > 0 || !t.placed: // one that is not placed is only looked at, and offered again
		priority = Unpaced
	case t.ordered != "":
		priority = Ordered
	}
	t.reason = "it waits for its turn"
	s.runner.Offer(peer, priority, func() bool { return t.ticket.Load() != ticket }, func(ctx context.Context) *Job { return t.start(ctx, ticket) })
}

// start returns the task's next job, or nil if there is none to run now.
func (t *task) start(ctx context.Context, ticket uint32) *Job {
	s := t.service
	s.mu.Lock()
	if t.ticket.Load() != ticket || s.holds(t) {
		s.mu.Unlock()
		return nil
	}
	t.ticket.Add(1)
	t.stage, t.reason, t.renewed, t.progress = UnderWay, "", false, cmp.Or(t.progress, &progress{epoch: s.epoch})
	job := &Job{Cause: t.cause(), Step: s.core.First, Failures: t.progress.failures, HeldBy: event.Everyone(), Owner: t}
	t.progress.cause = job.Cause
	s.mu.Unlock()

	if err := t.judge(ctx, job, true); err != nil {
		result := Retry(err)
		if result.Err != nil {
			result = job.failed(result)
		}
		t.Ended(job, result)
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	supi := job.Session.SUPI
	waiting, taken := s.turns[supi]
	switch {
	case !t.placed || t.smf != job.Session.SMF:
		t.smf, t.placed = job.Session.SMF, true
		s.schedule(0, "", t)
	case taken:
		t.stage, t.reason, s.turns[supi] = Waiting, "another session of this UE is being released", append(waiting, t)
	default:
		t.takeTurn(supi)
		t.progress.step = job.Step
		return job
	}
	return nil
}

func (t *task) takeTurn(supi sbi.SUPI) {
	if supi != "" {
		t.progress.supi, t.service.turns[supi] = supi, nil
	}
}

func (t *task) yieldTurn() {
	s := t.service
	waiting := s.turns[t.progress.supi]
	delete(s.turns, t.progress.supi)
	t.progress.supi = ""
	for _, other := range waiting {
		if s.tasks[other.ref] == other && other.stage == Waiting && !other.next.After(time.Now()) {
			s.schedule(0, "", other)
		}
	}
}

// Look implements Owner.
func (t *task) Look(ctx context.Context, _ *Job) (session.Standing, error) {
	if t.progress.epoch != t.service.epoch {
		return session.Standing{}, ErrForgotten
	}
	ctx, cancel := context.WithTimeout(ctx, keeperTimeout)
	defer cancel()
	return t.service.opts.Keeper.Look(ctx, t.ref)
}

// Begin implements Owner.
func (t *task) Begin(ctx context.Context, job *Job) error {
	s, earlier := t.service, job.Begun
	if s.opts.DryRun {
		return cmp.Or(t.judge(ctx, job, false), Result{Outcome: Rehearsed, Reason: "this is a dry run"}.AsError())
	}
	if err := s.ledger.failing(); err != nil {
		return fmt.Errorf("store the job: %w", err)
	}
	job.Begun = time.Now()
	err := t.save(job)
	now := job.Begun
	job.Begun = earlier
	if err != nil {
		return fmt.Errorf("store the job: %w", err)
	}
	if err := t.judge(ctx, job, false); err != nil {
		return err
	}
	job.Begun = now
	s.mu.Lock()
	defer s.mu.Unlock()
	t.progress.begun = true
	if job.Cause != sbi.CauseUnspecified {
		s.comeBacks.releasing(&job.Session, now)
	}
	return nil
}

func (t *task) save(job *Job) error {
	s, p := t.service, t.progress
	if p.number == 0 {
		p.number = s.lastJob.Add(1)
	}
	s.ledger.stage(func(b *store.Batch) {
		putJSON(b, jobKey(p.number), record{
			Version: jobVersion, Number: p.number, Core: s.core.Name, Epoch: p.epoch, Ref: t.ref, Context: job.Session.Context, Session: job.Session,
			Cause: job.Cause, Step: job.Step, Begun: job.Begun, PDUSessionID: job.PDUSessionID, HeldBy: job.HeldBy, Peer: job.Peer, State: job.State,
		})
	})
	return s.ledger.commit()
}

// Called implements Owner.
func (t *task) Called(_ *Job, call Call) {
	t.service.mu.Lock()
	defer t.service.mu.Unlock()
	p := t.progress
	p.calls = append(p.calls[max(len(p.calls)+1-maxCalls, 0):], call)
}

// Stepped implements Owner.
func (t *task) Stepped(job *Job, result Result) {
	s := t.service
	if !job.Begun.IsZero() && (result.Err == nil || s.ledger.failing() == nil) {
		_ = t.save(job) // a full disk must not leave a release half done
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	t.progress.step = job.Step
	t.reason, t.next = printable(result.Reason), time.Now().Add(result.Wait)
	s.noteTrouble(job, result.Err)
}

// Ended implements Owner.
func (t *task) Ended(job *Job, result Result) {
	s, p := t.service, t.progress
	result = t.reconsider(job, result)
	result.Reason = printable(result.Reason)
	s.ledger.stage(func(b *store.Batch) {
		if p.number != 0 {
			b.Delete(jobKey(p.number))
		}
		s.tell(b, job, result)
	})
	s.commit()

	s.mu.Lock()
	defer s.mu.Unlock()
	t.yieldTurn()
	p.number, p.begun = 0, false
	if result.Outcome != "" {
		t.conclude(job, result)
		return
	}
	s.noteTrouble(job, result.Err)
	if result.Err != nil || !job.Begun.IsZero() {
		p.failures++
		result.Wait = max(result.Wait, retry.Pause(p.failures, maxPause))
	}
	if t.renewed {
		result.Wait = min(result.Wait, s.conf.Delay)
	}
	t.proceed(result.Wait, result.Reason)
}

// reconsider corrects a result by what the adapter does not know.
func (t *task) reconsider(job *Job, result Result) Result {
	const operatorAttempts = 3
	switch {
	case result.Err != nil && job.Cause == sbi.CauseUnspecified && t.progress.failures+1 >= operatorAttempts && !errors.Is(result.Err, errStopping):
		return Refuse("%v", result.Err)
	case result.Outcome == Refused:
		if standing, err := t.Look(context.Background(), job); err == nil && !standing.Exists {
			return Cancel(sessionEnded)
		}
	}
	return result
}

// conclude counts a job's outcome, and drops the wishes that it has answered.
func (t *task) conclude(job *Job, result Result) {
	s := t.service
	story := t.story()
	story.Stage, story.Outcome, story.Reason, story.Ended, story.Next = Over, result.Outcome, result.Reason, time.Now(), time.Time{}
	if result.Outcome == Failed || result.Outcome == Refused {
		story.HeldBy = job.HeldBy
	}
	s.count(t, job, story)
	if t.progress.epoch != s.epoch {
		return // its Ref means nothing now
	}
	s.archive.add(t.ref, story)
	final := result.Outcome == Completed || result.Outcome == Failed || result.Reason == sessionEnded
	if final || job.Cause == sbi.CauseUnspecified {
		t.answer(story)
	}
	switch {
	case final:
		t.idle, t.ordered = false, ""
	case t.renewed:
	case job.ForInactivity():
		t.idle = false
	case job.Cause != sbi.CauseUnspecified:
		t.ordered = ""
	}
	t.progress = nil
	t.proceed(0, "")
}

func (t *task) answer(story Story) {
	for _, asker := range t.askers {
		asker <- story
	}
	t.askers = nil
}

// proceed schedules a task that no job has, or drops it if nobody wants it any more.
func (t *task) proceed(wait time.Duration, reason string) {
	s := t.service
	switch {
	case s.tasks[t.ref] != t:
	case t.cause() != "":
		s.schedule(wait, reason, t)
	default:
		t.ticket.Add(1)
		delete(s.tasks, t.ref)
	}
}

// tell adds the event for a job's end, if it has one.
func (s *Service) tell(b *store.Batch, job *Job, result Result) {
	e := event.Event{Time: time.Now(), Slice: event.Slice{Cause: job.Cause}}
	switch result.Outcome {
	case Completed:
		e.Type = event.SessionReleaseCompleted
	case Rehearsed:
		e.Type = event.SessionReleaseRehearsed
	case Failed, Refused:
		e.Type, e.Step, e.Reason, e.HeldBy = event.SessionReleaseFailed, string(job.Step), event.Reason(result.Reason), job.HeldBy
	default:
		return
	}
	if job.PDUSessionID != 0 {
		e.PDUSessionID = &job.PDUSessionID
	}
	e.SetSession(&job.Session)
	s.ledger.emit(b, &e)
}

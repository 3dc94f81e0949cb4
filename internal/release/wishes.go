package release

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// This file takes the wishes that sessions be released: the timers', the slices' and the operators'.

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

package daemon

import (
	"context"
	"time"

	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/session"
)

// commitEvery is the least time between two commits of session changes, unless
// a whole batch is waiting. A commit costs as much CPU as a few hundred events,
// so the changes of that time share one. The first after a pause does not wait.
const commitEvery = 20 * time.Millisecond

// committing returns the Consume for the loop to call. The loop hands over the
// next batch, and lets go of the last, only when that returns.
func (l *loop) committing(svc *releasing) func(context.Context, []session.Change) error {
	return func(ctx context.Context, changes []session.Change) error {
		next := time.Now().Add(commitEvery)
		if err := svc.Consume(ctx, changes); err != nil {
			return err
		}
		if len(changes) < cap(changes) {
			retry.Sleep(ctx, time.Until(next))
		}
		// A fleet's host goes on, since all deregistrations would wait for it.
		if local, ok := svc.consumer.(*Local); ok {
			return l.awaitDisk(ctx, local)
		}
		return nil
	}
}

// awaitDisk waits while the last changes are only in memory, for lack of space.
// Meanwhile they stay in the session file, which needs no new space, and so they
// outlive a restart. If that runs out of room they are let go, since the timers
// must not stop.
func (l *loop) awaitDisk(ctx context.Context, local *Local) error {
	for local.waitsForDisk(ctx) {
		congested, err := ask(ctx, l, anyTime, func(time.Duration) bool { return l.core.Congested() })
		if congested || err != nil {
			return err
		}
		retry.Sleep(ctx, commitEvery)
	}
	return nil
}

func (s *Local) waitsForDisk(ctx context.Context) bool {
	if !s.store.Full() {
		return false
	}
	stats, err := s.Stats(ctx)
	return stats.DiskFull || err != nil && ctx.Err() != nil
}

package daemon

import (
	"context"
	"time"

	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/session"
)

// durably returns a Consume that does not let changes be acknowledged while they
// wait in memory for a full disk. They stay in the session file, which needs no
// new space, and so outlive a restart. Only when that has no room left are they
// let go, since the timers must not stop.
func (l *loop) durably(svc consumer) func(context.Context, []session.Change) error {
	local, ok := svc.(*Local)
	if !ok {
		return svc.Consume
	}
	return func(ctx context.Context, changes []session.Change) error {
		if err := local.Consume(ctx, changes); err != nil {
			return err
		}
		for local.waitsForDisk(ctx) {
			congested, err := ask(ctx, l, 0, func(time.Duration) bool { return l.core.Congested() })
			if congested || err != nil {
				return err
			}
			retry.Sleep(ctx, 20*time.Millisecond)
		}
		return nil
	}
}

func (s *Local) waitsForDisk(ctx context.Context) bool {
	if !s.store.Full() {
		return false
	}
	stats, err := s.Stats(ctx)
	return stats.DiskFull || err != nil && ctx.Err() != nil
}

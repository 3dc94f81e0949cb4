package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

var _ session.Keeper = (*loop)(nil)

func (l *loop) Epoch() session.Epoch { return l.epoch }

func (l *loop) Sessions(ctx context.Context, q session.Query) (session.Page, error) {
	return ask(ctx, l, anyTime, func(now time.Duration) session.Page { return l.core.Sessions(now, q) })
}

func (l *loop) Barrier(ctx context.Context) (uint64, error) {
	return ask(ctx, l, drained, func(time.Duration) uint64 { return l.core.LastChange() })
}

func (l *loop) Stats(ctx context.Context) (session.Stats, error) {
	return ask(ctx, l, anyTime, func(time.Duration) session.Stats {
		stats := l.core.Stats()
		stats.Tables = append(stats.Tables,
			session.TableUse{Name: "tunnels", Used: l.tunnels.Len(), Capacity: l.tunnels.Cap()},
			session.TableUse{Name: "ring", Used: l.tap.Len(), Capacity: l.tap.Cap()})
		return stats
	})
}

func (l *loop) SetTimers(ctx context.Context, values ...session.TimerValue) error {
	return tellInParts(ctx, l, anyTime, values, l.core.SetTimers)
}

func (l *loop) StillIdle(ctx context.Context, ref session.Ref) (bool, error) {
	standing, err := l.Look(ctx, ref)
	return standing.StillIdle, err
}

func (l *loop) ReportDue(ctx context.Context, refs ...session.Ref) error {
	return tellInParts(ctx, l, anyTime, refs, l.core.ReportDue)
}

func (l *loop) ReportNode(ctx context.Context, report session.SliceReport) error {
	refusal, err := ask(ctx, l, anyTime, func(time.Duration) error { return l.core.ReportNode(report) })
	return errors.Join(err, refusal)
}

func (l *loop) Look(ctx context.Context, ref session.Ref) (session.Standing, error) {
	return ask(ctx, l, checked, func(now time.Duration) session.Standing { return l.core.Look(now, ref) })
}

func (l *loop) Confirm(ctx context.Context, ref session.Ref) (session.Confirmation, error) {
	result := make(chan session.Confirmation, 1)
	err := l.tellWhen(ctx, drained, func(now time.Duration) {
		l.core.Confirm(now, ref, func(how session.Confirmation) { result <- how })
	})
	if err != nil {
		return session.NotSent, err
	}
	select {
	case how := <-result:
		return how, nil
	case <-l.stopped:
		return session.NotSent, errStopped
	case <-ctx.Done():
		return session.NotSent, ctx.Err()
	}
}

func (l *loop) Name(ctx context.Context, names ...session.Naming) error {
	return tellInParts(ctx, l, drained, names, l.core.Name)
}

func (l *loop) Adopt(ctx context.Context, sessions ...pfcp.Adoption) error {
	return tellInParts(ctx, l, drained, sessions, l.core.Adopt)
}

func (l *loop) Explain(ctx context.Context, ref session.Ref) (session.Explanation, error) {
	return ask(ctx, l, anyTime, func(now time.Duration) session.Explanation { return l.core.Explain(now, ref) })
}

func (l *loop) Forget(ctx context.Context, ref session.Ref) (bool, error) {
	return ask(ctx, l, drained, func(now time.Duration) bool { return l.core.Forget(now, ref) })
}

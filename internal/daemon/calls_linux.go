package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

var errStopped = errors.New("the daemon is stopping")

// call is work that another goroutine has the loop do.
type call struct {
	do func(now time.Duration)
	// after is set if the loop must first have seen all of N4 up to that time.
	after time.Duration
	done  chan struct{}
}

func (l *loop) serve() {
	for range min(len(l.calls), 16) {
		l.accept(<-l.calls)
	}
}

func (l *loop) accept(c *call) {
	if c.after != 0 {
		l.waiting = append(l.waiting, c)
		return
	}
	c.do(bpf.Now())
	close(c.done)
}

func (l *loop) serveWaiting(horizon time.Duration) {
	l.waiting = slices.DeleteFunc(l.waiting, func(c *call) bool {
		if c.after > horizon {
			return false
		}
		c.do(horizon)
		close(c.done)
		return true
	})
}

// ask has the loop compute a value. If ctx ends first, the loop may still do so.
func ask[T any](ctx context.Context, l *loop, after time.Duration, compute func(now time.Duration) T) (result T, err error) {
	var value T
	c := &call{do: func(now time.Duration) { value = compute(now) }, after: after, done: make(chan struct{})}
	for send := l.calls; ; send = nil {
		select {
		case send <- c:
			l.tap.Wake()
		case <-c.done:
			return value, nil
		case <-l.stopped:
			return result, errStopped
		case <-ctx.Done():
			return result, ctx.Err()
		}
	}
}

// tell has the loop do something.
func (l *loop) tell(ctx context.Context, do func(now time.Duration)) error {
	_, err := ask(ctx, l, 0, func(now time.Duration) struct{} {
		do(now)
		return struct{}{}
	})
	return err
}

// tellInParts keeps a long list from holding up the loop's other work.
func tellInParts[T any](ctx context.Context, l *loop, list []T, do func(time.Duration, ...T)) error {
	for part := range slices.Chunk(list, 1024) {
		part = slices.Clone(part)
		if err := l.tell(ctx, func(now time.Duration) { do(now, part...) }); err != nil {
			return err
		}
	}
	return nil
}

var _ session.Service = (*loop)(nil)

func (l *loop) Epoch() session.Epoch { return l.epoch }

func (l *loop) Sessions(ctx context.Context, q session.Query) (session.Page, error) {
	return ask(ctx, l, 0, func(now time.Duration) session.Page { return l.core.Sessions(now, q) })
}

func (l *loop) Barrier(ctx context.Context) (uint64, error) {
	return ask(ctx, l, bpf.Now(), func(time.Duration) uint64 { return l.core.LastChange() })
}

func (l *loop) Stats(ctx context.Context) (session.Stats, error) {
	return ask(ctx, l, 0, func(time.Duration) session.Stats {
		stats := l.core.Stats()
		stats.Tables = append(stats.Tables,
			session.TableUse{Name: "tunnels", Used: l.tunnels.Len(), Capacity: l.tunnels.Cap()},
			session.TableUse{Name: "ring", Used: l.tap.Len(), Capacity: l.tap.Cap()})
		return stats
	})
}

func (l *loop) SetTimers(ctx context.Context, values ...session.TimerValue) error {
	return tellInParts(ctx, l, values, l.core.SetTimers)
}

func (l *loop) StillIdle(ctx context.Context, ref session.Ref) (bool, error) {
	return ask(ctx, l, bpf.Now(), func(now time.Duration) bool { return l.core.StillIdle(now, ref) })
}

func (l *loop) ReportDue(ctx context.Context, refs ...session.Ref) error {
	return tellInParts(ctx, l, refs, l.core.ReportDue)
}

func (l *loop) ReportNode(ctx context.Context, report session.SliceReport) error {
	refusal, err := ask(ctx, l, 0, func(time.Duration) error { return l.core.ReportNode(report) })
	return errors.Join(err, refusal)
}

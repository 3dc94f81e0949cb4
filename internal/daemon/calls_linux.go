package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
)

var errStopped = errors.New("the daemon is stopping")

// need is what must hold before the loop does a call.
type need uint8

const (
	anyTime need = iota
	// drained means that all N4 up to the call has been followed, and that the
	// core has room for changes.
	drained
	// checked means drained, and that the host has been checked since the call.
	checked
)

// call is work that another goroutine has the loop do.
type call struct {
	do    func(now time.Duration)
	need  need
	asked time.Duration
	done  chan struct{}
}

func (l *loop) serve() {
	for range min(len(l.calls), 64) {
		l.accept(<-l.calls)
	}
}

func (l *loop) accept(c *call) {
	if c.need == anyTime {
		c.do(bpf.Now())
		close(c.done)
		return
	}
	l.waiting = append(l.waiting, c)
}

// serveWaiting does the calls whose needs are met. It reports whether any waits for a check.
func (l *loop) serveWaiting(horizon, hostChecked time.Duration) (wantsCheck bool) {
	l.waiting = slices.DeleteFunc(l.waiting, func(c *call) bool {
		unchecked := c.need == checked && c.asked > hostChecked
		wantsCheck = wantsCheck || unchecked
		if unchecked || c.asked > horizon || l.core.Congested() {
			return false
		}
		c.do(horizon)
		close(c.done)
		return true
	})
	return wantsCheck
}

// ask has the loop compute a value. If ctx ends first, the loop may still do so.
func ask[T any](ctx context.Context, l *loop, need need, compute func(now time.Duration) T) (result T, err error) {
	var value T
	c := &call{do: func(now time.Duration) { value = compute(now) }, need: need, asked: bpf.Now(), done: make(chan struct{})}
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

// tell has the loop do something at its next turn.
func (l *loop) tell(ctx context.Context, do func(now time.Duration)) error {
	return l.tellWhen(ctx, anyTime, do)
}

func (l *loop) tellWhen(ctx context.Context, need need, do func(now time.Duration)) error {
	_, err := ask(ctx, l, need, func(now time.Duration) struct{} {
		do(now)
		return struct{}{}
	})
	return err
}

// tellInParts keeps a long list from holding up the loop's other work.
func tellInParts[T any](ctx context.Context, l *loop, need need, list []T, do func(time.Duration, ...T)) error {
	for part := range slices.Chunk(list, 1024) {
		part = slices.Clone(part)
		if err := l.tellWhen(ctx, need, func(now time.Duration) { do(now, part...) }); err != nil {
			return err
		}
	}
	return nil
}

package fleet

import (
	"context"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/session"
)

// idleQuestion asks a host which of these sessions are still idle.
type idleQuestion struct {
	Epoch session.Epoch
	Refs  []session.Ref
}

// offer drops what a channel has no room for.
func offer[T any](c chan<- T, v T) {
	select {
	case c <- v:
	default:
	}
}

// signal wakes the reader of a channel that holds one token.
func signal(c chan<- struct{}) { offer(c, struct{}{}) }

// serve runs all of the host's dealings with a fleet until one of them fails.
func (a *Agent) serve(ctx context.Context, y *layout) error {
	// The place among the orders is fixed before the host registers, and so before any for it.
	from, err := a.firstOrder(ctx, y)
	if err != nil {
		return err
	}
	ends := make([]chan listPosition, y.partitions())
	group, ctx := errgroup.WithContext(ctx)
	for partition := range ends {
		ends[partition] = make(chan listPosition, 1)
		group.Go(func() error { return a.followList(ctx, partition, len(ends), ends[partition]) })
	}
	group.Go(func() error { return a.answerRolls(ctx, ends) })
	group.Go(func() error { return a.answerIdle(ctx) })
	group.Go(func() error { return a.publisher.run(ctx, y) })
	group.Go(func() error { return a.obey(ctx, y, from) })
	group.Go(func() error { return a.forwardEvents(ctx) })
	return group.Wait()
}

// answerRolls also offers each partition's follower the end of its list.
func (a *Agent) answerRolls(ctx context.Context, ends []chan listPosition) error {
	calls := make(chan *nats.Msg, 256)
	err := a.link.subscribe(ctx, a.link.subject("roll"), func(msg *nats.Msg) {
		call, err := unpack[rollCall](msg.Data)
		if err != nil {
			return
		}
		for partition, end := range call.Timers {
			if partition >= 0 && partition < len(ends) {
				offer(ends[partition], end)
			}
		}
		offer(calls, msg) // a host that lags answers later calls when it has caught up
	})
	if err != nil {
		return err
	}
	for {
		var waiting []*nats.Msg
		select {
		case msg := <-calls:
			waiting = append(waiting, msg)
		case <-ctx.Done():
			return ctx.Err()
		}
		for range len(calls) {
			waiting = append(waiting, <-calls)
		}
		p, err := a.publisher.catchUp(ctx)
		if err != nil {
			return err
		}
		for _, call := range waiting {
			_ = respond(call, rollAnswer{Host: a.host, Life: p.Life, Marks: p.Marks})
		}
	}
}

// answerIdle starts to answer idleQuestions. One that gets no answer is asked again.
func (a *Agent) answerIdle(ctx context.Context) error {
	return a.link.subscribe(ctx, a.link.idleSubject(a.host), func(msg *nats.Msg) {
		q, err := unpack[idleQuestion](msg.Data)
		idle := make([]bool, len(q.Refs))
		for i := 0; i < len(idle) && err == nil && q.Epoch == a.sessions.Epoch(); i++ {
			idle[i], err = a.sessions.StillIdle(ctx, q.Refs[i])
		}
		if err == nil {
			_ = respond(msg, idle)
		}
	})
}

// followList copies a partition's instructions, whenever a roll call offers an end that it has not reached.
func (a *Agent) followList(ctx context.Context, partition, partitions int, ends <-chan listPosition) error {
	var at, end listPosition
	var swept uint64 // the last edition that was read to its end
	for {
		select {
		case end = <-ends:
		case <-ctx.Done():
			return ctx.Err()
		}
		for more := end != at; more; {
			page, err := timed(ctx, func(ctx context.Context) (listPage, error) {
				return readList.once(ctx, a.link, partition, listRequest{Host: a.host, From: at, Releases: true})
			})
			if err != nil {
				break // the next roll call offers it again
			}
			whole := !page.More && page.Next.Edition != swept
			if err := a.instructions.apply(ctx, partition, partitions, page, whole); err != nil {
				return err
			}
			at, more = page.Next, page.More
			if whole {
				swept = at.Edition
			}
		}
	}
}

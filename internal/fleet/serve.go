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

// serve runs all of the host's dealings with a fleet until one of them fails.
func (a *Agent) serve(ctx context.Context, y *layout) error {
	calls, questions := make(chan *nats.Msg, 256), make(chan *nats.Msg, 4096)
	ends := make([]chan listPosition, y.partitions())
	for i := range ends {
		ends[i] = make(chan listPosition, 1)
	}
	roll, err := a.link.nc.Subscribe(a.link.subject("roll"), func(msg *nats.Msg) {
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
	defer roll.Unsubscribe() //nolint:errcheck // it fails only on a closed connection
	idle, err := a.link.nc.ChanSubscribe(a.link.idleSubject(a.host), questions)
	if err != nil {
		return err
	}
	defer idle.Unsubscribe() //nolint:errcheck // as above

	// The place among the orders is fixed before the host registers, and so before any for it.
	from, err := a.firstOrder(ctx, y)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return a.publisher.run(ctx, y) })
	group.Go(func() error { return a.obey(ctx, y, from) })
	group.Go(func() error { return receive(ctx, calls, a.answerRoll) })
	group.Go(func() error { return receive(ctx, questions, a.answerIdle) })
	group.Go(func() error { return a.forwardEvents(ctx) })
	for partition, offers := range ends {
		group.Go(func() error { return a.followList(ctx, partition, len(ends), offers) })
	}
	return group.Wait()
}

// receive gives handle all the messages that are waiting, again and again.
func receive[T any](ctx context.Context, inbox <-chan T, handle func(context.Context, []T) error) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case msg := <-inbox:
			waiting := []T{msg}
			for range len(inbox) {
				waiting = append(waiting, <-inbox)
			}
			if err := handle(ctx, waiting); err != nil {
				return err
			}
		}
	}
}

func (a *Agent) answerRoll(ctx context.Context, calls []*nats.Msg) error {
	p, err := a.publisher.catchUp(ctx)
	if err != nil {
		return err
	}
	for _, call := range calls {
		_ = respond(call, rollAnswer{Host: a.host, Life: p.Life, Marks: p.Marks})
	}
	return nil
}

func (a *Agent) answerIdle(ctx context.Context, questions []*nats.Msg) error {
	for _, msg := range questions {
		q, err := unpack[idleQuestion](msg.Data)
		if err != nil {
			continue
		}
		idle := make([]bool, len(q.Refs))
		for i := 0; i < len(idle) && q.Epoch == a.sessions.Epoch(); i++ {
			idle[i], err = a.sessions.StillIdle(ctx, q.Refs[i])
			if err != nil {
				return err
			}
		}
		_ = respond(msg, idle)
	}
	return nil
}

// followList copies a partition's instructions, whenever a roll call offers an end that it has not reached.
func (a *Agent) followList(ctx context.Context, partition, partitions int, offers <-chan listPosition) error {
	var at listPosition
	var swept uint64 // the last edition that was read to its end
	return receive(ctx, offers, func(ctx context.Context, ends []listPosition) error {
		for more := ends[len(ends)-1] != at; more; {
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
		return nil
	})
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

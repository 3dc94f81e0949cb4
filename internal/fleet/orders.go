package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	ordersCursor = "orders"
	allHosts     = "all"
)

// order is what a coordinator has a host send over PFCP.
type order struct {
	Epoch session.Epoch        `json:"epoch,omitempty"`
	Due   []session.Ref        `json:"due,omitempty"`
	Node  *session.SliceReport `json:"node,omitempty"`
}

// idleQuestion asks a host which of these sessions are still idle.
type idleQuestion struct {
	Epoch session.Epoch
	Refs  []session.Ref
}

// serve runs all of the host's dealings with a fleet until one of them fails.
func (a *Agent) serve(ctx context.Context, y *layout) error {
	calls, questions := make(chan *nats.Msg, 256), make(chan *nats.Msg, 4096)
	followers := make([]timerFollower, y.partitions())
	for i := range followers {
		followers[i].news = make(chan struct{}, 1)
	}
	roll, err := a.link.nc.Subscribe(a.link.subject("roll"), func(msg *nats.Msg) {
		call, err := unpack[rollCall](msg.Data)
		if err != nil {
			return
		}
		for partition, end := range call.Timers {
			if partition >= 0 && partition < len(followers) {
				followers[partition].offer(end)
			}
		}
		select {
		case calls <- msg:
		default: // the host lags, and answers later calls when it has caught up
		}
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
	for partition := range followers {
		group.Go(func() error { return a.followTimers(ctx, y, partition, &followers[partition]) })
	}
	return group.Wait()
}

// receive gives handle all the messages that are waiting, again and again.
func receive(ctx context.Context, inbox <-chan *nats.Msg, handle func(context.Context, []*nats.Msg) error) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case msg := <-inbox:
			waiting := []*nats.Msg{msg}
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

func (a *Agent) firstOrder(ctx context.Context, y *layout) (uint64, error) {
	state, err := a.link.state(ctx, y.orders)
	if err != nil {
		return 0, err
	}
	done, known, err := a.store.Cursor(ctx, ordersCursor)
	if err != nil || known && uint64(done) <= state.LastSeq {
		return uint64(done) + 1, err
	}
	a.saveOrder(ctx, state.LastSeq)
	return state.LastSeq + 1, nil
}

func (a *Agent) saveOrder(ctx context.Context, seq uint64) {
	if err := a.store.SetCursor(ctx, ordersCursor, event.ID(seq)); err != nil {
		a.link.warn("cannot save which orders are done; a restart may repeat or miss some", err)
	}
}

func (a *Agent) obey(ctx context.Context, y *layout, from uint64) error {
	subjects := []string{a.link.subject("orders", a.host.String()), a.link.subject("orders", allHosts)}
	return a.link.follow(ctx, y.orders, from, subjects, func(seq uint64, data []byte) (err error) {
		var o order
		switch {
		case json.Unmarshal(data, &o) != nil:
			a.link.warn("skipping an order", errDamaged)
		case o.Node != nil:
			err = a.sessions.ReportNode(ctx, *o.Node)
			if errors.Is(err, pfcp.ErrBacklog) {
				a.link.warn("an SMF is too far behind, and misses Node Reports", err)
				err = nil // the other SMFs have it
			}
		case o.Epoch == a.sessions.Epoch():
			err = a.sessions.ReportDue(ctx, o.Due...)
		}
		if err == nil {
			a.saveOrder(ctx, seq)
		}
		return err
	})
}

// timerFollower learns from roll calls where a partition's list of timer values ends.
type timerFollower struct {
	offered atomic.Pointer[timerPosition]
	news    chan struct{}
}

func (f *timerFollower) offer(end timerPosition) {
	f.offered.Store(&end)
	signal(f.news)
}

func (a *Agent) followTimers(ctx context.Context, y *layout, partition int, f *timerFollower) error {
	var at timerPosition
	var swept uint64 // the last edition that was read to its end
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-f.news:
		}
		for more := *f.offered.Load() != at; more; {
			page, err := timed(ctx, func(ctx context.Context) (timerAnswer, error) {
				return readTimers.once(ctx, a.link, partition, timerRequest{Host: a.host, From: at})
			})
			if err != nil {
				break // the next roll call offers it again
			}
			whole := !page.More && page.Next.Edition != swept
			if err := a.timers.apply(ctx, partition, y.partitions(), page, whole); err != nil {
				return err
			}
			at, more = page.Next, page.More
			if whole {
				swept = at.Edition
			}
		}
	}
}

package fleet

import (
	"context"
	"encoding/json"
	"errors"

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

func (a *Agent) firstOrder(ctx context.Context, y *layout) (uint64, error) {
	state, err := y.orders.state(ctx)
	if err != nil {
		return 0, err
	}
	done, known, err := a.store.Cursor(ctx, ordersCursor)
	if err != nil || known && uint64(done) <= state.LastSeq {
		return uint64(done) + 1, err
	}
	a.saveCursor(ctx, ordersCursor, event.ID(state.LastSeq))
	return state.LastSeq + 1, nil
}

func (a *Agent) saveCursor(ctx context.Context, name string, at event.ID) {
	if err := a.store.SetCursor(ctx, name, at); err != nil {
		a.link.warn("cannot save this host's place among the "+name+"; a restart may repeat or miss some", err)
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
			a.saveCursor(ctx, ordersCursor, event.ID(seq))
		}
		return err
	})
}

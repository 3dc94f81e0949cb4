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

func (p mergedHosts) ReportDue(_ context.Context, refs ...session.Ref) error {
	due := map[origin][]session.Ref{}
	for _, ref := range refs {
		if from, ok := p.origin(ref); ok {
			table := origin{host: from.host, epoch: from.epoch}
			due[table] = append(due[table], from.ref)
		}
	}
	for table, refs := range due {
		if err := p.order(table.host.String(), order{Epoch: table.epoch, Due: refs}); err != nil {
			return err
		}
	}
	return nil
}

func (p mergedHosts) ReportNode(_ context.Context, report session.SliceReport) error {
	return p.order(allHosts, order{Node: &report})
}

// order waits out an outage as a commit does, since the engine gives it only once.
func (p mergedHosts) order(to string, o order) error {
	return errorOf(p.link.store(p.ctx, "publish an order", p.link.subject("orders", to), toJSON(o)))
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

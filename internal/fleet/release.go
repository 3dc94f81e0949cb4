package fleet

import (
	"context"
	"errors"
	"fmt"

	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// A host that releases through its core does so itself, since it alone has the
// stamps. For inactivity it needs no coordinator. For a slice's closing or a
// revocation it copies the partition's order, and asks again before it acts.

// OnOrders gives take the orders that stand, and all later ones. It must not block.
func (a *Agent) OnOrders(take func([]slice.Order)) {
	c := &a.instructions
	c.mu.Lock()
	defer c.mu.Unlock()
	var releases []instruction
	for t, held := range c.standing {
		if t.Release {
			releases = append(releases, instruction{target: t, content: held.content})
		}
	}
	c.onOrders = take
	_ = c.install(context.Background(), releases) // only timer values can fail
}

// dueQuestion asks about a session, as of a message that its host has published.
type dueQuestion struct {
	Host  hostID
	Life  life
	Mark  uint64
	Epoch session.Epoch
	Ref   session.Ref
	SUPI  sbi.SUPI
}

// Due returns why a session must go, or "" if it need not. The answer comes from
// the present owner of its UE, which knows all that has happened on this host by
// now. An error means that nobody can say: ask again, and do not release.
func (a *Agent) Due(ctx context.Context, ref session.Ref, supi sbi.SUPI) (sbi.Cause, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	p, err := a.publisher.catchUp(ctx)
	if err != nil {
		return "", fmt.Errorf("tell the fleet of this host's sessions: %w", a.link.explain(err))
	}
	partition := partitionOf([]byte(supi), len(p.Marks))
	q := dueQuestion{Host: a.host, Life: p.Life, Mark: p.Marks[partition], Epoch: p.Epoch, Ref: ref, SUPI: supi}
	cause, err := askDue.once(ctx, a.link, partition, q)
	if err != nil {
		return "", fmt.Errorf("ask the owner of partition %d: %w", partition, err)
	}
	return cause, nil
}

func (p *partition) due(ctx context.Context, q dueQuestion) (sbi.Cause, error) {
	for p.consumed.Load() < q.Mark {
		if !retry.Sleep(ctx, commitEvery) {
			return "", errors.New("it has not applied the host's changes yet")
		}
	}
	if p.registry.view.Load().hosts[q.Host].life != q.Life {
		return "", errors.New("it waits for the host to state its sessions")
	}
	p.mu.RLock()
	id := p.table.byOrigin[origin{q.Host, q.Epoch, q.Ref}]
	ref := p.table.ref(id)
	p.mu.RUnlock()
	if id == 0 || p.conf.Load().DryRun {
		return "", nil
	}
	return p.engine.Due(ctx, ref, q.SUPI)
}

// listOrders takes the engine's orders.
func (p *partition) listOrders(orders []slice.Order) {
	for _, o := range orders {
		p.instruct(o.Ref, instruction{target{Release: true}, content{Cause: o.Cause, Of: o.SUPI}, o.Cause == ""})
	}
}

package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// A host that releases through its core does so itself, since it alone has the
// stamps. For inactivity it needs no coordinator. For a slice's closing or a
// revocation it copies the partition's order, and asks again before it acts.

const forwardedCursor = "fleet-events"

// Store returns the host's store. The agent's own keys begin with a tilde.
func (a *Agent) Store() *store.Store { return a.store }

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

// forwardEvents copies the outcomes of the host's releases to the fleet's log.
func (a *Agent) forwardEvents(ctx context.Context) error {
	after, _, err := a.store.Cursor(ctx, forwardedCursor)
	if err != nil {
		return err
	}
	for saved := time.Now(); ; {
		entries, err := a.store.Read(ctx, after)
		if gone, ok := errors.AsType[*event.GoneError](err); ok {
			after = gone.Dropped
			continue
		}
		if err != nil {
			return err
		}
		for _, e := range entries {
			after = e.ID
			outcome := e.Is(event.SessionReleaseCompleted) || e.Is(event.SessionReleaseFailed) || e.Is(event.SessionReleaseRehearsed)
			if outcome {
				if err := a.forward(ctx, e); err != nil {
					return err
				}
			}
			if outcome || time.Since(saved) > time.Second {
				saved = time.Now()
				a.saveCursor(ctx, forwardedCursor, after)
			}
		}
	}
}

// forward leaves it to JetStream to drop the repeat that a lost answer or a kill causes.
func (a *Agent) forward(ctx context.Context, entry event.Entry) error {
	var e event.Event
	if err := json.Unmarshal(entry.AppendJSON(nil), &e); err != nil {
		a.link.warn("cannot copy an event to the fleet's log", err)
		return nil
	}
	once := jetstream.WithMsgID(fmt.Sprint(a.host, e.ID, e.Time.UnixMicro()))
	e.ID = 0
	var packer event.Packer
	packer.Add(&e)
	data := eventMessage{Chunk: packer.Chunks()[0]}.pack()
	defer a.link.wakeReaders()
	_, err := a.link.store(ctx, "copy an event to the fleet's log", a.link.subject("events", a.host.String()), data, once)
	return err
}

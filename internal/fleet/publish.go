package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// reportSize is where a message to a partition is closed, and roundSize how
	// much is taken from the outbox for one round of them.
	reportSize = 64 << 10
	roundSize  = 1 << 20
	// stallLimit is how long changes that a roll call waits for may fail to
	// arrive before they count as lost, as after a run without --nats.
	stallLimit = 5 * time.Second
)

// progress is how far a host has published. Values are never changed once shared.
type progress struct {
	Life  life // zero while the host's sessions are being stated
	Epoch session.Epoch
	Seq   uint64   // every change up to here is published
	Head  uint64   // the next parcel
	Marks []uint64 // the host's last message to each partition
}

// uplink publishes a host's changes, in order and at least once.
type uplink struct {
	link    *link
	host    hostID
	boot    boot
	service session.Service
	outbox  *outbox

	mu       sync.Mutex
	progress *progress
	moved    chan struct{} // closed and replaced with progress
	wanted   uint64        // the change that a roll call waits for
}

func (u *uplink) current() (*progress, <-chan struct{}) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.progress, u.moved
}

func (u *uplink) advance(p progress) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.progress = &p
	close(u.moved)
	u.moved = make(chan struct{})
}

// catchUp waits until all that has happened on the host by now is published.
func (u *uplink) catchUp(ctx context.Context) (*progress, error) {
	seq, err := u.service.Barrier(ctx)
	if err != nil {
		return nil, err
	}
	u.mu.Lock()
	u.wanted = seq
	u.mu.Unlock()
	for {
		p, moved := u.current()
		if p.Life != 0 && p.Epoch == u.service.Epoch() && p.Seq >= seq {
			return p, nil
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// run publishes until the context ends, or the fleet's streams are gone.
func (u *uplink) run(ctx context.Context, y *layout) error {
	check := time.NewTicker(time.Second)
	defer check.Stop()
	var stalled stall
	if err := u.checkStanding(ctx, y, &stalled); err != nil {
		return err
	}
	for {
		busy, err := u.step(ctx, y)
		if err != nil {
			return err
		}
		if busy {
			signal(u.outbox.added)
		}
		select {
		case <-u.outbox.added:
		case <-check.C:
			if err := u.checkStanding(ctx, y, &stalled); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// stall notes since when the uplink has stood at a change while a later one was wanted.
type stall struct {
	seq   uint64
	since time.Time
}

// checkStanding begins a new life if the fleet does not know this one, as after
// a retirement, or if changes are missing.
func (u *uplink) checkStanding(ctx context.Context, y *layout, stalled *stall) error {
	entry, err := y.registry.last(ctx, u.link.hostSubject(u.host))
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return err
	}
	u.mu.Lock()
	p, wanted := u.progress, u.wanted
	u.mu.Unlock()
	if err != nil || p.Seq >= wanted || p.Seq != stalled.seq || stalled.since.IsZero() {
		*stalled = stall{seq: p.Seq, since: time.Now()}
	}
	switch {
	case p.Life == 0 || len(p.Marks) != y.partitions():
		return u.restate(ctx, y, "it is new to the fleet")
	case err != nil:
		return nil
	case life(entry.Sequence) != p.Life:
		return u.restate(ctx, y, "it was retired, or a copy of its state folder runs elsewhere")
	case time.Since(stalled.since) > stallLimit:
		return u.restate(ctx, y, "some of its changes were not kept")
	}
	return nil
}

// step publishes one round of parcels, and reports whether there may be more.
func (u *uplink) step(ctx context.Context, y *layout) (bool, error) {
	start, _ := u.current()
	p, epoch, size, gap := *start, u.service.Epoch(), 0, false
	round := newRound(y, report{kind: reportChanges, host: u.host, life: p.Life, boot: u.boot, epoch: p.Epoch})
	for size < roundSize {
		data, n, err := u.outbox.get(p.Head)
		if err != nil {
			return false, err
		}
		p.Head = n
		if data == nil {
			break
		}
		next, err := parseParcel(data)
		if err != nil {
			return false, err
		}
		follows := next.epoch == p.Epoch && next.first <= p.Seq+1
		gap = !follows && next.epoch == epoch
		if gap {
			break
		}
		if follows { // what an earlier boot left after a gap is passed over
			for d := (decoder{rest: next.records}); d.more(); {
				if r := d.record(); r.seq > p.Seq && d.err == nil {
					round.add(&r)
				}
			}
			p.Seq = max(p.Seq, next.last)
		}
		p.Head, size = n+1, size+len(data)
	}
	switch {
	case p.Head != start.Head:
		if err := round.publish(ctx, u.link, &p); err != nil {
			return false, err
		}
		u.outbox.done(p.Head, size)
		u.advance(p)
		return true, nil
	case p.Epoch != epoch:
		return true, u.restate(ctx, y, "its session table is new, as after a reboot")
	case gap:
		return true, u.restate(ctx, y, "some of its changes were not kept")
	}
	return false, nil
}

// restate begins a new life: it registers, states every session, and then has
// the partitions drop the host's other sessions. The table changes under the
// scan, but the changes that are published afterwards make up for that.
func (u *uplink) restate(ctx context.Context, y *layout, why string) error {
	start, _ := u.current()
	p := progress{Epoch: u.service.Epoch(), Head: start.Head, Marks: make([]uint64, y.partitions())}
	u.advance(p)
	entry, err := json.Marshal(hostEntry{Name: hostname()})
	if err != nil {
		return err
	}
	registered, err := u.link.publish(ctx, u.link.hostSubject(u.host), entry)
	if err != nil {
		return err
	}
	u.link.log.Info("stating this host's sessions to the fleet", "host", u.host.String(), "because", why)
	before, err := u.service.Sessions(ctx, session.Query{Limit: 1})
	if err != nil {
		return err
	}
	p.Seq = before.Seq
	// Waiting changes are published too: a session that came and went still
	// restarts its UE's deregistration timer.
	data, _, err := u.outbox.get(p.Head)
	if err != nil {
		return err
	}
	if next, err := parseParcel(data); err == nil && next.epoch == p.Epoch {
		p.Seq = next.first - 1
	}

	head := report{kind: reportPresent, host: u.host, life: life(registered), boot: u.boot, epoch: p.Epoch}
	round, scratch := newRound(y, head), make([]byte, 0, 256)
	for q, more := (session.Query{}), true; more; {
		page, err := u.service.Sessions(ctx, q)
		if err != nil {
			return err
		}
		for _, s := range page.Sessions {
			if s.SUPI != "" {
				r := recordOf(&session.Change{Kind: session.Established, Time: time.Now(), Identity: s.Identity}, scratch)
				round.add(&r)
			}
		}
		q.From, more = page.Next, page.Next != 0
		if round.size >= roundSize {
			if err := round.publish(ctx, u.link, &p); err != nil {
				return err
			}
			round = newRound(y, head)
		}
	}
	head.kind = reportComplete
	for partition := range round.messages {
		round.messages[partition] = append(round.messages[partition], head.append(nil))
	}
	if err := round.publish(ctx, u.link, &p); err != nil {
		return err
	}
	p.Life = head.life
	u.advance(p)
	return nil
}

// round is messages for each partition that are published side by side.
type round struct {
	layout   *layout
	head     report
	messages [][][]byte
	size     int
}

func newRound(y *layout, head report) *round {
	return &round{layout: y, head: head, messages: make([][][]byte, y.partitions())}
}

func (r *round) add(rec *record) {
	list := &r.messages[r.layout.partitionOf(supiOf(rec.identity))]
	if len(*list) == 0 || len((*list)[len(*list)-1]) >= reportSize {
		*list = append(*list, r.head.append(nil))
	}
	last := &(*list)[len(*list)-1]
	*last = rec.append(*last)
	r.size += len(rec.identity)
}

// publish keeps one message under way for each partition, so that a repeat can
// never overtake its successor's first copy. It notes the new marks in p.
func (r *round) publish(ctx context.Context, l *link, p *progress) error {
	p.Marks = slices.Clone(p.Marks)
	var group errgroup.Group
	for partition, messages := range r.messages {
		if len(messages) == 0 {
			continue
		}
		group.Go(func() error {
			for _, data := range messages {
				err := l.insist(ctx, "publish this host's changes, which wait in its store", func() (err error) {
					p.Marks[partition], err = l.publish(ctx, l.changesSubject(partition), data)
					return err
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

package fleet

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// messageSize is where a message to a partition is closed, and roundSize how
	// much is taken from the outbox for one round of them.
	messageSize = 64 << 10
	roundSize   = 1 << 20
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

// publisher publishes a host's changes, in order and at least once.
type publisher struct {
	link     *link
	host     hostID
	boot     boot
	sessions session.Service
	outbox   *outbox

	mu       sync.Mutex
	progress *progress
	moved    chan struct{} // closed and replaced with progress
	wanted   uint64        // the change that a roll call waits for
}

func (pub *publisher) current() *progress {
	pub.mu.Lock()
	defer pub.mu.Unlock()
	return pub.progress
}

// await returns the first progress that is far enough.
func (pub *publisher) await(ctx context.Context, enough func(*progress) bool) (*progress, error) {
	for {
		pub.mu.Lock()
		p, moved := pub.progress, pub.moved
		pub.mu.Unlock()
		if enough(p) {
			return p, nil
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (pub *publisher) advance(p progress) {
	pub.mu.Lock()
	defer pub.mu.Unlock()
	pub.progress = &p
	close(pub.moved)
	pub.moved = make(chan struct{})
}

// catchUp waits until all that has happened on the host by now is published.
func (pub *publisher) catchUp(ctx context.Context) (*progress, error) {
	seq, err := pub.sessions.Barrier(ctx)
	if err != nil {
		return nil, err
	}
	pub.mu.Lock()
	pub.wanted = seq
	pub.mu.Unlock()
	return pub.await(ctx, func(p *progress) bool { return p.Life != 0 && p.Epoch == pub.sessions.Epoch() && p.Seq >= seq })
}

// run publishes until the context ends, or the fleet's streams are gone.
func (pub *publisher) run(ctx context.Context, y *layout) error {
	check := time.NewTicker(time.Second)
	defer check.Stop()
	var stalled stall
	if err := pub.checkStanding(ctx, y, &stalled); err != nil {
		return err
	}
	for {
		busy, err := pub.step(ctx, y)
		if err != nil {
			return err
		}
		if busy {
			signal(pub.outbox.added)
		}
		select {
		case <-pub.outbox.added:
		case <-check.C:
			if err := pub.checkStanding(ctx, y, &stalled); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// stall notes since when the publisher has stood at a change while a later one was wanted.
type stall struct {
	seq   uint64
	since time.Time
}

// checkStanding begins a new life if the fleet does not know this one, as after
// a retirement, or if changes are missing.
func (pub *publisher) checkStanding(ctx context.Context, y *layout, stalled *stall) error {
	entry, err := y.registry.last(ctx, pub.link.hostSubject(pub.host))
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return err
	}
	pub.mu.Lock()
	p, wanted := pub.progress, pub.wanted
	pub.mu.Unlock()
	if err != nil || p.Seq >= wanted || p.Seq != stalled.seq || stalled.since.IsZero() {
		*stalled = stall{seq: p.Seq, since: time.Now()}
	}
	switch {
	case p.Life == 0 || len(p.Marks) != y.partitions():
		return pub.restate(ctx, y, "it is new to the fleet")
	case err != nil:
		return nil
	case life(entry.Sequence) != p.Life:
		return pub.restate(ctx, y, "the fleet asked for it, it was retired, or a copy of its state folder runs elsewhere")
	case time.Since(stalled.since) > stallLimit:
		return pub.restate(ctx, y, "some of its changes were not kept")
	}
	return nil
}

// step publishes one round of parcels, and reports whether there may be more.
func (pub *publisher) step(ctx context.Context, y *layout) (bool, error) {
	start := pub.current()
	p, epoch, size, gap := *start, pub.sessions.Epoch(), 0, false
	round := newRound(y, header{kind: changesMessage, host: pub.host, life: p.Life, boot: pub.boot, epoch: p.Epoch})
	for size < roundSize {
		data, n, err := pub.outbox.get(p.Head)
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
		if err := round.publish(ctx, pub.link, &p); err != nil {
			return false, err
		}
		pub.outbox.done(p.Head, size)
		pub.advance(p)
		return true, nil
	case p.Epoch != epoch:
		return true, pub.restate(ctx, y, "its session table is new, as after a reboot")
	case gap:
		return true, pub.restate(ctx, y, "some of its changes were not kept")
	}
	return false, nil
}

// restate begins a new life: it registers, states every session, and then has
// the partitions drop the host's other sessions. The table changes under the
// scan, but the changes that are published afterwards make up for that.
func (pub *publisher) restate(ctx context.Context, y *layout, why string) error {
	p := progress{Epoch: pub.sessions.Epoch(), Head: pub.current().Head, Marks: make([]uint64, y.partitions())}
	pub.advance(p)
	name, _ := os.Hostname() // a host without one is shown by its id alone
	registered, err := pub.link.publish(ctx, pub.link.hostSubject(pub.host), toJSON(hostEntry{Name: name}))
	if err != nil {
		return err
	}
	pub.link.log.Info("stating this host's sessions to the fleet", "host", pub.host.String(), "because", why)
	before, err := pub.sessions.Sessions(ctx, session.Query{Limit: 1})
	if err != nil {
		return err
	}
	p.Seq = before.Seq
	// Waiting changes are published too: a session that came and went still
	// restarts its UE's deregistration timer.
	data, _, err := pub.outbox.get(p.Head)
	if err != nil {
		return err
	}
	if next, err := parseParcel(data); err == nil && next.epoch == p.Epoch {
		p.Seq = next.first - 1
	}

	head := header{kind: presentMessage, host: pub.host, life: life(registered), boot: pub.boot, epoch: p.Epoch}
	round, scratch := newRound(y, head), make([]byte, 0, 256)
	for q, more := (session.Query{}), true; more; {
		page, err := pub.sessions.Sessions(ctx, q)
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
			if err := round.publish(ctx, pub.link, &p); err != nil {
				return err
			}
			round = newRound(y, head)
		}
	}
	head.kind = completeMessage
	for partition := range round.messages {
		round.messages[partition] = append(round.messages[partition], head.append(nil))
	}
	if err := round.publish(ctx, pub.link, &p); err != nil {
		return err
	}
	p.Life = head.life
	pub.advance(p)
	return nil
}

// round is messages for each partition that are published side by side.
type round struct {
	layout   *layout
	head     header
	messages [][][]byte
	size     int
}

func newRound(y *layout, head header) *round {
	return &round{layout: y, head: head, messages: make([][][]byte, y.partitions())}
}

func (r *round) add(rec *record) {
	list := &r.messages[r.layout.partitionOf(supiOf(rec.identity))]
	if len(*list) == 0 || len((*list)[len(*list)-1]) >= messageSize {
		*list = append(*list, r.head.append(nil))
	}
	last := &(*list)[len(*list)-1]
	*last = rec.append(*last)
	r.size += len(rec.identity)
}

// publish keeps one message under way for each partition, so that a repeat can
// never overtake its successor's first copy, as it could among the client's
// asynchronous publishes. It notes the new marks in p.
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
					var opts []jetstream.PublishOpt
					if l.tight() { // only into an empty stream, which leaves the coordinators room to commit
						opts = append(opts, jetstream.WithExpectLastSequencePerSubject(0))
					}
					p.Marks[partition], err = l.publish(ctx, l.changesSubject(partition), data, opts...)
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

package fleet

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// A partition's standing instructions to the hosts are session timer values, and
// the releases that are due. They are not stored in NATS, since they follow from
// its state. Its owner lists them, and each host copies the list, so a host that
// was away misses none and acts on none that was called off.

const (
	timerPrefix  = "~t"
	installBatch = 4096
)

// target is what an instruction applies to: a session of one host, a UE on a slice, or a slice.
type target struct {
	Host   hostID        `json:",omitempty"`
	Epoch  session.Epoch `json:",omitempty"`
	Ref    session.Ref   `json:",omitempty"`
	SUPI   sbi.SUPI      `json:",omitempty"`
	SNSSAI sbi.SNSSAI    `json:",omitzero"`
	// Release says that it concerns the session's release, and not its timer.
	Release bool `json:",omitempty"`
}

func (o origin) target(release bool) target {
	return target{Host: o.host, Epoch: o.epoch, Ref: o.ref, Release: release}
}

// content is a session.TimerValue's, or a slice.Order's.
type content struct {
	Timer time.Duration `json:",omitempty"`
	Skip  bool          `json:",omitempty"`
	Cause sbi.Cause     `json:",omitempty"`
	Of    sbi.SUPI      `json:",omitempty"`
}

type instruction struct {
	target
	content
	Remove bool `json:",omitempty"`
}

// listPosition is a place in an instructionList. A place in any other edition means the start.
type listPosition struct {
	Edition uint64
	Index   int
}

type listRequest struct {
	Host hostID
	From listPosition
	// Releases is unset by hosts that would take a release for a timer value.
	Releases bool `json:",omitempty"`
}

type listPage struct {
	Updates []instruction
	Next    listPosition
	More    bool
}

// instructionList is a partition's instructions, as a list of updates that hosts follow.
type instructionList struct {
	mu       sync.Mutex
	edition  uint64
	updates  []instruction
	standing map[target]content
}

func newInstructionList() *instructionList {
	return &instructionList{edition: rand.Uint64(), standing: map[target]content{}}
}

func (l *instructionList) set(in instruction) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch old, had := l.standing[in.target]; {
	case in.Remove && had:
		delete(l.standing, in.target)
	case !in.Remove && (!had || old != in.content):
		l.standing[in.target] = in.content
	default:
		return
	}
	l.updates = append(l.updates, in)
	if len(l.updates) > 2*len(l.standing)+installBatch {
		l.edition, l.updates = rand.Uint64(), make([]instruction, 0, len(l.standing))
		for t, c := range l.standing {
			l.updates = append(l.updates, instruction{target: t, content: c})
		}
	}
}

// reissue has the hosts read the list from its start.
func (l *instructionList) reissue() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.edition = rand.Uint64()
}

func (l *instructionList) end() listPosition {
	l.mu.Lock()
	defer l.mu.Unlock()
	return listPosition{Edition: l.edition, Index: len(l.updates)}
}

func (l *instructionList) read(req listRequest) listPage {
	l.mu.Lock()
	defer l.mu.Unlock()
	page := listPage{Next: listPosition{Edition: l.edition}}
	if req.From.Edition == l.edition {
		page.Next.Index = min(max(req.From.Index, 0), len(l.updates))
	}
	for size := 0; page.Next.Index < len(l.updates) && size < maxMessage/2; page.Next.Index++ {
		if in := l.updates[page.Next.Index]; (in.Ref == 0 || in.Host == req.Host) && (req.Releases || !in.Release) {
			page.Updates = append(page.Updates, in)
			size += len(in.SUPI) + len(in.Of) + 128
		}
	}
	page.More = page.Next.Index < len(l.updates)
	return page
}

// copied is an instruction on a host, and the list that last named it.
type copied struct {
	content
	partition int
	edition   uint64
}

// instructionCopy is a host's copy of all partitions' lists. It stores the timer
// values, so that they hold while NATS is away. No release can begin without NATS.
type instructionCopy struct {
	sessions session.Service
	save     func(func(*store.Batch))

	mu       sync.Mutex
	standing map[target]copied
	onOrders func([]slice.Order) // may be nil
}

func (t target) key() []byte {
	return append(appendUints([]byte(timerPrefix), uint64(t.Host), uint64(t.Epoch), uint64(t.Ref), snssaiBits(t.SNSSAI)), t.SUPI...)
}

func (c *instructionCopy) load(ctx context.Context, st *store.Store) error {
	c.standing = map[target]copied{}
	var all []instruction
	err := st.Load(timerPrefix, func(key, value []byte) error {
		k, v := decoder{rest: key[len(timerPrefix):]}, decoder{rest: value}
		in := instruction{target: target{Host: hostID(k.uint()), Epoch: session.Epoch(k.uint()), Ref: session.Ref(k.uint()), SNSSAI: k.snssai()}}
		in.SUPI, in.Timer = sbi.SUPI(k.rest), time.Duration(v.uint())
		partition := int(v.uint())
		in.Skip = v.more() && v.uint() != 0
		c.standing[in.target], all = copied{content: in.content, partition: partition}, append(all, in)
		return errors.Join(k.err, v.err)
	})
	if err != nil {
		return err
	}
	return c.install(ctx, all)
}

// install passes instructions on to the session loop and to the releases.
func (c *instructionCopy) install(ctx context.Context, news []instruction) error {
	for part := range slices.Chunk(news, installBatch) {
		var values []session.TimerValue
		var orders []slice.Order
		for _, in := range part {
			switch {
			case in.Ref != 0 && in.Epoch != c.sessions.Epoch():
			case in.Release:
				orders = append(orders, slice.Order{Ref: in.Ref, SUPI: in.Of, Cause: in.Cause})
			default:
				values = append(values, session.TimerValue{Ref: in.Ref, SUPI: in.SUPI, SNSSAI: in.SNSSAI, Timer: in.Timer, Skip: in.Skip, Remove: in.Remove})
			}
		}
		if len(orders) > 0 && c.onOrders != nil {
			c.onOrders(orders)
		}
		if len(values) == 0 {
			continue
		}
		if err := c.sessions.SetTimers(ctx, values...); err != nil {
			return err
		}
	}
	return nil
}

// apply takes a page of a partition's list. With sweep, that ends a whole
// edition, and the partition's instructions that it did not name are removed.
func (c *instructionCopy) apply(ctx context.Context, partition, partitions int, page listPage, sweep bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var news []instruction
	for _, in := range page.Updates {
		old, had := c.standing[in.target]
		if in.Remove {
			delete(c.standing, in.target)
		} else {
			c.standing[in.target] = copied{in.content, partition, page.Next.Edition}
		}
		if in.Release || in.Remove && had || !in.Remove && (!had || old.content != in.content || old.partition != partition) {
			news = append(news, in)
		}
	}
	if sweep {
		for t, held := range c.standing {
			if held.partition == partition && held.edition != page.Next.Edition || held.partition >= partitions {
				delete(c.standing, t)
				news = append(news, instruction{target: t, Remove: true})
			}
		}
	}
	c.save(func(b *store.Batch) {
		for _, in := range news {
			switch {
			case in.Release:
			case in.Remove:
				b.Delete(in.key())
			default:
				b.Put(in.key(), appendUints(nil, uint64(in.Timer), uint64(partition), flags(in.Skip)))
			}
		}
	})
	return c.install(ctx, news)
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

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
	"github.com/idlewheel/idlewheel/internal/store"
)

// Session timer values are not stored in NATS: they follow from a partition's
// state. Its owner lists them, and each host copies the list into its own store.

const (
	timerPrefix = "~t"
	timerPage   = 4096
)

// timerKey is what a value applies to: one session of one host, a UE on a slice, or a slice.
type timerKey struct {
	Host   hostID        `json:",omitempty"`
	Epoch  session.Epoch `json:",omitempty"`
	Ref    session.Ref   `json:",omitempty"`
	SUPI   sbi.SUPI      `json:",omitempty"`
	SNSSAI sbi.SNSSAI    `json:",omitzero"`
}

type timerUpdate struct {
	timerKey
	Timer  time.Duration `json:",omitempty"`
	Remove bool          `json:",omitempty"`
}

// timerPosition is a place in a timerList. A place in any other edition means the start.
type timerPosition struct {
	Edition uint64
	Index   int
}

type timerRequest struct {
	Host hostID
	From timerPosition
}

type timerAnswer struct {
	Updates []timerUpdate
	Next    timerPosition
	More    bool
}

// timerList is a partition's values as a list of updates that hosts follow.
type timerList struct {
	mu      sync.Mutex
	edition uint64
	updates []timerUpdate
	values  map[timerKey]time.Duration
}

func newTimerList() *timerList {
	return &timerList{edition: rand.Uint64(), values: map[timerKey]time.Duration{}}
}

func (t *timerList) set(u timerUpdate) {
	t.mu.Lock()
	defer t.mu.Unlock()
	old, had := t.values[u.timerKey]
	switch {
	case u.Remove && had:
		delete(t.values, u.timerKey)
	case !u.Remove && (!had || old != u.Timer):
		t.values[u.timerKey] = u.Timer
	default:
		return
	}
	t.updates = append(t.updates, u)
	if len(t.updates) > 2*len(t.values)+timerPage {
		t.edition, t.updates = rand.Uint64(), make([]timerUpdate, 0, len(t.values))
		for key, timer := range t.values {
			t.updates = append(t.updates, timerUpdate{timerKey: key, Timer: timer})
		}
	}
}

func (t *timerList) end() timerPosition {
	t.mu.Lock()
	defer t.mu.Unlock()
	return timerPosition{Edition: t.edition, Index: len(t.updates)}
}

func (t *timerList) read(req timerRequest) timerAnswer {
	t.mu.Lock()
	defer t.mu.Unlock()
	answer := timerAnswer{Next: timerPosition{Edition: t.edition}}
	if req.From.Edition == t.edition {
		answer.Next.Index = min(max(req.From.Index, 0), len(t.updates))
	}
	for size := 0; answer.Next.Index < len(t.updates) && size < maxMessage/2; answer.Next.Index++ {
		if u := t.updates[answer.Next.Index]; u.Ref == 0 || u.Host == req.Host {
			answer.Updates = append(answer.Updates, u)
			size += len(u.SUPI) + 128
		}
	}
	answer.More = answer.Next.Index < len(t.updates)
	return answer
}

// heldTimer is a value on a host, and the list that last named it.
type heldTimer struct {
	timer     time.Duration
	partition int
	edition   uint64
}

// timerCopy is a host's copy of all partitions' values.
type timerCopy struct {
	sessions session.Service
	save     func(func(*store.Batch))

	mu     sync.Mutex
	values map[timerKey]heldTimer
}

func (k timerKey) stored() []byte {
	return append(appendUints([]byte(timerPrefix), uint64(k.Host), uint64(k.Epoch), uint64(k.Ref), snssaiBits(k.SNSSAI)), k.SUPI...)
}

func (u timerUpdate) value() session.TimerValue {
	return session.TimerValue{Ref: u.Ref, SUPI: u.SUPI, SNSSAI: u.SNSSAI, Timer: u.Timer, Remove: u.Remove}
}

// load gives the session loop the stored values, so that they hold while NATS is away.
func (c *timerCopy) load(ctx context.Context, st *store.Store) error {
	c.values = map[timerKey]heldTimer{}
	var updates []timerUpdate
	err := st.Load(timerPrefix, func(key, value []byte) error {
		k, v := decoder{rest: key[len(timerPrefix):]}, decoder{rest: value}
		u := timerUpdate{timerKey: timerKey{Host: hostID(k.uint()), Epoch: session.Epoch(k.uint()), Ref: session.Ref(k.uint()), SNSSAI: k.snssai()}}
		u.SUPI, u.Timer = sbi.SUPI(k.rest), time.Duration(v.uint())
		c.values[u.timerKey] = heldTimer{timer: u.Timer, partition: int(v.uint())}
		updates = append(updates, u)
		return errors.Join(k.err, v.err)
	})
	if err != nil {
		return err
	}
	return c.install(ctx, updates)
}

func (c *timerCopy) install(ctx context.Context, updates []timerUpdate) error {
	for part := range slices.Chunk(updates, timerPage) {
		values := make([]session.TimerValue, 0, len(part))
		for _, u := range part {
			if u.Ref == 0 || u.Epoch == c.sessions.Epoch() {
				values = append(values, u.value())
			}
		}
		if err := c.sessions.SetTimers(ctx, values...); err != nil {
			return err
		}
	}
	return nil
}

// apply takes a page of a partition's list. With sweep, that ends a whole
// edition, and the partition's values that it did not name are removed.
func (c *timerCopy) apply(ctx context.Context, partition, partitions int, page timerAnswer, sweep bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var news []timerUpdate
	for _, u := range page.Updates {
		old, had := c.values[u.timerKey]
		if u.Remove {
			delete(c.values, u.timerKey)
		} else {
			c.values[u.timerKey] = heldTimer{timer: u.Timer, partition: partition, edition: page.Next.Edition}
		}
		if u.Remove && had || !u.Remove && (!had || old.timer != u.Timer || old.partition != partition) {
			news = append(news, u)
		}
	}
	if sweep {
		for key, held := range c.values {
			if held.partition == partition && held.edition != page.Next.Edition || held.partition >= partitions {
				delete(c.values, key)
				news = append(news, timerUpdate{timerKey: key, Remove: true})
			}
		}
	}
	if len(news) == 0 {
		return nil
	}
	c.save(func(b *store.Batch) {
		for _, u := range news {
			if u.Remove {
				b.Delete(u.stored())
			} else {
				b.Put(u.stored(), appendUints(nil, uint64(u.Timer), uint64(partition)))
			}
		}
	})
	return c.install(ctx, news)
}

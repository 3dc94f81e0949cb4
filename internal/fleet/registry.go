package fleet

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
)

var errReset = errors.New("the fleet's streams were deleted while this coordinator ran: start it again")

// hostEntry is what the registry holds for a host.
type hostEntry struct {
	Name    string `json:"name"` // for people only
	Retired bool   `json:"retired,omitempty"`

	life  life
	known time.Time // since when this coordinator knows of it
}

// sliceEntry is the last write of a slice's settings from one source.
type sliceEntry struct {
	SNSSAI sbi.SNSSAI `json:"snssai"`
	// Source is empty in the deletion of all sources' settings.
	Source   slice.Source    `json:"source,omitempty"`
	Settings *slice.Settings `json:"settings,omitempty"` // nil in a deletion
	revision uint64
}

// view is the registry at one revision. It is never changed.
type view struct {
	revision uint64
	readAt   time.Time // no host had registered by then that is not here
	hosts    map[hostID]hostEntry
	slices   map[string]sliceEntry // by subject
}

// slicesAfter returns the writes that follow a revision, in order.
func (v *view) slicesAfter(revision uint64) (entries []sliceEntry) {
	for _, e := range v.slices {
		if e.revision > revision {
			entries = append(entries, e)
		}
	}
	slices.SortFunc(entries, func(a, b sliceEntry) int { return cmp.Compare(a.revision, b.revision) })
	return entries
}

// registry is a coordinator's copy of the hosts and the slice settings. It is
// read from the stream's leader and not watched, so that its age is known: a
// key-value watcher cannot say that nothing is still on its way.
type registry struct {
	link   *link
	stream stream
	birth  string

	reading sync.Mutex
	view    atomic.Pointer[view]
}

func newRegistry(l *link, y *layout) *registry {
	r := &registry{link: l, stream: y.registry, birth: y.registry.CachedInfo().Config.Metadata[birthKey]}
	r.view.Store(&view{hosts: map[hostID]hostEntry{}, slices: map[string]sliceEntry{}})
	return r
}

// atLeast returns a view that includes a revision.
func (r *registry) atLeast(ctx context.Context, revision uint64) (*view, error) {
	if v := r.view.Load(); v.revision >= revision {
		return v, nil
	}
	v, err := r.refresh(ctx)
	if err == nil && v.revision < revision {
		err = errors.New("the registry is behind")
	}
	return v, err
}

func (r *registry) refresh(ctx context.Context) (*view, error) {
	r.reading.Lock()
	defer r.reading.Unlock()
	v := *r.view.Load()
	v.readAt = time.Now()
	info, err := r.stream.info(ctx)
	switch {
	case err != nil:
		return nil, err
	case info.Config.Metadata[birthKey] != r.birth:
		return nil, errReset
	case info.State.LastSeq > v.revision:
		v.hosts, v.slices = maps.Clone(v.hosts), maps.Clone(v.slices)
	}
	for v.revision < info.State.LastSeq {
		msg, err := timed(ctx, func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
			return r.stream.GetMsg(ctx, v.revision+1, jetstream.WithGetMsgSubject(r.link.subject("registry", ">")))
		})
		if err != nil {
			return nil, err
		}
		if err := v.add(strings.TrimPrefix(msg.Subject, r.link.subject("registry", "")), msg); err != nil {
			return nil, fmt.Errorf("message %d of %s cannot be read (%w): %w", msg.Sequence, r.stream.name, err, errBroken)
		}
	}
	r.view.Store(&v)
	return &v, nil
}

func (v *view) add(key string, msg *jetstream.RawStreamMsg) error {
	v.revision = msg.Sequence
	if host, ok := parseHostID(strings.TrimPrefix(key, "host.")); ok {
		e := hostEntry{life: life(msg.Sequence), known: v.readAt}
		err := json.Unmarshal(msg.Data, &e)
		v.hosts[host] = e
		return err
	}
	e := sliceEntry{revision: msg.Sequence}
	err := json.Unmarshal(msg.Data, &e)
	v.slices[key] = e
	return err
}

// putSlice stores a write, and returns its revision.
func (r *registry) putSlice(ctx context.Context, e sliceEntry) (revision uint64, err error) {
	subject := r.link.subject("registry", "slice", e.SNSSAI.String(), cmp.Or(string(e.Source), "ALL"))
	return r.link.store(ctx, "store a slice's settings", subject, toJSON(e))
}

// endLives has every host state its sessions again.
func (r *registry) endLives(ctx context.Context) error {
	v, err := r.refresh(ctx)
	if err != nil {
		return err
	}
	for host, e := range v.hosts {
		err = errors.Join(err, r.endLife(ctx, host, e))
	}
	return err
}

// endLife replaces a host's entry, unless the host has begun another life meanwhile.
func (r *registry) endLife(ctx context.Context, host hostID, e hostEntry) error {
	revision, err := r.link.publish(ctx, r.link.hostSubject(host), toJSON(e), jetstream.WithExpectLastSequencePerSubject(uint64(e.life)))
	if err != nil {
		return err
	}
	_, err = r.atLeast(ctx, revision)
	return err
}

func (c *Coordinator) retire(ctx context.Context, id string) error {
	v, err := c.registry.refresh(ctx)
	if err != nil {
		return c.link.explain(err)
	}
	host, ok := parseHostID(id)
	e, known := v.hosts[host]
	if !ok || !known {
		return slice.Errorf(slice.NotFound, `the fleet has no host %.40q: "idlewheel status" on a coordinator lists their ids`, id)
	}
	if e.Retired {
		return nil
	}
	// A host that was stopped a moment ago gets the time to show it.
	if lag, _ := c.roll.lag(host, e); !retry.Sleep(ctx, behindAfter+rollEvery-lag) {
		return ctx.Err()
	}
	if lag, _ := c.roll.lag(host, e); lag < behindAfter {
		return slice.Errorf(slice.Invalid, "host %s still answers: stop idlewheel there first, once its UPF has no sessions", host)
	}
	e.Retired = true
	if err := c.registry.endLife(ctx, host, e); err != nil {
		return c.link.explain(err)
	}
	c.link.log.Warn("a host was retired: its sessions count as ended", "host", host.String(), "name", e.Name)
	return nil
}

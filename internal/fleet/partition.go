package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/store"
)

const (
	// leadPartition gives the events about whole slices, and its owner feeds the webhooks.
	leadPartition = 0

	tidyEvery = 2 * time.Second
	// handOverWait is how long a commit under way may delay giving a partition up.
	handOverWait = time.Second
)

var errHandedOver = errors.New("the partition was handed over")

// shared is what a coordinator's partitions have in common.
type shared struct {
	id       string
	link     *link
	layout   *layout
	registry *registry
	roll     *roll
	releaser *nsmf.Releaser
}

// partition is one term of owning a share of the UEs.
type partition struct {
	*shared
	number int
	// ctx ends with the term, and its cause says why.
	ctx    context.Context
	resign context.CancelCauseFunc

	journal *journal
	engine  *engine.Engine
	timers  *timerList
	workers sync.WaitGroup
	news    chan struct{} // of the roll call, the registry or consumed

	mu    sync.RWMutex // guards table; never held while the engine is called
	table *table

	consumed atomic.Uint64             // the last message whose changes the engine has
	seenUpTo atomic.Pointer[time.Time] // the engine's horizon, or at first the claim

	settings sync.Mutex // guards revision
	revision uint64
}

// openPartition claims a partition and loads it. The context bounds only that.
func openPartition(ctx context.Context, s *shared, number int, conf *config.Config) (_ *partition, err error) {
	p := &partition{shared: s, number: number, timers: newTimerList(), news: make(chan struct{}, 1)}
	p.ctx, p.resign = context.WithCancelCause(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, func() { p.resign(errHandedOver) })()
	defer func() {
		if err != nil {
			p.resign(err)
		}
	}()
	p.journal, err = claim(p.ctx, p.resign, s.link, s.layout, number)
	if err != nil {
		return nil, err
	}
	if err := p.load(); err != nil {
		return nil, err
	}
	p.engine, err = engine.New(p.ctx, engine.Parts{
		Journal: p.journal, Service: mergedHosts{p}, Config: p.share(conf), Releaser: fencedReleaser{p}, Log: s.link.log.With("partition", number),
		NoSessionEvents: true, NoSliceEvents: number != leadPartition, Held: true,
	})
	if err != nil {
		return nil, cmp.Or(context.Cause(p.ctx), fmt.Errorf("%s (%w): %w", p.journal.stream.name, err, errBroken))
	}
	p.journal.opened()
	p.seenUpTo.Store(new(time.Now()))
	for _, work := range []func() error{p.ingest, p.watch, p.tidy} {
		p.workers.Go(func() { p.resign(work()) })
	}
	return p, nil
}

func (p *partition) load() (err error) {
	p.table, err = loadTable(p.journal.Load, func(o origin) { p.timers.set(timerUpdate{timerKey: o.timerKey(), Remove: true}) })
	err = errors.Join(err, p.journal.Load(revisionKey, func(_, value []byte) error {
		d := decoder{rest: value}
		p.revision = d.uint()
		return d.err
	}))
	if err != nil {
		return fmt.Errorf("read %s (%w): %w", p.journal.stream.name, err, errBroken)
	}
	changes := p.layout.changes[p.number]
	state, err := p.link.state(p.ctx, changes)
	if err != nil || state.FirstSeq <= p.table.applied+1 && state.LastSeq >= p.table.applied {
		return err
	}
	return cmp.Or(
		p.journal.ownedSince(p.ctx, p.journal.mark()), // a later owner may have gone on meanwhile
		fmt.Errorf("%s does not go on where %s has left it: %w", changes.name, p.journal.stream.name, errBroken),
	)
}

// share returns the configuration with this partition's part of the fleet's pace.
func (p *partition) share(conf *config.Config) *config.Config {
	own := *conf
	own.Slices.Pacing.Rate = max(cmp.Or(conf.Slices.Pacing.Rate, slice.DefaultRate)/p.layout.partitions(), 1)
	return &own
}

// close ends the term. The state stays in NATS for the next owner.
func (p *partition) close() {
	impatient := time.AfterFunc(handOverWait, func() { p.resign(errHandedOver) })
	defer impatient.Stop()
	_ = p.engine.Close() // its failure is the journal's, which has ended the term
	p.resign(errHandedOver)
	p.workers.Wait()
}

// fencedReleaser makes sure of the ownership before each call to an SMF.
type fencedReleaser struct{ *partition }

func (r fencedReleaser) Release(job engine.Job) {
	due := job.Due
	job.Due = func(ctx context.Context) (bool, error) {
		if err := r.journal.ownedSince(ctx, r.journal.mark()); err != nil {
			if r.ctx.Err() != nil {
				return false, nil // the next owner has the job
			}
			return false, err
		}
		return due(ctx)
	}
	r.releaser.Release(job)
}

// watch keeps the engine's slice settings and its horizon up to date.
func (p *partition) watch() error {
	h, retirements := newHorizon(), map[hostID]promise{}
	for {
		select {
		case <-p.news:
		case <-p.ctx.Done():
			return context.Cause(p.ctx)
		}
		v := p.registry.view.Load()
		if err := p.applySettings(v); err != nil {
			return err
		}
		latest := map[hostID]promise{}
		for host, a := range p.roll.latest() {
			latest[host] = promise{life: a.Life, mark: a.Marks[p.number], upTo: a.calledAt}
		}
		for host, e := range v.hosts {
			if !e.Retired {
				continue
			}
			if retirements[host].life != e.life {
				mark, err := p.endSessions(host, e.life)
				if err != nil {
					return err
				}
				retirements[host] = promise{life: e.life, mark: mark}
			}
			latest[host] = promise{life: e.life, mark: retirements[host].mark, upTo: v.readAt}
		}
		if upTo := h.advance(v, latest, p.consumed.Load()); !upTo.IsZero() && !upTo.Equal(*p.seenUpTo.Load()) {
			p.engine.SetHorizon(upTo)
			p.seenUpTo.Store(&upTo)
		}
	}
}

// endSessions says in a retired host's place that it has no sessions. That goes
// through the stream, so that it follows whatever the host did publish.
func (p *partition) endSessions(host hostID, in life) (mark uint64, err error) {
	p.mu.RLock()
	known, applied := p.table.marks[host], p.table.applied
	p.mu.RUnlock()
	if known.life == in && known.complete {
		return applied, nil
	}
	data := header{kind: completeMessage, host: host, life: in}.append(nil)
	err = p.link.insist(p.ctx, "retire a host", func() error {
		mark, err = p.link.publish(p.ctx, p.link.changesSubject(p.number), data)
		return err
	})
	return mark, err
}

// applySettings gives the engine the slices' settings that it has not had.
func (p *partition) applySettings(v *view) error {
	p.settings.Lock()
	defer p.settings.Unlock()
	if v.revision <= p.revision {
		return nil
	}
	for _, e := range v.slicesAfter(p.revision) {
		var err error
		if e.Settings != nil {
			_, err = p.engine.PutSlice(p.ctx, e.SNSSAI, *e.Settings)
		} else {
			err = p.engine.DeleteSlice(p.ctx, e.SNSSAI, e.Source)
		}
		switch refusal := refusalOf(err); {
		case err != nil && refusal == nil:
			return err
		case err != nil && refusal.Kind != slice.NotFound:
			p.link.log.Error("a slice's stored settings are refused", "snssai", e.SNSSAI.String(), "error", err)
		}
		// It goes with the next commit, so at most this one write is ever applied twice.
		p.journal.stage(store.Writes{}.Put([]byte(revisionKey), appendUints(nil, e.revision)))
	}
	p.revision = v.revision
	return nil
}

// tidy keeps the partition's streams small, and notices a silent loss of ownership.
func (p *partition) tidy() error {
	var dropped uint64
	for retry.Sleep(p.ctx, tidyEvery) {
		consumed := p.consumed.Load()
		if err := cmp.Or(p.journal.flush(), p.journal.settle(), p.journal.compactIfOvergrown()); err != nil {
			return err
		}
		if p.journal.ownedSince(p.ctx, p.journal.mark()) == nil && consumed > dropped && p.layout.changes[p.number].dropUpTo(p.ctx, consumed) == nil {
			dropped = consumed
		}
	}
	return context.Cause(p.ctx)
}

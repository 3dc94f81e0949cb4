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
	conf     atomic.Pointer[config.Config]
	link     *link
	layout   *layout
	registry *registry
	roll     *roll
	releaser *nsmf.Releaser
}

// partition is one term of owning a share of the UEs.
type partition struct {
	*shared
	number  int
	changes stream
	// ctx ends with the term, and its cause says why.
	ctx    context.Context
	resign context.CancelCauseFunc

	journal      *journal
	engine       *engine.Engine
	instructions *instructionList
	workers      sync.WaitGroup
	news         chan struct{} // of the roll call, the registry or consumed

	inbox   chan message
	doubted chan struct{} // the table has new doubts
	untidy  chan struct{} // room is scarce, and some can be made

	mu    sync.RWMutex // guards table; never held while the engine is called
	table *table

	received atomic.Uint64 // the last message put in the inbox
	consumed atomic.Uint64 // the last message whose changes the engine has
	vouched  moment        // while the engine consumes expiries: when their host last confirmed them
	seenUpTo moment        // the engine's horizon, or at first the claim

	settings sync.Mutex // guards revision
	revision uint64
}

// openPartition claims a partition and loads it. The context bounds only that.
func openPartition(ctx context.Context, s *shared, number int, conf *config.Config) (_ *partition, err error) {
	p := &partition{
		shared: s, number: number, changes: s.layout.changes[number], instructions: newInstructionList(), inbox: make(chan message, inboxSize),
		news: make(chan struct{}, 1), doubted: make(chan struct{}, 1), untidy: make(chan struct{}, 1),
	}
	p.ctx, p.resign = context.WithCancelCause(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, func() { p.resign(errHandedOver) })()
	defer func() {
		if err != nil {
			p.resign(err)
			p.workers.Wait()
		}
	}()
	p.work(p.receive, p.makeRoom) // in a full account, even the claim needs them
	p.journal, err = claim(p.ctx, p.resign, s.link, s.layout, number)
	if err != nil {
		return nil, err
	}
	if err := p.load(); err != nil {
		return nil, err
	}
	p.engine, err = engine.New(p.ctx, engine.Parts{
		Journal: p.journal, Service: mergedHosts{p}, Config: p.share(conf), Releaser: fencedReleaser{p}, Log: s.link.log.With("partition", number),
		Orders: p.listOrders, NoSessionEvents: true, NoSliceEvents: number != leadPartition, Held: true,
	})
	if err != nil {
		return nil, cmp.Or(context.Cause(p.ctx), fmt.Errorf("%s (%w): %w", p.journal.stream.name, err, errBroken))
	}
	p.journal.opened()
	p.seenUpTo.set(time.Now())
	p.work(p.ingest, p.watch, p.tidy)
	return p, nil
}

// work starts goroutines, each of which ends the term when it returns.
func (p *partition) work(workers ...func() error) {
	for _, work := range workers {
		p.workers.Go(func() { p.resign(work()) })
	}
}

func (p *partition) load() (err error) {
	p.table, err = loadTable(p.journal.Load, func(o origin) {
		p.instructions.set(instruction{target: o.target(false), Remove: true})
		p.instructions.set(instruction{target: o.target(true), Remove: true})
	})
	err = errors.Join(err, p.journal.Load(revisionKey, func(_, value []byte) error {
		d := decoder{rest: value}
		p.revision = d.uint()
		return d.err
	}))
	if err != nil {
		return fmt.Errorf("read %s (%w): %w", p.journal.stream.name, err, errBroken)
	}
	state, err := p.changes.state(p.ctx)
	if err == nil && state.LastSeq < p.table.applied {
		return fmt.Errorf("%s does not go on where %s has left it: %w", p.changes.name, p.journal.stream.name, errBroken)
	}
	return err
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
		if err := r.journal.ownedSince(r.journal.mark()); err != nil {
			return false, nil //nolint:nilerr // the term has ended, and the next owner has the job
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
		consumed := p.consumed.Load() // first, since it passes a gap only once the view shows the hosts' new lives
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
		if upTo := h.advance(v, latest, consumed); !upTo.IsZero() && !upTo.Equal(*p.seenUpTo.Load()) {
			p.engine.SetHorizon(upTo)
			p.seenUpTo.set(upTo)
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
	return p.link.store(p.ctx, "retire a host", p.link.changesSubject(p.number), data)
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

// tidy keeps the partition's streams small. It also sees to a commit in each
// round. That notices a silent loss of ownership, and tells later owners that the
// events before it were published.
func (p *partition) tidy() error {
	for dropped := uint64(0); ; {
		mark := p.journal.mark()
		select {
		case <-time.After(tidyEvery):
			if err := cmp.Or(p.journal.flush(), p.journal.ownedSince(mark)); err != nil {
				return err
			}
		case <-p.untidy:
		case <-p.ctx.Done():
			return context.Cause(p.ctx)
		}
		consumed := p.consumed.Load()
		if err := p.journal.compactIfOvergrown(); err != nil {
			return err
		}
		if consumed > dropped && p.changes.dropUpTo(p.ctx, consumed) == nil {
			dropped = consumed
		}
	}
}

package fleet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/retry"
)

// brokenPause is the wait before another look at a partition whose state cannot be used.
const brokenPause = 30 * time.Second

// Options are what a Coordinator needs.
type Options struct {
	Config *config.Config
	// Events takes the whole fleet's events, one JSON object a line. It may be nil.
	Events   io.Writer
	Log      *slog.Logger
	Registry prometheus.Registerer // may be nil
}

// Coordinator runs its share of a fleet's partitions, and takes API requests for all.
type Coordinator struct {
	shared
	outputs *outputs
	seats   []seat

	ready   chan struct{}
	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup
}

// seat is a coordinator's place for one partition.
type seat struct {
	held atomic.Pointer[partition] // while it is open

	// These belong to the goroutine that follows the membership.
	leave context.CancelFunc // nil unless the partition is assigned here
	left  chan struct{}
}

// Start joins a fleet. It waits for NATS for as long as the context lasts.
func Start(ctx context.Context, opts Options) (_ *Coordinator, err error) {
	c := &Coordinator{ready: make(chan struct{})}
	c.id = fmt.Sprintf("%08x", rand.Uint32())
	c.conf.Store(opts.Config)
	c.ctx, c.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	defer func() {
		if err != nil {
			_ = c.Close()
		}
	}()
	c.releaser, err = nsmf.New(opts.Config.Nsmf, opts.Log, opts.Registry)
	if err != nil {
		return nil, err
	}
	c.link, err = dial(opts.Config, "coordinator "+c.id, opts.Log)
	if err != nil {
		return nil, err
	}
	if err := c.awaitStreams(ctx); err != nil {
		return nil, err
	}
	c.seats, c.registry = make([]seat, c.layout.partitions()), newRegistry(c.link, c.layout)
	c.roll, err = newRoll(c.link, len(c.seats), c.spreadNews)
	if err != nil {
		return nil, err
	}
	c.outputs, err = startOutputs(ctx, c.link, c.layout, opts)
	if err != nil {
		return nil, err
	}
	c.register(opts.Registry)
	opts.Log.Info("joined the fleet", "fleet", c.link.name, "coordinator", c.id, "partitions", len(c.seats))
	c.running.Go(c.callRolls)
	c.running.Go(c.followMembers)
	c.running.Go(c.watchAccount)
	c.running.Go(c.warnOfNsmf)
	return c, nil
}

func (c *Coordinator) awaitStreams(ctx context.Context) error {
	var refusal error
	err := c.link.insist(ctx, "open the fleet's streams", func() (err error) {
		c.layout, err = c.link.setUp(ctx)
		if errors.Is(err, errIncompatible) {
			refusal, err = err, nil
		}
		return err
	})
	return errors.Join(refusal, err)
}

// Ready is closed when the coordinator first holds all the partitions of its share.
func (c *Coordinator) Ready() <-chan struct{} { return c.ready }

// Done is closed if the coordinator cannot go on. Close then says why.
func (c *Coordinator) Done() <-chan struct{} { return c.ctx.Done() }

// Close hands the partitions over to the other coordinators.
func (c *Coordinator) Close() error {
	c.stop(nil)
	c.running.Wait()
	if c.releaser != nil {
		c.releaser.Close()
	}
	if c.outputs != nil {
		c.outputs.close()
	}
	if c.link != nil {
		c.link.nc.Close()
	}
	if cause := context.Cause(c.ctx); !errors.Is(cause, context.Canceled) {
		return cause
	}
	return nil
}

// Reload applies new slice settings and webhooks. On an error the old ones stay.
func (c *Coordinator) Reload(conf *config.Config) error {
	if err := c.outputs.reload(c.ctx, conf.Webhooks); err != nil {
		return err
	}
	old := c.conf.Swap(conf)
	for _, p := range c.held() {
		if old.DryRun != conf.DryRun {
			p.instructions.reissue()
		}
		_ = p.engine.Reload(p.share(conf)) // if its term has ended, the next starts with conf
	}
	return nil
}

func (c *Coordinator) held() (partitions []*partition) {
	for i := range c.seats {
		if p := c.seats[i].held.Load(); p != nil {
			partitions = append(partitions, p)
		}
	}
	return partitions
}

func (c *Coordinator) spreadNews() {
	for _, p := range c.held() {
		signal(p.news)
	}
}

func (c *Coordinator) callRolls() {
	behind := map[hostID]bool{}
	for pause := time.Duration(0); retry.Sleep(c.ctx, pause); pause = rollEvery {
		call := rollCall{Timers: map[int]listPosition{}}
		for _, p := range c.held() {
			call.Timers[p.number] = p.instructions.end()
		}
		err := c.roll.call(call)
		if err == nil {
			_, err = c.registry.refresh(c.ctx)
		}
		switch {
		case err == nil:
			c.spreadNews()
			c.logHosts(behind)
		case errors.Is(err, errReset):
			c.stop(err)
		case errors.Is(err, jetstream.ErrStreamNotFound):
			_, _ = c.link.setUp(c.ctx) // the next round finds a new fleet, or tries again
		case c.ctx.Err() == nil:
			c.link.warn("cannot learn how far the hosts are; deregistrations wait", err)
		}
	}
}

// logHosts says when a host falls behind, and when it is back.
func (c *Coordinator) logHosts(behind map[hostID]bool) {
	for host, e := range c.registry.view.Load().hosts {
		lag, current := c.roll.lag(host, e)
		switch was := behind[host]; {
		case e.Retired:
			delete(behind, host)
		case !was && lag >= behindAfter:
			behind[host] = true
			c.link.log.Warn("a host is silent or lagging, and all deregistrations wait for it; if it is gone for good, run: idlewheel coordinator retire "+host.String(),
				"host", host.String(), "name", e.Name)
		case was && current:
			behind[host] = false
			c.link.log.Info("a host has caught up", "host", host.String(), "name", e.Name)
		}
	}
}

// followMembers takes and gives up partitions as coordinators come and go.
func (c *Coordinator) followMembers() {
	m, ready := membership{link: c.link, stream: c.layout.members, id: c.id}, false
	for pause := time.Duration(0); retry.Sleep(c.ctx, pause); pause = beatEvery {
		members, err := m.beat(c.ctx)
		if err != nil && c.ctx.Err() == nil {
			c.link.warn("cannot reach the other coordinators", err)
		}
		if len(members) == 0 {
			continue
		}
		holdsAll := true
		for number, owner := range assign(members, len(c.seats)) {
			c.sit(number, owner == c.id)
			holdsAll = holdsAll && (owner != c.id || c.seats[number].held.Load() != nil)
		}
		if holdsAll && !ready {
			ready = true
			close(c.ready)
		}
	}
	for i := range c.seats {
		if left := c.seats[i].left; left != nil {
			<-left
		}
	}
	_ = m.leave() // otherwise the heartbeat expires
}

// sit starts or ends a term. After one that ended by itself, the next starts at
// the following beat, so only if the partition is still assigned here.
func (c *Coordinator) sit(number int, assigned bool) {
	s := &c.seats[number]
	select {
	case <-s.left:
		s.leave()
		s.leave, s.left = nil, nil
	default:
	}
	switch {
	case s.left != nil && !assigned:
		s.leave()
	case s.left == nil && assigned:
		ctx, leave := context.WithCancel(c.ctx)
		left := make(chan struct{})
		s.leave, s.left = leave, left
		go func() {
			defer close(left)
			switch err := c.hold(ctx, number); {
			case ctx.Err() != nil:
			case errors.Is(err, errBroken):
				c.link.log.Error("a partition cannot be served", "partition", number, "error", err)
				retry.Sleep(ctx, brokenPause)
			default:
				c.link.warn("gave up a partition", fmt.Errorf("%d: %w", number, err))
			}
		}()
	}
}

// hold owns a partition until the context ends or the term does.
func (c *Coordinator) hold(ctx context.Context, number int) error {
	began, conf := time.Now(), c.conf.Load()
	p, err := openPartition(ctx, &c.shared, number, conf)
	if err != nil {
		return err
	}
	defer p.close()
	if err := p.serve(); err != nil {
		return err
	}
	c.seats[number].held.Store(p)
	defer c.seats[number].held.Store(nil)
	if newer := c.conf.Load(); newer != conf {
		_ = p.engine.Reload(p.share(newer)) // if it fails, the term has ended
	}
	signal(p.news)
	c.link.log.Debug("took a partition", "partition", number, "took", time.Since(began))
	if number == leadPartition {
		defer c.outputs.lead(ctx)()
	}
	select {
	case <-ctx.Done():
	case <-p.ctx.Done():
	}
	return context.Cause(p.ctx)
}

package fleet

import (
	"context"
	"fmt"
	"time"

	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/store"
)

const (
	// inboxSize is how many messages may wait while a batch is committed.
	inboxSize = 512
	// maxQuestions is how many stale expiries a host is asked about at once.
	maxQuestions = 256
)

type message struct {
	seq  uint64
	data []byte
}

// ingest feeds the engine with the hosts' changes. It gathers what has arrived
// into one batch, so the busier it is, the fewer commits each change costs.
func (p *partition) ingest() error {
	inbox, verdicts, from := make(chan message, inboxSize), make(chan []doubt), p.table.applied+1
	p.workers.Go(func() {
		p.resign(p.link.follow(p.ctx, p.layout.changes[p.number], from, nil, func(seq uint64, data []byte) error {
			if seq != from {
				return fmt.Errorf("%s lacks the messages from %d to %d", p.layout.changes[p.number].name, from, seq-1)
			}
			from++
			select {
			case inbox <- message{seq, data}:
				return nil
			case <-p.ctx.Done():
				return context.Cause(p.ctx)
			}
		}))
	})
	p.workers.Go(func() { p.question(verdicts) })

	var unfinished *message
	err := p.batch(func(*table) {}) // what the last owner's engine may have missed
	for err == nil {
		if unfinished == nil {
			select {
			case m := <-inbox:
				unfinished = &m
			case list := <-verdicts:
				err = p.batch(func(t *table) {
					for _, d := range list {
						t.resolve(d)
					}
				})
				continue
			case <-p.ctx.Done():
				return context.Cause(p.ctx)
			}
		}
		err = p.batch(func(t *table) { unfinished = p.gather(t, *unfinished, inbox) })
	}
	return err
}

// gather applies m and those behind it. It returns the one that did not fit, if any.
func (p *partition) gather(t *table, m message, inbox <-chan message) *message {
	now := time.Now()
	for n := 1; ; n++ {
		done, err := t.apply(m.seq, m.data, now)
		if err != nil {
			p.link.warn("skipping a host's message", fmt.Errorf("%d of %s: %w", m.seq, p.layout.changes[p.number].name, err))
		}
		if !done {
			return &m
		}
		if len(inbox) == 0 || n == maxChanges {
			return nil
		}
		m = <-inbox
	}
}

// batch changes the table, and has the engine consume the result. The table's
// writes are staged before anyone can see them, so whichever commit comes next
// holds them, and the stored table is never behind the stored engine.
func (p *partition) batch(change func(*table)) error {
	p.mu.Lock()
	change(p.table)
	changes, writes := p.table.take()
	applied := p.table.applied
	p.journal.stage(writes)
	p.mu.Unlock()
	if len(changes) > 0 {
		if err := p.engine.Consume(p.ctx, changes); err != nil {
			return err
		}
	}
	if err := p.journal.flush(); err != nil {
		return err
	}
	if len(changes) > 0 {
		p.journal.stage(store.Writes{}.Delete([]byte(changesKey)))
	}
	p.consumed.Store(applied)
	signal(p.news)
	return nil
}

// question asks the hosts about expiries that arrived late.
func (p *partition) question(verdicts chan<- []doubt) {
	for pause := rollEvery; retry.Sleep(p.ctx, pause); {
		p.mu.RLock()
		lists := p.table.someDoubts(maxQuestions)
		p.mu.RUnlock()
		pause = rollEvery
		for _, list := range lists {
			host := list[0].host
			if _, current := p.roll.lag(host, p.registry.view.Load().hosts[host]); !current {
				continue
			}
			q := idleQuestion{Epoch: list[0].epoch}
			for _, d := range list {
				q.Refs = append(q.Refs, d.ref)
			}
			idle, err := p.askIdle(p.ctx, host, q)
			if err != nil {
				continue
			}
			for i := range list {
				list[i].idle = idle[i]
			}
			select {
			case verdicts <- list:
				pause = time.Millisecond
			case <-p.ctx.Done():
			}
		}
	}
}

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
	// commitEvery lets a trickle of messages gather, since a replicated commit
	// costs as much as a dozen changes.
	commitEvery = 20 * time.Millisecond
)

type message struct {
	seq  uint64
	data []byte
	gone bool // it is the last that the stream has dropped
}

// receive fills the inbox with all that the stream holds.
func (p *partition) receive() error {
	state, err := p.changes.state(p.ctx)
	if err != nil {
		return err
	}
	p.inbox <- message{seq: max(state.FirstSeq, 1) - 1, gone: true}
	return p.link.follow(p.ctx, p.changes, state.FirstSeq, nil, func(seq uint64, data []byte) error {
		select {
		case p.inbox <- message{seq: seq, data: data}:
			p.received.Store(seq)
			return nil
		case <-p.ctx.Done():
			return context.Cause(p.ctx)
		}
	})
}

// ingest feeds the engine with the hosts' changes. It gathers what has arrived
// into one batch, so the busier it is, the fewer commits each change costs.
func (p *partition) ingest() error {
	answers := make(chan verdicts)
	p.work(func() error { return p.question(answers) })

	var next *message
	err := p.resolve(verdicts{}) // what the last owner's engine may have missed
	for err == nil {
		if next == nil {
			select {
			case m := <-p.inbox:
				next = &m
			case v := <-answers:
				if time.Since(v.at) <= freshFor { // otherwise the host is asked again
					err = p.resolve(v)
				}
				continue
			case <-p.ctx.Done():
				return context.Cause(p.ctx)
			}
		}
		if err := p.bridge(*next); err != nil {
			return err
		}
		began := time.Now()
		err = p.batch(func(t *table) { next = p.gather(t, *next) })
		if next == nil && len(p.inbox) < inboxSize/2 {
			retry.Sleep(p.ctx, commitEvery-time.Since(began))
		}
	}
	return err
}

// missingBefore returns the last message up to m that was dropped before it was
// applied, or zero.
func (t *table) missingBefore(m message) uint64 {
	switch {
	case m.gone && m.seq > t.applied:
		return m.seq
	case m.seq > t.applied+1:
		return m.seq - 1
	}
	return 0
}

// bridge passes over missing messages, if there are any before m. What they said
// is unknown, so deregistrations wait until each host has stated its sessions again.
func (p *partition) bridge(m message) error {
	missing := p.table.missingBefore(m) // only this goroutine changes the table
	if missing == 0 {
		return nil
	}
	if err := p.journal.ownedSince(p.journal.mark()); err != nil {
		return err // a later owner has applied them
	}
	p.link.log.Warn("some of the hosts' messages were dropped before they were applied, so all hosts state their sessions again",
		"stream", p.changes.name, "from", p.table.applied+1, "to", missing)
	if err := p.link.insist(p.ctx, "have the hosts state their sessions", func() error { return p.registry.endLives(p.ctx) }); err != nil {
		return err
	}
	return p.batch(func(t *table) { t.applied = missing })
}

// gather applies m and those behind it. It returns the first that must wait for the next batch, if any.
func (p *partition) gather(t *table, m message) *message {
	for n := 1; t.missingBefore(m) == 0; n++ {
		if m.seq > t.applied {
			done, err := t.apply(m.seq, m.data, time.Now())
			if err != nil {
				p.link.warn("skipping a host's message", fmt.Errorf("%d of %s: %w", m.seq, p.changes.name, err))
			}
			if !done {
				break
			}
		}
		if len(p.inbox) == 0 || n == maxChanges {
			return nil
		}
		m = <-p.inbox
	}
	return &m
}

// batch changes the table, and has the engine consume the result. The table's
// writes are staged before anyone can see them, so whichever commit comes next
// holds them, and the stored table is never behind the stored engine.
func (p *partition) batch(change func(*table)) error {
	p.mu.Lock()
	change(p.table)
	changes, writes := p.table.take()
	applied, doubted := p.table.applied, len(p.table.doubts) > 0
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
	if doubted {
		signal(p.doubted)
	}
	if p.link.tight() {
		signal(p.untidy)
	}
	return nil
}

package fleet

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/idlewheel/idlewheel/internal/session"
)

// mergedHosts shows a partition's engine all hosts as one session.Service.
type mergedHosts struct{ *partition }

var errNotOnFleet = errors.New("only a host can answer that")

// Epoch never changes: the table turns a host's reboot into releases.
func (mergedHosts) Epoch() session.Epoch { return 1 }

// Barrier is not asked, since the roll call sets the engine's horizon.
func (mergedHosts) Barrier(context.Context) (uint64, error) { return 0, errNotOnFleet }

func (mergedHosts) Stats(context.Context) (session.Stats, error) {
	return session.Stats{}, errNotOnFleet
}

// Sessions gives identities only. A look-up by address alone finds nothing: it
// is for sessions with no SUPI, and those belong to no partition.
func (p mergedHosts) Sessions(_ context.Context, q session.Query) (session.Page, error) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	t := p.table
	page := session.Page{Seq: t.seq}
	add := func(id rowID) {
		if identity := t.identity(id); q.SUPI == "" || identity.SUPI == q.SUPI {
			page.Sessions = append(page.Sessions, session.Info{Identity: identity})
		}
	}
	switch {
	case q.Ref != 0:
		if id := t.find(q.Ref); id != 0 {
			add(id)
		}
	case q.SUPI != "":
		for id := t.bySUPI[t.hash([]byte(q.SUPI))]; id != 0; id = t.rows[id].sameSUPI {
			add(id)
		}
	case !q.UEAddress.IsValid():
		end := min(int(q.From)+session.MaxPage, len(t.rows))
		for id := rowID(q.From); int(id) < end; id++ {
			if t.rows[id].identity != "" {
				add(id)
			}
		}
		if end < len(t.rows) {
			page.Next = session.Cursor(end)
		}
	}
	return page, nil
}

// origin returns where a session is, and false if it has ended. The caller holds mu.
func (p mergedHosts) origin(ref session.Ref) (origin, bool) {
	id := p.table.find(ref)
	return p.table.rows[id].origin, id != 0
}

func (p mergedHosts) SetTimers(_ context.Context, values ...session.TimerValue) error {
	p.mu.RLock()
	defer p.mu.RUnlock()
	for _, v := range values {
		key := timerKey{SUPI: v.SUPI, SNSSAI: v.SNSSAI}
		if v.Ref != 0 {
			from, ok := p.origin(v.Ref)
			if !ok {
				continue
			}
			key = from.timerKey()
		} else if v.SUPI == "" && p.number != leadPartition {
			continue // every partition has the same value for a slice
		}
		p.timers.set(timerUpdate{timerKey: key, Timer: v.Timer, Remove: v.Remove})
	}
	return nil
}

func (o origin) timerKey() timerKey { return timerKey{Host: o.host, Epoch: o.epoch, Ref: o.ref} }

func (p mergedHosts) StillIdle(ctx context.Context, ref session.Ref) (bool, error) {
	p.mu.RLock()
	from, ok := p.origin(ref)
	p.mu.RUnlock()
	if !ok {
		return false, nil
	}
	idle, err := p.askIdle(ctx, from.host, idleQuestion{Epoch: from.epoch, Refs: []session.Ref{from.ref}})
	return err == nil && idle[0], err
}

func (p *partition) askIdle(ctx context.Context, host hostID, q idleQuestion) ([]bool, error) {
	idle, err := timed(ctx, func(ctx context.Context) ([]bool, error) {
		return ask[[]bool](ctx, p.link, p.link.idleSubject(host), q)
	})
	if err == nil && len(idle) != len(q.Refs) {
		err = errDamaged
	}
	return idle, err
}

func (p mergedHosts) ReportDue(_ context.Context, refs ...session.Ref) error {
	due := map[origin][]session.Ref{}
	p.mu.RLock()
	for _, ref := range refs {
		if from, ok := p.origin(ref); ok {
			table := origin{host: from.host, epoch: from.epoch}
			due[table] = append(due[table], from.ref)
		}
	}
	p.mu.RUnlock()
	for table, refs := range due {
		if err := p.order(table.host.String(), order{Epoch: table.epoch, Due: refs}); err != nil {
			return err
		}
	}
	return nil
}

func (p mergedHosts) ReportNode(_ context.Context, report session.SliceReport) error {
	return p.order(allHosts, order{Node: &report})
}

// order waits out an outage as a commit does, since the engine gives it only once.
func (p mergedHosts) order(to string, o order) error {
	data, err := json.Marshal(o)
	if err != nil {
		return err
	}
	return p.link.insist(p.ctx, "publish an order", func() error {
		_, err := p.link.publish(p.ctx, p.link.subject("orders", to), data)
		return err
	})
}

package fleet

import (
	"context"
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

// Sessions gives identities only, which say nothing of a session's packets. So
// when the engine looks again at an expiry whose host's word has aged, as in an
// outage or a takeover, the host is asked again, and a session in use is not found.
func (p mergedHosts) Sessions(ctx context.Context, q session.Query) (session.Page, error) {
	if q.Ref != 0 && p.vouched.Load() != nil && p.vouched.age() > freshFor {
		if idle, _ := p.StillIdle(ctx, q.Ref); !idle {
			return session.Page{}, nil
		}
	}
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.table.page(q), nil
}

// page finds nothing by address alone: that is for sessions with no SUPI, and
// those belong to no partition.
func (t *table) page(q session.Query) session.Page {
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
	return page
}

// origin returns where a session is, and false if it has ended.
func (p *partition) origin(ref session.Ref) (origin, bool) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	id := p.table.find(ref)
	return p.table.rows[id].origin, id != 0
}

// instruct lists an instruction for a session, unless that has ended.
func (p *partition) instruct(ref session.Ref, in instruction) {
	p.mu.RLock() // or the session's removal could come between
	defer p.mu.RUnlock()
	if id := p.table.find(ref); id != 0 {
		in.target = p.table.rows[id].target(in.Release)
		p.instructions.set(in)
	}
}

func (p mergedHosts) SetTimers(_ context.Context, values ...session.TimerValue) error {
	for _, v := range values {
		in := instruction{target{SUPI: v.SUPI, SNSSAI: v.SNSSAI}, content{Timer: v.Timer, Skip: v.Skip}, v.Remove}
		switch {
		case v.Ref != 0:
			p.instruct(v.Ref, in)
		case v.SUPI != "" || p.number == leadPartition: // every partition has the same value for a slice
			p.instructions.set(in)
		}
	}
	return nil
}

func (p mergedHosts) StillIdle(ctx context.Context, ref session.Ref) (bool, error) {
	from, ok := p.origin(ref)
	if !ok {
		return false, nil
	}
	idle, err := p.askIdle(ctx, from.host, idleQuestion{Epoch: from.epoch, Refs: []session.Ref{from.ref}})
	return err == nil && idle[0], err
}

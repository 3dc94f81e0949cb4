package engine

import (
	"context"
	"maps"
	"math"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

var _ Slices = (*Engine)(nil)

// change runs a write, with the lookups that it calls for.
func (e *Engine) change(ctx context.Context, fn func(*slice.Machine) error) error {
	return e.do(ctx, write, func() error {
		if err := fn(e.machine); err != nil {
			return err
		}
		return e.lookUp()
	})
}

// PutSlice implements Slices.
func (e *Engine) PutSlice(ctx context.Context, id sbi.SNSSAI, s slice.Settings) (status slice.Status, err error) {
	err = e.change(ctx, func(m *slice.Machine) error {
		err := m.PutSlice(id, s)
		status = m.Slice(id)
		return err
	})
	return status, err
}

// DeleteSlice implements Slices.
func (e *Engine) DeleteSlice(ctx context.Context, id sbi.SNSSAI, source slice.Source) error {
	return e.change(ctx, func(m *slice.Machine) error { return m.DeleteSlice(id, source) })
}

// Slices implements Slices.
func (e *Engine) Slices(ctx context.Context) (list []slice.Status, err error) {
	err = e.do(ctx, read, func() error {
		list = e.machine.Slices()
		return nil
	})
	return list, err
}

// PutUE implements Slices.
func (e *Engine) PutUE(ctx context.Context, supi sbi.SUPI, ue slice.UE) (status slice.UEStatus, err error) {
	err = e.do(ctx, write, func() (err error) {
		err = e.machine.PutUE(supi, &ue)
		if err == nil {
			err = e.lookUp()
		}
		if err == nil {
			status, err = e.machine.UE(supi)
		}
		return err
	})
	return status, err
}

// DeleteUE implements Slices.
func (e *Engine) DeleteUE(ctx context.Context, supi sbi.SUPI) error {
	return e.change(ctx, func(m *slice.Machine) error { return m.DeleteUE(supi) })
}

// UE implements Slices. It alone gives the time left on inactivity timers.
func (e *Engine) UE(ctx context.Context, supi sbi.SUPI) (status slice.UEStatus, err error) {
	err = e.do(ctx, read, func() (err error) {
		status, err = e.machine.UE(supi)
		return err
	})
	for _, s := range status.Sessions {
		if s.N4 == nil {
			continue
		}
		page, err := e.parts.Service.Sessions(ctx, session.Query{Ref: s.N4.Ref})
		if err != nil {
			return status, err
		}
		if found := page.Sessions; len(found) == 1 && found[0].Timer > 0 && found[0].State != session.StateUnwatched {
			s.N4.Remaining = new(slice.SecondsLeft(found[0].Timer - found[0].Idle))
		}
	}
	return status, err
}

// UEs implements Slices.
func (e *Engine) UEs(ctx context.Context, q UEQuery) (page UEPage, err error) {
	err = e.do(ctx, read, func() error {
		list, next := e.machine.UEs(q.SNSSAI, slice.Cursor(min(q.Cursor, math.MaxUint32)), q.Limit)
		page = UEPage{UEs: list, Next: uint64(next)}
		return nil
	})
	return page, err
}

// Sync implements Slices.
func (e *Engine) Sync(ctx context.Context, b slice.Batch) error {
	return e.change(ctx, func(m *slice.Machine) error { return m.Sync(&b) })
}

// PutSession implements Slices.
func (e *Engine) PutSession(ctx context.Context, supi sbi.SUPI, id sbi.PDUSessionID, s slice.Session) error {
	return e.change(ctx, func(m *slice.Machine) error { return m.PutSession(supi, id, &s) })
}

// DeleteSession implements Slices.
func (e *Engine) DeleteSession(ctx context.Context, supi sbi.SUPI, id sbi.PDUSessionID, cause sbi.Cause) error {
	return e.change(ctx, func(m *slice.Machine) error { return m.DeleteSession(supi, id, cause) })
}

// Revoke implements Slices.
func (e *Engine) Revoke(ctx context.Context, r slice.Revocation) error {
	return e.change(ctx, func(m *slice.Machine) error { return m.Revoke(r) })
}

// Authorize implements Slices.
func (e *Engine) Authorize(ctx context.Context, supi sbi.SUPI, id sbi.SNSSAI) error {
	return e.change(ctx, func(m *slice.Machine) error { return m.Authorize(supi, id) })
}

// Stats implements Slices.
func (e *Engine) Stats(ctx context.Context) (stats SliceStats, err error) {
	err = e.do(ctx, read, func() error {
		stats = SliceStats{
			Stats: e.machine.Stats(), Scanning: e.meta.Scanning,
			DiskFull: e.full, EventsDropped: e.dropped, Decisions: maps.Clone(e.decisions), SwappedSD: e.swappedSD,
			NsmfUnfed: e.usesNsmf() && !e.machine.SawContext(),
		}
		return nil
	})
	return stats, err
}

// Due returns the cause of the slice.Order that stands for a session now, or "".
func (e *Engine) Due(ctx context.Context, ref session.Ref, supi sbi.SUPI) (cause sbi.Cause, err error) {
	err = e.do(ctx, read, func() error {
		cause = e.machine.Due(ref, supi)
		return nil
	})
	return cause, err
}

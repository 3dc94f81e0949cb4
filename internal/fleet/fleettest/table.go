package fleettest

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// SUPI returns the identity of a numbered test subscriber.
func SUPI(n int) sbi.SUPI { return sbi.SUPI(fmt.Sprintf("imsi-99970%010d", n)) }

// Identity returns a usual session of a test subscriber.
func Identity(ref session.Ref, supi sbi.SUPI, on sbi.SNSSAI) session.Identity {
	return session.Identity{
		Ref: ref, SUPI: supi, SNSSAI: on, DNN: "internet", Accesses: []sbi.AccessType{sbi.Access3GPP},
		UPF: netip.AddrFrom4([4]byte{192, 0, 2, 7}), SMF: netip.AddrFrom4([4]byte{192, 0, 2, 4}), UPSEID: pfcp.SEID(ref), CPSEID: pfcp.SEID(ref),
		UEAddress: netip.AddrFrom4([4]byte{10, byte(ref >> 16), byte(ref >> 8), byte(ref)}),
	}
}

// Table stands in for a host's session loop. It is a session.Service that keeps
// what it is told.
type Table struct {
	epoch session.Epoch

	mu       sync.Mutex
	seq      uint64
	sessions map[session.Ref]session.Identity
	idle     map[session.Ref]bool
	unread   []session.Change
	timers   map[session.TimerValue]time.Duration // by what a value applies to
	due      []session.Ref
	reports  []session.SliceReport
}

// NewTable returns an empty table with an Epoch of its own.
func NewTable() *Table { return NewTableOf(session.Epoch(rand.Uint64())) }

// NewTableOf returns an empty table with this Epoch.
func NewTableOf(epoch session.Epoch) *Table {
	return &Table{
		epoch: epoch, sessions: map[session.Ref]session.Identity{},
		idle: map[session.Ref]bool{}, timers: map[session.TimerValue]time.Duration{},
	}
}

func (t *Table) change(kind session.Kind, id session.Identity) {
	t.seq++
	t.unread = append(t.unread, session.Change{Seq: t.seq, Kind: kind, Time: time.Now(), Identity: id, Releasable: kind == session.Idle})
}

// Establish adds a session.
func (t *Table) Establish(supi sbi.SUPI, on sbi.SNSSAI) session.Ref {
	t.mu.Lock()
	defer t.mu.Unlock()
	ref := session.Ref(t.seq + 1)
	t.sessions[ref] = Identity(ref, supi, on)
	t.change(session.Established, t.sessions[ref])
	return ref
}

// Rename gives a session another SUPI and slice.
func (t *Table) Rename(ref session.Ref, supi sbi.SUPI, on sbi.SNSSAI) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sessions[ref] = Identity(ref, supi, on)
	t.change(session.Modified, t.sessions[ref])
}

// Release ends a session.
func (t *Table) Release(ref session.Ref) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.change(session.Released, t.sessions[ref])
	delete(t.sessions, ref)
	delete(t.idle, ref)
}

// SetIdle runs a session's timer out, or gives it a packet.
func (t *Table) SetIdle(ref session.Ref, idle bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.idle[ref] = idle
	if idle {
		t.change(session.Idle, t.sessions[ref])
	}
}

// Changes returns those made since the last call.
func (t *Table) Changes() (changes []session.Change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	changes, t.unread = t.unread, nil
	return changes
}

// Told returns the timer values in force, and the reports that were asked for.
func (t *Table) Told() (timers map[session.TimerValue]time.Duration, due []session.Ref, reports []session.SliceReport) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.timers), slices.Clone(t.due), slices.Clone(t.reports)
}

// ForgetTimers does what a restart does.
func (t *Table) ForgetTimers() {
	t.mu.Lock()
	defer t.mu.Unlock()
	clear(t.timers)
}

// Epoch implements session.Service.
func (t *Table) Epoch() session.Epoch { return t.epoch }

// Barrier implements session.Service.
func (t *Table) Barrier(context.Context) (uint64, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.seq, nil
}

// Sessions implements session.Service, for a scan of all. The cursor counts Refs.
func (t *Table) Sessions(_ context.Context, q session.Query) (session.Page, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	page := session.Page{Seq: t.seq}
	for i := range session.Ref(session.MaxPage) {
		if id, ok := t.sessions[session.Ref(q.From)+i]; ok {
			page.Sessions = append(page.Sessions, session.Info{Identity: id})
		}
	}
	if uint64(q.From+session.MaxPage) <= t.seq {
		page.Next = q.From + session.MaxPage
	}
	return page, nil
}

// Stats implements session.Service.
func (t *Table) Stats(context.Context) (session.Stats, error) { return session.Stats{}, nil }

// SetTimers implements session.Service.
func (t *Table) SetTimers(_ context.Context, values ...session.TimerValue) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, v := range values {
		key := session.TimerValue{Ref: v.Ref, SUPI: v.SUPI, SNSSAI: v.SNSSAI}
		t.timers[key] = v.Timer
		if v.Remove {
			delete(t.timers, key)
		}
	}
	return nil
}

// StillIdle implements session.Service.
func (t *Table) StillIdle(_ context.Context, ref session.Ref) (bool, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.idle[ref], nil
}

// ReportDue implements session.Service.
func (t *Table) ReportDue(_ context.Context, refs ...session.Ref) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.due = append(t.due, refs...)
	return nil
}

// ReportNode implements session.Service.
func (t *Table) ReportNode(_ context.Context, report session.SliceReport) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.reports = append(t.reports, report)
	return nil
}

package session_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/arena"
	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// kernel stands in for all that outlives the process: stamps, loss marks and the host.
type kernel struct {
	stamps   map[pfcp.Tunnel]time.Duration
	users    map[pfcp.Tunnel]int
	capacity int
	losses   map[pfcp.SEID]time.Duration
	lost     uint64
	strays   map[strayKey]pfcp.Strays
	matched  map[netip.Addr]bool
}

func newKernel() *kernel {
	return &kernel{
		stamps: map[pfcp.Tunnel]time.Duration{}, users: map[pfcp.Tunnel]int{}, losses: map[pfcp.SEID]time.Duration{}, capacity: 1 << 20,
		strays: map[strayKey]pfcp.Strays{}, matched: map[netip.Addr]bool{},
	}
}

func (k *kernel) Add(t pfcp.Tunnel) error {
	if k.users[t] == 0 && len(k.users) == k.capacity {
		return errors.New("full")
	}
	k.users[t]++
	return nil
}

func (k *kernel) Remove(t pfcp.Tunnel) {
	k.users[t]--
	if k.users[t] < 0 {
		panic(fmt.Sprint("removed ", t, " more often than it was added"))
	} else if k.users[t] == 0 {
		delete(k.users, t)
	}
}

func (k *kernel) LastSeen(t pfcp.Tunnel) (time.Duration, bool) {
	at, ok := k.stamps[t]
	return at, ok
}

type strayKey struct {
	teid  pfcp.TEID
	local bool
}

// Strays keeps only the last address of each TEID, which is enough for the tests.
func (k *kernel) Strays(t pfcp.Tunnel, local bool) pfcp.Strays {
	strays := k.strays[strayKey{t.TEID, local}]
	if strays.Addr == t.Addr {
		return pfcp.Strays{Here: strays.Elsewhere}
	}
	return strays
}

func (k *kernel) Matched(addr netip.Addr) bool { return k.matched[addr] }

func (k *kernel) LossCount() uint64 { return k.lost }

func (k *kernel) LastLoss(seid pfcp.SEID) (time.Duration, bool) {
	at, ok := k.losses[seid]
	return at, ok
}

// host gives one verdict on all tunnels, and one on N4.
type host struct {
	tunnels, n4, upf session.Sight
	aliased, alias   netip.Addr
}

func (h host) Tunnel(netip.Addr, bool) session.Sight { return h.tunnels }
func (h host) N4(_, _ netip.Addr) session.Sight      { return h.n4 }

func (h host) UPF(netip.AddrPort) session.Sight { return h.upf }

func (h host) Alias(addr netip.Addr) netip.Addr {
	if h.alias.IsValid() && addr == h.aliased {
		return h.alias
	}
	return addr
}

// memory is an arena.Memory that can kill its user at any of its calls.
type memory struct {
	regions map[string][]byte
	undo    [][2][]byte
	fuse    int // calls until the crash, if positive
}

type crash struct{}

func (m *memory) Region(name string, size int) ([]byte, error) {
	if m.regions[name] == nil {
		m.regions[name], _ = arena.Heap{}.Region(name, size)
	}
	return m.regions[name], nil
}

func (m *memory) burn() {
	m.fuse--
	if m.fuse == 0 {
		panic(crash{})
	}
}

func (m *memory) Save(b []byte) {
	m.burn()
	m.undo = append(m.undo, [2][]byte{b, bytes.Clone(b)})
}

func (m *memory) Commit() {
	if len(m.undo) > 0 {
		m.burn()
		m.undo = m.undo[:0]
	}
}

func (m *memory) rollBack() {
	for _, u := range slices.Backward(m.undo) {
		copy(u[0], u[1])
	}
	m.undo, m.fuse = nil, 0
}

// rig is a Core on a fake clock. Its SMF accepts each report at once, unless it is silent.
type rig struct {
	*session.Core
	*kernel
	n4.Pair
	t      *testing.T
	cfg    session.Config
	now    time.Duration
	silent bool

	unanswered    []pfcp.Datagram
	idle, reports []time.Duration
	changes       []session.Change
}

const start = 100 * time.Hour

func newRig(t *testing.T, policy session.Policy, options ...func(*session.Config)) *rig {
	r := &rig{t: t, kernel: newKernel(), Pair: n4.Pair{SMF: n4.SMF, UPF: n4.UPF}, now: start}
	r.cfg = session.Config{
		MaxSessions: 8, Policy: policy, Tunnels: r.kernel, Losses: r.kernel, Host: host{},
		Transport: r, Pace: pfcp.Pace{T1: 3 * time.Second, N1: 3, Window: 8}, Memory: &memory{regions: map[string][]byte{}},
	}
	r.restart(options...)
	return r
}

func (r *rig) restart(options ...func(*session.Config)) {
	r.t.Helper()
	for _, option := range options {
		option(&r.cfg)
	}
	r.cfg.Memory.(*memory).rollBack()
	clear(r.users)
	var err error
	r.Core, err = session.New(r.cfg)
	if err != nil {
		r.t.Fatal(err)
	}
}

func dryRun(cfg *session.Config) { cfg.Transport = nil }

func (r *rig) Expect(_, _ netip.Addr, _ pfcp.Seq, _ time.Duration) {}

func (r *rig) Send(batch []pfcp.Datagram) {
	for _, d := range batch {
		r.reports = append(r.reports, r.now-start)
		r.unanswered = append(r.unanswered, n4.Answer(d, ie.CauseRequestAccepted))
	}
}

func (r *rig) see(datagrams ...pfcp.Datagram) {
	for _, d := range datagrams {
		d.Time = r.now
		r.Observe(d)
	}
}

func (r *rig) play(x n4.Exchange) { r.see(x.Request, x.Response) }

// at lets time pass until so many seconds after the start, waking only when the Core asks.
func (r *rig) at(seconds float64) *rig {
	end := start + time.Duration(seconds*float64(time.Second))
	for next, ok := r.now, true; ok && next <= end; next, ok = r.Next() {
		r.now = max(r.now, next)
		r.Advance(r.now)
		if !r.silent {
			r.see(r.unanswered...)
			r.unanswered = nil
		}
	}
	r.now = end
	for _, c := range r.Changes(nil) {
		r.changes = append(r.changes, c)
		if c.Kind == session.Idle {
			r.idle = append(r.idle, c.At-start)
		}
		r.Ack(c.Seq)
	}
	return r
}

var (
	uplink   = pfcp.Tunnel{Addr: n4.N3, TEID: 1}
	downlink = pfcp.Tunnel{Addr: n4.GNB, TEID: 1}
	// These are the two addresses behind NAT.
	insideN3, insideGNB = netip.MustParseAddr("172.17.0.2"), netip.MustParseAddr("172.17.0.3")
)

func (r *rig) establish(ies ...*ie.IE) {
	r.play(r.Establish(1, 2, append(ies, n4.Uplink(1, n4.FTEID(uplink)), n4.Downlink(1, downlink))...))
}

func (r *rig) modify(ies ...*ie.IE) { r.play(r.Modify(1, 2, ies...)) }

// packet does to a G-PDU what the hooks would.
func (r *rig) packet(t pfcp.Tunnel) {
	r.stamps[t] = r.now
	if r.users[t] > 0 {
		r.matched[t.Addr] = true
	} else {
		r.strays[strayKey{t.TEID, t.Addr == n4.N3 || t.Addr == insideN3}] = pfcp.Strays{Elsewhere: r.now, Addr: t.Addr}
	}
}

func (r *rig) stillIdle(ref session.Ref) bool { return r.Look(r.now, ref).StillIdle }

func (r *rig) info() session.Info {
	r.t.Helper()
	page := r.Sessions(r.now, session.Query{})
	if len(page.Sessions) == 0 {
		r.t.Fatal("there is no session")
	}
	return page.Sessions[0]
}

// expectAt checks, a day later, that things happened at these seconds: never
// before, and within a tick.
func (r *rig) expectAt(what string, got *[]time.Duration, seconds ...float64) {
	r.t.Helper()
	r.at(86400)
	onTime := func(at time.Duration, s float64) bool {
		late := at - time.Duration(s*float64(time.Second))
		return late >= 0 && late <= session.Tick
	}
	if !slices.EqualFunc(*got, seconds, onTime) {
		r.t.Errorf("%s at %v, want them at the seconds %v", what, *got, seconds)
	}
}

func (r *rig) expectIdle(seconds ...float64) {
	r.t.Helper()
	r.expectAt("idle events", &r.idle, seconds...)
}

func (r *rig) expectSent(seconds ...float64) {
	r.t.Helper()
	r.expectAt("reports", &r.reports, seconds...)
}

func (r *rig) expectReports(seconds ...float64) {
	r.t.Helper()
	r.expectIdle(seconds...)
	r.expectSent(seconds...)
}

func (r *rig) expectUnwatched(reason session.Reason) {
	r.t.Helper()
	if info, stats := r.info(), r.Stats(); info.Unwatched != reason || reason != session.Watched && stats.Unwatched[reason] != 1 {
		r.t.Errorf("the session is unwatched for %q, with counts %v; want %q", info.Unwatched, stats.Unwatched, reason)
	}
}

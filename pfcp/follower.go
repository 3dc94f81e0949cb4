package pfcp

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// MaxSessions is the largest FollowerConfig.MaxSessions.
const MaxSessions = 1 << 27

// FollowerConfig configures a Follower.
type FollowerConfig struct {
	// MaxSessions is the size of the table. Memory is reserved for all of
	// them, and touched as they come.
	MaxSessions int
	// OnChange is called for each change. It may read the Follower and call
	// the Reporter's Request and Cancel.
	OnChange func(Change)
	// Memory is optional. Without it, the state dies with the process.
	Memory Memory
	// Log is optional. It gets a line for each restart that ends sessions, at
	// most one other line a second, and no subscriber's identity.
	Log *slog.Logger
}

// Follower keeps the sessions that SMFs and UPFs agree on in the datagrams that
// it is shown. A change takes effect when the UPF's response accepts it, and
// only a response that was Sent teaches a session. Repeats change nothing.
type Follower struct {
	mem      Memory
	onChange func(Change)
	log      *slog.Logger
	reporter *Reporter

	table    *table
	requests *transactions
	stamps   *recoveryStamps
	nodes    associations
	paths    *paths
	volumes  []lastVolumes // by session
	// changing counts the unanswered requests that hold each session.
	changing map[SessionID]int32
	// Sessions below sweepEnd may belong to an ended group.
	sweepEnd SessionID

	stats      FollowerStats
	quietUntil time.Duration

	// Scratch, so that nothing is allocated for a message.
	datagram             datagram
	message              msg
	content              content
	session, prev, other Session
	wanted               rules
	taken                []rule
}

// FollowerStats counts what a Follower has seen since it was made, and holds now.
type FollowerStats struct {
	Messages  uint64
	Malformed uint64 // of the messages: skipped as malformed or unknown
	Refused   uint64 // sessions that there was no room for
	// Mismatched counts the responses that named another session than their requests.
	Mismatched uint64

	// The use of each bounded table.
	Sessions, Rules, Peers, Addresses, Names Usage
}

// Usage says how full a table is.
type Usage struct{ Used, Capacity int }

// NewFollower returns a Follower with the sessions that cfg.Memory holds, if
// any. It does not announce those.
func NewFollower(cfg FollowerConfig) (*Follower, error) {
	if cfg.MaxSessions < 1 || cfg.MaxSessions > MaxSessions {
		return nil, fmt.Errorf("a table of %d sessions is out of range: choose 1 to %d", cfg.MaxSessions, MaxSessions)
	}
	f := &Follower{mem: cfg.Memory, onChange: cfg.OnChange, log: cfg.Log, changing: map[SessionID]int32{}}
	if f.mem == nil {
		f.mem = arena.Heap{}
	}
	if f.onChange == nil {
		f.onChange = func(Change) {}
	}
	if f.log == nil {
		f.log = slog.New(slog.DiscardHandler)
	}
	slots, err := prepare(f.mem, cfg.MaxSessions)
	if err != nil {
		return nil, err
	}
	var errs [6]error
	f.table, errs[0] = newTable(f.mem, slots, cfg.MaxSessions)
	f.requests, errs[1] = newTransactions(f.mem, slots)
	f.stamps, errs[2] = newRecoveryStamps(f.mem)
	f.nodes, errs[3] = newAssociations(f.mem)
	f.paths, errs[4] = newPaths(f.mem)
	f.volumes, errs[5] = arena.Array[lastVolumes](f.mem, "pfcp.volumes", slots)
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	for n := f.requests.at.waiting; n < f.requests.at.next; n++ {
		if tx, _ := f.requests.slot(n); f.holding(tx) {
			f.changing[tx.holds]++
		}
	}
	for _, g := range f.table.groups.used() {
		if g.ended() {
			f.sweepEnd = f.Limit()
		}
	}
	return f, nil
}

// Observe takes the next datagram on N4. It skips what it cannot read.
func (f *Follower) Observe(datagram Datagram) {
	f.datagram.set(&datagram)
	if datagram.Origin == Sent {
		f.paths.spoke(&f.datagram)
	}
	for d, m, rest := &f.datagram, &f.message, datagram.Payload; ; {
		after, err := m.cut(rest)
		f.stats.Messages++
		switch {
		case errors.Is(err, errShort):
			f.cutShort(d, rest)
		case err != nil:
		case d.Origin == Taken:
			if f.reporter != nil {
				f.reporter.answered(d, m)
			}
		case m.isRequest():
			err = f.request(d, m)
		default:
			err = f.response(d, m)
		}
		if err != nil {
			f.stats.Malformed++
			f.warn(d.Time, "skipped a PFCP message", "problem", err, "type", m.typ, "from", d.Src, "to", d.Dst, "total", f.stats.Malformed)
		}
		f.mem.Commit()
		rest = after
		if len(rest) == 0 {
			return
		}
	}
}

func (f *Follower) warn(now time.Duration, text string, attrs ...any) {
	if now >= f.quietUntil {
		f.quietUntil = now + time.Second
		f.log.Warn(text, attrs...)
	}
}

// holding reports whether tx holds a session that is still there.
func (f *Follower) holding(tx *transaction) bool {
	return tx.generation != 0 && tx.holds < f.Limit() && f.table.records[tx.holds].generation == tx.generation
}

// letGo ends the hold that tx has on a session, and reports whether it had one.
func (f *Follower) letGo(tx *transaction) bool {
	if !f.holding(tx) {
		return false
	}
	arena.Edit(f.mem, tx).generation = 0
	f.changing[tx.holds]--
	if f.changing[tx.holds] == 0 {
		delete(f.changing, tx.holds)
	}
	return true
}

// Advance does the work that time brings, and reports whether more is due. Call
// it only when every datagram up to now has been observed.
func (f *Follower) Advance(now time.Duration) (more bool) {
	const budget = 256
	for range budget {
		tx := f.requests.oldestWaiting()
		more = tx != nil && (tx.generation == 0 || now-tx.at >= responseWait)
		if !more {
			break
		}
		f.giveUp(tx, now)
		f.requests.stopWaiting()
		f.mem.Commit()
	}
	for work := 0; f.sweepEnd > 0 && work < 16*budget; work++ {
		f.sweepEnd--
		if r := &f.table.records[f.sweepEnd]; r.live() && f.table.group(r.group).ended() {
			f.end(f.sweepEnd, f.table.group(r.group).ending, now)
			f.mem.Commit()
			work += 15
		}
	}
	return more || f.sweepEnd > 0
}

// Next returns when Advance next has work, which may be in the past.
func (f *Follower) Next() (time.Duration, bool) {
	switch {
	case f.sweepEnd > 0:
		return 0, true
	case len(f.changing) == 0:
		return 0, false
	}
	if tx := f.requests.oldestWaiting(); tx.generation != 0 {
		return tx.at + responseWait, true
	}
	return 0, true
}

// Limit returns a bound on the IDs in use: all are below it.
func (f *Follower) Limit() SessionID { return SessionID(f.table.head.limit) }

// Slots returns a bound that Limit never exceeds. It is MaxSessions, or more
// in a Memory that had sessions with higher IDs: see Fit.
func (f *Follower) Slots() int { return len(f.table.records) }

// Has reports whether there is a session with this ID.
func (f *Follower) Has(id SessionID) bool { return id < f.Limit() && f.table.records[id].live() }

// Session copies the session with this ID into s, reusing its memory, and
// reports whether there is one. A session counts until its end is announced.
func (f *Follower) Session(id SessionID, s *Session) bool {
	if !f.Has(id) {
		return false
	}
	f.table.read(id, s)
	return true
}

// Preload brings sessions into the cache. Their misses overlap, so this makes a
// batch of calls to Session several times cheaper in a large table.
func (f *Follower) Preload(ids []SessionID) {
	t := f.table
	for _, id := range ids {
		if int(id) < len(t.records) {
			arena.Prefetch(&t.records[id])
		}
	}
}

// Changing reports whether a session is about to change or end: a request awaits
// the UPF's response, an end awaits its announcement, or it is Doubted. The UPF
// may already be using tunnels that the session does not show.
func (f *Follower) Changing(id SessionID) bool {
	return len(f.changing) > 0 && f.changing[id] > 0 || f.table.groupOf(id).ended() || f.Doubted(id)
}

// Doubted reports whether a heartbeat suggests that one of the session's peers
// has restarted, and nothing has yet confirmed or refuted that. A restarted SMF
// gives the same SEIDs to other sessions.
func (f *Follower) Doubted(id SessionID) bool { return f.table.groupOf(id).doubted != 0 }

// WithSUPI yields the sessions of a subscriber.
func (f *Follower) WithSUPI(supi string) iter.Seq[SessionID] {
	digits, text := parseIMSI(supi), []byte(supi)
	if digits != 0 {
		text = nil
	}
	return f.search(&f.table.indexes[bySUPI], supiKey(digits, text), func(s *Session) bool {
		return s.imsi == digits && bytes.Equal(s.supi, text)
	})
}

// WithUEAddress yields the sessions that have this IPv4 address, or an IPv6
// prefix that starts with the same 64 bits.
func (f *Follower) WithUEAddress(addr netip.Addr) iter.Seq[SessionID] {
	addr = addr.Unmap()
	if addr.Is4() {
		return f.search(&f.table.indexes[byUE4], ueKey(addr), func(s *Session) bool { return s.UEAddress == addr })
	}
	return f.search(&f.table.indexes[byUE6], ueKey(addr), func(s *Session) bool { return ueKey(s.UEPrefix.Addr()) == ueKey(addr) })
}

func (f *Follower) search(x *index, key uint64, match func(*Session) bool) iter.Seq[SessionID] {
	return func(yield func(SessionID) bool) {
		if key == 0 {
			return
		}
		var s Session
		for id := range x.candidates(key) {
			f.table.read(SessionID(id), &s)
			if match(&s) && !yield(s.ID) {
				return
			}
		}
	}
}

// Stats returns the current counters.
func (f *Follower) Stats() FollowerStats {
	t, s := f.table, f.stats
	s.Sessions = Usage{t.len, t.capacity}
	s.Rules = Usage{t.blocksUsed() - 1, len(t.blocks) - 1}
	s.Peers = Usage{t.groups.len(), len(t.groups.entries) - 1}
	s.Addresses = Usage{t.addrs.len(), len(t.addrs.entries) - 1}
	s.Names = Usage{t.names.len(), len(t.names.entries) - 1}
	return s
}

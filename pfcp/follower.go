package pfcp

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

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
	// Log is optional. It gets at most one line a second, and no subscriber's identity.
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
	// changing counts the unanswered requests that hold each session.
	changing map[SessionID]int32
	// Sessions below sweepEnd may belong to an ended group.
	sweepEnd SessionID

	stats      FollowerStats
	quietUntil time.Duration

	// Scratch, so that nothing is allocated for a message.
	datagram      Datagram
	message       msg
	content       content
	session, prev Session
}

// FollowerStats counts what a Follower has seen since it was made, and holds now.
type FollowerStats struct {
	Messages  uint64
	Malformed uint64 // of the messages: skipped as malformed or unknown
	Refused   uint64 // sessions that there was no room for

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
	var err error
	if f.table, err = newTable(f.mem, cfg.MaxSessions); err != nil {
		return nil, err
	}
	if f.requests, err = newTransactions(f.mem, cfg.MaxSessions); err != nil {
		return nil, err
	}
	if f.stamps, err = newRecoveryStamps(f.mem); err != nil {
		return nil, err
	}
	for n := f.requests.at.waiting; n < f.requests.at.next; n++ {
		if tx, _ := f.requests.slot(n); f.holding(tx) {
			f.changing[tx.holds]++
		}
	}
	for _, g := range f.groups() {
		if g.ended() {
			f.sweepEnd = f.Limit()
		}
	}
	return f, nil
}

// Observe takes the next datagram on N4. It skips what it cannot read.
func (f *Follower) Observe(datagram Datagram) {
	f.datagram = datagram
	for d, m, rest := &f.datagram, &f.message, datagram.Payload; ; {
		var (
			after []byte
			err   error
		)
		*m, after, err = cutMessage(rest)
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
		if rest = after; len(rest) == 0 {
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

// request remembers a request until its response comes.
func (f *Follower) request(d *Datagram, m *msg) error {
	if f.reporter != nil {
		f.reporter.numbers.avoid(m.seq, d.Time)
	}
	key, sum := transactionKey(d.Src, d.Dst.Addr(), m.typ, m.seq), checksum(m)
	if tx, i := f.requests.find(key); tx != nil {
		if tx.request == sum && d.Time-tx.at < repeatWindow {
			if _, kept := f.requests.body(tx); !kept {
				f.requests.keepBody(arena.Edit(f.mem, tx), m.body)
			}
			return nil
		}
		f.giveUp(tx, d.Time)
		f.requests.drop(tx, i)
	}
	if m.typ == message.MsgTypeSessionModificationRequest {
		// One that we cannot read holds nothing up. If the UPF accepts it all
		// the same, its response has no request, and the session is lost.
		if f.content.readRequest(m.body); f.content.broken {
			return errBrokenRule
		}
	}
	if f.requests.crowded() {
		f.giveUp(f.requests.oldestWaiting(), d.Time)
		f.requests.stopWaiting()
	}
	tx := f.requests.add(key, d, m, sum)
	switch m.typ {
	case message.MsgTypeSessionModificationRequest, message.MsgTypeSessionDeletionRequest:
		if id, ok := f.byUP(addressOf(d.Dst.Addr()), m.seid); ok {
			tx.holds, tx.generation = id, f.table.records[id].generation
			f.changing[id]++
		}
	case message.MsgTypeSessionReportRequest:
		if d.Origin == Sent {
			f.report(d, m)
		}
	}
	return nil
}

// exchange is a response with what is known of its request.
type exchange struct {
	*Datagram // of the response
	response  *msg
	cause     Cause
	tx        *transaction // nil if the request was not seen
	request   ies
	complete  bool // request holds the request's body
	again     bool // the request has had another, different response
}

func (f *Follower) response(d *Datagram, m *msg) error {
	ofSession := m.typ > message.MsgTypeSessionEstablishmentRequest
	if m.typ == message.MsgTypeVersionNotSupportedResponse || ofSession && m.typ != message.MsgTypeSessionReportResponse && d.Origin != Sent {
		return nil
	}
	x := exchange{Datagram: d, response: m, cause: Cause(m.body.first(ie.Cause).octet())}
	if x.cause == 0 && m.typ != message.MsgTypeHeartbeatResponse {
		return errNoCause
	}
	x.tx, _ = f.requests.find(transactionKey(d.Dst, d.Src.Addr(), m.typ-1, m.seq))
	if d.Origin != Sent && (x.tx == nil || x.tx.origin != Sent) {
		return nil // anyone can send us both halves of an exchange
	}
	if x.tx != nil {
		sum := checksum(m)
		if x.tx.response == sum {
			return nil
		}
		x.again = x.tx.response != 0
		x.request, x.complete = f.requests.body(x.tx)
		arena.Edit(f.mem, x.tx).response = sum
		f.letGo(x.tx)
	}
	switch m.typ {
	case message.MsgTypeSessionEstablishmentResponse:
		return f.establish(&x)
	case message.MsgTypeSessionModificationResponse:
		return f.modify(&x)
	case message.MsgTypeSessionDeletionResponse:
		f.delete(&x)
	case message.MsgTypeSessionReportResponse:
		f.reportAnswered(&x)
	default:
		f.nodeAnswered(&x)
	}
	return nil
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
	if f.changing[tx.holds]--; f.changing[tx.holds] == 0 {
		delete(f.changing, tx.holds)
	}
	return true
}

// giveUp stops waiting for a response. The UPF may have acted and answered unseen.
func (f *Follower) giveUp(tx *transaction, now time.Duration) {
	if f.letGo(tx) {
		f.lose(tx.holds, now)
	}
}

// Advance does the work that time brings, and reports whether more is due. Call
// it only when every datagram up to now has been observed.
func (f *Follower) Advance(now time.Duration) (more bool) {
	const budget = 256
	for range budget {
		tx := f.requests.oldestWaiting()
		if more = tx != nil && (tx.generation == 0 || now-tx.at >= responseWait); !more {
			break
		}
		f.giveUp(tx, now)
		f.requests.stopWaiting()
		f.mem.Commit()
	}
	for work := 0; f.sweepEnd > 0 && work < 16*budget; work++ {
		f.sweepEnd--
		if r := &f.table.records[f.sweepEnd]; r.live() && f.table.group(r.group).ended() {
			f.end(f.sweepEnd, Released, now)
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
func (f *Follower) Limit() SessionID { return SessionID(*f.table.limit) }

// Session copies the session with this ID into s, reusing its memory, and
// reports whether there is one. A session counts until its end is announced.
func (f *Follower) Session(id SessionID, s *Session) bool {
	if id >= f.Limit() || !f.table.records[id].live() {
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
			t.loaded += t.records[id].sum + uint32(t.records[id].tail[len(record{}.tail)-1])
		}
	}
}

// Changing reports whether a session is about to change or end: a request awaits
// the UPF's response, or an end awaits its announcement. The UPF may already be
// using tunnels that the session does not show.
func (f *Follower) Changing(id SessionID) bool {
	return len(f.changing) > 0 && f.changing[id] > 0 || f.sweepEnd > 0 && f.table.group(f.table.records[id].group).ended()
}

// WithSUPI yields the sessions of a subscriber.
func (f *Follower) WithSUPI(supi string) iter.Seq[SessionID] {
	digits, text := parseIMSI(supi), []byte(supi)
	if digits != 0 {
		text = nil
	}
	return f.search(&f.table.bySUPI, supiKey(digits, text), func(s *Session) bool {
		return s.imsi == digits && bytes.Equal(s.supi, text)
	})
}

// WithUEAddress yields the sessions that have this IPv4 address, or an IPv6
// prefix that starts with the same 64 bits.
func (f *Follower) WithUEAddress(addr netip.Addr) iter.Seq[SessionID] {
	if addr = addr.Unmap(); addr.Is4() {
		return f.search(&f.table.byUE4, ueKey(addr), func(s *Session) bool { return s.UEAddress == addr })
	}
	return f.search(&f.table.byUE6, ueKey(addr), func(s *Session) bool { return ueKey(s.UEPrefix.Addr()) == ueKey(addr) })
}

func (f *Follower) search(x *index, key uint64, match func(*Session) bool) iter.Seq[SessionID] {
	return func(yield func(SessionID) bool) {
		if key == 0 {
			return
		}
		var s Session
		for id := range x.candidates(key) {
			if f.table.read(SessionID(id), &s); match(&s) && !yield(s.ID) {
				return
			}
		}
	}
}

// Stats returns the current counters.
func (f *Follower) Stats() FollowerStats {
	t, s := f.table, f.stats
	s.Sessions = Usage{t.len(), len(t.records)}
	s.Rules = Usage{t.blocksUsed() - 1, len(t.blocks) - 1}
	s.Peers = Usage{t.groups.len(), len(t.groups.entries) - 1}
	s.Addresses = Usage{t.addrs.len(), len(t.addrs.entries) - 1}
	s.Names = Usage{t.names.len(), len(t.names.entries) - 1}
	return s
}

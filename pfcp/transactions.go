package pfcp

import (
	"cmp"
	"fmt"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
)

const (
	// responseWait is how long a request may stay unanswered before its effect
	// counts as unknown. It outlasts three retransmissions at 3 s.
	responseWait = 10 * time.Second
	// repeatWindow is how long after a request an identical one is a repeat.
	repeatWindow = time.Minute
)

// transaction is a request, remembered to pair it with its response and to
// know its repeats.
type transaction struct {
	key    uint64 // of the addresses, the port, the type and the number; zero once dropped
	at     time.Duration
	seid   SEID
	bodyAt uint64
	pair   uint32 // of the two addresses, in either order
	// request and response are checksums. The latter is zero until it is answered.
	request, response uint32
	// holds and generation name the session that the request would change or
	// end, until it is answered or overdue. Generation zero is none.
	holds      SessionID
	generation uint32
	bodyLen    uint16
	origin     Origin
}

// transactions is a ring of the latest requests, and a ring of their bodies.
// New ones push out the oldest, so both are bounded whatever arrives.
type transactions struct {
	mem    Memory
	ring   []transaction
	bodies arena.Ring
	at     *transactionCursors
	byKey  index
	newest uint32 // the entry added last, which most responses are for
	// ownFrom is where the bodies begin that this process wrote, and need not check.
	ownFrom uint64
	spare   []byte
}

// transactionCursors only grow. Entries from waiting to next may hold a session.
type transactionCursors struct{ waiting, next, body uint64 }

func newTransactions(mem Memory, sessions int) (*transactions, error) {
	n := min(max(sessions/16, 1<<14), 1<<18)
	ts := &transactions{mem: mem, byKey: newIndex(n)}
	var errs [3]error
	ts.at, errs[0] = arena.Value[transactionCursors](mem, "pfcp.cursors")
	ts.ring, errs[1] = arena.Array[transaction](mem, "pfcp.requests", n)
	ts.bodies, errs[2] = mem.Region("pfcp.bodies", max(64*n, 4<<20))
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	if ts.at.next-ts.at.waiting > uint64(n) || ts.used() < n && ts.ring[ts.used()] != (transaction{}) {
		return nil, fmt.Errorf("%w: the list of requests is out of order", arena.ErrDamaged)
	}
	ts.ownFrom = ts.at.body
	for i := range ts.used() {
		if tx := &ts.ring[i]; tx.key != 0 {
			ts.byKey.add(tx.key, uint32(i))
		}
	}
	return ts, nil
}

func (ts *transactions) used() int { return int(min(ts.at.next, uint64(len(ts.ring)))) }

// transactionKey follows 6.4: a sequence number is unique to the address and
// port that the request came from.
func transactionKey(from, to *end, typ uint8, seq Seq) uint64 {
	return mix(mix(from.addrKey, to.addrKey), uint64(from.udpPort)<<32|uint64(typ)<<24|uint64(seq)) | 1
}

func checksum(m *msg) uint32 { return arena.Sum(uint32(m.seid), m.body) | 1 }

func (ts *transactions) find(key uint64) (*transaction, uint32) {
	if ts.ring[ts.newest].key == key && ts.at.next > 0 {
		return &ts.ring[ts.newest], ts.newest
	}
	for i := range ts.byKey.candidates(key) {
		if ts.ring[i].key == key {
			return &ts.ring[i], i
		}
	}
	return nil, 0
}

// slot returns the entry that the nth request of all time was given.
func (ts *transactions) slot(n uint64) (*transaction, uint32) {
	i := uint32(n % uint64(len(ts.ring)))
	return &ts.ring[i], i
}

// oldestWaiting returns the oldest entry that may hold a session, or nil.
func (ts *transactions) oldestWaiting() *transaction {
	if ts.at.waiting == ts.at.next {
		return nil
	}
	tx, _ := ts.slot(ts.at.waiting)
	return tx
}

func (ts *transactions) stopWaiting() { arena.Edit(ts.mem, ts.at).waiting++ }

func (ts *transactions) crowded() bool { return ts.at.next-ts.at.waiting == uint64(len(ts.ring)) }

// add records a request in the oldest entry. The ring must not be crowded.
func (ts *transactions) add(key uint64, d *datagram, m *msg, sum uint32) *transaction {
	tx, i := ts.slot(ts.at.next)
	if ts.at.next >= uint64(len(ts.ring)) {
		ts.drop(tx, i)
	}
	*arena.Edit(ts.mem, tx) = transaction{}
	tx.key, tx.at, tx.seid, tx.pair, tx.request, tx.origin = key, d.Time, m.seid, uint32(d.from.addrKey+d.to.addrKey), sum, d.Origin
	ts.keepBody(tx, m.body)
	ts.at.next++
	ts.byKey.add(key, i)
	ts.newest = i
	if after := int(i) + 1; after < len(ts.ring) {
		ts.byKey.prefetch(ts.ring[after].key) // which the next request pushes out
	}
	ts.byKey.prefetch(transactionKey(&d.from, &d.to, m.typ, m.seq+1)) // which is the next request in a storm
	return tx
}

// keepBody needs no journal for the body itself: if a crash brings back an
// entry whose body this overwrote, that entry's checksum shows it.
func (ts *transactions) keepBody(tx *transaction, body ies) {
	at := arena.Edit(ts.mem, ts.at)
	tx.bodyAt, tx.bodyLen = at.body, uint16(len(body))
	ts.bodies.Put(at.body, body)
	at.body += uint64(len(body))
}

// body returns the request's IEs, unless later ones have overwritten them.
func (ts *transactions) body(tx *transaction) (ies, bool) {
	m := msg{seid: tx.seid, body: ts.bodies.Get(tx.bodyAt, int(tx.bodyLen), &ts.spare)}
	if tx.bodyAt >= ts.ownFrom && ts.at.body-tx.bodyAt <= uint64(len(ts.bodies)) {
		return m.body, true
	}
	return m.body, checksum(&m) == tx.request
}

func (ts *transactions) drop(tx *transaction, i uint32) {
	if tx.key != 0 {
		ts.byKey.remove(tx.key, i)
		*arena.Edit(ts.mem, &tx.key) = 0
	}
}

// forget drops the answered requests between two addresses, but for keep. A
// peer that has restarted may send the same bytes again and mean them anew.
func (ts *transactions) forget(keep *transaction) {
	if keep == nil {
		return
	}
	for i := range ts.used() {
		if tx := &ts.ring[i]; tx != keep && tx.key != 0 && tx.pair == keep.pair && tx.response != 0 && tx.at < keep.at {
			// Without the journal, which could not hold them all: after a crash
			// the same message comes again and drops the same entries.
			ts.byKey.remove(tx.key, uint32(i))
			tx.key = 0
		}
	}
}

package fleet

import (
	"encoding/binary"
	"errors"
	"hash/maphash"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

// A partition's own keys. The engine's never begin with a tilde.
const (
	sessionPrefix = "~s" // a row
	doubtPrefix   = "~i" // a row's expiry that awaits its host's word
	markPrefix    = "~h" // a hostMark
	positionKey   = "~p" // the last message applied, and the last change made
	revisionKey   = "~r" // the registry's revision up to which slice settings are applied
	changesKey    = "~c" // changes that the engine may not have consumed
)

// maxChanges bounds one call of Consume.
const maxChanges = 4096

// origin is a session as its host knows it.
type origin struct {
	host  hostID
	epoch session.Epoch
	ref   session.Ref
}

// rowID is an index into table.rows. Zero is no row.
type rowID uint32

type row struct {
	origin
	life     life
	identity string // encoded; empty in a free row
	serial   uint32 // tells this session from the row's earlier ones
	sameSUPI rowID  // the next row whose SUPI has this hash
}

// hostMark is how far a host's messages have been applied.
type hostMark struct {
	life     life
	seq      uint64
	complete bool
	boot     boot
	booted   life // its first life in that boot
}

// table merges the hosts' sessions of one partition, and turns their messages
// into the changes of a single host that never reboots. It does no I/O.
type table struct {
	rows     []row
	free     []rowID
	byOrigin map[origin]rowID
	bySUPI   map[uint64]rowID
	seed     maphash.Seed
	marks    map[hostID]hostMark
	doubts   map[hostID]map[rowID]record
	counts   map[hostID]int
	onRemove func(origin)

	applied uint64 // the last message that is wholly applied
	seq     uint64 // the last change made
	sweep   rowID  // where a completeMessage that filled a batch goes on

	// The batch so far.
	changes []session.Change
	encoded []byte
	writes  store.Writes
	moved   map[hostID]bool
	scratch []byte
}

func rowKey(prefix string, id rowID) []byte {
	return binary.BigEndian.AppendUint32(append(make([]byte, 0, 8), prefix...), uint32(id))
}

func (t *table) ref(id rowID) session.Ref {
	return session.Ref(t.rows[id].serial)<<32 | session.Ref(id)
}

// find returns the row that a Ref names, or zero.
func (t *table) find(ref session.Ref) rowID {
	if id := rowID(ref); int(id) < len(t.rows) && t.rows[id].identity != "" && t.ref(id) == ref {
		return id
	}
	return 0
}

func (t *table) hash(supi []byte) uint64 { return maphash.Bytes(t.seed, supi) }

func (t *table) link(id rowID, supi []byte) {
	h := t.hash(supi)
	t.rows[id].sameSUPI, t.bySUPI[h] = t.bySUPI[h], id
	t.byOrigin[t.rows[id].origin] = id
	t.counts[t.rows[id].host]++
}

func (t *table) unlink(id rowID, supi []byte) {
	delete(t.byOrigin, t.rows[id].origin)
	t.counts[t.rows[id].host]--
	h, next := t.hash(supi), t.rows[id].sameSUPI
	switch at := t.bySUPI[h]; {
	case at != id:
		for t.rows[at].sameSUPI != id {
			at = t.rows[at].sameSUPI
		}
		t.rows[at].sameSUPI = next
	case next != 0:
		t.bySUPI[h] = next
	default:
		delete(t.bySUPI, h)
	}
}

func (t *table) full() bool { return len(t.changes) >= maxChanges }

// apply takes a message of the partition's stream. It returns false if the
// batch is full: take that, and give the same message again.
func (t *table) apply(seq uint64, data []byte, now time.Time) (done bool, err error) {
	d := decoder{rest: data}
	head := d.header()
	mark := t.marks[head.host]
	if head.life > mark.life {
		mark = (hostMark{life: head.life, boot: mark.boot, booted: mark.booted})
		if head.boot != mark.boot {
			mark.boot, mark.booted = head.boot, head.life
		}
	}
	switch {
	case d.err != nil || head.kind < changesMessage || head.kind > completeMessage:
		t.applied = seq
		return true, errDamaged
	case head.life < mark.life || head.kind != changesMessage && mark.complete:
		t.applied = seq // a late repeat
		return true, nil
	case head.kind == completeMessage:
		mark.complete = t.dropEarlier(head, mark.booted, now)
		done = mark.complete
	default:
		for d.more() && !t.full() && err == nil {
			r := d.record()
			if d.err == nil && (head.kind == presentMessage || r.seq > mark.seq) {
				mark.seq = max(mark.seq, r.seq)
				err = t.change(head, r)
			}
		}
		err = errors.Join(err, d.err)
		done = !d.more() || err != nil
	}
	t.marks[head.host], t.moved[head.host] = mark, true
	if done {
		t.applied = seq
	}
	return done, err
}

func (t *table) change(head header, r record) error {
	from := origin{host: head.host, epoch: head.epoch, ref: r.ref}
	id := t.byOrigin[from]
	if r.kind == session.Released || r.kind == session.Orphaned {
		if id != 0 {
			t.remove(id, r)
		}
		return nil
	}
	identity, err := parseIdentity(r.identity, 0)
	if err != nil {
		return err
	}
	id = t.put(id, from, head.life, r, identity)
	if r.kind != session.Idle {
		return nil
	}
	if !r.releasable || r.timerSource == session.TimerFromSMF { // the slice timers leave these alone
		t.dropDoubt(id)
		return nil
	}
	r.identity = nil
	t.addDoubt(id, r)
	t.writes = t.writes.Put(rowKey(doubtPrefix, id), r.append(nil))
	return nil
}

// put makes a row say what r does, whether or not the session was known.
func (t *table) put(id rowID, from origin, in life, r record, identity session.Identity) rowID {
	news := record{kind: session.Modified, time: r.time, identity: r.identity}
	switch {
	case id == 0:
		id, news.kind = t.newRow(), session.Established
		t.rows[id] = row{origin: from, serial: uint32(t.seq)}
	case t.rows[id].identity != string(r.identity):
		t.unlink(id, supiOf([]byte(t.rows[id].identity)))
	case t.rows[id].life == in:
		return id
	default:
		news.kind = 0
	}
	s := &t.rows[id]
	s.life = in
	if news.kind != 0 {
		s.identity = string(r.identity)
		t.link(id, supiOf(r.identity))
		t.emit(id, news, identity)
	}
	t.scratch = appendUints(t.scratch[:0], uint64(s.host), uint64(s.epoch), uint64(s.ref), uint64(s.life), uint64(s.serial))
	t.scratch = append(t.scratch, s.identity...)
	t.writes = t.writes.Put(rowKey(sessionPrefix, id), t.scratch)
	return id
}

func (t *table) newRow() rowID {
	if n := len(t.free); n > 0 {
		id := t.free[n-1]
		t.free = t.free[:n-1]
		return id
	}
	t.rows = append(t.rows, row{})
	return rowID(len(t.rows) - 1)
}

func (t *table) remove(id rowID, r record) {
	r.identity = append(t.scratch[:0], t.rows[id].identity...)
	t.emit(id, r, t.identity(id))
	t.dropDoubt(id)
	t.unlink(id, supiOf(r.identity))
	t.onRemove(t.rows[id].origin)
	t.rows[id], t.free = row{}, append(t.free, id)
	t.writes = t.writes.Delete(rowKey(sessionPrefix, id))
}

// identity decodes a row, which was checked when it was put or loaded.
func (t *table) identity(id rowID) session.Identity {
	identity, _ := parseIdentity([]byte(t.rows[id].identity), t.ref(id))
	return identity
}

// dropEarlier releases a host's sessions that its present life has not stated,
// and reports whether the batch had room for them all. Those that it has only
// lost sight of, by a detach in this boot, may be in use, and stay.
func (t *table) dropEarlier(head header, booted life, now time.Time) bool {
	for ; int(t.sweep) < len(t.rows); t.sweep++ {
		if t.full() {
			return false
		}
		if s := &t.rows[t.sweep]; s.identity != "" && s.host == head.host && s.life < head.life && (s.epoch == head.epoch || s.life < booted) {
			t.remove(t.sweep, record{kind: session.Released, time: now})
		}
	}
	t.sweep = 0
	return true
}

func (t *table) emit(id rowID, r record, identity session.Identity) {
	t.seq++
	r.seq, r.ref, identity.Ref = t.seq, t.ref(id), t.ref(id)
	t.changes, t.encoded = append(t.changes, r.change(identity)), r.append(t.encoded)
}

func (t *table) addDoubt(id rowID, r record) {
	host := t.rows[id].host
	if t.doubts[host] == nil {
		t.doubts[host] = map[rowID]record{}
	}
	t.doubts[host][id] = r
}

func (t *table) dropDoubt(id rowID) {
	host := t.rows[id].host
	if _, ok := t.doubts[host][id]; ok {
		t.writes = t.writes.Delete(rowKey(doubtPrefix, id))
		delete(t.doubts[host], id)
		if len(t.doubts[host]) == 0 {
			delete(t.doubts, host)
		}
	}
}

// doubt is an expiry, and once its host has been asked, the verdict.
type doubt struct {
	origin
	seq  uint64
	idle bool
}

// someDoubts returns up to limit doubts for each host, all of one epoch.
func (t *table) someDoubts(limit int) (lists [][]doubt) {
	for _, rows := range t.doubts {
		var list []doubt
		for id, r := range rows {
			if from := t.rows[id].origin; len(list) == 0 || from.epoch == list[0].epoch {
				list = append(list, doubt{origin: from, seq: r.seq})
			}
			if len(list) == limit {
				break
			}
		}
		lists = append(lists, list)
	}
	return lists
}

// resolve passes on the expiries of sessions that are still idle, and forgets the others.
func (t *table) resolve(verdicts []doubt) {
	for _, d := range verdicts {
		id := t.byOrigin[d.origin]
		r, ok := t.doubts[d.host][id]
		if !ok || r.seq != d.seq {
			continue
		}
		t.dropDoubt(id)
		if d.idle {
			// With no time of its host's clock, the engine always looks at it again.
			r.identity, r.time = []byte(t.rows[id].identity), time.UnixMicro(0)
			t.emit(id, r, t.identity(id))
		}
	}
}

// take ends a batch. Its writes hold its changes too, so they may be committed
// before the engine has consumed those. Both are valid until the next change.
func (t *table) take() (changes []session.Change, writes store.Writes) {
	for host := range t.moved {
		mark := t.marks[host]
		value := appendUints(nil, uint64(mark.life), mark.seq, flags(mark.complete), uint64(mark.boot), uint64(mark.booted))
		t.writes = t.writes.Put(appendUints([]byte(markPrefix), uint64(host)), value)
	}
	clear(t.moved)
	writes = t.writes.Put([]byte(positionKey), appendUints(nil, t.applied, t.seq)).Put([]byte(changesKey), t.encoded)
	changes = t.changes
	t.changes, t.encoded, t.writes = t.changes[:0], t.encoded[:0], writes[:0]
	return changes, writes
}

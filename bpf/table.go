//go:build linux

package bpf

import (
	"errors"
	"iter"
	"math/bits"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
)

// ErrTableFull is the error of [Table.Add].
var ErrTableFull = errors.New("the tunnel table is full")

// These match c/table.h.
const (
	slots     = len(probeBucket{}.Keys)
	maxProbes = 64
)

// Table holds the time of the last G-PDU on each tunnel. One goroutine uses it,
// while the kernel stamps on all CPUs.
//
// An entry is a key and a stamp in the first bucket, on its key's path, that had
// a free slot. It never moves. Each bucket counts the entries that passed it, so
// a search knows when to stop and a removal leaves no tombstone.
//
// A new entry starts from the packets that came before it, which stray.go keeps.
type Table struct {
	buckets []probeBucket
	cells   []uint32
	strays  []probeStraySet
	matches *ebpf.Map
	// upgraded bounds the stamps that format 1 left in the cells.
	upgraded stamp
	lag      time.Duration
	clock    func() time.Duration

	used int // entries that were added, which leaves out those awaiting Sweep
	// sharers counts the users beyond the first, of the few tunnels that have any.
	sharers map[key]uint32
	// matched holds the addresses that are known to be in matches.
	matched map[netip.Addr]bool
	// added has a bit for each slot whose entry is this process's. It is nil when
	// all are: in a new table, and after Sweep.
	added []uint8
}

// place is an entry's slot, and the number of buckets that its key passed first.
type place struct {
	bucket, slot, passed int
}

// Len returns the number of tunnels.
func (t *Table) Len() int { return t.used }

// Cap returns the number of tunnels that fit: four for each session, and a
// little more for those being handed over.
func (t *Table) Cap() int { return capacity(len(t.buckets)) }

func capacity(buckets int) int { return 4*buckets + buckets/4 }

// Add counts one more user of a tunnel. It fails only with [ErrTableFull].
func (t *Table) Add(tunnel pfcp.Tunnel) error { return t.AddSince(tunnel, 0) }

// AddSince is Add for a tunnel that came into use at a known time, such as that
// of the N4 request which names it. Stamps from before then that it may share with
// other tunnels are not taken for its own.
func (t *Table) AddSince(tunnel pfcp.Tunnel, since time.Duration) error {
	k := keyOf(tunnel)
	p, found := t.find(k)
	if found && t.isAdded(p) {
		t.sharers[k]++
		return nil
	}
	if !found {
		p, found = t.vacancy(k)
		if !found || t.used >= t.Cap() {
			return ErrTableFull
		}
		t.insert(k, p, 0)
		// A packet that missed the entry has left its time by now, or will look again.
		s := t.unlisted(k, tunnel.TEID, since)
		atomic.CompareAndSwapUint32(t.stamp(p), 0, uint32(s))
		if s.isPacket() {
			t.markNamed(k, tunnel.TEID)
		}
	}
	if t.added != nil {
		t.added[p.bucket] |= 1 << p.slot
	}
	t.used++
	return nil
}

// Remove counts one user fewer. The last stamp outlives the entry.
func (t *Table) Remove(tunnel pfcp.Tunnel) {
	k := keyOf(tunnel)
	if n, shared := t.sharers[k]; shared {
		t.sharers[k]--
		if n == 1 {
			delete(t.sharers, k)
		}
		return
	}
	p, found := t.find(k)
	if !found || !t.isAdded(p) {
		return
	}
	t.evict(k, p)
	if t.added != nil {
		t.added[p.bucket] &^= 1 << p.slot
	}
	t.used--
}

// LastSeen returns a time no earlier than the tunnel's last packet, even if that
// came before Add, and false if there has been none. The time allows for the
// coarse clock behind stamps, so just after a packet it lies in the future.
func (t *Table) LastSeen(tunnel pfcp.Tunnel) (time.Duration, bool) {
	k := keyOf(tunnel)
	var s stamp
	if p, found := t.find(k); found {
		s = load(t.stamp(p))
		if !s.isPacket() && s != never {
			s = t.inherit(k, tunnel.TEID, p, s)
		}
	} else {
		s = t.unlisted(k, tunnel.TEID, 0)
	}
	return t.timeOf(s), s.isPacket()
}

// Preload brings the tunnels' entries into the cache. Their misses overlap, so
// this makes a batch of other calls several times cheaper in a large table.
func (t *Table) Preload(tunnels []pfcp.Tunnel) {
	for _, tunnel := range tunnels {
		t.prefetch(keyOf(tunnel))
	}
}

// Expect starts the cache misses of adding a tunnel, and does not wait for them.
func (t *Table) Expect(tunnel pfcp.Tunnel) {
	k := keyOf(tunnel)
	t.prefetch(k)
	arena.Prefetch(t.cell(k))
	arena.Prefetch(t.setOf(tunnel.TEID))
}

func (t *Table) prefetch(k key) {
	path := t.pathOf(k)
	arena.Prefetch(&t.buckets[path.bucket()])
	if t.added != nil {
		arena.Prefetch(&t.added[path.bucket()])
	}
}

// inherit gives its first stamp to an entry that was left without one: at zero by
// a kill, or by format 1 with the time of its adding, after which no packet missed it.
func (t *Table) inherit(k key, teid pfcp.TEID, p place, added stamp) stamp {
	s := t.unlisted(k, teid, 0)
	if added != 0 && t.later(s, added|packetBit) == s {
		s = added | packetBit
	}
	atomic.CompareAndSwapUint32(t.stamp(p), uint32(added), uint32(s))
	return s
}

// Sweep drops the entries of an earlier process that were not added again. Call
// it once after Open, when all tunnels that are still in use have been added.
// They keep their entries throughout, so no packet goes unstamped.
func (t *Table) Sweep() {
	if t.added == nil {
		return
	}
	var overflows uint32
	for i := range t.buckets {
		b := &t.buckets[i]
		for left := b.occupied() &^ t.added[i]; left != 0; left &= left - 1 {
			slot := bits.TrailingZeros8(left)
			k := key(b.Keys[slot])
			t.evict(k, place{i, slot, t.distance(k, i)})
		}
		pairs := b.Passed & (b.Passed >> 1)
		overflows |= pairs & (pairs >> 2) & 0x11111111
	}
	t.added = nil
	if overflows != 0 {
		t.recount()
	}
}

// occupied returns a bit for each slot that has a key.
func (b *probeBucket) occupied() uint8 {
	k := &b.Keys
	return uint8(min(k[0], 1) | min(k[1], 1)<<1 | min(k[2], 1)<<2 | min(k[3], 1)<<3 | min(k[4], 1)<<4)
}

// recount mends the counts that are stuck. Each is replaced in one write.
func (t *Table) recount() {
	passed := make([]uint32, len(t.buckets))
	for k, p := range t.entries() {
		for path := t.pathOf(k); path.bucket() != p.bucket && path.steps < maxProbes; path.next() {
			passed[path.bucket()] = path.count(passed[path.bucket()], +1)
		}
	}
	for i, counts := range passed {
		if t.buckets[i].Passed != counts {
			atomic.StoreUint32(&t.buckets[i].Passed, counts)
		}
	}
}

// distance returns the number of buckets on a key's path before the given one.
func (t *Table) distance(k key, bucket int) int {
	for path := t.pathOf(k); path.steps < maxProbes; path.next() {
		if path.bucket() == bucket {
			return path.steps
		}
	}
	return 0
}

// entries yields each key with its bucket and slot.
func (t *Table) entries() iter.Seq2[key, place] {
	return func(yield func(key, place) bool) {
		for i := range t.buckets {
			for slot, k := range &t.buckets[i].Keys {
				if k != 0 && !yield(key(k), place{bucket: i, slot: slot}) {
					return
				}
			}
		}
	}
}

func (t *Table) isAdded(p place) bool {
	return t.added == nil || t.added[p.bucket]&(1<<p.slot) != 0
}

func (t *Table) stamp(p place) *uint32 { return &t.buckets[p.bucket].Stamps[p.slot] }

// find reads keys and counts plainly, since only this goroutine writes them.
func (t *Table) find(k key) (place, bool) {
	for path := t.pathOf(k); path.steps < maxProbes; path.next() {
		b := &t.buckets[path.bucket()]
		for slot := range slots {
			if key(b.Keys[slot]) == k {
				return place{path.bucket(), slot, path.steps}, true
			}
		}
		if path.passes(b.Passed) == 0 {
			break
		}
	}
	return place{}, false
}

func (t *Table) vacancy(k key) (place, bool) {
	for path := t.pathOf(k); path.steps < maxProbes; path.next() {
		b := &t.buckets[path.bucket()]
		for slot := range slots {
			if b.Keys[slot] == 0 {
				return place{path.bucket(), slot, path.steps}, true
			}
		}
	}
	return place{}, false
}

func (t *Table) countPasses(k key, p place, delta int32) {
	for path := t.pathOf(k); path.steps < p.passed; path.next() {
		b := &t.buckets[path.bucket()]
		atomic.StoreUint32(&b.Passed, path.count(b.Passed, delta))
	}
}

// insert takes a slot. A kill between its steps, or between those of evict, leaves
// counts too high, which only makes a search longer.
func (t *Table) insert(k key, p place, s stamp) {
	t.countPasses(k, p, +1)
	*t.stamp(p) = uint32(s)
	atomic.StoreUint64(&t.buckets[p.bucket].Keys[p.slot], uint64(k))
}

// evict frees a slot. It saves the stamp before, in case the process is killed,
// and again after, in case a packet came between.
func (t *Table) evict(k key, p place) {
	saved := load(t.stamp(p))
	t.fold(k, saved)
	atomic.StoreUint64(&t.buckets[p.bucket].Keys[p.slot], 0)
	if last := load(t.stamp(p)); last != saved {
		t.fold(k, last)
	}
	t.countPasses(k, p, -1)
}

// path is the sequence of buckets that may hold a key. Each key has its own, so
// full buckets form no clusters.
type path struct {
	probe   uint64
	buckets int
	steps   int
	shift   uint8 // selects the key's 4-bit count among a bucket's eight
}

// stuck is a count that may have overflowed, and so stays until the next Sweep.
const stuck = 15

func (t *Table) pathOf(k key) path {
	hash := mix(uint64(k))
	return path{probe: hash, buckets: len(t.buckets), shift: uint8(hash>>8&7) * 4}
}

func (p *path) bucket() int { return scale(uint32(p.probe>>32), p.buckets) }

func (p *path) next() { p.probe, p.steps = mix(p.probe+1), p.steps+1 }

func (p *path) passes(counts uint32) uint32 { return counts >> p.shift & stuck }

func (p *path) count(counts uint32, delta int32) uint32 {
	if p.passes(counts) == stuck {
		return counts
	}
	return counts + uint32(delta)<<p.shift
}

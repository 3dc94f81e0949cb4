//go:build linux

package bpf

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// ErrTableFull is the error of [Table.Add].
var ErrTableFull = errors.New("the tunnel table is full")

// These match c/table.h.
const (
	slots     = len(probeBucket{}.Keys)
	maxProbes = 64
)

// inFlight is the longest that a program may take from missing an entry to
// stamping its cell: some nanoseconds, unless a hypervisor stops its CPU.
const inFlight = 500 * time.Millisecond

// Table holds the time of the last G-PDU on each tunnel. One goroutine uses it,
// while the kernel stamps on all CPUs.
//
// An entry is a key and a stamp in the first bucket, on its key's path, that had
// a free slot. It never moves. Each bucket counts the entries that passed it, so
// a search knows when to stop and a removal leaves no tombstone.
//
// A packet with no entry stamps a cell that it shares with other tunnels. Until
// its first packet, a new entry holds the time when it was added, and stands for
// the earlier of that and its cell: whatever packet missed the entry came before
// that time, and stamps the cell.
type Table struct {
	buckets []probeBucket
	cells   []uint32
	lag     time.Duration
	clock   func() time.Duration

	used int // entries that were added, which leaves out those awaiting Sweep
	// sharers counts the users beyond the first, of the few tunnels that have any.
	sharers map[key]uint32
	// added has a bit for each slot whose entry is this process's. It is nil when
	// all are: in a new table, and after Sweep.
	added []uint8
	// loaded keeps the compiler from dropping the loads of Preload.
	loaded uint32
}

// place is an entry's slot, and the number of buckets that its key passed first.
type place struct {
	bucket, slot, passed int
}

// Len returns the number of tunnels.
func (t *Table) Len() int { return t.used }

// Cap returns the number of tunnels that fit: four for each session, and a
// little more for those being handed over.
func (t *Table) Cap() int { return 4*len(t.buckets) + len(t.buckets)/4 }

// Add counts one more user of a tunnel. It fails only with [ErrTableFull].
func (t *Table) Add(tunnel pfcp.Tunnel) error {
	k := keyOf(tunnel)
	p, found := t.find(k)
	if found && t.isAdded(p) {
		t.sharers[k]++
		return nil
	}
	if !found {
		if p, found = t.vacancy(k); !found || t.used >= t.Cap() {
			return ErrTableFull
		}
		// The order leaves the table sound wherever the process is killed.
		t.countPasses(k, p, +1)
		atomic.StoreUint32(&t.buckets[p.bucket].Stamps[p.slot], 0)
		atomic.StoreUint64(&t.buckets[p.bucket].Keys[p.slot], uint64(k))
	}
	// The clock is read only now that packets find the entry.
	// An entry that is left at zero simply stands for its cell.
	if s := &t.buckets[p.bucket].Stamps[p.slot]; atomic.LoadUint32(s) == 0 {
		if now := stampAt(t.clock()); now != never {
			atomic.CompareAndSwapUint32(s, 0, uint32(now))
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
		if t.sharers[k] = n - 1; n == 1 {
			delete(t.sharers, k)
		}
		return
	}
	p, found := t.find(k)
	if !found || !t.isAdded(p) {
		return
	}
	t.evict(k, p)
	t.countPasses(k, p, -1)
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
	if p, found := t.find(k); !found {
		s = stamp(atomic.LoadUint32(t.cell(k)))
	} else if s = stamp(atomic.LoadUint32(&t.buckets[p.bucket].Stamps[p.slot])); !s.isPacket() && s != never {
		s = t.inherit(k, p, s)
	}
	if !s.isPacket() {
		return 0, false
	}
	return s.end(t.clock()) + t.lag, true
}

// Preload brings the tunnels' entries into the cache. Their misses overlap, so
// this makes a batch of other calls several times cheaper in a large table.
func (t *Table) Preload(tunnels []pfcp.Tunnel) {
	var buckets [64]int
	for batch := range slices.Chunk(tunnels, len(buckets)) {
		for i, tunnel := range batch {
			path := t.pathOf(keyOf(tunnel))
			buckets[i] = path.bucket()
		}
		for _, b := range buckets[:len(batch)] {
			t.loaded += t.buckets[b].Passed
		}
	}
}

// inherit returns the stamp that an entry with no packet of its own stands for.
// Once no packet can be in flight, it settles that for good: otherwise the next
// stamp in the shared cell would pass for new activity on a silent tunnel.
func (t *Table) inherit(k key, p place, added stamp) stamp {
	// The clock comes first, so that a pause cannot settle an old reading.
	before := t.clock()
	s := stamp(atomic.LoadUint32(t.cell(k)))
	switch now := t.clock(); {
	case !s.isPacket():
		s = never
	case added != 0 && added.end(now) < s.end(now):
		s = added | packetBit
	}
	if added != 0 && before-added.end(before) >= inFlight {
		atomic.CompareAndSwapUint32(&t.buckets[p.bucket].Stamps[p.slot], uint32(added), uint32(s))
	}
	return s
}

// Sweep drops the entries of an earlier process that were not added again. Call
// it once after Open, when all tunnels that are still in use have been added.
// They keep their entries throughout, so no packet goes unstamped.
func (t *Table) Sweep() {
	if t.added == nil {
		return
	}
	// A kill may have left counts too high. Each is replaced in one write.
	passed := make([]uint32, len(t.buckets))
	for i := range t.buckets {
		for slot, stored := range t.buckets[i].Keys {
			k, p := key(stored), place{bucket: i, slot: slot}
			switch {
			case k == 0:
			case !t.isAdded(p):
				t.evict(k, p)
			default:
				for path := t.pathOf(k); path.bucket() != i && path.steps < maxProbes; path.next() {
					passed[path.bucket()] = path.count(passed[path.bucket()], +1)
				}
			}
		}
	}
	for i, counts := range passed {
		if t.buckets[i].Passed != counts {
			atomic.StoreUint32(&t.buckets[i].Passed, counts)
		}
	}
	t.added = nil
}

func (t *Table) isAdded(p place) bool {
	return t.added == nil || t.added[p.bucket]&(1<<p.slot) != 0
}

func (t *Table) cell(k key) *uint32 { return &t.cells[scale(uint32(mix(uint64(k))), len(t.cells))] }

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

// evict frees a slot. It saves the stamp before, in case the process is killed,
// and again after, in case a packet came between.
func (t *Table) evict(k key, p place) {
	b := &t.buckets[p.bucket]
	saved := stamp(atomic.LoadUint32(&b.Stamps[p.slot]))
	t.fold(k, saved)
	atomic.StoreUint64(&b.Keys[p.slot], 0)
	if last := stamp(atomic.LoadUint32(&b.Stamps[p.slot])); last != saved {
		t.fold(k, last)
	}
}

// fold raises a key's cell to s.
func (t *Table) fold(k key, s stamp) {
	if !s.isPacket() {
		return
	}
	for cell := t.cell(k); ; {
		old := stamp(atomic.LoadUint32(cell))
		if now := t.clock(); old.isPacket() && old.end(now) >= s.end(now) {
			return
		}
		if atomic.CompareAndSwapUint32(cell, uint32(old), uint32(s)) {
			return
		}
	}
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

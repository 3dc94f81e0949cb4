//go:build linux

package bpf

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// A G-PDU whose tunnel has no entry keeps its time in one of two places.
//
// A stray, which the UPF itself sends or receives, gets a way in the set of its
// TEID, in place of the oldest there. That record is exact.
//
// All else stamps a cell that is shared by hash: an evicted stray, a forwarded
// packet, and the last packet of a removed entry. For each of those a set holds
// the latest time, so a cell counts only as far as the set bears it out.

// These match c/stray.h.
const (
	ways         = len(probeStraySet{}.Keys)
	cellsPerLine = uint32(len(probeCellLine{}.Stamps))
	sentBit      = 1 << 24
)

// The directions of a stray.
const (
	received = iota
	sent
)

func (t *Table) setOf(teid pfcp.TEID) *probeStraySet {
	n := uint32(teid)
	return &t.strays[scale(n/2*0x9e3779b1, len(t.strays)/2)*2+int(n%2)]
}

func (t *Table) cell(k key) *uint32 { return &t.cells[scale(uint32(mix(uint64(k))), len(t.cells))] }

// removed goes by the key, since Sweep cannot tell an IPv6 entry's TEID.
func (t *Table) removed(k key) *uint32 {
	return &t.strays[scale(uint32(mix(uint64(k))>>32), len(t.strays))].Removed
}

// Strays tells of the G-PDUs with the tunnel's TEID that matched no entry: of
// those that the UPF received if local is set, and else of those that it sent.
// It leaves out those to another address whose tunnel has been added since.
func (t *Table) Strays(tunnel pfcp.Tunnel, local bool) (strays pfcp.Strays) {
	set, direction := t.setOf(tunnel.TEID), sent
	if local {
		direction = received
	}
	for way := range ways {
		stored := key(atomic.LoadUint64(&set.Keys[way]))
		if stored == 0 {
			continue
		}
		k, addr := stored^key(direction*sentBit), addressIn(set, way)
		if k != keyOf(pfcp.Tunnel{Addr: addr, TEID: tunnel.TEID}) {
			continue
		}
		at := t.timeOf(load(&set.Stamps[way]))
		if k == keyOf(tunnel) {
			strays.Here = max(strays.Here, at)
		} else if _, known := t.find(k); !known && at > strays.Elsewhere {
			strays.Elsewhere, strays.Addr = at, addr
		}
	}
	strays.Unsure = t.timeOf(t.overflow(set, direction))
	return strays
}

func addressIn(set *probeStraySet, way int) netip.Addr {
	half := &set.Addresses[way].Half
	return addrOf([2]uint64{atomic.LoadUint64(&half[0]), atomic.LoadUint64(&half[1])})
}

// overflow returns the last stamp of the strays that a set has had no room for.
// Read the ways first: a stray that leaves them meanwhile is then found here.
func (t *Table) overflow(set *probeStraySet, direction int) stamp {
	const patience = 10_000 // a writer takes nanoseconds, unless its CPU is stopped
	for tries := 0; atomic.LoadUint32(&set.Writers) != 0; tries++ {
		if tries == patience {
			return stampAt(t.clock()) | packetBit
		}
	}
	return t.later(load(&set.Evicted[direction]), load(&set.Skipped[direction]))
}

// unlisted returns the last stamp of a tunnel's packets that found no entry, or
// whose entry is gone. It leaves out what only a cell knows from before since.
func (t *Table) unlisted(k key, teid pfcp.TEID, since time.Duration) stamp {
	set, last := t.setOf(teid), never
	for way := range ways {
		if key(atomic.LoadUint64(&set.Keys[way]))|sentBit == k|sentBit {
			last = t.later(last, load(&set.Stamps[way]))
		}
	}
	shared := load(t.cell(k))
	if !shared.isPacket() || t.timeOf(shared) < since {
		return last
	}
	bound := t.upgraded
	for _, s := range [...]stamp{t.overflow(set, received), t.overflow(set, sent), load(&set.Forwarded), load(t.removed(k))} {
		bound = t.later(bound, s)
	}
	if t.later(shared, bound) == shared {
		shared = bound
	}
	if t.timeOf(shared) < since {
		return last
	}
	return t.later(last, shared)
}

// markNamed notes that a tunnel's strays were only early, and are no sign of a
// session that N4 never showed.
func (t *Table) markNamed(k key, teid pfcp.TEID) {
	set := t.setOf(teid)
	for way := range ways {
		if key(atomic.LoadUint64(&set.Keys[way])) == k {
			set.Named |= 1 << way // a race with the kernel miscounts one tunnel
		}
	}
}

// fold keeps the last stamp of an entry that is going.
func (t *Table) fold(k key, s stamp) {
	if s.isPacket() {
		now := t.clock()
		raise(t.cell(k), s, now)
		raise(t.removed(k), s, now)
	}
}

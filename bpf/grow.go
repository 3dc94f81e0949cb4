//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

// Maps change their size, or their format, in these steps:
//
//  1. The new maps are made, get a copy of the entries, and are pinned beside the old.
//  2. The label is replaced by one that names them, and is unsettled.
//  3. Every hook gets the new programs, and then all change to the new ring at once.
//  4. What the old programs wrote meanwhile is merged into the new tables.
//  5. The label is settled, and the old tables go. An old ring goes once it is read.
//
// A process that is killed before step 2 has changed nothing. After it, the next
// Open takes steps 3 to 5 again.

// interrupt is called between the steps, so that a test can stop at each.
var interrupt = func() error { return nil }

// checkFit refuses a size that has no room for the tunnels in the pinned table.
func (ps *pins) checkFit(c Config) error {
	if int64(c.MaxSessions) >= ps.label.MaxSessions {
		return nil
	}
	var ms mappings
	old := Table{buckets: mapArray[probeBucket](&ms, ps.maps[ps.label.pin(probeMapBuckets)])}
	tunnels := 0
	for range old.entries() {
		tunnels++
	}
	if err := errors.Join(ms.err, ms.close()); err != nil {
		return err
	}
	if room := capacity(c.buckets()); tunnels > room {
		return fmt.Errorf("the kernel's table holds %d tunnels, and one for %d sessions has room for %d: "+
			"keep --max-sessions %d, or give at least %d", tunnels, c.MaxSessions, room, ps.label.MaxSessions, (4*tunnels+16)/17+1)
	}
	return nil
}

// copyEntries fills the table of a new generation.
func (t *Table) copyEntries(buckets *ebpf.Map) error {
	var ms mappings
	old := Table{buckets: mapArray[probeBucket](&ms, buckets)}
	for k, from := range old.entries() {
		to, found := t.vacancy(k)
		if !found {
			return errors.Join(fmt.Errorf("%w: raise --max-sessions", ErrTableFull), ms.close())
		}
		t.insert(k, to, stamp(atomic.LoadUint32(old.stamp(from))))
	}
	return errors.Join(ms.err, ms.close())
}

// settle takes steps 3 to 5.
func (p *Probe) settle(ps *pins) error {
	if ps.label.Unsettled != 0 {
		for _, step := range []func() error{
			p.takeOver,
			p.Tracer().takeOver,
			func() error { return p.useRing(p.collection.Maps[mapRing]) },
			func() error { return p.merge(ps) },
			ps.markSettled,
		} {
			if err := interrupt(); err != nil {
				return err
			}
			if err := step(); err != nil {
				return fmt.Errorf("move to the new maps in %s: %w", ps.dir, err)
			}
		}
	}
	if ps.label.Upgraded != 0 {
		p.table.upgraded = stampAt(ps.label.Upgraded) | packetBit
	}
	return ps.tidy()
}

// useRing points the programs at a ring. The kernel returns from this call only
// when every program that was running before it has ended.
func (p *Probe) useRing(ring *ebpf.Map) error {
	return p.collection.Maps[probeMapRingHolder].Put(uint32(0), ring)
}

// merge brings in the stamps and loss marks of all earlier generations.
func (p *Probe) merge(ps *pins) error {
	var ms mappings
	t, now := &p.table, Now()
	for _, n := range ps.former(probeMapBuckets) {
		old := Table{buckets: mapArray[probeBucket](&ms, ps.maps[n])}
		for k, from := range old.entries() {
			if to, found := t.find(k); found {
				raise(t.stamp(to), stamp(*old.stamp(from)), now)
			}
		}
	}
	for _, n := range ps.former(probeMapCells) {
		spread(mapArray[uint32](&ms, ps.maps[n]), t.cells, func(cell *uint32, s uint32) { raise(cell, stamp(s), now) })
	}
	for _, n := range ps.former(probeMapLossMarks) {
		spread(mapArray[uint64](&ms, ps.maps[n]), p.tap.marks, func(mark *uint64, at uint64) {
			// If this fails, the kernel has just written a later time.
			if old := atomic.LoadUint64(mark); old < at {
				atomic.CompareAndSwapUint64(mark, old, at)
			}
		})
	}
	return errors.Join(ms.err, ms.close())
}

// spread hands each value of one array to every place in another that a hash of
// its own may scale to.
func spread[T uint32 | uint64](from, to []T, merge func(*T, T)) {
	for i, value := range from {
		if value == 0 {
			continue
		}
		for j := i * len(to) / len(from); j*len(from) < (i+1)*len(to); j++ {
			merge(&to[j], value)
		}
	}
}

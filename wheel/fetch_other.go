//go:build !amd64 || purego

package wheel

// fetch brings the timers into the cache. Its misses overlap with each other,
// but not with what follows, as those of a prefetch instruction would.
func (w *Wheel) fetch(ids []ID) {
	var sum uint64
	timers, active := w.timers, w.active
	for _, id := range ids {
		sum += active[id/64]
	}
	for _, id := range ids {
		t := &timers[id] // it may lie across two cache lines
		sum += uint64(t.when[0]) + uint64(t.slot)
	}
	keep(sum)
}

// fetchPositions does the same for places in the pool.
func (w *Wheel) fetchPositions(at []position) {
	var sum uint64
	for _, at := range at {
		sum += uint64(w.pool.ids[at])
	}
	keep(sum)
}

// keep stops the compiler from dropping the reads that made a sum.
//
//go:noinline
func keep(uint64) {}

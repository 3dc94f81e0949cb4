//go:build !purego

package wheel

// fetch starts to bring the timers into the cache, and does not wait for them.
func (w *Wheel) fetch(ids []ID) {
	if len(ids) > 0 {
		prefetchTimers(&w.timers[0], &w.active[0], ids)
	}
}

// fetchPositions does the same for places in the pool.
func (w *Wheel) fetchPositions(at []position) {
	if len(at) > 0 {
		prefetchIDs(&w.pool.ids[0], at)
	}
}

//go:noescape
func prefetchTimers(timers *timer, active *uint64, ids []ID)

//go:noescape
func prefetchIDs(ids *ID, at []position)

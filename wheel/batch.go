package wheel

import (
	"fmt"
	"slices"
	"time"
)

// SetAll calls [Wheel.Set] for each id with the deadline of the same index, in
// order, but faster. If an id appears twice, its last deadline stands. SetAll
// panics if the slices differ in length.
func (w *Wheel) SetAll(ids []ID, deadlines []time.Duration) {
	if len(ids) != len(deadlines) {
		panic(fmt.Sprintf("wheel: SetAll has %d ids and %d deadlines, must have one deadline for each id", len(ids), len(deadlines)))
	}
	if len(ids) == 0 {
		return
	}
	if largest := slices.Max(ids); uint(largest) >= uint(len(w.timers)) {
		w.grow(uint64(largest) + 1)
	}
	w.catchUp()
	w.fetch(ids[:min(len(ids), blockSize)])
	for len(ids) > 0 {
		n := min(len(ids), blockSize)
		w.fetch(ids[n:min(len(ids), n+blockSize)])
		w.place(ids[:n], deadlines[:n])
		ids, deadlines = ids[n:], deadlines[n:]
	}
	w.move()
}

// StopAll calls [Wheel.Stop] for each id, but faster.
func (w *Wheel) StopAll(ids []ID) {
	w.catchUp()
	for _, id := range ids {
		if w.isPending(id) {
			w.deactivate(id)
		}
	}
}

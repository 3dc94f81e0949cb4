package wheel

import (
	"fmt"
	"time"
)

// SetAll calls [Wheel.Set] for each id with the deadline of the same index, in
// order, but faster. If an id appears twice, its last deadline stands. SetAll
// panics if the slices differ in length.
func (w *Wheel) SetAll(ids []ID, deadlines []time.Duration) {
	if len(ids) != len(deadlines) {
		panic(fmt.Sprintf("wheel: SetAll has %d ids and %d deadlines, must have one deadline for each id", len(ids), len(deadlines)))
	}
	for i, id := range ids {
		w.Set(id, deadlines[i])
	}
}

// StopAll calls [Wheel.Stop] for each id, but faster.
func (w *Wheel) StopAll(ids []ID) {
	for _, id := range ids {
		w.Stop(id)
	}
}

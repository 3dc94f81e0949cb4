package wheel

import "time"

// place starts or moves up to backlogSize timers. An id may come more than once.
//
// A core overlaps only the misses that lie within a few hundred instructions of
// each other. So each kind of miss is taken in a short loop of its own.
func (w *Wheel) place(ids []ID, deadlines []time.Duration) {
	w.touch(ids)
	var (
		moving [backlogSize]ID
		from   [backlogSize]position
		n      uint
	)
	for i, id := range ids {
		w.activate(id)
		t := &w.timers[id]
		t.setDeadline(deadlines[i])
		if t.slot == nowhere {
			w.file(id, t)
		} else if !w.keeps(t.slot, deadlines[i]) {
			moving[n%backlogSize], from[n%backlogSize] = id, t.position()
			n++
		}
	}
	if n > 0 {
		w.move(moving[:n], from[:n])
	}
}

// touch brings the timers into the cache.
func (w *Wheel) touch(ids []ID) {
	var sum uint64
	timers, active := w.timers, w.active
	for _, id := range ids {
		sum += active[id/64]
	}
	for _, id := range ids {
		t := &timers[id] // it may lie across two cache lines
		sum += uint64(t.when[0]) + uint64(t.slot)
	}
	w.touched = sum
}

// shifted is a timer that has filled a hole, and has not been told.
type shifted struct {
	id ID
	to position
}

// move files timers anew, given the positions that they had before the call.
func (w *Wheel) move(ids []ID, from []position) {
	var sum ID
	for _, at := range from {
		sum += w.pool.ids[at]
	}
	w.touched = uint64(sum)

	var buffer [backlogSize]shifted
	untold := buffer[:0]
	for _, id := range ids {
		t := &w.timers[id]
		if w.pool.ids[t.position()] != id { // it is among the untold
			w.tell(untold)
			untold = untold[:0]
		}
		if top := w.unfile(t.slot, t.position()); top != id {
			untold = append(untold, shifted{top, t.position()})
		}
		w.file(id, t)
	}
	w.tell(untold)
}

func (w *Wheel) tell(untold []shifted) {
	timers := w.timers
	for _, s := range untold {
		timers[s.id].setPosition(s.to)
	}
}

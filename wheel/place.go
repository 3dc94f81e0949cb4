package wheel

import "time"

// place gives up to blockSize timers their deadlines. An id may come more than once.
func (w *Wheel) place(ids []ID, deadlines []time.Duration) {
	b := &w.backlog
	n := b.moving
	for i, id := range ids {
		w.activate(id)
		t := &w.timers[id]
		t.setDeadline(deadlines[i])
		if t.slot == nowhere {
			w.file(id, t)
			continue
		}
		// Whether it moves cannot be foreseen, so no branch depends on that.
		b.movers[n%maxMoving], b.from[n%maxMoving] = id, t.position()
		n += w.mustMove(t.slot, deadlines[i])
	}
	w.fetchPositions(b.from[b.moving:n])
	b.moving = n
	if b.moving > maxMoving-blockSize {
		w.move()
	}
}

// shifted is a timer that has filled a hole, and has not been told.
type shifted struct {
	id ID
	to position
}

// move files the backlog's movers anew. A core overlaps only the misses that lie
// within a few hundred instructions of each other, so the timers that fill the
// holes are told of it last, in a short loop.
func (w *Wheel) move() {
	b := &w.backlog
	if b.moving == 0 {
		return
	}
	ids := b.movers[:b.moving]
	b.moving = 0
	var buffer [maxMoving]shifted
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

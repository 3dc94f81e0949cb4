package wheel

import "time"

// backlogSize is a few times as many cache misses as a core keeps in flight.
const backlogSize = 64

// backlog holds the latest calls of Set. Each needs its timer's entry, which is
// seldom in the cache. Carried out together, their misses overlap.
type backlog struct {
	n         uint
	ids       [backlogSize]ID
	deadlines [backlogSize]time.Duration
	// filter has a bit for each waiting id, which it shares with many others.
	filter [16]uint64
}

func (b *backlog) push(id ID, deadline time.Duration) {
	b.ids[b.n%backlogSize], b.deadlines[b.n%backlogSize] = id, deadline
	b.n++
	b.filter[id/64%16] |= bit(id)
}

// catchUp carries out the waiting calls. Whatever reads the slots does so first.
func (w *Wheel) catchUp() {
	if b := &w.backlog; b.n > 0 {
		w.place(b.ids[:b.n], b.deadlines[:b.n])
		b.n, b.filter = 0, [16]uint64{}
	}
}

// catchUpWith makes sure that no call for id is waiting.
func (w *Wheel) catchUpWith(id ID) {
	if w.backlog.filter[id/64%16]&bit(id) != 0 {
		w.catchUp()
	}
}

package wheel

import "time"

const (
	// blockSize is about as many cache misses as a core keeps in flight.
	blockSize = 16
	maxMoving = 4 * blockSize
)

// backlog holds the work that Set has put off. A call needs its timer's entry,
// which is seldom in the cache. So calls are gathered in a block, and while that
// block's entries are being fetched, the block before it is carried out.
type backlog struct {
	blocks  [2]block
	filling uint // which of them takes the next call
	// filter has a bit for each id in the blocks, which it shares with many others.
	filter [16]uint64

	// These timers have their new deadlines, but are still in their old slots.
	moving uint
	movers [maxMoving]ID
	from   [maxMoving]position

	waiting bool // there is work of either kind
}

type block struct {
	n         uint
	ids       [blockSize]ID
	deadlines [blockSize]time.Duration
}

// push reports whether it has filled a block.
func (b *backlog) push(id ID, deadline time.Duration) (full bool) {
	k := &b.blocks[b.filling%2]
	k.ids[k.n%blockSize], k.deadlines[k.n%blockSize] = id, deadline
	k.n++
	b.filter[id/64%16] |= bit(id)
	b.waiting = true
	return k.n == blockSize
}

// turn starts to fetch for the newer block, and carries out the older.
func (w *Wheel) turn() {
	b := &w.backlog
	newer, older := &b.blocks[b.filling%2], &b.blocks[(b.filling+1)%2]
	w.fetch(newer.ids[:newer.n])
	w.place(older.ids[:older.n], older.deadlines[:older.n])
	older.n = 0
	b.filling++
}

// catchUp does all that was put off. Whatever reads the slots calls it first.
func (w *Wheel) catchUp() {
	if w.backlog.waiting {
		w.drain()
	}
}

// catchUpWith makes sure that no call for id is waiting.
func (w *Wheel) catchUpWith(id ID) {
	if w.backlog.filter[id/64%16]&bit(id) != 0 {
		w.drain()
	}
}

func (w *Wheel) drain() {
	w.turn()
	w.turn()
	w.move()
	w.backlog.filter, w.backlog.waiting = [16]uint64{}, false
}

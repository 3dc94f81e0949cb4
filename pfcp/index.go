package pfcp

import (
	"iter"
	"math/bits"
	"math/rand/v2"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// index finds small ids by a 64-bit key. It stores no keys, so callers check
// each candidate against the record that it names. Links hold an id plus one.
type index struct {
	seed  uint64
	heads []uint32
	next  []uint32
	// prev is there only where many ids may share a key, since removal would
	// then have a long chain to walk.
	prev []uint32
}

func newUniqueIndex(ids int) index {
	return index{seed: rand.Uint64(), heads: arena.Scratch[uint32](ids), next: arena.Scratch[uint32](ids)}
}

func newSharedIndex(ids int) index {
	return index{
		seed:  rand.Uint64(),
		heads: arena.Scratch[uint32](ids/2 + 1),
		next:  arena.Scratch[uint32](ids),
		prev:  arena.Scratch[uint32](ids),
	}
}

// mix spreads the bits of two words over one.
func mix(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a^0x9e3779b97f4a7c15, b^0xd6e8feb86659fd93)
	return hi ^ lo
}

func (x *index) head(key uint64) *uint32 {
	bucket, _ := bits.Mul64(mix(key, x.seed)*0x9e3779b97f4a7c15, uint64(len(x.heads)))
	return &x.heads[bucket]
}

func (x *index) add(key uint64, id uint32) {
	head := x.head(key)
	first := *head
	x.next[id], *head = first, id+1
	if x.prev != nil {
		x.prev[id] = 0
		if first != 0 {
			x.prev[first-1] = id + 1
		}
	}
}

func (x *index) remove(key uint64, id uint32) {
	link, after := x.head(key), x.next[id]
	if x.prev != nil {
		before := x.prev[id]
		if before != 0 {
			link = &x.next[before-1]
		}
		if after != 0 {
			x.prev[after-1] = before
		}
	}
	for *link != id+1 {
		link = &x.next[*link-1]
	}
	*link = after
}

// candidates yields the ids that may have key. The one yielded may be removed.
func (x *index) candidates(key uint64) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for link := *x.head(key); link != 0; {
			id := link - 1
			link = x.next[id]
			if !yield(id) {
				return
			}
		}
	}
}

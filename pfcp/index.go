package pfcp

import (
	"iter"
	"math/bits"
	"math/rand/v2"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// index finds small ids by a 64-bit key, as a rule in one cache line. It stores
// only a few bits of each key, so callers check each candidate against the
// record that it names. It lists an id at most once.
type index struct {
	seed     uint64
	idMask   uint32
	len, ids int
	buckets  []bucket // made for the first id
	// crowd holds the ids that found no room in their buckets, which happens
	// where a great many share a key.
	crowd map[uint64]map[uint32]struct{}
}

// bucket is one cache line. A slot has an id in its low bits, and bits of the
// key's hash above them.
type bucket struct {
	slots [15]uint32
	// state counts the slots in use in its low four bits, and above them the
	// entries that found this bucket full and went on.
	state uint32
}

// nearest and indexOf go through all slots, since a loop that stops at the
// right one is mispredicted each time.
func (b *bucket) nearest(tag uint32) uint32 {
	s := &b.slots
	return min(
		min(s[0]^tag, s[1]^tag, s[2]^tag, s[3]^tag, s[4]^tag), min(s[5]^tag, s[6]^tag, s[7]^tag, s[8]^tag, s[9]^tag),
		min(s[10]^tag, s[11]^tag, s[12]^tag, s[13]^tag, s[14]^tag))
}

// indexOf returns the first slot with a value, or the number of slots.
func (b *bucket) indexOf(value uint32) int {
	var equal uint64
	for k, slot := range &b.slots {
		equal |= (uint64(slot^value) - 1) >> 63 << (k & 15)
	}
	return bits.TrailingZeros64(equal | 1<<len(b.slots))
}

const (
	usedMask = 0xf
	passedBy = usedMask + 1
	// probes is how many buckets an entry may go through.
	probes = 8
)

func newIndex(ids int) index {
	return index{seed: rand.Uint64(), idMask: 1<<bits.Len32(uint32(ids-1)) - 1, ids: ids}
}

// mix spreads the bits of two words over one.
func mix(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a^0x9e3779b97f4a7c15, b^0xd6e8feb86659fd93)
	return hi ^ lo
}

// place returns the buckets of a key, and what its slots hold besides the id.
func (x *index) place(key uint64) (*[probes]bucket, uint32) {
	hash := mix(key, x.seed) * 0x9e3779b97f4a7c15
	first, rest := bits.Mul64(hash, uint64(len(x.buckets)-probes))
	return (*[probes]bucket)(x.buckets[first:]), uint32(rest>>32) &^ x.idMask
}

// prefetch starts the cache miss of a key.
func (x *index) prefetch(key uint64) {
	if key != 0 && x.len > 0 {
		buckets, _ := x.place(key)
		arena.Prefetch(buckets)
	}
}

func (x *index) add(key uint64, id uint32) {
	const perBucket = 12
	if x.buckets == nil {
		x.buckets = arena.Scratch[bucket](x.ids/perBucket + 1 + probes)
	}
	x.len++
	buckets, tag := x.place(key)
	for i := range buckets {
		b := &buckets[i]
		if used := b.state & usedMask; int(used) < len(b.slots) {
			b.slots[used] = tag | id
			b.state++
			return
		}
		b.state += passedBy
	}
	if x.crowd == nil {
		x.crowd = map[uint64]map[uint32]struct{}{}
	}
	if x.crowd[key] == nil {
		x.crowd[key] = map[uint32]struct{}{}
	}
	x.crowd[key][id] = struct{}{}
}

// remove takes out an id that was added with key.
func (x *index) remove(key uint64, id uint32) {
	x.len--
	buckets, tag := x.place(key)
	for i := range buckets {
		b := &buckets[i]
		if k, used := b.indexOf(tag|id), int(b.state&usedMask); k < used {
			b.slots[k], b.slots[used-1] = b.slots[used-1], 0
			b.state--
			return
		}
		b.state -= passedBy
	}
	delete(x.crowd[key], id)
	if len(x.crowd[key]) == 0 {
		delete(x.crowd, key)
	}
}

// candidates yields the ids that may have key. The one yielded may be removed.
func (x *index) candidates(key uint64) iter.Seq[uint32] {
	return func(yield func(uint32) bool) { x.each(key, yield) }
}

func (x *index) each(key uint64, yield func(uint32) bool) {
	if x.len == 0 {
		return
	}
	buckets, tag := x.place(key)
	mask := x.idMask
	for i := range buckets {
		b := &buckets[i]
		if b.nearest(tag) <= mask {
			for k := int(b.state&usedMask) - 1; k >= 0; k-- {
				if id := b.slots[k] ^ tag; id <= mask && !yield(id) {
					return
				}
			}
		}
		if b.state < passedBy {
			return
		}
	}
	for id := range x.crowd[key] {
		if !yield(id) {
			return
		}
	}
}

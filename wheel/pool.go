package wheel

// A slot is a stack of ids, kept in chunks that all slots draw from one pool.
// Unlike a linked list, it names many timers at once, so their cache misses
// overlap. It has no holes: the top id takes the place of one that leaves.
type slot struct {
	top   position // meaningless while count is zero
	count uint32
}

// position is an index into pool.ids. Chunk 0 is never used, so zero is none.
type position uint32

const chunkSize = 32

type pool struct {
	ids []ID
	// below has for each chunk the last position of the next chunk down the stack or, while
	// the chunk is free, the first position of the next free one.
	below []position
	free  position // the first position of the chunk released last
	fresh position // the first position of the highest chunk ever used
}

// reserve makes room for n ids however they are spread over the given number
// of slots. Only a slot's top chunk can be partly filled.
func (p *pool) reserve(n, slots int) {
	chunks := 1 + n/chunkSize + min(n, slots)
	p.below = resized(p.below, chunks)
	p.ids = resized(p.ids, chunks*chunkSize)
}

// acquire returns the first position of an unused chunk, now on top of a slot.
func (p *pool) acquire(below position) position {
	at := p.free
	if at != 0 {
		p.free = p.below[at/chunkSize]
	} else {
		p.fresh += chunkSize
		at = p.fresh
	}
	p.below[at/chunkSize] = below
	return at
}

// drop removes the top n ids of s, which must all lie in its top chunk.
func (p *pool) drop(s *slot, n uint32) {
	s.count -= n
	if s.count%chunkSize != 0 {
		s.top -= position(n)
		return
	}
	below := &p.below[s.top/chunkSize]
	s.top, *below, p.free = *below, p.free, s.top&^(chunkSize-1)
}

// take moves up to n ids from the top of s to the end of ids.
func (p *pool) take(s *slot, n int, ids []ID) []ID {
	for n > 0 && s.count > 0 {
		run := min(n, int(s.top%chunkSize)+1)
		ids = append(ids, p.ids[int(s.top)+1-run:s.top+1]...)
		p.drop(s, uint32(run))
		n -= run
	}
	return ids
}

// element is what the large slices of a wheel hold.
type element interface {
	timer | uint64 | ID | position
}

// resized returns a copy of s with length n. Unlike append, it adds no spare
// capacity and leaves the new pages untouched.
func resized[T element](s []T, n int) []T {
	grown := make([]T, n)
	adviseHuge(grown)
	copy(grown, s)
	return grown
}

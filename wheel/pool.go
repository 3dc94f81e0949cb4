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

// chunk describes chunkSize consecutive positions.
type chunk struct {
	// below is the last position of the next chunk down the stack or, while
	// this chunk is free, the first position of the next free one.
	below position
	// level and index locate the slot that owns the chunk.
	level, index uint8
}

type pool struct {
	ids    []ID
	chunks []chunk
	free   position // the first position of the chunk released last
	fresh  position // the first position of the highest chunk ever used
}

// reserve makes room for n ids however they are spread over the given number
// of slots. Only a slot's top chunk can be partly filled.
func (p *pool) reserve(n, slots int) {
	chunks := 1 + n/chunkSize + min(n, slots)
	p.chunks = resized(p.chunks, chunks)
	p.ids = resized(p.ids, chunks*chunkSize)
}

// acquire returns the first position of an unused chunk, now described by c.
func (p *pool) acquire(c chunk) position {
	at := p.free
	if at != 0 {
		p.free = p.chunks[at/chunkSize].below
	} else {
		p.fresh += chunkSize
		at = p.fresh
	}
	p.chunks[at/chunkSize] = c
	return at
}

// drop removes the top n ids of s, which must all lie in its top chunk.
func (p *pool) drop(s *slot, n uint32) {
	s.count -= n
	if s.count%chunkSize != 0 {
		s.top -= position(n)
		return
	}
	c := &p.chunks[s.top/chunkSize]
	s.top, c.below, p.free = c.below, p.free, s.top&^(chunkSize-1)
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

// resized returns a copy of s with length n. Unlike append, it adds no spare
// capacity and leaves the new pages untouched.
func resized[T timer | chunk | ID | uint64](s []T, n int) []T {
	grown := make([]T, n)
	copy(grown, s)
	return grown
}

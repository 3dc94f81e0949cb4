package pfcp

import (
	"fmt"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// restore checks each stored session and rebuilds all that follows from them.
// It changes nothing in Memory.
func (t *table) restore() error {
	limit := int(*t.limit)
	if limit > len(t.records) || limit < len(t.records) && t.records[limit].generation != 0 {
		return fmt.Errorf("%w: the number of sessions is wrong", arena.ErrDamaged)
	}
	var (
		s       Session
		chained = make([]bool, 1) // by block
		// Indexing a batch in one tight loop lets its cache misses overlap.
		batch = make([]keys, 0, 64)
	)
	for id := range SessionID(limit) {
		r := &t.records[id]
		if !t.sound(r, &chained) || r.live() && !t.claim(id, &s) {
			return fmt.Errorf("%w: session %d fails its checksum", arena.ErrDamaged, id)
		}
		if r.live() {
			batch = append(batch, keysOf(&s))
		} else {
			batch, t.free = append(batch, keys{}), append(t.free, id)
		}
		if len(batch) == cap(batch) || int(id) == limit-1 {
			for i, k := range batch {
				t.reindex(id+1-SessionID(len(batch)-i), keys{}, k)
			}
			batch = batch[:0]
		}
	}
	t.blockLimit = uint32(len(chained))
	for b := len(chained) - 1; b > 0; b-- {
		if !chained[b] {
			t.freeBlocks = append(t.freeBlocks, uint32(b))
		}
	}
	t.groups.finishClaims()
	t.addrs.finishClaims()
	t.names.finishClaims()
	return nil
}

// sound checks a record and its chain, whose blocks it marks.
func (t *table) sound(r *record, chained *[]bool) bool {
	room := len(r.tail)
	for b := r.spill; b != 0; b = t.blocks[b].next {
		if int(b) >= len(t.blocks) {
			return false
		}
		for int(b) >= len(*chained) {
			*chained = append(*chained, false)
		}
		if (*chained)[b] {
			return false
		}
		(*chained)[b] = true
		room += len(block{}.data)
	}
	if r.spill == 0 {
		return r.sum == r.checksum(nil)
	}
	return int(r.tailLen) > len(r.tail) && int(r.tailLen) <= room && r.sum == r.checksum(t.tailOf(r)[len(r.tail):])
}

// claim reads a session into s and counts it as a user of what it shares.
func (t *table) claim(id SessionID, s *Session) bool {
	t.read(id, s)
	ok := t.groups.claim(uint32(s.group))
	for _, n := range s.names {
		if ok = ok && t.names.claim(uint32(n)); ok && n != 0 && t.names.users[n] == 1 {
			t.spell(uint32(n))
		}
	}
	for i := range s.rules {
		ok = ok && t.addrs.claim(s.rules[i].addrID)
	}
	return ok
}

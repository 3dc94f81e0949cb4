package pfcp

import (
	"fmt"
	"sync"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// restore checks each stored session and rebuilds all that follows from them.
// It changes nothing in Memory.
func (t *table) restore() error {
	limit := int(t.head.limit)
	if limit > len(t.records) || limit < len(t.records) && t.records[limit].generation != 0 || t.head.format != format {
		return fmt.Errorf("%w: the number of sessions is wrong", arena.ErrDamaged)
	}
	// Filling the indexes is half of the work, and goes on beside the reading.
	const depth = 8
	full, empty := make(chan *keyBatch, depth), make(chan *keyBatch, depth)
	for range min(depth, limit/len(keyBatch{}.keys[0])+1) {
		empty <- new(keyBatch)
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		for batch := range full {
			t.enter(batch)
			empty <- batch
		}
	})
	err := t.claimAll(limit, empty, full)
	close(full)
	wg.Wait()
	if err != nil {
		return err
	}
	return t.finishClaims()
}

// keyBatch holds the keys of n sessions whose IDs follow one another.
type keyBatch struct {
	first SessionID
	n     int
	keys  [numIndexes][2048]uint64
}

// enter adds a batch to one index at a time, fetching ahead.
func (t *table) enter(batch *keyBatch) {
	const ahead = 16
	for by := range t.indexes {
		x, keys := &t.indexes[by], batch.keys[by][:batch.n]
		if x.ids == 0 {
			continue // the table is only being read through
		}
		for i, key := range keys {
			if i+ahead < len(keys) {
				x.prefetch(keys[i+ahead])
			}
			if key != 0 {
				x.add(key, uint32(batch.first)+uint32(i))
			}
		}
	}
}

// claimAll counts each stored session as a user of what it shares, and passes
// its keys on.
func (t *table) claimAll(limit int, empty <-chan *keyBatch, full chan<- *keyBatch) error {
	var s Session
	chained := make([]bool, 1) // by block
	for id := SessionID(0); int(id) < limit; {
		batch := <-empty
		batch.first, batch.n = id, min(len(batch.keys[0]), limit-int(id))
		for i := range batch.n {
			var k keys
			switch r := &t.records[id]; {
			case !t.sound(r, &chained):
				return fmt.Errorf("%w: session %d fails its checksum", arena.ErrDamaged, id)
			case r.live():
				t.claim(r, &s)
				k = keysOf(&s)
			default:
				t.setFree(id)
			}
			for by, key := range k {
				batch.keys[by][i] = key
			}
			id++
		}
		full <- batch
	}
	t.blockLimit = uint32(len(chained))
	for b := len(chained) - 1; b > 0; b-- {
		if !chained[b] {
			t.freeBlocks = append(t.freeBlocks, uint32(b))
		}
	}
	return nil
}

// sound checks a record and its chain, whose blocks it marks.
func (t *table) sound(r *record, chained *[]bool) bool {
	if !r.has(recSpills) {
		return r.sum == r.checksum(nil)
	}
	for b := r.spill(); b != 0; b = t.blocks[b].next {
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
	}
	return r.sum == r.checksum(t.tailOf(r, &t.tail)[keptInline:])
}

// claim reads into s as much of a session as its keys need.
func (t *table) claim(r *record, s *Session) {
	r.getFixed(s)
	readTail(s, r, t.tailOf(r, &t.tail))
	t.len++
	t.groups.claim(uint32(r.group), 1)
	t.profiles.claim(uint32(r.profile), 1)
	for i := range s.rules {
		t.addrs.claim(s.rules[i].addrID, 1)
		t.upfs.learn(&s.rules[i])
	}
}

func (t *table) finishClaims() error {
	damaged := fmt.Errorf("%w: a peer, address or name of its sessions fails its checksum", arena.ErrDamaged)
	if !t.groups.finishClaims() || !t.addrs.finishClaims() || !t.profiles.finishClaims() {
		return damaged
	}
	for id, p := range t.profiles.used() {
		for _, n := range p.names {
			t.names.claim(uint32(n), t.profiles.users[id])
		}
	}
	if !t.names.finishClaims() {
		return damaged
	}
	for id := range t.names.used() {
		t.spell(id)
	}
	return nil
}

package pfcp

import (
	"iter"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// pool stores once each value that many sessions share, under a small id that
// is never zero. T has neither pointers nor padding.
//
// Only the values are kept in Memory. After a restart, the sessions' calls to
// claim rebuild the rest.
type pool[T comparable] struct {
	mem     Memory
	entries []pooled[T]
	users   []uint32 // by id, up to the highest given out
	ids     map[T]uint32
	free    []uint32
	last    uint32 // the id acquired last, which is most often the next one too
}

type pooled[T comparable] struct {
	value T
	sum   uint32
}

func (e *pooled[T]) checksum() uint32 { return arena.Sum(1, arena.Bytes(&e.value)) }

func (e *pooled[T]) sound() bool { return e.sum == e.checksum() }

func newPool[T comparable](mem Memory, name string, size int) (*pool[T], error) {
	entries, err := arena.Array[pooled[T]](mem, name, size)
	return &pool[T]{mem: mem, entries: entries, users: []uint32{0}, ids: map[T]uint32{}}, err
}

func (p *pool[T]) get(id uint32) *T { return &p.entries[id].value }

func (p *pool[T]) len() int { return len(p.users) - 1 - len(p.free) }

// acquire counts one more user of *value. It returns 0 if the pool is full.
func (p *pool[T]) acquire(value *T) uint32 {
	if p.users[p.last] > 0 && *p.get(p.last) == *value {
		p.users[p.last]++
		return p.last
	}
	id, known := p.ids[*value]
	switch {
	case known:
	case len(p.free) > 0:
		id, p.free = p.free[len(p.free)-1], p.free[:len(p.free)-1]
		p.write(id, *value)
	case len(p.users) < len(p.entries):
		id, p.users = uint32(len(p.users)), append(p.users, 0)
		p.write(id, *value)
	default:
		return 0
	}
	p.users[id]++
	p.last = id
	return id
}

func (p *pool[T]) release(id uint32) {
	if id == 0 {
		return
	}
	p.users[id]--
	if p.users[id] == 0 {
		p.unlist(id)
		p.free = append(p.free, id)
	}
}

// replace changes the value of an id for all its users.
func (p *pool[T]) replace(id uint32, value T) {
	p.unlist(id)
	p.write(id, value)
}

func (p *pool[T]) write(id uint32, value T) {
	e := arena.Edit(p.mem, &p.entries[id])
	e.value = value
	e.sum = e.checksum()
	p.ids[value] = id
}

func (p *pool[T]) unlist(id uint32) {
	if value := p.get(id); p.ids[*value] == id {
		delete(p.ids, *value)
	}
}

// claim counts n stored sessions as users of id. Once all have claimed, call
// finishClaims.
func (p *pool[T]) claim(id, n uint32) {
	for int(id) >= len(p.users) {
		p.users = append(p.users, 0)
	}
	p.users[id] += n
}

// finishClaims reports whether each id that was claimed holds a sound value.
func (p *pool[T]) finishClaims() bool {
	p.users[0] = 0
	for id := len(p.users) - 1; id > 0; id-- {
		switch {
		case p.users[id] == 0:
			p.free = append(p.free, uint32(id))
		case id >= len(p.entries) || !p.entries[id].sound():
			return false
		default:
			p.ids[p.entries[id].value] = uint32(id)
		}
	}
	return true
}

// used yields the ids that have users, with their values.
func (p *pool[T]) used() iter.Seq2[uint32, *T] {
	return func(yield func(uint32, *T) bool) {
		for id, users := range p.users {
			if users > 0 && !yield(uint32(id), p.get(uint32(id))) {
				return
			}
		}
	}
}

package fleet

import (
	"encoding/binary"
	"errors"
	"hash/maphash"
	"slices"

	"github.com/idlewheel/idlewheel/internal/session"
)

// loadFunc calls fn for each stored key with a prefix.
type loadFunc func(prefix string, fn func(key, value []byte) error) error

// loadTable reads a partition's table. Its first batch holds the changes that
// the last owner's engine may not have consumed.
func loadTable(load loadFunc, onRemove func(origin)) (*table, error) {
	t := &table{
		seed:  maphash.MakeSeed(),
		marks: map[hostID]hostMark{}, doubts: map[hostID]map[rowID]record{}, moved: map[hostID]bool{},
		counts: map[hostID]int{}, onRemove: onRemove,
	}
	each := func(prefix string, fn func(key []byte, value *decoder) error) error {
		return load(prefix, func(key, value []byte) error {
			d := decoder{rest: value}
			if err := fn(key[len(prefix):], &d); err != nil {
				return err
			}
			return d.err
		})
	}
	if err := t.makeRoom(load); err != nil {
		return nil, err
	}
	return t, errors.Join(
		each(sessionPrefix, t.loadRow),
		each(doubtPrefix, t.loadDoubt),
		each(changesKey, t.loadChanges),
		each(markPrefix, func(key []byte, d *decoder) error {
			host := decoder{rest: key}
			t.marks[hostID(host.uint())] = hostMark{
				life: life(d.uint()), seq: d.uint(), complete: d.uint() != 0, boot: boot(d.uint()), booted: life(d.uint()),
			}
			return host.err
		}),
		each(positionKey, func(_ []byte, d *decoder) error {
			t.applied, t.seq = d.uint(), d.uint()
			return nil
		}),
	)
}

func parseRowID(key []byte) rowID {
	if len(key) != 4 {
		return 0
	}
	return rowID(binary.BigEndian.Uint32(key))
}

// makeRoom sizes the table for the stored rows, and finds the free ones.
func (t *table) makeRoom(load loadFunc) error {
	const maxRows = 1 << 28
	used, count := []bool{true}, 0 // row zero is never given out
	err := load(sessionPrefix, func(key, _ []byte) error {
		id := int(parseRowID(key[len(sessionPrefix):]))
		if id == 0 || id >= maxRows {
			return errDamaged
		}
		used = append(used, make([]bool, max(id+1-len(used), 0))...)
		used[id], count = true, count+1
		return nil
	})
	t.rows, t.byOrigin, t.bySUPI = make([]row, len(used)), make(map[origin]rowID, count), make(map[uint64]rowID, count)
	for id, isUsed := range slices.Backward(used) {
		if !isUsed {
			t.free = append(t.free, rowID(id))
		}
	}
	return err
}

func (t *table) loadRow(key []byte, d *decoder) error {
	id := parseRowID(key)
	s := row{
		origin: origin{host: hostID(d.uint()), epoch: session.Epoch(d.uint()), ref: session.Ref(d.uint())},
		life:   life(d.uint()), serial: uint32(d.uint()),
	}
	if _, err := parseIdentity(d.rest, 0); err != nil {
		return err
	}
	s.identity = string(d.rest)
	t.rows[id] = s
	t.link(id, supiOf(d.rest))
	return nil
}

func (t *table) loadDoubt(key []byte, d *decoder) error {
	id := parseRowID(key)
	if int(id) >= len(t.rows) || t.rows[id].identity == "" {
		return errDamaged
	}
	t.addDoubt(id, d.record())
	return nil
}

func (t *table) loadChanges(_ []byte, d *decoder) error {
	for d.more() {
		r := d.record()
		identity, err := parseIdentity(r.identity, r.ref)
		if err != nil {
			return err
		}
		t.changes, t.encoded = append(t.changes, r.change(identity)), r.append(t.encoded)
	}
	return nil
}

package fleet

import (
	"encoding/binary"
	"errors"
	"hash/maphash"

	"github.com/idlewheel/idlewheel/internal/session"
)

// loadFunc calls fn for each stored key with a prefix, in order.
type loadFunc func(prefix string, fn func(key, value []byte) error) error

// loadTable reads a partition's table. Its first batch holds the changes that
// the last owner's service may not have consumed.
func loadTable(load loadFunc, onRemove func(origin)) (*table, error) {
	t := &table{
		rows: make([]row, 1), byOrigin: map[origin]rowID{}, bySUPI: map[uint64]rowID{}, seed: maphash.MakeSeed(),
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

func (t *table) loadRow(key []byte, d *decoder) error {
	id := parseRowID(key)
	s := row{
		origin: origin{host: hostID(d.uint()), epoch: session.Epoch(d.uint()), ref: session.Ref(d.uint())},
		life:   life(d.uint()), serial: uint32(d.uint()),
	}
	if _, err := parseIdentity(d.rest, 0); err != nil || int(id) < len(t.rows) {
		return errDamaged
	}
	for len(t.rows) < int(id) {
		t.free, t.rows = append(t.free, rowID(len(t.rows))), append(t.rows, row{})
	}
	s.identity = string(d.rest)
	t.rows = append(t.rows, s)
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

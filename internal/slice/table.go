package slice

import (
	"hash/maphash"
	"iter"
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/wheel"
)

// A slot is a UE's place in the table, and the ID of its one timer.
type slot = wheel.ID

// marks summarise a UE, so that a sweep can pass it by without decoding it.
type marks uint32

const (
	markUsed marks = 1 << iota
	markConnected
	markSupporting
	markOwnValidity
	markHeld  // it is in the queue of held deregistrations
	markPaced // it is in a queue of paced work

	firstSliceMark = iota
	sliceMarks     = 23 // a prime, so that SDs in any stride spread out
	queueMarks     = markHeld | markPaced
)

// sliceMark returns the mark of the UEs that have to do with a slice. Slices
// that share one cost each other's sweeps some time, and nothing else.
func sliceMark(id sbi.SNSSAI) marks {
	return 1 << (firstSliceMark + packSNSSAI(id)%sliceMarks)
}

const pageSlots = 1024

// A table holds the UEs' records. It grows by pages, so it never copies them.
type table struct {
	pages []*page
	size  slot // of the slots ever used
	free  []slot

	// The index maps hashes of SUPIs, GPSIs, addresses and Refs to the slots
	// that may have them. It holds no key, so callers check the record.
	seed   maphash.Seed
	first  map[key]slot
	others map[key][]slot
}

type page struct {
	records [pageSlots]string
	marks   [pageSlots]marks
}

type key uint32

func newTable() table {
	return table{seed: maphash.MakeSeed(), first: map[key]slot{}, others: map[key][]slot{}}
}

func (t *table) len() int              { return int(t.size) - len(t.free) }
func (t *table) record(s slot) *string { return &t.pages[s/pageSlots].records[s%pageSlots] }
func (t *table) marks(s slot) *marks   { return &t.pages[s/pageSlots].marks[s%pageSlots] }

func (t *table) take() slot {
	if n := len(t.free) - 1; n >= 0 {
		s := t.free[n]
		t.free = t.free[:n]
		return s
	}
	if t.size%pageSlots == 0 {
		t.pages = append(t.pages, new(page))
	}
	t.size++
	return t.size - 1
}

func (t *table) release(s slot) {
	*t.record(s) = ""
	*t.marks(s) &= queueMarks
	t.free = append(t.free, s)
}

func (t *table) textKey(text string) key     { return key(maphash.String(t.seed, text)) }
func (t *table) refKey(ref session.Ref) key  { return key(maphash.Comparable(t.seed, ref)) }
func (t *table) addressKey(a netip.Addr) key { return key(maphash.Comparable(t.seed, a.As16())) }

// keys appends what u can be found by, each once.
func (t *table) keys(keys []key, u *ue) []key {
	keys = append(keys, t.textKey(u.name))
	if u.gpsi != "" {
		keys = append(keys, t.textKey(string(u.gpsi)))
	}
	for i := range u.sessions {
		if a := u.sessions[i].address; a.IsValid() {
			keys = append(keys, t.addressKey(network(a)))
		}
	}
	for i := range u.legs {
		if l := &u.legs[i]; l.anonymous {
			keys = append(keys, t.refKey(l.ref))
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// reindex moves a slot from one set of keys to another.
func (t *table) reindex(s slot, from, to []key) {
	for _, k := range from {
		if !slices.Contains(to, k) {
			t.unlink(k, s)
		}
	}
	for _, k := range to {
		if slices.Contains(from, k) {
			continue
		}
		if _, taken := t.first[k]; taken {
			t.others[k] = append(t.others[k], s)
		} else {
			t.first[k] = s
		}
	}
}

func (t *table) unlink(k key, s slot) {
	others := t.others[k]
	if len(others) == 0 {
		delete(t.first, k)
		return
	}
	last := len(others) - 1
	if i := slices.Index(others, s); i >= 0 {
		others[i] = others[last]
	} else {
		t.first[k] = others[last]
	}
	t.others[k] = others[:last]
	if last == 0 {
		delete(t.others, k)
	}
}

// candidates yields the slots that may have a key. The table must not change meanwhile.
func (t *table) candidates(k key) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		if s, ok := t.first[k]; !ok || !yield(s) {
			return
		}
		for _, s := range t.others[k] {
			if !yield(s) {
				return
			}
		}
	}
}

// find returns the slot and the record of the UE with this name, or an empty record.
func (t *table) find(name string) (slot, string) {
	for s := range t.candidates(t.textKey(name)) {
		if record := *t.record(s); nameOf(record) == name {
			return s, record
		}
	}
	return 0, ""
}

package pfcp

import (
	"cmp"
	"fmt"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// This file is the one place where stored sessions change their layout: for a
// table of another size, or from an earlier format.

// format is the version of what a Follower and a Reporter keep in their Memory.
const format = 2

// RoomError says that the stored sessions do not fit a table.
type RoomError struct {
	Sessions, MaxSessions int
}

func (e *RoomError) Error() string {
	if e.Sessions > e.MaxSessions {
		return fmt.Sprintf("it holds %d sessions, which do not fit in %d", e.Sessions, e.MaxSessions)
	}
	return fmt.Sprintf("the rules of its %d sessions do not fit in a table for %d", e.Sessions, e.MaxSessions)
}

// stored is a table in any format.
type stored interface {
	// generations returns those of the IDs that have been used, and the first
	// generation of the others.
	generations() (limit SessionID, of func(SessionID) uint32, first uint32)
	// check must succeed before the rest is called.
	check() error
	read(id SessionID, s *Session)
	group(id groupID) *group
	wireName(id nameID) []byte
}

// openStored finds the table in a Memory that was laid out for this many slots.
func openStored(mem Memory, slots int) (stored, error) {
	if head, err := arena.Value[tableHead](mem, "pfcp.table"); err == nil && head.format != 0 {
		return openTable(mem, slots, slots)
	}
	return openTable1(mem, slots)
}

func (t *table) generations() (SessionID, func(SessionID) uint32, uint32) {
	return SessionID(min(int(t.head.limit), len(t.records))), func(id SessionID) uint32 { return t.records[id].generation }, t.head.firstGeneration
}

func (t *table) check() error { return t.restore() }

func (t *table) wireName(id nameID) []byte { return t.names.get(uint32(id)).wire() }

// Fit returns the slots that a Follower for maxSessions needs to carry on from
// mem, which was laid out for size slots. A session never changes its ID, so
// after a shrink that is more than maxSessions until those with high IDs have
// ended. It returns a *RoomError if mem holds too many sessions.
func Fit(mem Memory, size, maxSessions int) (slots int, err error) {
	if size <= maxSessions {
		return maxSessions, nil
	}
	from, err := openStored(mem, size)
	if err != nil {
		return 0, err
	}
	limit, generation, _ := from.generations()
	slots, sessions := maxSessions, 0
	for id := range limit {
		if generation(id)%2 == 1 {
			slots, sessions = max(slots, int(id)+1), sessions+1
		}
	}
	if sessions > maxSessions {
		return 0, &RoomError{sessions, maxSessions}
	}
	return slots, nil
}

// Carry fills a new Memory with all that a Follower and its Reporter have left
// in another, which this release or an earlier one laid out for size slots.
// slots is what Fit returned. Each session keeps its ID and its generation.
func Carry(from Memory, size int, to Memory, slots int) error {
	held, err := carryRequests(from, size, to, slots)
	if err != nil {
		return err
	}
	return carrySessions(from, size, to, slots, held)
}

func carrySessions(fromMem Memory, size int, toMem Memory, slots int, lost map[SessionID]bool) error {
	from, err := openStored(fromMem, size)
	if err != nil {
		return err
	}
	to, err := openTable(toMem, slots, slots)
	if err != nil {
		return err
	}
	if err := from.check(); err != nil {
		return err
	}
	limit, generation, first := from.generations()
	var (
		s    Session
		fits = true
	)
	for id := range limit {
		switch {
		case generation(id)%2 == 1:
			to.len++
			from.read(id, &s)
			s.flags |= flagIf(lost[id], recLostUplink|recLostDownlink)
			fits = fits && int(id) < slots && to.copyIn(&s, from)
		case int(id) < slots:
			arena.Edit(toMem, &to.records[id]).vacate(generation(id))
		default:
			first = max(first, generation(id))
		}
		toMem.Commit()
	}
	if !fits {
		return &RoomError{to.len, slots}
	}
	if old, ok := from.(*table1); ok {
		err = old.carryStamps(fromMem, toMem)
	} else {
		err = cmp.Or(
			carryArray[recoveryStamp](fromMem, maxPaths, toMem, maxPaths, "pfcp.stamps"),
			carryArray[association](fromMem, maxPaths, toMem, maxPaths, "pfcp.associations"),
			carryArray[path](fromMem, maxPaths, toMem, maxPaths, "pfcp.paths"),
			carryArray[lastVolumes](fromMem, size, toMem, slots, "pfcp.volumes"))
	}
	if err != nil {
		return err
	}
	*arena.Edit(toMem, to.head) = tableHead{format: format, slots: uint32(slots), limit: min(uint32(limit), uint32(slots)), firstGeneration: first}
	toMem.Commit()
	return nil
}

// copyIn stores a session of another table under its own ID, and reports
// whether all of it has found room.
func (t *table) copyIn(s *Session, from stored) bool {
	s.group = groupID(t.groups.acquire(from.group(s.group)))
	for i, id := range s.names {
		if id != 0 {
			s.names[i], _ = t.intern(from.wireName(id))
		}
	}
	for i := range s.rules {
		s.rules[i].addrID = 0
	}
	wasFull, r := s.has(recFull), arena.Edit(t.mem, &t.records[s.ID])
	r.generation = s.Generation
	t.write(r, s)
	return s.has(recFull) == wasFull
}

// carryRequests takes over what is under way: the peers' requests and ours. It
// returns the sessions whose unanswered requests it had no room for.
func carryRequests(fromMem Memory, size int, toMem Memory, slots int) (lost map[SessionID]bool, err error) {
	from, err := newTransactions(fromMem, size)
	if err != nil {
		return nil, err
	}
	to, err := newTransactions(toMem, slots)
	if err != nil {
		return nil, err
	}
	*to.at, lost = *from.at, map[SessionID]bool{}
	first := from.at.next - uint64(min(from.used(), len(to.ring)))
	for ; to.at.waiting < first; to.at.waiting++ {
		if tx, _ := from.slot(to.at.waiting); tx.generation != 0 {
			lost[tx.holds] = true
		}
	}
	for n := first; n < from.at.next; n++ {
		tx, _ := from.slot(n)
		copied, _ := to.slot(n)
		*copied = *tx
		if body, kept := from.body(tx); kept {
			to.bodies.Put(tx.bodyAt, body)
		}
	}
	return lost, cmp.Or(
		carryArray[numberingState](fromMem, 1, toMem, 1, "pfcp.numbers"),
		carryArray[flight](fromMem, flightSlots, toMem, flightSlots, "pfcp.flights"))
}

// carryArray copies a region, cut or extended to m values. One that from never
// had, as a Reporter's may be, stays zero.
func carryArray[T any](from Memory, n int, to Memory, m int, name string) error {
	into, err := to.Region(name, m*arena.SizeOf[T]())
	if old, missing := from.Region(name, n*arena.SizeOf[T]()); err == nil && missing == nil {
		arena.CopySparse(into, old)
	}
	return err
}

// prepare makes a Memory one of this format, and returns the slots that it has.
func prepare(mem Memory, maxSessions int) (slots int, err error) {
	head, err := arena.Value[tableHead](mem, "pfcp.table")
	if err != nil {
		return 0, err
	}
	if head.format != 0 {
		return min(max(maxSessions, int(head.slots)), MaxSessions), nil
	}
	// The two formats' regions have different names, so one Memory can hold both.
	limit, err := arena.Value[uint32](mem, "pfcp.limit")
	if err != nil || *limit == 0 {
		return maxSessions, err
	}
	return maxSessions, carrySessions(mem, maxSessions, mem, maxSessions, nil)
}

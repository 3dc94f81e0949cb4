package pfcp

import (
	"cmp"
	"net/netip"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Bounds on what sessions share.
const (
	maxGroups   = 1 << 14
	maxNames    = 1 << 14
	maxProfiles = 1 << 16
	maxAddrs    = 1 << 20
)

func blocksFor(slots int) int { return 2*slots + 1024 }

func addrsFor(slots int) int { return min(maxAddrs, 4*slots+1024) }

// name is a DNN or Network Instance as on the wire, after its length.
type name [128]byte

type nameID uint16

// profile is the part of a session that is the same for many subscribers.
type profile struct {
	slice    uint32
	names    [3]nameID
	access   Access
	hasSlice bool
	restored bool
	_        [3]byte
}

type profileID uint16

// tableHead is what a table stores besides its sessions.
type tableHead struct {
	format uint32
	limit  uint32 // no record from here on has been used
	slots  uint32 // how many records there are
	// firstGeneration is where a record that was never used starts. Records
	// that a smaller table has left behind may have had those before it.
	firstGeneration uint32
}

// table stores the sessions. Records, blocks and pools are in Memory; indexes
// and free lists follow from them, and are rebuilt at a start.
type table struct {
	mem     Memory
	head    *tableHead
	records []record
	// capacity bounds len, and the IDs that are given out. There are records
	// beyond it only for the sessions that a larger table had there.
	len, capacity int
	free          []SessionID

	blocks     []block // block 0 ends a chain
	blockLimit uint32
	freeBlocks []uint32

	groups      *pool[group]
	profiles    *pool[profile]
	names       *pool[name]
	texts       []string  // of each name
	recentNames [3]uint32 // spare most sessions the hashing of theirs
	addrs       *pool[address]
	upfs        upfAddresses

	indexes [numIndexes]index

	tail []byte // scratch
}

// openTable finds a table's regions, and reads nothing of them.
func openTable(mem Memory, slots, capacity int) (*table, error) {
	t := &table{mem: mem, capacity: capacity, blockLimit: 1, texts: make([]string, maxNames)}
	var errs [7]error
	t.head, errs[0] = arena.Value[tableHead](mem, "pfcp.table")
	t.records, errs[1] = arena.Array[record](mem, "pfcp.table.records", slots)
	t.blocks, errs[2] = arena.Array[block](mem, "pfcp.table.blocks", blocksFor(slots))
	t.groups, errs[3] = newPool[group](mem, "pfcp.table.groups", maxGroups)
	t.profiles, errs[4] = newPool[profile](mem, "pfcp.table.profiles", maxProfiles)
	t.names, errs[5] = newPool[name](mem, "pfcp.table.names", maxNames)
	t.addrs, errs[6] = newPool[address](mem, "pfcp.table.addresses", addrsFor(slots))
	t.upfs.known = make([]upfEvidence, addrsFor(slots))
	return t, cmp.Or(errs[:]...)
}

func newTable(mem Memory, slots, capacity int) (*table, error) {
	t, err := openTable(mem, slots, capacity)
	if err != nil {
		return nil, err
	}
	for i := range t.indexes {
		t.indexes[i] = newIndex(slots)
	}
	if *t.head == (tableHead{}) && t.records[0].generation == 0 {
		*arena.Edit(mem, t.head) = tableHead{format: format, slots: uint32(slots)}
		mem.Commit()
	}
	return t, t.restore()
}

func (t *table) group(id groupID) *group { return t.groups.get(uint32(id)) }

func (t *table) groupOf(id SessionID) *group { return t.group(t.records[id].group) }

// read copies a live session into s.
func (t *table) read(id SessionID, s *Session) {
	r := &t.records[id]
	s.ID = id
	r.getFixed(s)
	readTail(s, r, t.tailOf(r, &t.tail))
	for i := range s.rules {
		if rule := &s.rules[i]; rule.addrID != 0 {
			rule.addr = *t.addrs.get(rule.addrID)
		}
	}
	s.setProfile(t.profiles.get(uint32(s.profile)))
	t.resolve(s)
}

func (s *Session) setProfile(p *profile) {
	s.SST, s.SD, s.HasSlice = uint8(p.slice>>24), p.slice&0xffffff, p.hasSlice
	s.names, s.Access, s.Restored = p.names, cmp.Or(p.access, Access3GPP), p.restored
}

// resolve fills in what follows from a session's rules, and from what it shares.
func (t *table) resolve(s *Session) {
	g := t.group(s.group)
	s.UPF, s.SMF = netip.AddrPortFrom(g.upf.addr(), g.upfPort), g.smf.addr()
	s.Reassociated = g.reassociated
	s.DNN, s.CoreInstance, s.AccessInstance = t.texts[s.names[0]], t.texts[s.names[1]], t.texts[s.names[2]]
	t.upfs.judge(s)
	s.Branch, s.Context = s.has(recBranch|recPeerBranch), 0
	control := s.rules.first(func(r *rule) bool { return r.side == sideControl && r.state != refused })
	if control != nil && s.HasSlice {
		s.Context = control.teid
	}
}

// tailOf returns a record's tail: in place, or joined in *spare if it spills.
func (t *table) tailOf(r *record, spare *[]byte) []byte {
	if !r.has(recSpills) {
		return r.tail[:]
	}
	tail := append((*spare)[:0], r.tail[:keptInline]...)
	for b := r.spill(); b != 0; b = t.blocks[b].next {
		tail = append(tail, t.blocks[b].data[:]...)
	}
	*spare = tail
	return tail
}

// intern counts a user of a name. It fails if the pool is full.
func (t *table) intern(wire []byte) (nameID, bool) {
	for _, id := range t.recentNames {
		if t.names.users[id] > 0 && string(t.names.get(id).wire()) == string(wire) {
			t.names.users[id]++
			return nameID(id), true
		}
	}
	var n name
	n[0] = byte(copy(n[1:], wire))
	id := t.names.acquire(&n)
	if id != 0 && t.names.users[id] == 1 {
		t.spell(id)
	}
	t.recentNames = [...]uint32{id, t.recentNames[0], t.recentNames[1]}
	return nameID(id), id != 0
}

func (n *name) wire() []byte { return n[1:][:n[0]&0x7f] }

func (t *table) spell(id uint32) { t.texts[id] = sbi.CanonicalDNN(readName(t.names.get(id).wire())) }

// hasRoom reports whether insert can take one more session.
func (t *table) hasRoom() bool { return t.len < t.capacity }

// insert stores a new session, which already holds its group and names.
func (t *table) insert(s *Session) {
	if n := len(t.free); n > 0 {
		s.ID, t.free = t.free[n-1], t.free[:n-1]
		s.Generation = t.records[s.ID].generation + 1
	} else {
		head := arena.Edit(t.mem, t.head)
		s.ID, s.Generation = SessionID(head.limit), head.firstGeneration+1
		head.limit++
	}
	t.len++
	r := arena.Edit(t.mem, &t.records[s.ID])
	r.generation = s.Generation
	t.write(r, s)
	t.reindex(s.ID, &keys{}, keysOf(s))
}

// update replaces before with s.
func (t *table) update(before, s *Session) {
	r := arena.Edit(t.mem, &t.records[s.ID])
	t.freeChain(r)
	t.write(r, s)
	t.releaseAddrs(before.rules)
	t.profiles.release(uint32(before.profile))
	was := keysOf(before)
	t.reindex(s.ID, &was, keysOf(s))
}

func (t *table) remove(s *Session) {
	r := arena.Edit(t.mem, &t.records[s.ID])
	t.freeChain(r)
	r.vacate(s.Generation + 1)
	t.releaseAddrs(s.rules)
	t.groups.release(uint32(s.group))
	t.profiles.release(uint32(s.profile))
	t.releaseNames(s)
	was := keysOf(s)
	t.reindex(s.ID, &was, keys{})
	t.len--
	t.setFree(s.ID)
}

func (r *record) vacate(generation uint32) {
	*r = record{generation: generation}
	r.sum = r.checksum(nil)
}

func (t *table) setFree(id SessionID) {
	if int(id) < t.capacity {
		t.free = append(t.free, id)
	}
}

// write stores s in r. A session that does not fit is kept, marked as full and
// without its rules, so that it is still counted and still seen to end.
func (t *table) write(r *record, s *Session) {
	p := profile{slice: uint32(s.SST)<<24 | s.SD, hasSlice: s.HasSlice, names: s.names, access: s.Access, restored: s.Restored}
	s.profile = profileID(t.profiles.acquire(&p))
	if s.profile == 0 {
		t.releaseNames(s)
		s.setProfile(&profile{})
	}
	if s.profile == 0 || len(s.rules) > maxRules || s.has(recFull) {
		s.flags, s.rules = s.flags|recFull, s.rules[:0]
	}
	t.acquireAddrs(s)
	t.tail = appendTail(t.tail[:0], s)
	if s.has(recFull) || !t.fits(t.tail) {
		t.releaseAddrs(s.rules)
		s.flags, s.rules = s.flags|recFull, s.rules[:0]
		t.tail = appendTail(t.tail[:0], s)
	}
	if !t.fits(t.tail) {
		s.supi, s.UEPrefix = s.supi[:0], netip.Prefix{}
		t.tail = appendTail(t.tail[:0], s)
	}
	t.resolve(s)
	r.setFixed(s)
	r.tail = [len(r.tail)]byte{}
	if copy(r.tail[:], t.tail) == len(t.tail) {
		r.sum = r.checksum(nil)
		return
	}
	r.flags |= recSpills
	be.PutUint32(r.tail[keptInline:], t.chain(t.tail[keptInline:]))
	r.sum = r.checksum(t.tailOf(r, &t.tail)[keptInline:])
}

// acquireAddrs counts s as a user of its rules' addresses.
func (t *table) acquireAddrs(s *Session) {
	for i := range s.rules {
		r := &s.rules[i]
		switch {
		case r.addr.none():
			continue
		case r.addrID != 0:
			t.addrs.users[r.addrID]++
		default:
			r.addrID = t.addrs.acquire(&r.addr)
			if r.addrID == 0 {
				s.flags |= recFull
				continue
			}
			if t.addrs.users[r.addrID] == 1 {
				t.upfs.reset(r.addrID, r.addr)
			}
		}
		t.upfs.learn(r)
		s.flags |= flagIf(r.state == inUse, recHadTunnel)
	}
}

func (t *table) releaseAddrs(rs rules) {
	for i := range rs {
		t.addrs.release(rs[i].addrID)
	}
}

func (t *table) releaseNames(s *Session) {
	for _, id := range s.names {
		t.names.release(uint32(id))
	}
}

func (t *table) blocksUsed() int { return int(t.blockLimit) - len(t.freeBlocks) }

func (t *table) fits(tail []byte) bool {
	return len(tail) <= len(record{}.tail) || len(tail) <= keptInline+(len(t.blocks)-t.blocksUsed())*len(block{}.data)
}

// chain stores rest in new blocks, and returns the first.
func (t *table) chain(rest []byte) (first uint32) {
	for link := &first; len(rest) > 0; {
		*link = t.takeBlock()
		b := arena.Edit(t.mem, &t.blocks[*link])
		*b = block{}
		link, rest = &b.next, rest[copy(b.data[:], rest):]
	}
	return first
}

func (t *table) takeBlock() (b uint32) {
	if n := len(t.freeBlocks); n > 0 {
		b, t.freeBlocks = t.freeBlocks[n-1], t.freeBlocks[:n-1]
		return b
	}
	t.blockLimit++
	return t.blockLimit - 1
}

func (t *table) freeChain(r *record) {
	for b := r.spill(); b != 0; b = t.blocks[b].next {
		t.freeBlocks = append(t.freeBlocks, b)
	}
}

package pfcp

import (
	"cmp"
	"net/netip"

	"github.com/cespare/xxhash/v2"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Bounds on what sessions share.
const (
	maxGroups = 1 << 14
	maxNames  = 1 << 14
	maxAddrs  = 1 << 20
)

// name is a DNN or Network Instance as on the wire, after its length.
type name [128]byte

type nameID uint16

// table stores the sessions. Records, blocks and pools are in Memory; indexes
// and free lists follow from them, and are rebuilt at a start.
type table struct {
	mem     Memory
	records []record
	limit   *uint32 // no record from here on has ever been used
	free    []SessionID

	blocks     []block // block 0 ends a chain
	blockLimit uint32
	freeBlocks []uint32

	groups *pool[group]
	addrs  *pool[address]
	names  *pool[name]
	texts  []string // of each name

	byUP, byCP, bySUPI, byUE4, byUE6 index

	tail   []byte // scratch
	loaded uint32 // keeps the compiler from dropping loads that only fill the cache
}

func newTable(mem Memory, size int) (*table, error) {
	t := &table{
		mem: mem, blockLimit: 1, texts: make([]string, maxNames),
		byUP: newUniqueIndex(size), byCP: newUniqueIndex(size),
		bySUPI: newSharedIndex(size), byUE4: newSharedIndex(size), byUE6: newSharedIndex(size),
	}
	var errs [6]error
	t.limit, errs[0] = arena.Value[uint32](mem, "pfcp.limit")
	t.records, errs[1] = arena.Array[record](mem, "pfcp.records", size)
	t.blocks, errs[2] = arena.Array[block](mem, "pfcp.blocks", 2*size+1024)
	t.groups, errs[3] = newPool[group](mem, "pfcp.groups", maxGroups)
	t.addrs, errs[4] = newPool[address](mem, "pfcp.addresses", min(maxAddrs, 4*size+1024))
	t.names, errs[5] = newPool[name](mem, "pfcp.names", maxNames)
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	return t, t.restore()
}

func (t *table) len() int { return int(*t.limit) - len(t.free) }

func (t *table) group(id groupID) *group { return t.groups.get(uint32(id)) }

// read copies a live session into s.
func (t *table) read(id SessionID, s *Session) {
	r := &t.records[id]
	s.ID = id
	r.getFixed(s)
	readTail(s, r.flags, t.tailOf(r), t.addrs)
	t.resolve(s)
}

// resolve fills in what s shares with other sessions.
func (t *table) resolve(s *Session) {
	g := t.group(s.group)
	s.UPF, s.SMF = netip.AddrPortFrom(g.upf.addr(), g.upfPort), g.smf.addr()
	s.DNN, s.CoreInstance, s.AccessInstance = t.texts[s.names[0]], t.texts[s.names[1]], t.texts[s.names[2]]
}

func (t *table) tailOf(r *record) []byte {
	if r.spill == 0 {
		return r.tail[:r.tailLen]
	}
	t.tail = append(t.tail[:0], r.tail[:]...)
	for b := r.spill; b != 0; b = t.blocks[b].next {
		t.tail = append(t.tail, t.blocks[b].data[:]...)
	}
	return t.tail[:r.tailLen]
}

// intern counts a user of a name. It fails if the pool is full.
func (t *table) intern(wire []byte) (nameID, bool) {
	var n name
	n[0] = byte(copy(n[1:], wire))
	id := t.names.acquire(&n)
	if id != 0 && t.names.users[id] == 1 {
		t.spell(id)
	}
	return nameID(id), id != 0
}

func (t *table) spell(id uint32) {
	n := t.names.get(id)
	t.texts[id] = sbi.CanonicalDNN(readName(n[1:][:n[0]&0x7f]))
}

// hasRoom reports whether insert can take one more session.
func (t *table) hasRoom() bool { return t.len() < len(t.records) }

// insert stores a new session, which already holds its group and names.
func (t *table) insert(s *Session) {
	if n := len(t.free); n > 0 {
		s.ID, t.free = t.free[n-1], t.free[:n-1]
	} else {
		s.ID = SessionID(*t.limit)
		*arena.Edit(t.mem, t.limit)++
	}
	r := arena.Edit(t.mem, &t.records[s.ID])
	r.generation++
	s.Generation = r.generation
	t.write(r, s)
	t.reindex(s.ID, keys{}, keysOf(s))
}

// update replaces before with s.
func (t *table) update(before, s *Session) {
	r := arena.Edit(t.mem, &t.records[s.ID])
	t.freeChain(r)
	t.write(r, s)
	t.releaseAddrs(before.rules)
	t.reindex(s.ID, keysOf(before), keysOf(s))
}

func (t *table) remove(s *Session) {
	r := arena.Edit(t.mem, &t.records[s.ID])
	t.freeChain(r)
	r.generation++
	r.sum = r.checksum(nil)
	t.releaseAddrs(s.rules)
	t.groups.release(uint32(s.group))
	for _, id := range s.names {
		t.names.release(uint32(id))
	}
	t.reindex(s.ID, keysOf(s), keys{})
	t.free = append(t.free, s.ID)
}

// write stores s in r. A session that does not fit is kept, marked as full and
// without its rules, so that it is still counted and still seen to end.
func (t *table) write(r *record, s *Session) {
	if s.full = s.full || len(s.rules) > maxRules; s.full {
		s.rules = s.rules[:0]
	}
	for i := range s.rules {
		rule := &s.rules[i]
		if rule.addrID = 0; !rule.addr.none() {
			rule.addrID = t.addrs.acquire(&rule.addr)
			s.full = s.full || rule.addrID == 0
		}
	}
	t.tail = appendTail(t.tail[:0], s)
	if s.full || !t.fits(t.tail) {
		t.releaseAddrs(s.rules)
		s.full, s.rules = true, s.rules[:0]
		if t.tail = appendTail(t.tail[:0], s); !t.fits(t.tail) {
			s.supi = s.supi[:0]
			t.tail = appendTail(t.tail[:0], s)
		}
	}
	r.setFixed(s)
	r.tailLen = uint16(len(t.tail))
	spilled := t.tail[copy(r.tail[:], t.tail):]
	for link, rest := &r.spill, spilled; len(rest) > 0; {
		*link = t.takeBlock()
		b := arena.Edit(t.mem, &t.blocks[*link])
		b.next = 0
		link, rest = &b.next, rest[copy(b.data[:], rest):]
	}
	r.sum = r.checksum(spilled)
	t.resolve(s)
}

func (t *table) blocksUsed() int { return int(t.blockLimit) - len(t.freeBlocks) }

func (t *table) fits(tail []byte) bool {
	return len(tail) <= len(record{}.tail)+(len(t.blocks)-t.blocksUsed())*len(block{}.data)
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
	for ; r.spill != 0; r.spill = t.blocks[r.spill].next {
		t.freeBlocks = append(t.freeBlocks, r.spill)
	}
}

func (t *table) releaseAddrs(rs rules) {
	for i := range rs {
		t.addrs.release(rs[i].addrID)
	}
}

// keys holds a session's key in each index, in the order of indexes. Zero
// means that the index does not list it.
type keys [5]uint64

func seidKey(seid SEID) uint64 { return uint64(seid) | 1<<63 }

func supiKey(digits imsi, text []byte) uint64 {
	if len(text) > 0 {
		return xxhash.Sum64(text) | 1
	}
	return uint64(digits)
}

// ueKey takes the first 64 bits of an IPv6 address.
func ueKey(addr netip.Addr) uint64 {
	b := addr.As16()
	if addr.Is4() {
		return be.Uint64(b[8:])
	}
	return be.Uint64(b[:])
}

func keysOf(s *Session) keys {
	return keys{seidKey(s.UPSEID), seidKey(s.CPSEID), supiKey(s.imsi, s.supi), ueKey(s.UEAddress), ueKey(s.UEPrefix.Addr())}
}

func (t *table) indexes() [len(keys{})]*index {
	return [...]*index{&t.byUP, &t.byCP, &t.bySUPI, &t.byUE4, &t.byUE6}
}

// preload starts, all at once, the cache misses of inserting a session.
func (t *table) preload(k keys) {
	var firsts [len(k)]uint32
	for i, x := range t.indexes() {
		if k[i] != 0 {
			firsts[i] = *x.head(k[i])
		}
	}
	if n := len(t.free); n > 0 {
		t.loaded += t.records[t.free[n-1]].generation
	}
	for i, x := range [...]*index{&t.byUP, &t.byCP} {
		if first := firsts[i]; first != 0 {
			t.loaded += x.next[first-1] + t.records[first-1].generation
		}
	}
	t.loaded += firsts[2] + firsts[3] + firsts[4]
}

func (t *table) reindex(id SessionID, before, after keys) {
	for i, x := range t.indexes() {
		if before[i] == after[i] {
			continue
		}
		if before[i] != 0 {
			x.remove(before[i], uint32(id))
		}
		if after[i] != 0 {
			x.add(after[i], uint32(id))
		}
	}
}

package pfcp

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// This file reads format 1. Its requests and flights are as they are now.

type table1 struct {
	limit   *uint32
	records []record1
	blocks  []block
	groups  []pooled[group1]
	addrs   []pooled[[16]byte]
	names   []pooled[name]

	tail []byte
	g    group
}

type record1 struct {
	sum        uint32 // of the other fields and the spilled tail
	generation uint32
	up, cp     SEID
	imsi       imsi
	ue4        [4]byte
	slice      uint32
	spill      uint32
	group      groupID
	names      [3]nameID
	tailLen    uint16
	flags      uint8
	access     Access
	tail       [40]byte
}

// The flags of a record1.
const (
	rec1Slice = 1 << iota
	rec1Branch
	rec1Lost
	rec1Full
	rec1Prefix
	rec1SUPI
)

// A rule's tag holds its kind in two bits, and these.
const (
	tag1Redundant = 4 << iota
	tag1Dormant
	tag1Unknown
	tag1Tunnel
)

type group1 struct {
	endedAt          time.Duration
	smfNode          nodeKey
	cpLabels         [4]label
	upLabels         [2]label
	upf              address
	upfFSEID         dualAddress
	smf              address
	smfFSEID         dualAddress
	smfVia, redirect address
	upfPort          uint16
	upfNodeLen       uint16
	upfNodeID        [124]byte
}

type recoveryStamp1 struct {
	path           uint64
	seen           time.Duration
	started, asked uint32
	askedAt        time.Duration
	ticking        bool
}

func openTable1(mem Memory, size int) (*table1, error) {
	t := new(table1)
	var errs [6]error
	t.limit, errs[0] = arena.Value[uint32](mem, "pfcp.limit")
	t.records, errs[1] = arena.Array[record1](mem, "pfcp.records", size)
	t.blocks, errs[2] = arena.Array[block](mem, "pfcp.blocks", 2*size+1024)
	t.groups, errs[3] = arena.Array[pooled[group1]](mem, "pfcp.groups", 1<<14)
	t.addrs, errs[4] = arena.Array[pooled[[16]byte]](mem, "pfcp.addresses", min(1<<20, 4*size+1024))
	t.names, errs[5] = arena.Array[pooled[name]](mem, "pfcp.names", 1<<14)
	return t, cmp.Or(errs[:]...)
}

func (t *table1) generations() (SessionID, func(SessionID) uint32, uint32) {
	return SessionID(min(int(*t.limit), len(t.records))), func(id SessionID) uint32 { return t.records[id].generation }, 0
}

func (t *table1) check() error {
	limit := int(*t.limit)
	if limit > len(t.records) || limit < len(t.records) && t.records[limit].generation != 0 {
		return fmt.Errorf("%w: the number of sessions is wrong", arena.ErrDamaged)
	}
	var s Session
	groups, addrs, names := soundness(t.groups), soundness(t.addrs), soundness(t.names)
	for id := range SessionID(limit) {
		r := &t.records[id]
		tail := t.tailOf(r)
		sound := r.sum == arena.Sum(arena.Sum(0, arena.Bytes(r)[4:]), tail[min(len(tail), len(r.tail)):])
		if sound && r.generation%2 == 1 {
			t.read(id, &s)
			sound = groups(uint32(r.group)) && names(uint32(r.names[0])) && names(uint32(r.names[1])) && names(uint32(r.names[2])) &&
				!s.rules.any(func(r *rule) bool { return !addrs(r.addrID) })
		}
		if !sound {
			return fmt.Errorf("%w: session %d fails its checksum", arena.ErrDamaged, id)
		}
	}
	return nil
}

// soundness returns a test of a pool's entries that checks each only once.
func soundness[T comparable](entries []pooled[T]) func(id uint32) bool {
	sound := make([]bool, len(entries))
	return func(id uint32) bool {
		sound[id] = sound[id] || id == 0 || entries[id].sound()
		return sound[id]
	}
}

// tailOf is safe on a record that has not been checked.
func (t *table1) tailOf(r *record1) []byte {
	t.tail = append(t.tail[:0], r.tail[:]...)
	for b := r.spill; b != 0 && int(b) < len(t.blocks) && len(t.tail) < int(r.tailLen); b = t.blocks[b].next {
		t.tail = append(t.tail, t.blocks[b].data[:]...)
	}
	return t.tail[:min(len(t.tail), int(r.tailLen))]
}

func (t *table1) read(id SessionID, s *Session) {
	r := &t.records[id]
	has := func(flag uint8) bool { return r.flags&flag != 0 }
	*s = Session{
		ID: id, Generation: r.generation, UPSEID: r.up, CPSEID: r.cp, AccessKnown: has(rec1Branch),
		imsi: r.imsi, group: r.group, supi: s.supi, rules: s.rules[:0],
		flags: flagIf(has(rec1Branch), recBranch) | flagIf(has(rec1Full), recFull),
	}
	s.setProfile(&profile{slice: r.slice, hasSlice: has(rec1Slice), names: r.names, access: r.access})
	if r.ue4 != [4]byte{} {
		s.UEAddress = netip.AddrFrom4(r.ue4)
	}
	g := t.group(r.group)
	if has(rec1Lost) {
		// With no CP F-SEID, it is the establishment that was missed.
		s.flags |= recLostUplink | recLostDownlink | flagIf(g.smfFSEID == dualAddress{}, recLostForGood)
	}
	for b := readNames(s, has(rec1Prefix), has(rec1SUPI), t.tailOf(r)); len(b) > 0; {
		b = t.readRule(s, g, b)
	}
}

// readRule adds the first rule of b to s, and returns the rest. Format 1 does not
// say where a FAR leads, so each counts as a downlink, but for the one by which
// Open5GS has a 5G session's UPF forward to its SMF.
func (t *table1) readRule(s *Session, g *group, b []byte) []byte {
	const controlFAR = 3
	tag := b[0]
	id, n := binary.Uvarint(b[1:])
	b = b[1+n:]
	r := rule{ruleKey: ruleKey{ruleKind(tag & 3), uint32(id)}, redundant: tag&tag1Redundant != 0}
	r.state = flagIf(tag&tag1Dormant != 0, parked) | flagIf(tag&tag1Unknown != 0, unknown)
	if tag&tag1Tunnel != 0 {
		addrID, n := binary.Uvarint(b)
		r.addrID, r.addr, r.teid = uint32(addrID), addressFrom(t.addrs[addrID].value[:]), TEID(be.Uint32(b[n:]))
		b = b[n+4:]
		s.flags |= recHadTunnel
	}
	if r.ruleKey == (ruleKey{kindFAR, controlFAR}) && s.HasSlice && s.imsi != 0 && g.hasSMF(r.addr) {
		r.side, r.addr = sideControl, address{}
	}
	s.rules = append(s.rules, r)
	return b
}

func (t *table1) group(id groupID) *group {
	g := &t.groups[id].value
	t.g = group{
		endedAt: g.endedAt, ending: flagIf(g.endedAt != 0, AssociationReleased), smfNode: g.smfNode, cpLabels: g.cpLabels, upLabels: g.upLabels,
		upf: g.upf, upfFSEID: g.upfFSEID, smf: g.smf, smfFSEID: g.smfFSEID, smfVia: g.smfVia, redirect: g.redirect,
		upfPort: g.upfPort, upfNodeLen: g.upfNodeLen, upfNodeID: g.upfNodeID,
	}
	return &t.g
}

func (t *table1) wireName(id nameID) []byte { return t.names[id].value.wire() }

func (*table1) carryStamps(from, to Memory) error {
	old, err := arena.Array[recoveryStamp1](from, "pfcp.recovery", maxPaths)
	if err != nil {
		return err
	}
	stamps, err := newRecoveryStamps(to)
	for i := 0; err == nil && i < len(old) && old[i].path != 0; i++ {
		e := &old[i]
		stamps.paths[i] = recoveryStamp{path: e.path, seen: e.seen, started: e.started}
		stamps.paths[i].beats[inRequest] = beat{at: e.askedAt, stamp: e.asked, ticking: e.ticking, seen: e.asked != 0}
	}
	return err
}

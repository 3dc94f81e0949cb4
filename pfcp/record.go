package pfcp

import (
	"encoding/binary"
	"net/netip"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// record is a session as it is stored, in one cache line. Its tail is of
// variable length: the parts that its flags announce, in their order, then the
// rules, then zeros. The tail of an IPv4 session of any common core fits in the
// record. A longer one goes on in a chain of blocks, and the last four bytes of
// the record then name the first of them.
type record struct {
	sum        uint32 // of the other fields and the spilled tail
	generation uint32 // odd while a session is here
	imsi       imsi
	up, cp     uint32 // the low halves
	ue4        [4]byte
	group      groupID
	profile    profileID
	flags      recordFlags
	tail       [30]byte
}

// keptInline is how much of a tail that spills stays in its record.
const keptInline = len(record{}.tail) - 4

type block struct {
	next uint32
	data [28]byte
}

type recordFlags uint16

const (
	recWide   recordFlags = 1 << iota // the tail has the high halves of the SEIDs
	recFormer                         // and the CP SEID that the UPF still uses
	recPrefix                         // and the IPv6 prefix
	recSUPI                           // and a SUPI that is no IMSI
	recSpills
	recLostDownlink // a message that was missed may have changed the downlink
	recLostUplink   // or the uplink
	recLostForGood  // or what no later message states again
	recFull
	recHadTunnel
	recBranch     // N4 or the caller said so
	recPeerBranch // its last downlink led to a UPF
	recAccessKnown
	recIntermediate
	recShared
	recAnonymous
)

const recLost = recLostDownlink | recLostUplink | recLostForGood

// A stored rule is a tag, its id, and its tunnel if it has one. The tag's low
// three bits hold the rule's class, the next three its state, and then these.
const (
	tagRedundant = 0x40
	tagTunnel    = 0x80
)

// A class is a rule's kind and side in one. None is zero, which ends a tail.
const (
	classPDR = 1 + iota
	classEndpoint
	classFAR // plus its side
)

func (r *record) live() bool { return r.generation%2 == 1 }

func (r *record) has(flags recordFlags) bool { return r.flags&flags != 0 }

// spill returns the first block of the tail's chain, or zero.
func (r *record) spill() uint32 {
	if !r.has(recSpills) {
		return 0
	}
	return be.Uint32(r.tail[keptInline:])
}

func (r *record) checksum(spilled []byte) uint32 {
	sum := arena.Sum(0, arena.Bytes(r)[4:])
	if len(spilled) > 0 {
		sum = arena.Sum(sum, spilled)
	}
	return sum
}

func (r *record) upSEID() SEID { return r.high(0) | SEID(r.up) }

func (r *record) cpSEID() SEID { return r.high(4) | SEID(r.cp) }

func (r *record) high(offset int) SEID {
	if !r.has(recWide) {
		return 0
	}
	return SEID(be.Uint32(r.tail[offset:])) << 32
}

// hadCP reports whether seid is a CP SEID that the SMF has replaced without
// the UPF's knowledge.
func (r *record) hadCP(seid SEID) bool {
	offset := 0
	if r.has(recWide) {
		offset = 8
	}
	return r.has(recFormer) && SEID(be.Uint64(r.tail[offset:])) == seid
}

func flagIf[T ~uint8 | ~uint16](set bool, flag T) T {
	if set {
		return flag
	}
	return 0
}

func (s *Session) wide() bool { return (s.UPSEID|s.CPSEID)>>32 != 0 }

// setFixed stores all of s but its tail.
func (r *record) setFixed(s *Session) {
	r.up, r.cp, r.imsi, r.group, r.profile = uint32(s.UPSEID), uint32(s.CPSEID), s.imsi, s.group, s.profile
	r.ue4 = [4]byte{}
	if s.UEAddress.IsValid() {
		r.ue4 = s.UEAddress.As4()
	}
	r.flags = s.flags | flagIf(s.wide(), recWide) | flagIf(s.UEPrefix.IsValid(), recPrefix) | flagIf(len(s.supi) > 0, recSUPI) |
		flagIf(s.AccessKnown, recAccessKnown) | flagIf(s.Intermediate, recIntermediate) |
		flagIf(s.Anonymous, recAnonymous)
}

func (r *record) getFixed(s *Session) {
	s.Generation, s.UPSEID, s.CPSEID, s.imsi, s.group, s.profile = r.generation, r.upSEID(), r.cpSEID(), r.imsi, r.group, r.profile
	s.UEAddress = netip.Addr{}
	if r.ue4 != [4]byte{} {
		s.UEAddress = netip.AddrFrom4(r.ue4)
	}
	s.flags = r.flags & (recFormer | recLost | recFull | recHadTunnel | recBranch | recPeerBranch | recShared)
	s.AccessKnown, s.Intermediate, s.Anonymous = r.has(recAccessKnown), r.has(recIntermediate), r.has(recAnonymous)
}

func appendTail(b []byte, s *Session) []byte {
	if s.wide() {
		b = be.AppendUint32(be.AppendUint32(b, uint32(s.UPSEID>>32)), uint32(s.CPSEID>>32))
	}
	if s.has(recFormer) {
		b = be.AppendUint64(b, uint64(s.formerCP))
	}
	if s.UEPrefix.IsValid() {
		addr := s.UEPrefix.Addr().As16()
		b = append(append(b, byte(s.UEPrefix.Bits())), addr[:(s.UEPrefix.Bits()+7)/8]...)
	}
	if len(s.supi) > 0 {
		b = append(be.AppendUint16(b, uint16(len(s.supi))), s.supi...)
	}
	for i := range s.rules {
		r := &s.rules[i]
		hasTunnel := r.addrID != 0 || r.teid != 0
		b = append(b, r.class()|uint8(r.state)<<3|flagIf[uint8](r.redundant, tagRedundant)|flagIf[uint8](hasTunnel, tagTunnel))
		b = binary.AppendUvarint(b, uint64(r.id))
		if hasTunnel {
			b = appendTunnel(b, r, s.rules[:i])
		}
	}
	return b
}

// appendTunnel writes an odd number for the place of an earlier rule with the
// same tunnel, or else an even one for the address, and the TEID.
func appendTunnel(b []byte, r *rule, earlier rules) []byte {
	for i := range earlier {
		if earlier[i].teid == r.teid && earlier[i].addrID == r.addrID {
			return binary.AppendUvarint(b, uint64(i)<<1|1)
		}
	}
	return binary.AppendUvarint(binary.AppendUvarint(b, uint64(r.addrID)<<1), uint64(r.teid))
}

func (r *rule) class() uint8 {
	switch r.kind {
	case kindPDR:
		return classPDR
	case kindEndpoint:
		return classEndpoint
	}
	return classFAR + uint8(r.side)
}

// cutVarint is binary.Uvarint for bytes that a checksum vouches for.
func cutVarint(b []byte) (v uint32, rest []byte) {
	for shift := 0; ; shift += 7 {
		v |= uint32(b[0]&0x7f) << (shift & 31)
		if b[0] < 0x80 {
			return v, b[1:]
		}
		b = b[1:]
	}
}

// readNames reads the prefix and the SUPI of a tail, and returns what follows.
func readNames(s *Session, hasPrefix, hasSUPI bool, b []byte) []byte {
	s.UEPrefix, s.supi = netip.Prefix{}, s.supi[:0]
	if hasPrefix {
		var addr [16]byte
		bits := int(b[0])
		b = b[1+copy(addr[:(bits+7)/8], b[1:]):]
		s.UEPrefix = netip.PrefixFrom(netip.AddrFrom16(addr), bits)
	}
	if hasSUPI {
		end := 2 + int(be.Uint16(b))
		s.supi, b = append(s.supi, b[2:end]...), b[end:]
	}
	return b
}

// readTail undoes appendTail, but leaves the rules' addresses to be looked up.
// The record's checksum vouches for b.
func readTail(s *Session, r *record, b []byte) {
	if r.has(recWide) {
		b = b[8:]
	}
	if r.has(recFormer) {
		s.formerCP, b = SEID(be.Uint64(b)), b[8:]
	}
	b = readNames(s, r.has(recPrefix), r.has(recSUPI), b)
	s.rules = s.rules[:0]
	for len(b) > 0 && b[0] != 0 {
		tag := b[0]
		r := grow(&s.rules)
		r.state, r.redundant = ruleState(tag>>3&7), tag&tagRedundant != 0
		if class := tag & 7; class >= classFAR {
			r.kind, r.side = kindFAR, side(class-classFAR)
		} else if class == classEndpoint {
			r.kind = kindEndpoint
		}
		r.id, b = cutVarint(b[1:])
		if tag&tagTunnel == 0 {
			continue
		}
		var n uint32
		n, b = cutVarint(b)
		if n%2 == 1 {
			r.addrID, r.teid = s.rules[n/2].addrID, s.rules[n/2].teid
			continue
		}
		r.addrID = n / 2
		n, b = cutVarint(b)
		r.teid = TEID(n)
	}
}

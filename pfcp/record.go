package pfcp

import (
	"encoding/binary"
	"net/netip"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// record is a session as it is stored, in 96 bytes. Its tail is of variable
// length: the IPv6 prefix, a SUPI that is no IMSI, and the rules. The tail of an
// IPv4 session of any common core fits in the record; the rest spills into a
// chain of blocks.
type record struct {
	sum        uint32 // of the other fields and the spilled tail
	generation uint32 // odd while a session is here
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

type block struct {
	next uint32
	data [28]byte
}

const (
	recSlice = 1 << iota
	recBranch
	recLost
	recFull
	recPrefix
	recSUPI
)

// The first byte of a stored rule holds its kind and these.
const (
	ruleRedundant = 4 << iota
	ruleDormant
	ruleUnknown
	ruleHasTunnel
)

func (r *record) live() bool { return r.generation%2 == 1 }

func (r *record) checksum(spilled []byte) uint32 {
	sum := arena.Sum(0, arena.Bytes(r)[4:])
	if len(spilled) > 0 {
		sum = arena.Sum(sum, spilled)
	}
	return sum
}

func flagIf(set bool, flag uint8) uint8 {
	if set {
		return flag
	}
	return 0
}

// setFixed stores all of s but its tail.
func (r *record) setFixed(s *Session) {
	r.up, r.cp, r.imsi, r.group, r.names, r.access = s.UPSEID, s.CPSEID, s.imsi, s.group, s.names, s.Access
	r.slice = uint32(s.SST)<<24 | s.SD
	r.ue4 = [4]byte{}
	if s.UEAddress.IsValid() {
		r.ue4 = s.UEAddress.As4()
	}
	r.flags = flagIf(s.HasSlice, recSlice) | flagIf(s.Branch, recBranch) | flagIf(s.lost, recLost) | flagIf(s.full, recFull) |
		flagIf(s.UEPrefix.IsValid(), recPrefix) | flagIf(len(s.supi) > 0, recSUPI)
}

func (r *record) getFixed(s *Session) {
	s.Generation, s.UPSEID, s.CPSEID, s.imsi, s.group, s.names, s.Access = r.generation, r.up, r.cp, r.imsi, r.group, r.names, r.access
	s.SST, s.SD = uint8(r.slice>>24), r.slice&0xffffff
	s.UEAddress = netip.Addr{}
	if r.ue4 != [4]byte{} {
		s.UEAddress = netip.AddrFrom4(r.ue4)
	}
	s.HasSlice, s.Branch, s.lost, s.full = r.flags&recSlice != 0, r.flags&recBranch != 0, r.flags&recLost != 0, r.flags&recFull != 0
}

func appendTail(b []byte, s *Session) []byte {
	if s.UEPrefix.IsValid() {
		addr := s.UEPrefix.Addr().As16()
		b = append(append(b, byte(s.UEPrefix.Bits())), addr[:(s.UEPrefix.Bits()+7)/8]...)
	}
	if len(s.supi) > 0 {
		b = append(be.AppendUint16(b, uint16(len(s.supi))), s.supi...)
	}
	for i := range s.rules {
		r := &s.rules[i]
		b = append(b, uint8(r.kind)|flagIf(r.redundant, ruleRedundant)|flagIf(r.dormant, ruleDormant)|
			flagIf(r.unknown, ruleUnknown)|flagIf(r.addrID != 0, ruleHasTunnel))
		b = binary.AppendUvarint(b, uint64(r.id))
		if r.addrID != 0 {
			b = be.AppendUint32(binary.AppendUvarint(b, uint64(r.addrID)), uint32(r.teid))
		}
	}
	return b
}

// readTail undoes appendTail. The record's checksum vouches for b.
func readTail(s *Session, flags uint8, b []byte, addrs *pool[address]) {
	s.UEPrefix, s.supi, s.rules = netip.Prefix{}, s.supi[:0], s.rules[:0]
	if flags&recPrefix != 0 {
		var addr [16]byte
		bits := int(b[0])
		b = b[1+copy(addr[:(bits+7)/8], b[1:]):]
		s.UEPrefix = netip.PrefixFrom(netip.AddrFrom16(addr), bits)
	}
	if flags&recSUPI != 0 {
		end := 2 + int(be.Uint16(b))
		s.supi, b = append(s.supi, b[2:end]...), b[end:]
	}
	for len(b) > 0 {
		tag := b[0]
		id, n := binary.Uvarint(b[1:])
		b = b[1+n:]
		s.rules = append(s.rules, rule{})
		r := &s.rules[len(s.rules)-1]
		r.kind, r.id = ruleKind(tag&3), uint32(id)
		r.redundant, r.dormant, r.unknown = tag&ruleRedundant != 0, tag&ruleDormant != 0, tag&ruleUnknown != 0
		if tag&ruleHasTunnel != 0 {
			addrID, n := binary.Uvarint(b)
			r.addrID, r.addr, r.teid = uint32(addrID), *addrs.get(uint32(addrID)), TEID(be.Uint32(b[n:]))
			b = b[n+4:]
		}
	}
}

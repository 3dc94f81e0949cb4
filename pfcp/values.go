package pfcp

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"strings"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/cpu"
)

// This file reads the values of single IEs (TS 29.244 8.2). Most IEs may grow
// in later releases, so octets beyond the known ones are ignored.

// address is an IP address without pointers. IPv4 is mapped; zero is none. Its
// memory holds the 16 bytes in their order, and its two words fit in registers.
type address struct{ first, second uint64 }

var native = binary.NativeEndian

func addressFrom(b []byte) address { return address{native.Uint64(b), native.Uint64(b[8:])} }

func addressOf(a netip.Addr) address {
	if a.Is4() {
		b := a.As4()
		return mappedAddress(be.Uint32(b[:]))
	}
	b := a.As16()
	return addressFrom(b[:])
}

func mappedAddress(v4 uint32) address { return address{second: fromBig(mapped | uint64(v4))} }

// fromBig turns a word between big-endian and the machine's order.
func fromBig(word uint64) uint64 {
	if cpu.IsBigEndian {
		return word
	}
	return bits.ReverseBytes64(word)
}

const mapped = 0xffff << 32

func (a address) none() bool { return a == address{} }

func (a address) key() uint64 { return mix(fromBig(a.first), fromBig(a.second)) }

func (a address) addr() netip.Addr {
	switch low := fromBig(a.second); {
	case a.none():
		return netip.Addr{}
	case a.first == 0 && low>>32 == mapped>>32:
		var b [4]byte
		be.PutUint32(b[:], uint32(low))
		return netip.AddrFrom4(b)
	}
	return netip.AddrFrom16(a.bytes())
}

func (a address) bytes() (b [16]byte) {
	native.PutUint64(b[:], a.first)
	native.PutUint64(b[8:], a.second)
	return b
}

// dualAddress is the optional IPv4 and IPv6 address that many IEs hold.
type dualAddress struct{ v4, v6 address }

func (d dualAddress) has(a address) bool { return !a.none() && (d.v4 == a || d.v6 == a) }

// like returns the address in the same family as other, if there is one.
func (d dualAddress) like(other netip.Addr) address {
	if other.Is4() {
		return d.v4
	}
	return d.v6
}

// cut reads the addresses that are present into a zero d. Placeholders of all
// zeros come out as none.
func (d *dualAddress) cut(b []byte, v4, v6 bool) (rest []byte, ok bool) {
	if v4 {
		if len(b) < 4 {
			return nil, false
		}
		if word := be.Uint32(b); word != 0 {
			d.v4 = mappedAddress(word)
		}
		b = b[4:]
	}
	if v6 {
		if len(b) < 16 {
			return nil, false
		}
		d.v6, b = addressFrom(b), b[16:]
	}
	return b, true
}

// readAddresses reads the layout of IEs 178, 185 and 292.
func readAddresses(b ies) (d dualAddress) {
	if len(b) > 0 {
		d.cut(b[1:], b[0]&0x02 != 0, b[0]&0x01 != 0)
	}
	return d
}

type fseid struct {
	seid SEID
	dualAddress
}

// readFSEID follows 8.2.37.
func readFSEID(b ies) (f fseid, ok bool) {
	if len(b) < 9 {
		return f, false
	}
	f.seid = SEID(be.Uint64(b[1:]))
	_, ok = f.cut(b[9:], b[0]&0x02 != 0, b[0]&0x01 != 0)
	return f, ok
}

// fteid is an F-TEID or the target of an Outer Header Creation.
type fteid struct {
	dualAddress
	teid    TEID
	present bool
	choose  bool   // the UPF picks it, and names it in the response
	shareID uint16 // Choose ID plus one: equal ones get the same F-TEID
}

// readFTEID follows 8.2.3. Like the next, it fills a zero fteid, and reports
// whether the IE was sound.
func (f *fteid) readFTEID(b ies) (ok bool) {
	const v4, v6, choose, chooseID = 0x01, 0x02, 0x04, 0x08
	flags := b.octet()
	f.present = true
	if flags&choose != 0 {
		f.choose = true
		if flags&chooseID != 0 && len(b) > 1 {
			f.shareID = uint16(b[1]) + 1
		}
		return true
	}
	if len(b) < 5 {
		return false
	}
	f.teid = TEID(be.Uint32(b[1:]))
	_, ok = f.cut(b[5:], flags&v4 != 0, flags&v6 != 0)
	return ok
}

// readOuterHeader follows 8.2.56. A header other than GTP-U gives no address,
// and so does an empty IE, which takes the header away.
func (f *fteid) readOuterHeader(b ies) (ok bool) {
	const gtp4, gtp6 = 0x01, 0x02
	flags := b.octet()
	f.present = true
	if flags&(gtp4|gtp6) == 0 {
		return b != nil
	}
	if len(b) < 6 {
		return false
	}
	f.teid = TEID(be.Uint32(b[2:]))
	_, ok = f.cut(b[6:], flags&gtp4 != 0, flags&gtp6 != 0)
	return ok
}

// readUEAddress follows 8.2.62. What is absent, or left to the UPF, is invalid.
func readUEAddress(b ies) (netip.Addr, netip.Prefix) {
	const v6, v4, delegated, choose4, choose6, hasLength = 0x01, 0x02, 0x08, 0x10, 0x20, 0x40
	if len(b) == 0 {
		return netip.Addr{}, netip.Prefix{}
	}
	flags := b[0]
	var d dualAddress
	rest, _ := d.cut(b[1:], flags&(v4|choose4) == v4, flags&(v6|choose6) == v6)
	if d.v6.none() {
		return d.v4.addr(), netip.Prefix{}
	}
	length := 64
	if flags&delegated != 0 && len(rest) > 0 {
		length, rest = 64-int(rest[0]), rest[1:]
	}
	if flags&hasLength != 0 && len(rest) > 0 && rest[0] != 0 {
		length = int(rest[0])
	}
	prefix, _ := netip.AddrFrom16(d.v6.bytes()).Prefix(length)
	return d.v4.addr(), prefix
}

// imsi holds up to 15 digits, four bits each and the first lowest, as on the
// wire, with their number in the top four bits. Zero is none.
type imsi uint64

const imsiPrefix = "imsi-"

// readIMSI reads TBCD, where only an odd number of digits ends in a filler.
func readIMSI(b []byte) imsi {
	const ones = 0x1111111111111111
	padded := [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	if len(b) < len(padded) {
		copy(padded[:], b)
		b = padded[:]
	}
	digits := binary.LittleEndian.Uint64(b)
	// The number ends at the first nibble above 9, which must be the filler.
	end := bits.TrailingZeros64(digits >> 3 & (digits>>2 | digits>>1) & ones)
	if digits>>end&0xf != 0xf {
		return 0
	}
	return imsi(digits&(1<<end-1)) | imsi(end/4)<<60
}

func parseIMSI(supi string) imsi {
	text, ok := strings.CutPrefix(supi, imsiPrefix)
	if !ok || len(text) > 15 {
		return 0
	}
	digits := imsi(len(text)) << 60
	for n, c := range []byte(text) {
		if c < '0' || c > '9' {
			return 0
		}
		digits |= imsi(c-'0') << (4 * n)
	}
	return digits
}

func (i imsi) appendTo(b []byte) []byte {
	b = append(b, imsiPrefix...)
	for n := range int(i >> 60) {
		b = append(b, '0'+byte(i>>(4*n)&0xf))
	}
	return b
}

// readUserID follows 8.2.101. A SUPI that is no IMSI is appended to text.
func readUserID(b ies, text []byte) (imsi, []byte) {
	const imsiFlag, naiFlag, supiFlag = 0x01, 0x08, 0x10
	if len(b) == 0 {
		return 0, text
	}
	flags, rest := b[0], b[1:]
	for flag := byte(imsiFlag); flag <= supiFlag; flag <<= 1 {
		if flags&flag == 0 {
			continue
		}
		if len(rest) == 0 || 1+int(rest[0]) > len(rest) {
			break
		}
		value := rest[1 : 1+int(rest[0])]
		rest = rest[1+len(value):]
		switch {
		case flag == imsiFlag:
			if digits := readIMSI(value); digits != 0 {
				return digits, text
			}
		case flag == naiFlag && len(value) > 0:
			return 0, append(append(text, "nai-"...), value...)
		case flag == supiFlag && len(value) > 0:
			if digits := parseIMSI(string(value)); digits != 0 {
				return digits, text
			}
			return 0, append(text, value...)
		}
	}
	return 0, text
}

// readName returns a DNN or Network Instance as dotted text. The standard has
// length-prefixed labels, and some SMFs send plain text.
func readName(b []byte) string {
	var labels []string
	for rest := b; len(rest) > 0 && rest[0] != 0; {
		end := 1 + int(rest[0])
		if end > len(rest) {
			return strings.TrimRight(string(b), "\x00")
		}
		labels, rest = append(labels, string(rest[1:end])), rest[end:]
	}
	return strings.Join(labels, ".")
}

// label is a hash that stands for one CSID of one node, or for a Group Id.
// Zero is none.
type label uint64

// appendCSIDs reads an FQ-CSID (8.2.43).
func appendCSIDs(labels []label, b ies) []label {
	nodeEnd := 1 + 4
	if b.octet()>>4 == 1 {
		nodeEnd = 1 + 16
	}
	count := int(b.octet() & 0xf)
	if len(b) < nodeEnd+2*count {
		return labels
	}
	node := xxhash.Sum64(b[1:nodeEnd])
	for i := range count {
		labels = append(labels, label(node<<16|1<<63)|label(be.Uint16(b[nodeEnd+2*i:])))
	}
	return labels
}

func groupLabel(b ies) label { return label(xxhash.Sum64(b)>>1 | 1) }

// nodeKey identifies a Node ID. Zero is none.
type nodeKey uint64

func readNodeID(b ies) nodeKey {
	if len(b) < 2 {
		return 0
	}
	return nodeKey(xxhash.Sum64(b[1:]) | 1)
}

// Package gtp5g reads the sessions that free5GC's UPF has put in the kernel's
// gtp5g module. It only reads.
package gtp5g

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/pfcp"
)

// ErrAbsent means that the module is not loaded.
var ErrAbsent = errors.New("this kernel has no gtp5g module loaded")

var errMalformed = errors.New("gtp5g gave a rule that cannot be read")

// The module's netlink attributes. Each group has numbers of its own.
const (
	pdrID   = 3
	pdrPDI  = 5
	pdrFAR  = 7
	pdrSEID = 11

	pdiUEAddress = 1
	pdiFTEID     = 2

	fteidTEID    = 1
	fteidAddress = 2

	farID         = 3
	farAction     = 4
	farForwarding = 5
	farPDRs       = 6
	farSEID       = 7

	forwardingHeader = 1

	headerTEID    = 2
	headerAddress = 3
)

const actionForward = 0x02

// table gathers the rules of a dump, which come in no order.
type table map[pfcp.SEID]*rules

// rules are those of one session.
type rules struct {
	ue   netip.Addr
	pdrs map[uint16]pfcp.AdoptedPDR
	fars map[uint32]pfcp.AdoptedFAR
	// A PDR names its FAR, and a FAR names its PDRs.
	namedPDRs []uint16
	namedFARs []uint32
}

func (t table) of(seid pfcp.SEID) *rules {
	if t[seid] == nil {
		t[seid] = &rules{pdrs: map[uint16]pfcp.AdoptedPDR{}, fars: map[uint32]pfcp.AdoptedFAR{}}
	}
	return t[seid]
}

func (t table) addPDR(message []byte) error {
	var r reader
	pdr := r.nest(message)
	pdi := r.nest(pdr[pdrPDI])
	rule := pfcp.AdoptedPDR{ID: uint16(r.number(pdr[pdrID]))}
	if fteid := r.nest(pdi[pdiFTEID]); len(fteid) > 0 {
		rule.Tunnel = r.tunnel(fteid[fteidAddress], fteid[fteidTEID])
	}
	session := t.of(r.seid(pdr[pdrSEID]))
	session.pdrs[rule.ID] = rule
	if far, ok := pdr[pdrFAR]; ok {
		session.namedFARs = append(session.namedFARs, uint32(r.number(far)))
	}
	if ue, ok := pdi[pdiUEAddress]; ok {
		session.ue = r.address(ue)
	}
	return r.err
}

func (t table) addFAR(message []byte) error {
	var r reader
	far := r.nest(message)
	rule := pfcp.AdoptedFAR{ID: uint32(r.number(far[farID])), Forwards: r.number(far[farAction])&actionForward != 0}
	if header := r.nest(r.nest(far[farForwarding])[forwardingHeader]); len(header) > 0 {
		rule.Tunnel = r.tunnel(header[headerAddress], header[headerTEID])
	}
	session := t.of(r.seid(far[farSEID]))
	session.fars[rule.ID] = rule
	for id := range slices.Chunk(far[farPDRs], 2) {
		session.namedPDRs = append(session.namedPDRs, uint16(r.number(id)))
	}
	return r.err
}

// whole reports whether no rule is missing. A dump is no snapshot: it skips
// rules when others are deleted meanwhile.
func (s *rules) whole() bool {
	return len(s.pdrs) > 0 && hasAll(s.pdrs, s.namedPDRs) && hasAll(s.fars, s.namedFARs)
}

func hasAll[K comparable, V any](m map[K]V, keys []K) bool {
	for _, key := range keys {
		if _, ok := m[key]; !ok {
			return false
		}
	}
	return true
}

// sessions returns the whole sessions, and their rules, in the order of their
// ids. The module does not know the UPF's N4 address, so that stays zero.
func (t table) sessions() []pfcp.Adoption {
	var all []pfcp.Adoption
	for _, seid := range slices.Sorted(maps.Keys(t)) {
		if s := t[seid]; seid != 0 && s.whole() {
			all = append(all, pfcp.Adoption{
				UPSEID: seid, UEAddress: s.ue,
				PDRs: slices.SortedFunc(maps.Values(s.pdrs), func(a, b pfcp.AdoptedPDR) int { return cmp.Compare(a.ID, b.ID) }),
				FARs: slices.SortedFunc(maps.Values(s.fars), func(a, b pfcp.AdoptedFAR) int { return cmp.Compare(a.ID, b.ID) }),
			})
		}
	}
	return all
}

// reader decodes netlink attributes, and remembers if one was malformed.
type reader struct{ err error }

// nest returns the attributes in b by their type. Of several, the last counts.
func (r *reader) nest(b []byte) map[uint16][]byte {
	const header, typeMask = 4, 0x3fff
	attributes := map[uint16][]byte{}
	for len(b) >= header {
		size := int(binary.NativeEndian.Uint16(b))
		if size < header || size > len(b) {
			break
		}
		attributes[binary.NativeEndian.Uint16(b[2:])&typeMask] = b[header:size]
		b = b[min((size+3)&^3, len(b)):]
	}
	if len(b) > 0 {
		r.err = errMalformed
	}
	return attributes
}

// number reads any width, since that of a FAR's action depends on the UPF's version.
func (r *reader) number(b []byte) uint64 {
	switch len(b) {
	case 1:
		return uint64(b[0])
	case 2:
		return uint64(binary.NativeEndian.Uint16(b))
	case 4:
		return uint64(binary.NativeEndian.Uint32(b))
	case 8:
		return binary.NativeEndian.Uint64(b)
	}
	r.err = errMalformed
	return 0
}

// seid gives zero for a rule that was added by hand, which has none.
func (r *reader) seid(b []byte) pfcp.SEID {
	if b == nil {
		return 0
	}
	return pfcp.SEID(r.number(b))
}

func (r *reader) address(b []byte) netip.Addr {
	if len(b) != 4 {
		r.err = errMalformed
		return netip.Addr{}
	}
	return netip.AddrFrom4([4]byte(b))
}

func (r *reader) tunnel(address, teid []byte) pfcp.Tunnel {
	return pfcp.Tunnel{Addr: r.address(address), TEID: pfcp.TEID(r.number(teid))}
}

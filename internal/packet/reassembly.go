package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// The bounds of a Reassembler, which so holds at most 4 MiB.
const (
	maxAssemblies = 64
	maxDatagram   = 1 << 16
	fragmentUnit  = 8

	// ReassemblyTimeout is how long a datagram waits for its fragments: as long
	// as Linux waits for those of IPv6, and twice as long as for those of IPv4.
	ReassemblyTimeout = time.Minute
)

// Arrival says when and how a fragment was seen.
type Arrival struct {
	Time time.Duration
	// Origin keeps apart the two sightings of a datagram on loopback.
	Origin pfcp.Origin
	// Position is the fragment's place in the caller's input, for Oldest.
	Position uint64
}

// Reassembler puts fragmented UDP datagrams together. Fragments may come in any
// order, and more than once. The zero value is ready for use.
type Reassembler struct {
	// Lost, if set, is called with the start of each datagram that is given up
	// after its first fragment was seen. It must not call the Reassembler.
	Lost func(start UDP, first Arrival)

	assemblies []*assembly // in the order of their first arrivals
	spare      []*assembly
}

type datagramKey struct {
	src, dst netip.Addr
	id       uint32
	proto    uint8 // zero for IPv6, where only the first fragment's counts
	origin   pfcp.Origin
}

// assembly is one datagram. It is kept when it is whole, so that a late copy of
// a fragment does not start a datagram that never ends.
type assembly struct {
	key   datagramKey
	first Arrival
	proto uint8
	data  []byte
	have  [maxDatagram / fragmentUnit / 64]uint64 // a bit for each unit
	units int                                     // bits set in have
	size  int                                     // zero until the last fragment is seen
	valid int                                     // data is unknown from here on: a fragment was cut short
}

// Add takes a fragment, and returns its datagram if that is now whole. The
// payload is valid until the next call.
func (r *Reassembler) Add(ip IP, at Arrival) (UDP, bool) {
	r.Expire(at.Time)
	if ip.length == 0 || ip.offset+ip.length > maxDatagram || ip.more && ip.length%fragmentUnit != 0 {
		return UDP{}, false
	}
	key := datagramKey{src: ip.Src, dst: ip.Dst, id: ip.id, origin: at.Origin}
	if ip.Dst.Is4() {
		key.proto = ip.proto
	}
	i := slices.IndexFunc(r.assemblies, func(a *assembly) bool { return a.key == key })
	var a *assembly
	switch {
	case i < 0:
		a = r.start(key, at)
	case r.assemblies[i].conflicts(ip): // the identifier is in use again
		r.drop(i)
		a = r.start(key, at)
	case r.assemblies[i].whole():
		return UDP{}, false
	default:
		a = r.assemblies[i]
	}
	a.insert(ip)
	if !a.whole() {
		return UDP{}, false
	}
	return a.datagram()
}

// Expire gives up the datagrams that have waited for ReassemblyTimeout.
func (r *Reassembler) Expire(now time.Duration) {
	for len(r.assemblies) > 0 && now-r.assemblies[0].first.Time >= ReassemblyTimeout {
		r.drop(0)
	}
}

// Oldest returns the earliest arrival among the datagrams that are not yet whole.
func (r *Reassembler) Oldest() (Arrival, bool) {
	for _, a := range r.assemblies {
		if !a.whole() {
			return a.first, true
		}
	}
	return Arrival{}, false
}

func (r *Reassembler) start(key datagramKey, at Arrival) *assembly {
	if len(r.assemblies) == maxAssemblies {
		// The oldest that is whole, or of unknown ports, goes before one that is awaited.
		r.drop(max(0, slices.IndexFunc(r.assemblies, func(a *assembly) bool { return a.whole() || !a.has(0) })))
	}
	var a *assembly
	if n := len(r.spare); n > 0 {
		a, r.spare = r.spare[n-1], r.spare[:n-1]
	} else {
		a = new(assembly)
	}
	*a = assembly{key: key, first: at, data: a.data[:0], valid: maxDatagram}
	r.assemblies = append(r.assemblies, a)
	return a
}

func (r *Reassembler) drop(i int) {
	a := r.assemblies[i]
	if r.Lost != nil && !a.whole() {
		if start, ok := a.datagram(); ok {
			r.Lost(start, a.first)
		}
	}
	r.assemblies = slices.Delete(r.assemblies, i, i+1)
	r.spare = append(r.spare, a)
}

func (a *assembly) has(at int) bool {
	unit := at / fragmentUnit
	return a.have[unit/64]&(1<<(unit%64)) != 0
}

func (a *assembly) whole() bool { return a.size > 0 && a.units*fragmentUnit >= a.size }

// conflicts reports whether ip cannot be a part of the same datagram.
func (a *assembly) conflicts(ip IP) bool {
	end := ip.offset + ip.length
	if a.size > 0 && end > a.size || !ip.more && end < len(a.data) {
		return true
	}
	known := min(ip.offset+len(ip.payload), len(a.data), a.valid)
	for at := ip.offset; at < known; at += fragmentUnit {
		to := min(at+fragmentUnit, known)
		if a.has(at) && !bytes.Equal(a.data[at:to], ip.payload[at-ip.offset:to-ip.offset]) {
			return true
		}
	}
	return false
}

func (a *assembly) insert(ip IP) {
	end := ip.offset + ip.length
	if end > len(a.data) {
		a.data = slices.Grow(a.data, end-len(a.data))[:end]
	}
	copy(a.data[ip.offset:], ip.payload)
	if len(ip.payload) < ip.length {
		a.valid = min(a.valid, ip.offset+len(ip.payload))
	}
	if ip.offset == 0 {
		a.proto = ip.proto
	}
	if !ip.more {
		a.size = end
	}
	for at := ip.offset; at < end; at += fragmentUnit {
		if unit := at / fragmentUnit; !a.has(at) {
			a.have[unit/64] |= 1 << (unit % 64)
			a.units++
		}
	}
}

// datagram returns what is known of the datagram, up to its first hole.
func (a *assembly) datagram() (UDP, bool) {
	known := 0
	for known < len(a.data) && a.has(known) {
		known += fragmentUnit
	}
	return IP{
		Src:     a.key.src,
		Dst:     a.key.dst,
		proto:   a.proto,
		payload: a.data[:min(known, len(a.data), a.valid)],
		length:  len(a.data),
		more:    a.size == 0,
	}.UDP()
}

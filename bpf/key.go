//go:build linux

package bpf

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"github.com/cespare/xxhash/v2"

	"github.com/idlewheel/idlewheel/pfcp"
)

// This file repeats the arithmetic of c/key.h and c/base.h, bit for bit.

// key is an IPv4 tunnel as it lies in a packet, or an IPv6 tunnel's fingerprint.
// It is never zero.
type key uint64

func keyOf(t pfcp.Tunnel) key {
	k := uint64(bits.ReverseBytes32(uint32(t.TEID)))
	if addr := t.Addr.Unmap(); addr.Is4() {
		octets := addr.As4()
		k ^= uint64(binary.LittleEndian.Uint32(octets[:])) << 32
	} else {
		octets := addr.As16()
		k ^= xxhash.Sum64(octets[:])
	}
	return key(max(k, 1))
}

func mix(x uint64) uint64 {
	x = (x ^ x>>32) * 0x9e3779b97f4a7c15
	return (x ^ x>>32) * 0xd6e8feb86659fd93
}

// scale maps 32 bits of a hash evenly to [0, n).
func scale(hash uint32, n int) int { return int(uint64(hash) * uint64(n) >> 32) }

// halves returns an address as the programs hold it: in 16 octets.
func halves(addr netip.Addr) [2]uint64 {
	b := addr.As16()
	return [2]uint64{binary.LittleEndian.Uint64(b[:]), binary.LittleEndian.Uint64(b[8:])}
}

func addrOf(halves [2]uint64) netip.Addr {
	var b [16]byte
	binary.LittleEndian.PutUint64(b[:], halves[0])
	binary.LittleEndian.PutUint64(b[8:], halves[1])
	return netip.AddrFrom16(b).Unmap()
}

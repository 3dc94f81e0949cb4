//go:build linux

package bpf

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/pfcp"
)

// This file builds packets, from the inside out.

var be = binary.BigEndian

// family is a set of addresses of one IP version. Only upf is the host's.
type family struct {
	name              string
	upf, smf, gnb, ue netip.Addr
}

var (
	v4       = newFamily("IPv4", "192.0.2.1", "192.0.2.2", "192.0.2.3", "198.51.100.7")
	v6       = newFamily("IPv6", "2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:1::7")
	families = []family{v4, v6}
)

func newFamily(name, upf, smf, gnb, ue string) family {
	addr := netip.MustParseAddr
	return family{name, addr(upf), addr(smf), addr(gnb), addr(ue)}
}

var hostMAC, peerMAC = []byte{2, 0, 0, 0, 0, 1}, []byte{2, 0, 0, 0, 0, 2}

// ethernet frames an IP packet, behind a VLAN tag of each given type.
func ethernet(ip []byte, tags ...uint16) []byte {
	b := slices.Concat(hostMAC, peerMAC)
	for _, tag := range tags {
		b = append(be.AppendUint16(b, tag), 0, 7)
	}
	if ip[0]>>4 == 4 {
		return append(be.AppendUint16(b, unix.ETH_P_IP), ip...)
	}
	return append(be.AppendUint16(b, unix.ETH_P_IPV6), ip...)
}

func ipPacket(src, dst netip.Addr, protocol byte, payload []byte) []byte {
	if src.Is4() {
		return ipv4Packet(src, dst, protocol, 0, 0, nil, payload)
	}
	b := be.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(payload)))
	return slices.Concat(b, []byte{protocol, 64}, src.AsSlice(), dst.AsSlice(), payload)
}

func ipv4Packet(src, dst netip.Addr, protocol byte, id, fragment uint16, options, payload []byte) []byte {
	b := []byte{0x45 + byte(len(options)/4), 0}
	b = be.AppendUint16(b, uint16(20+len(options)+len(payload)))
	b = be.AppendUint16(be.AppendUint16(b, id), fragment)
	b = slices.Concat(b, []byte{64, protocol, 0, 0}, src.AsSlice(), dst.AsSlice(), options)
	be.PutUint16(b[10:], checksum(b))
	return append(b, payload...)
}

// fragments cuts a UDP datagram into IP packets with size octets of it each.
func fragments(src, dst netip.Addr, id uint16, udp []byte, size int) (packets [][]byte) {
	for at := 0; at < len(udp); at += size {
		piece, more := udp[at:min(at+size, len(udp))], uint16(0)
		if at+size < len(udp) {
			more = 1
		}
		if src.Is4() {
			packets = append(packets, ipv4Packet(src, dst, unix.IPPROTO_UDP, id, more<<13|uint16(at/8), nil, piece))
			continue
		}
		header := be.AppendUint32(be.AppendUint16([]byte{unix.IPPROTO_UDP, 0}, uint16(at)|more), uint32(id))
		packets = append(packets, ipPacket(src, dst, unix.IPPROTO_FRAGMENT, append(header, piece...)))
	}
	return packets
}

// options is an IPv6 extension header of the given size, before next.
func options(next byte, size int, rest []byte) []byte {
	return slices.Concat([]byte{next, byte(size/8 - 1)}, make([]byte, size-2), rest)
}

func udpDatagram(src, dst netip.AddrPort, payload []byte) []byte {
	b := be.AppendUint16(be.AppendUint16(nil, src.Port()), dst.Port())
	b = append(append(be.AppendUint16(b, uint16(8+len(payload))), 0, 0), payload...)
	pseudo := slices.Concat(src.Addr().AsSlice(), dst.Addr().AsSlice(), []byte{0, unix.IPPROTO_UDP}, b[4:6], b)
	be.PutUint16(b[6:], checksum(pseudo))
	if be.Uint16(b[6:]) == 0 {
		be.PutUint16(b[6:], 0xffff)
	}
	return b
}

func udpPacket(src, dst netip.AddrPort, payload []byte) []byte {
	return ipPacket(src.Addr(), dst.Addr(), unix.IPPROTO_UDP, udpDatagram(src, dst, payload))
}

func checksum(b []byte) uint16 {
	var sum uint32
	for i, octet := range b {
		sum += uint32(octet) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

func n3(addr netip.Addr) netip.AddrPort { return netip.AddrPortFrom(addr, 2152) }
func n4(addr netip.Addr) netip.AddrPort { return netip.AddrPortFrom(addr, pfcp.Port) }

// The flags of a GTP-U header.
const (
	gtpPlain     = 0x30
	gtpNPDU      = 0x31
	gtpSequence  = 0x32
	gtpExtension = 0x34
)

func gtpMessage(flags, kind byte, teid pfcp.TEID, rest ...[]byte) []byte {
	body := slices.Concat(rest...)
	return append(be.AppendUint32(be.AppendUint16([]byte{flags, kind}, uint16(len(body))), uint32(teid)), body...)
}

// chain is the optional part of a GTP-U header, with extension headers of the
// given sizes.
func chain(sizes ...int) []byte {
	b := []byte{0, 0, 0}
	for _, size := range sizes {
		b = append(append(b, 0x85, byte(size/4)), make([]byte, size-2)...)
	}
	return append(b, 0)
}

// userData returns n octets, none of them zero.
func userData(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i%251 + 1)
	}
	return b
}

// gpdu is a G-PDU as on N3: with a PDU Session Container.
func gpdu(teid pfcp.TEID, size int) []byte {
	return gtpMessage(gtpExtension, 255, teid, chain(4), userData(size))
}

// uplink is a frame from the gNB to the UPF.
func (f family) uplink(gtp ...[]byte) []byte {
	return ethernet(udpPacket(n3(f.gnb), n3(f.upf), slices.Concat(gtp...)))
}

// downlink is a frame from the UPF to the gNB.
func (f family) downlink(gtp ...[]byte) []byte {
	return ethernet(udpPacket(n3(f.upf), n3(f.gnb), slices.Concat(gtp...)))
}

// fromSMF is a frame from the SMF to the UPF.
func (f family) fromSMF(payload []byte) []byte {
	return ethernet(udpPacket(n4(f.smf), n4(f.upf), payload))
}

// PFCP message types.
const (
	heartbeatRequest    = 1
	nodeReportResponse  = 13
	modificationRequest = 52
	reportRequest       = 56
	reportResponse      = 57
)

func sessionMessage(kind byte, seid pfcp.SEID, seq pfcp.Seq, size int) []byte {
	b := be.AppendUint64(be.AppendUint16([]byte{0x21, kind}, uint16(12+size)), uint64(seid))
	return append(be.AppendUint32(b, uint32(seq)<<8), userData(size)...)
}

func nodeMessage(kind byte, seq pfcp.Seq) []byte {
	return append(be.AppendUint32([]byte{0x20, kind, 0, 4 + 8}, uint32(seq)<<8), userData(8)...)
}

func bundle(messages ...[]byte) (b []byte) {
	for i, m := range messages {
		b = append(b, m...)
		if i < len(messages)-1 {
			b[len(b)-len(m)] |= 0x04
		}
	}
	return b
}

package packet

import "github.com/idlewheel/idlewheel/pfcp"

// GTPUPort is the UDP port to which G-PDUs are sent.
const GTPUPort = 2152

// The GTP-U header, TS 29.281 clause 5.1.
const (
	gtpHeader   = 8
	gtpOptional = 4 // sequence number, N-PDU number and next extension type

	gtpVersionMask = 0xf0
	gtpVersion1    = 0x30 // with the protocol type of GTP, not GTP'
	gtpHasOptional = 0x07
	gtpHasNext     = 0x04

	gtpGPDU = 255
)

// AppendActivity appends the tunnel of each G-PDU in u that has a payload. There
// are several where GRO or GSO has put segments end to end. It also reports
// whether u was cut short before a GTP-U header, whose tunnel is then missing.
func (u UDP) AppendActivity(tunnels []pfcp.Tunnel) (_ []pfcp.Tunnel, cut bool) {
	if !u.IsGTPU() {
		return tunnels, false
	}
	for at := 0; at+gtpHeader <= u.Length; {
		if at+gtpHeader > len(u.Payload) {
			return tunnels, true
		}
		message := u.Payload[at:]
		if message[0]&gtpVersionMask != gtpVersion1 {
			break
		}
		size := min(gtpHeader+int(be.Uint16(message[2:])), u.Length-at)
		if size < len(message) && message[size]&gtpVersionMask != gtpVersion1 {
			size = u.Length - at // no segment follows, and some UPFs ignore the length field
		}
		mayGoOn := size >= len(message) && at+size < u.Length // what follows was cut off
		if message[1] == gtpGPDU && (hasPayload(message, size) || mayGoOn) {
			tunnels = append(tunnels, pfcp.Tunnel{Addr: u.Dst.Addr(), TEID: pfcp.TEID(be.Uint32(message[4:]))})
		}
		at += size
	}
	return tunnels, false
}

// IsGTPU reports whether u goes to GTP-U's port, or is a G-PDU on some other
// port than PFCP's.
func (u UDP) IsGTPU() bool {
	return u.Dst.Port() == GTPUPort || u.fitsGPDU() && u.Src.Port() != pfcp.Port && u.Dst.Port() != pfcp.Port
}

// fitsGPDU reports whether u starts with a G-PDU whose length field fits
// exactly. Random bytes pass that test about once in a hundred million times.
func (u UDP) fitsGPDU() bool {
	b := u.Payload
	if !startsGPDU(b) {
		return false
	}
	size := gtpHeader + int(be.Uint16(b[2:]))
	return size == u.Length || size < len(b) && startsGPDU(b[size:])
}

func startsGPDU(b []byte) bool {
	return len(b) >= gtpHeader && b[0]&gtpVersionMask == gtpVersion1 && b[1] == gtpGPDU
}

// Subscribers yields the subscriber's packet in each G-PDU of u that shows one.
func (u UDP) Subscribers(yield func(IP) bool) {
	for b := u.Payload; startsGPDU(b); {
		size := min(gtpHeader+int(be.Uint16(b[2:])), len(b))
		if start, _ := payloadStart(b, size); start < size {
			ip, ok := ParseIP(b[start:size])
			if !ok {
				ip, ok = ParseEthernet(b[start:size])
			}
			if ok && !yield(ip) {
				return
			}
		}
		b = b[size:]
	}
}

// hasPayload reports whether a message of the given size may hold more than its
// headers.
func hasPayload(message []byte, size int) bool {
	start, broken := payloadStart(message, size)
	return start < size || broken
}

// payloadStart returns where the headers of a message end, or where their chain
// is cut short or breaks off. A chain that overruns the message is broken.
func payloadStart(message []byte, size int) (start int, broken bool) {
	start = gtpHeader
	if message[0]&gtpHasOptional != 0 {
		start += gtpOptional
	}
	if message[0]&gtpHasNext == 0 {
		return start, false
	}
	// Each header ends with the type of the next, which starts with its length.
	for start < min(size, len(message)) && message[start-1] != 0 && message[start] != 0 {
		start += int(message[start]) * 4
	}
	return start, start > size
}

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
	if u.Dst.Port() != GTPUPort {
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
		if message[1] == gtpGPDU && hasPayload(message, size) {
			tunnels = append(tunnels, pfcp.Tunnel{Addr: u.Dst.Addr(), TEID: pfcp.TEID(be.Uint32(message[4:]))})
		}
		at += size
	}
	return tunnels, false
}

// hasPayload reports whether a message of the given size may hold more than its
// headers.
func hasPayload(message []byte, size int) bool {
	end := gtpHeader
	if message[0]&gtpHasOptional != 0 {
		end += gtpOptional
	}
	if message[0]&gtpHasNext == 0 {
		return end < size
	}
	// Each header ends with the type of the next, which starts with its length.
	for end < size {
		if end >= len(message) || message[end-1] == 0 || message[end] == 0 {
			return true // the chain is cut short, ends here, or is broken
		}
		end += int(message[end]) * 4
	}
	return end > size // a chain that overruns the message is broken too
}

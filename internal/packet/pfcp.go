package packet

import (
	"iter"

	"github.com/idlewheel/idlewheel/pfcp"
)

// The PFCP message types that are told apart here, TS 29.244 clause 7.3.
const (
	HeartbeatRequest         = 1
	AssociationSetupRequest  = 5
	AssociationSetupResponse = 6
	VersionNotSupported      = 11 // a response with no request of its own
	EstablishmentRequest     = 50
	EstablishmentResponse    = 51
	ReportRequest            = 56
)

// SeqMask covers the bits of a PFCP sequence number.
const SeqMask = 1<<24 - 1

// Message is a PFCP message, of which only the header has been read.
type Message struct {
	Type uint8
	Seq  pfcp.Seq

	ies []byte // as much as is at hand
}

// Messages yields each message in a datagram whose header is whole.
func Messages(payload []byte) iter.Seq[Message] {
	const hasSEID, followOn = 0x01, 0x04
	return func(yield func(Message) bool) {
		for b := payload; len(b) >= 8 && b[0]>>5 == 1; {
			header, end := 8+8*int(b[0]&hasSEID), min(4+int(be.Uint16(b[2:])), len(b))
			if end < header {
				return
			}
			m := Message{Type: b[1], Seq: pfcp.Seq(be.Uint32(b[header-4:]) >> 8), ies: b[header:end]}
			if !yield(m) || b[0]&followOn == 0 {
				return
			}
			b = b[end:]
		}
	}
}

// FirstMessage returns the message that a datagram starts with.
func FirstMessage(payload []byte) (Message, bool) {
	for m := range Messages(payload) {
		return m, true
	}
	return Message{}, false
}

// AboutSession reports whether m is about one session, and not about a node.
func (m Message) AboutSession() bool { return m.Type >= EstablishmentRequest }

// IsRequest goes by the type's parity, which VersionNotSupported turns round.
// A response's type is its request's plus one.
func (m Message) IsRequest() bool {
	return m.Type != VersionNotSupported && (m.Type%2 == 1) == (m.Type < VersionNotSupported)
}

// Cause returns that of a response, or zero if it has none.
func (m Message) Cause() pfcp.Cause {
	const ieCause = 19
	for b := m.ies; len(b) > 4; b = after(b, 4+int(be.Uint16(b[2:]))) {
		if be.Uint16(b) == ieCause {
			return pfcp.Cause(b[4])
		}
	}
	return 0
}

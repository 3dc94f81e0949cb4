package pfcp

import (
	"encoding/binary"
	"errors"
	"iter"

	"github.com/wmnsk/go-pfcp/message"
)

var be = binary.BigEndian

// Ways in which a message can be unusable.
var (
	errShort       = errors.New("shorter than its header says")
	errVersion     = errors.New("not PFCP version 1")
	errUnknownType = errors.New("of an unknown type")
	errSEIDFlag    = errors.New("with a SEID flag that does not fit its type")
	errNoCause     = errors.New("a response without a cause")
	errNoFSEID     = errors.New("without a readable F-SEID")
	errBrokenRule  = errors.New("with a PDR, FAR or traffic endpoint that cannot be read")
)

// Bits of a header's first octet (7.2.2).
const (
	flagSEID     = 0x01
	flagFollowOn = 0x04
)

// msg is one PFCP message, still in its datagram.
type msg struct {
	typ  uint8
	seid SEID // the receiver's
	seq  Seq
	body ies
}

// isRequest relies on the numbering of 7.3: a response's type is its request's
// plus one.
func (m *msg) isRequest() bool {
	if m.typ < message.MsgTypeVersionNotSupportedResponse {
		return m.typ%2 == 1
	}
	return m.typ%2 == 0
}

// cut splits the first message off a datagram. Where it fails but the
// message's length is sound, rest still holds the others of a bundle.
func (m *msg) cut(b []byte) (rest []byte, err error) {
	*m = msg{}
	if len(b) < 8 {
		return nil, errShort
	}
	if b[0]>>5 != 1 {
		return nil, errVersion
	}
	m.typ = b[1]
	hasSEID, header, size := b[0]&flagSEID != 0, 8, 4+int(be.Uint16(b[2:]))
	if hasSEID {
		header = 16
	}
	if size < header || size > len(b) {
		return nil, errShort
	}
	if b[0]&flagFollowOn != 0 {
		rest = b[size:]
	}
	if hasSEID {
		m.seid = SEID(be.Uint64(b[4:]))
	}
	m.seq, m.body = Seq(be.Uint32(b[header-4:])>>8), b[header:size]

	ofSession := m.typ >= message.MsgTypeSessionEstablishmentRequest && m.typ <= message.MsgTypeSessionReportResponse
	switch {
	case !ofSession && (m.typ == 0 || m.typ > message.MsgTypeSessionSetDeletionResponse+2):
		return rest, errUnknownType
	case ofSession && !hasSEID:
		return rest, errSEIDFlag
	}
	return rest, nil
}

// Message and IE types that go-pfcp has no name for.
const (
	msgSessionSetModificationRequest = 16

	iePartialFailure    = 272
	ieRATType           = 275
	ieSessionChangeInfo = 290
	ieGroupID           = 291
	ieCPIPAddress       = 292
	ieVendorReportType  = 320
)

// ies is a run of information elements: a message's body or a grouped IE's value.
type ies []byte

// has reports whether there is the header of an IE at an offset.
func (b ies) has(at int) bool { return at <= len(b)-4 }

// ie reads the IE at an offset, and returns that of the next. One that runs past
// the end is the last, and has a nil value; an empty one has an empty value.
func (b ies) ie(at int) (typ uint16, value ies, next int) {
	header := be.Uint32(b[at : at+4])
	next = at + 4 + int(header&0xffff)
	if next <= len(b) {
		value = b[at+4 : next]
	}
	return uint16(header >> 16), value, next
}

// all yields each IE's type and value, in place. The decoder's own loops are too
// long to be inlined here, and use ie.
func (b ies) all() iter.Seq2[uint16, ies] {
	return func(yield func(uint16, ies) bool) {
		for at := 0; b.has(at); {
			typ, value, next := b.ie(at)
			if !yield(typ, value) {
				return
			}
			at = next
		}
	}
}

// first returns the value of the first IE of a type, or nil.
func (b ies) first(typ uint16) ies {
	for at := 0; b.has(at); {
		t, value, next := b.ie(at)
		if t == typ {
			return value
		}
		at = next
	}
	return nil
}

// octet returns the first octet of a value, or 0.
func (b ies) octet() uint8 {
	if len(b) == 0 {
		return 0
	}
	return b[0]
}

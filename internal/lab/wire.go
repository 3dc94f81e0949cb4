//go:build linux

package lab

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/pfcp"
)

// go-pfcp builds every message. It is too slow to do so ten million times, so
// a message is built once, for the session model, and each copy has its own
// session's identifiers written over the model's.
const model ID = 0x3abcdef

const (
	uplinkRule   = 1 // as PDR ID and FAR ID
	downlinkRule = 2
	toSMFRule    = 3

	actionForward        = 0x02
	actionBufferAndPage  = 0x0c
	reportDownlinkData   = 0x01
	reportInactivity     = 0x08
	interfaceN3          = 11
	flagHasSEID          = 0x01
	sessionHeaderLength  = 16
	nodeHeaderLength     = 8
	sequenceNumberLength = 3
)

var be = binary.BigEndian

// template is an encoded message about the session model, and where in it that
// session's identifiers are. An offset of -1 means that it has none.
type template struct {
	bytes                                                   []byte
	cpSEID, upSEID, teid, imsi, uplinkUE, downlinkUE, toSMF int
}

func newTemplate(m message.Message) template {
	b := encode(m)
	var imsi [8]byte
	putIMSI(imsi[:], model)
	return template{
		bytes:      b,
		cpSEID:     bytes.Index(b, be.AppendUint64(nil, uint64(model.CPSEID()))),
		upSEID:     bytes.Index(b, be.AppendUint64(nil, uint64(model.UPSEID()))),
		teid:       bytes.Index(b, be.AppendUint32(nil, model.uplinkTEID())),
		imsi:       bytes.Index(b, imsi[:]),
		uplinkUE:   bytes.Index(b, model.UEAddress().AsSlice()),
		downlinkUE: bytes.LastIndex(b, model.UEAddress().AsSlice()),
		toSMF:      bytes.Index(b, be.AppendUint32([]byte{0x01, 0x00}, uint32(model))), // with its header's description
	}
}

// add queues a copy of the message for one session.
func (t *template) add(out *batch, to *net.UDPAddr, seq pfcp.Seq, id ID, teid uint32) {
	b := out.add(to, t.bytes)
	at := headerLength(b) - 1 - sequenceNumberLength
	b[at], b[at+1], b[at+2] = byte(seq>>16), byte(seq>>8), byte(seq)
	if t.cpSEID >= 0 {
		be.PutUint64(b[t.cpSEID:], uint64(id.CPSEID()))
	}
	if t.upSEID >= 0 {
		be.PutUint64(b[t.upSEID:], uint64(id.UPSEID()))
	}
	if t.teid >= 0 {
		be.PutUint32(b[t.teid:], teid)
	}
	if t.toSMF >= 0 {
		be.PutUint32(b[t.toSMF+2:], uint32(id))
	}
	if t.imsi >= 0 {
		putIMSI(b[t.imsi:], id)
	}
	if t.downlinkUE >= 0 {
		ue := id.UEAddress().As4()
		copy(b[t.uplinkUE:], ue[:])
		copy(b[t.downlinkUE:], ue[:])
	}
}

// putIMSI writes the 15 digits of ID.SUPI in TBCD.
func putIMSI(b []byte, id ID) {
	digits := 999_70_0000000000 + uint64(id)
	b[7] = 0xf0 | byte(digits%10)
	digits /= 10
	for i := 6; i >= 0; i-- {
		b[i] = byte(digits%10)<<4 | byte(digits/10%10)
		digits /= 100
	}
}

func encode(m message.Message) []byte {
	b := make([]byte, m.MarshalLen())
	if err := m.MarshalTo(b); err != nil {
		panic(fmt.Sprintf("lab: encode %s: %v", m.MessageTypeName(), err))
	}
	return b
}

// received is a PFCP message whose IEs are not yet parsed.
type received struct {
	kind uint8
	seid pfcp.SEID
	seq  pfcp.Seq
	ies  []byte
}

func headerLength(b []byte) int {
	if b[0]&flagHasSEID != 0 {
		return sessionHeaderLength
	}
	return nodeHeaderLength
}

func decode(b []byte) (m received, ok bool) {
	if len(b) == 0 || len(b) < headerLength(b) {
		return m, false
	}
	n := headerLength(b)
	m = received{kind: b[1], seq: pfcp.Seq(be.Uint32(b[n-4:]) >> 8), ies: b[n:]}
	if n == sessionHeaderLength {
		m.seid = pfcp.SEID(be.Uint64(b[4:]))
	}
	return m, true
}

// value returns the first top-level IE of a type, or nil if there is none with
// at least size bytes.
func (m received) value(kind uint16, size int) []byte {
	for b := m.ies; len(b) >= 4; {
		end := 4 + int(be.Uint16(b[2:]))
		if end > len(b) {
			break
		}
		if be.Uint16(b) == kind && end-4 >= size {
			return b[4:end]
		}
		b = b[end:]
	}
	return nil
}

// octet returns the first byte of an IE, or zero.
func (m received) octet(kind uint16) uint8 {
	if v := m.value(kind, 1); v != nil {
		return v[0]
	}
	return 0
}

// fseid returns the SEID in the message's F-SEID, or zero.
func (m received) fseid() pfcp.SEID {
	if v := m.value(ie.FSEID, 9); v != nil {
		return pfcp.SEID(be.Uint64(v[1:]))
	}
	return 0
}

// families returns addr in the place of its family, as go-pfcp wants it.
func families(addr netip.Addr) (v4, v6 net.IP) {
	if addr.Is4() {
		return addr.AsSlice(), nil
	}
	return nil, addr.AsSlice()
}

func nodeID(addr netip.Addr) *ie.IE { return ie.NewNodeIDHeuristic(addr.String()) }

func fseid(seid pfcp.SEID, addr netip.Addr) *ie.IE {
	v4, v6 := families(addr)
	return ie.NewFSEID(uint64(seid), v4, v6)
}

// fteid returns the model's F-TEID at addr, or with choose a request for one.
func fteid(addr netip.Addr, choose bool) *ie.IE {
	flags := uint8(0x02)
	if addr.Is4() {
		flags = 0x01
	}
	if choose {
		return ie.NewFTEID(flags|0x04, 0, nil, nil, 0)
	}
	v4, v6 := families(addr)
	return ie.NewFTEID(flags, model.uplinkTEID(), v4, v6, 0)
}

func outerHeader(gnb netip.Addr) *ie.IE {
	if gnb.Is4() {
		return ie.NewOuterHeaderCreation(0x0100, model.uplinkTEID(), gnb.String(), "", 0, 0, 0)
	}
	return ie.NewOuterHeaderCreation(0x0200, model.uplinkTEID(), "", gnb.String(), 0, 0, 0)
}

// establishment asks for one rule in each direction, and lets the UPF choose
// the uplink tunnel.
func establishment(a Addresses, spec Spec) template {
	dnn := cmp.Or(spec.DNN, "internet")
	ue := model.UEAddress().String()
	owner := a.SMF
	if spec.Delegated {
		owner = a.OtherSMF
	}
	ies := []*ie.IE{
		nodeID(a.SMF),
		fseid(model.CPSEID(), owner),
		ie.NewCreatePDR(
			ie.NewPDRID(uplinkRule), ie.NewPrecedence(255),
			ie.NewPDI(
				ie.NewSourceInterface(ie.SrcInterfaceAccess), fteid(a.N3, true), ie.NewNetworkInstanceFQDN(dnn),
				ie.NewUEIPAddress(0x02, ue, "", 0, 0), ie.NewTGPPInterfaceType(interfaceN3),
			),
			ie.NewOuterHeaderRemoval(6, 0), ie.NewFARID(uplinkRule),
		),
		ie.NewCreatePDR(
			ie.NewPDRID(downlinkRule), ie.NewPrecedence(255),
			ie.NewPDI(
				ie.NewSourceInterface(ie.SrcInterfaceCore), ie.NewNetworkInstanceFQDN(dnn),
				ie.NewUEIPAddress(0x06, ue, "", 0, 0),
			),
			ie.NewFARID(downlinkRule),
		),
		ie.NewCreateFAR(
			ie.NewFARID(uplinkRule), ie.NewApplyAction(actionForward),
			ie.NewForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceCore)),
		),
		ie.NewCreateFAR(
			ie.NewFARID(downlinkRule), ie.NewApplyAction(actionForward),
			ie.NewForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceAccess), outerHeader(a.GNBs[0])),
		),
		ie.NewPDNType(ie.PDNTypeIPv4),
	}
	if !spec.nameless {
		ies = append(ies, ie.NewUserID(0x01, strings.TrimPrefix(string(cmp.Or(spec.SUPI, model.SUPI())), "imsi-"), "", "", ""), ie.NewAPNDNN(dnn))
	}
	if !spec.SNSSAI.IsZero() {
		ies = append(ies, ie.NewSNSSAI(spec.SNSSAI.SST(), spec.SNSSAI.SD()))
	}
	if spec.toSMF {
		ies = append(ies, ie.NewCreateFAR(ie.NewFARID(toSMFRule), ie.NewApplyAction(actionForward), ie.NewForwardingParameters(
			ie.NewDestinationInterface(ie.DstInterfaceCPFunction), ie.NewOuterHeaderCreation(0x0100, uint32(model), "127.0.0.4", "", 0, 0, 0),
		)))
	}
	if spec.Timer != 0 {
		ies = append(ies, ie.NewUserPlaneInactivityTimer(spec.Timer))
	}
	return newTemplate(message.NewSessionEstablishmentRequest(0, 0, 0, 0, 0, ies...))
}

func modification(ies ...*ie.IE) template {
	return newTemplate(message.NewSessionModificationRequest(0, 0, uint64(model.UPSEID()), 0, 0, ies...))
}

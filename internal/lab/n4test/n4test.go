// Package n4test writes N4 conversations for tests on a fake clock. go-pfcp
// builds every message, so our reader is tested against bytes that it did not make.
package n4test

import (
	"encoding/binary"
	"net"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/pfcp"
)

// The usual addresses.
var (
	SMF = netip.MustParseAddr("192.0.2.4")
	UPF = netip.MustParseAddr("192.0.2.7")
	N3  = netip.MustParseAddr("198.51.100.7")
	GNB = netip.MustParseAddr("198.51.100.1")
)

// Pair is an SMF and a UPF, seen from the UPF's host.
type Pair struct {
	SMF, UPF netip.Addr
	// Seq is the sequence number that either of them used last.
	Seq pfcp.Seq
}

// Exchange is a request and its response. Neither has a time yet.
type Exchange struct{ Request, Response pfcp.Datagram }

// Message is a message's SEID, if its type has one, and its IEs.
type Message struct {
	SEID pfcp.SEID
	IEs  []*ie.IE
}

// With returns a Message.
func With(seid pfcp.SEID, ies ...*ie.IE) Message { return Message{seid, ies} }

// Encode returns a message's bytes.
func Encode(typ uint8, seq pfcp.Seq, m Message) []byte {
	generic := message.NewGenericWithoutSEID(typ, uint32(seq), m.IEs...)
	if typ >= message.MsgTypeSessionEstablishmentRequest {
		generic = message.NewGeneric(typ, uint64(m.SEID), uint32(seq), m.IEs...)
	}
	b, err := generic.Marshal()
	if err != nil {
		panic(err)
	}
	return b
}

// Bundle joins the datagrams' messages in one datagram.
func Bundle(datagrams ...pfcp.Datagram) pfcp.Datagram {
	bundle := datagrams[0]
	bundle.Payload = nil
	for i, d := range datagrams {
		start := len(bundle.Payload)
		bundle.Payload = append(bundle.Payload, d.Payload...)
		if i < len(datagrams)-1 {
			bundle.Payload[start] |= 0x04
		}
	}
	return bundle
}

// FromSMF returns an exchange that the SMF begins.
func (p *Pair) FromSMF(typ uint8, request, response Message) Exchange {
	p.Seq++
	smf, upf := netip.AddrPortFrom(p.SMF, pfcp.Port), netip.AddrPortFrom(p.UPF, pfcp.Port)
	return Exchange{
		pfcp.Datagram{Src: smf, Dst: upf, Origin: pfcp.Received, Payload: Encode(typ, p.Seq, request)},
		pfcp.Datagram{Src: upf, Dst: smf, Origin: pfcp.Sent, Payload: Encode(typ+1, p.Seq, response)},
	}
}

// FromUPF returns an exchange that the UPF begins.
func (p *Pair) FromUPF(typ uint8, request, response Message) Exchange {
	x := p.FromSMF(typ, request, response)
	x.Request.Payload, x.Response.Payload = x.Response.Payload, x.Request.Payload
	return Exchange{x.Response, x.Request}
}

// Accepted is the Cause of success.
func Accepted() *ie.IE { return ie.NewCause(ie.CauseRequestAccepted) }

// Establish returns an accepted Session Establishment. The IEs that a response
// has and a request has not are put in the response.
func (p *Pair) Establish(up, cp pfcp.SEID, ies ...*ie.IE) Exchange {
	return p.session(message.MsgTypeSessionEstablishmentRequest,
		With(0, NodeID(p.SMF), FSEID(cp, p.SMF)), With(cp, NodeID(p.UPF), Accepted(), FSEID(up, p.UPF)), ies)
}

// Modify returns an accepted Session Modification, with its IEs split as by Establish.
func (p *Pair) Modify(up, cp pfcp.SEID, ies ...*ie.IE) Exchange {
	return p.session(message.MsgTypeSessionModificationRequest, With(up), With(cp, Accepted()), ies)
}

func (p *Pair) session(typ uint8, request, response Message, ies []*ie.IE) Exchange {
	for _, i := range ies {
		if i.Type == ie.CreatedPDR || i.Type == ie.UpdatedPDR || i.Type == ie.CreatedTrafficEndpoint {
			response.IEs = append(response.IEs, i)
		} else {
			request.IEs = append(request.IEs, i)
		}
	}
	return p.FromSMF(typ, request, response)
}

// Delete returns an accepted Session Deletion.
func (p *Pair) Delete(up, cp pfcp.SEID) Exchange {
	return p.FromSMF(message.MsgTypeSessionDeletionRequest, With(up), With(cp, Accepted()))
}

// Report returns an accepted Session Report of the UPF's own.
func (p *Pair) Report(up, cp pfcp.SEID, reportType uint8, ies ...*ie.IE) Exchange {
	return p.FromUPF(message.MsgTypeSessionReportRequest, With(cp, append(ies, ie.New(ie.ReportType, []byte{reportType}))...), With(up, Accepted()))
}

// Associate returns an accepted Association Setup by an SMF that started at a time.
func (p *Pair) Associate(started uint32) Exchange {
	return p.FromSMF(message.MsgTypeAssociationSetupRequest,
		With(0, NodeID(p.SMF), Recovery(started)), With(0, NodeID(p.UPF), Accepted(), Recovery(1)))
}

// Heartbeat returns a Heartbeat from the SMF, with both peers' stamps.
func (p *Pair) Heartbeat(smf, upf uint32) Exchange {
	return p.FromSMF(message.MsgTypeHeartbeatRequest, With(0, Recovery(smf)), With(0, Recovery(upf)))
}

// Release returns an accepted Association Release by the SMF.
func (p *Pair) Release() Exchange {
	return p.FromSMF(message.MsgTypeAssociationReleaseRequest, With(0, NodeID(p.SMF)), With(0, NodeID(p.UPF), Accepted()))
}

// Answer returns the response to one of a Reporter's requests, as the tap gives it.
func Answer(request pfcp.Datagram, cause uint8, ies ...*ie.IE) pfcp.Datagram {
	header, err := message.ParseHeader(request.Payload)
	if err != nil {
		panic(err)
	}
	payload := Encode(header.Type+1, pfcp.Seq(header.SequenceNumber), With(0, append(ies, ie.NewCause(cause))...))
	return pfcp.Datagram{Src: request.Dst, Dst: request.Src, Origin: pfcp.Taken, Payload: payload}
}

// Recovery returns a Recovery Time Stamp.
func Recovery(seconds uint32) *ie.IE {
	return ie.New(ie.RecoveryTimeStamp, binary.BigEndian.AppendUint32(nil, seconds))
}

// Timer returns a User Plane Inactivity Timer.
func Timer(d time.Duration) *ie.IE { return ie.NewUserPlaneInactivityTimer(d) }

func byFamily(addr netip.Addr) (v4, v6 net.IP) {
	if addr.Is4() {
		return addr.AsSlice(), nil
	}
	return nil, addr.AsSlice()
}

// NodeID returns the Node ID of an address.
func NodeID(addr netip.Addr) *ie.IE { return ie.NewNodeIDHeuristic(addr.String()) }

// FSEID returns an F-SEID.
func FSEID(seid pfcp.SEID, addr netip.Addr) *ie.IE {
	v4, v6 := byFamily(addr)
	return ie.NewFSEID(uint64(seid), v4, v6)
}

// FTEID returns the F-TEID of a tunnel.
func FTEID(t pfcp.Tunnel) *ie.IE {
	flags := uint8(0x02)
	if t.Addr.Is4() {
		flags = 0x01
	}
	v4, v6 := byFamily(t.Addr)
	return ie.NewFTEID(flags, uint32(t.TEID), v4, v6, 0)
}

// OuterHeader returns the Outer Header Creation of a tunnel.
func OuterHeader(t pfcp.Tunnel) *ie.IE {
	description := []byte{0x02, 0}
	if t.Addr.Is4() {
		description[0] = 0x01
	}
	return ie.New(ie.OuterHeaderCreation, append(binary.BigEndian.AppendUint32(description, uint32(t.TEID)), t.Addr.AsSlice()...))
}

// Values of Apply Action.
const (
	Forward = 0x02
	Buffer  = 0x0c
)

// Uplink returns a Create PDR from the access side, with more IEs in its PDI.
func Uplink(id uint16, pdi ...*ie.IE) *ie.IE {
	return ie.NewCreatePDR(ie.NewPDRID(id), ie.NewPDI(append(pdi, ie.NewSourceInterface(ie.SrcInterfaceAccess))...))
}

// Downlink returns a Create FAR that forwards into a tunnel.
func Downlink(id uint32, t pfcp.Tunnel) *ie.IE {
	return ie.NewCreateFAR(ie.NewFARID(id), ie.NewApplyAction(Forward),
		ie.NewForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceAccess), OuterHeader(t)))
}

// Handover returns an Update FAR that forwards into another tunnel.
func Handover(id uint32, t pfcp.Tunnel) *ie.IE {
	return ie.NewUpdateFAR(ie.NewFARID(id), ie.NewApplyAction(Forward), ie.NewUpdateForwardingParameters(OuterHeader(t)))
}

// Action returns an Update FAR that changes only the Apply Action.
func Action(id uint32, action uint8) *ie.IE {
	return ie.NewUpdateFAR(ie.NewFARID(id), ie.NewApplyAction(action))
}

// IMSI returns a User ID.
func IMSI(digits string) *ie.IE { return ie.NewUserID(0x01, digits, "", "", "") }

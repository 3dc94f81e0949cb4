package n4test

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/pfcp"
)

// This file has the habits of real peers that a follower may mistake.

// Values of the 3GPP Interface Type.
const (
	TypeS5 = 1
	TypeN9 = 15
)

// Refused returns a Session Modification that the UPF refuses. Open5GS may have
// applied it all the same.
func (p *Pair) Refused(up, cp pfcp.SEID, ies ...*ie.IE) Exchange {
	return p.FromSMF(message.MsgTypeSessionModificationRequest, With(up, ies...), With(cp, ie.NewCause(ie.CauseRuleCreationModificationFailure)))
}

// Join returns an accepted Association Setup by an SMF of a set in which each
// has an association of its own.
func (p *Pair) Join(set string, started uint32) Exchange {
	return p.FromSMF(message.MsgTypeAssociationSetupRequest,
		With(0, NodeID(p.SMF), Recovery(started), ie.New(ie.SMFSetID, append([]byte{0, byte(len(set))}, set...))),
		With(0, NodeID(p.UPF), Accepted(), Recovery(1), ie.New(ie.UPFunctionFeatures, []byte{0x10, 0, 0, 0x01})))
}

// Stale returns x with the response that an earlier request of the same number
// got: a UPF repeats that to an SMF which restarts quickly, and does nothing.
func Stale(x, earlier Exchange) Exchange {
	x.Response.Payload = append([]byte(nil), earlier.Response.Payload...)
	copy(x.Response.Payload[12:15], x.Request.Payload[12:15])
	return x
}

// Translated returns x as it looks outside a NAT that gives the UPF another address.
func Translated(x Exchange, upf netip.Addr) Exchange {
	x.Request.Dst = netip.AddrPortFrom(upf, pfcp.Port)
	x.Response.Src = x.Request.Dst
	return x
}

// Restoration returns the flag with which an SMF establishes a session again
// after the UPF's restart.
func Restoration() *ie.IE { return ie.New(ie.PFCPSEReqFlags, []byte{0x01}) }

// UE returns a Create PDR from the core side, with the UE's IPv4 address.
func UE(id uint16, addr netip.Addr) *ie.IE {
	return ie.NewCreatePDR(ie.NewPDRID(id), ie.NewPDI(ie.NewSourceInterface(ie.SrcInterfaceCore), ie.NewUEIPAddress(0x06, addr.String(), "", 0, 0)))
}

// Towards returns a Create FAR that forwards into a tunnel on any side, such as
// Open5GS's to the CP function or an intermediate UPF's to the core.
func Towards(id uint32, side uint8, t pfcp.Tunnel) *ie.IE {
	return ie.NewCreateFAR(ie.NewFARID(id), ie.NewApplyAction(Forward),
		ie.NewForwardingParameters(ie.NewDestinationInterface(side), OuterHeader(t)))
}

// Relink returns an Update FAR that gives a tunnel and its 3GPP Interface Type,
// and leaves out the Destination Interface, which stays.
func Relink(id uint32, t pfcp.Tunnel, interfaceType uint8) *ie.IE {
	return ie.NewUpdateFAR(ie.NewFARID(id), ie.NewUpdateForwardingParameters(OuterHeader(t), ie.NewTGPPInterfaceType(interfaceType)))
}

// Strip returns the removal of a PDR and a FAR, as OAI sends for an idle UE.
func Strip(pdr uint16, far uint32) []*ie.IE {
	return []*ie.IE{ie.NewRemovePDR(ie.NewPDRID(pdr)), ie.NewRemoveFAR(ie.NewFARID(far))}
}

// Usage returns an accepted Usage Report of the UPF's, with the octets of a
// period that ends now.
func (p *Pair) Usage(up, cp pfcp.SEID, period time.Duration, uplink, downlink uint64) Exchange {
	const usageReport, end = 0x02, 3900000000
	stamp := func(typ uint16, seconds uint32) *ie.IE {
		return ie.New(typ, binary.BigEndian.AppendUint32(nil, seconds))
	}
	return p.Report(up, cp, usageReport, ie.NewUsageReportWithinSessionReportRequest(
		ie.NewURRID(1), stamp(ie.StartTime, end-uint32(period/time.Second)), stamp(ie.EndTime, end),
		ie.NewVolumeMeasurement(0x07, uplink+downlink, uplink, downlink, 0, 0, 0)))
}

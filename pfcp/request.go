package pfcp

import (
	"net/netip"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// This file builds the requests that a Reporter sends (TS 29.244 7.4.5.1, 7.5.8).

// appendMessage encodes a message that we built. That fails only for a buffer
// that is too short, which this one is not.
func appendMessage(b []byte, m message.Message) []byte {
	start := len(b)
	b = append(b, make([]byte, m.MarshalLen())...)
	if err := m.MarshalTo(b[start:]); err != nil {
		panic("pfcp: encode a request: " + err.Error())
	}
	return b
}

func inactivityType() *ie.IE { return ie.New(ie.ReportType, []byte{reportInactivity}) }

// plainReport is encoded once. Only the SEID and the number differ between reports.
var plainReport = appendMessage(nil, message.NewSessionReportRequest(0, 0, 0, 0, 0, inactivityType()))

func appendReport(b []byte, cp SEID, seq Seq) []byte {
	start := len(b)
	b = append(b, plainReport...)
	be.PutUint64(b[start+4:], uint64(cp))
	be.PutUint32(b[start+12:], uint32(seq)<<8)
	return b
}

// appendRedirectedReport builds a report for another SMF of the set, which
// knows the session only by its Old CP F-SEID.
func appendRedirectedReport(b []byte, cp SEID, owner dualAddress, seq Seq) []byte {
	old := ie.NewFSEID(uint64(cp), owner.v4.addr().AsSlice(), owner.v6.addr().AsSlice())
	return appendMessage(b, message.NewSessionReportRequest(0, 0, 0, uint32(seq), 0, inactivityType(), old))
}

// VendorReport is the content of a vendor-specific Node Report (7.4.5.1).
type VendorReport struct {
	EnterpriseID uint16
	// Type is the vendor's bit mask in the Vendor-Specific Node Report Type.
	Type uint8
	IEs  []VendorIE
}

// VendorIE is an IE of the report's enterprise.
type VendorIE struct {
	Type  uint16 // from 32768 up
	Value []byte
}

// nodeReport is a VendorReport on its way from one UPF to one SMF.
type nodeReport struct {
	upf, smf netip.AddrPort
	nodeID   []byte
	*VendorReport
}

func (n *nodeReport) appendTo(b []byte, seq Seq) []byte {
	const vendorSpecific = 0x20
	list := []*ie.IE{
		ie.New(ie.NodeID, n.nodeID),
		ie.New(ie.NodeReportType, []byte{vendorSpecific}),
		ie.New(ieVendorReportType, append(be.AppendUint16(nil, n.EnterpriseID), n.Type)),
	}
	for _, v := range n.IEs {
		list = append(list, ie.NewVendorSpecificIE(v.Type, n.EnterpriseID, v.Value))
	}
	return appendMessage(b, message.NewNodeReportRequest(uint32(seq), list...))
}

// addressNodeID stands in for a UPF that gave no Node ID (8.2.38).
func addressNodeID(addr netip.Addr) []byte {
	const ipv4, ipv6 = 0, 1
	if addr.Is4() {
		return append([]byte{ipv4}, addr.AsSlice()...)
	}
	return append([]byte{ipv6}, addr.AsSlice()...)
}

package replay

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

var (
	gnb, smf, upf = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.4"), netip.MustParseAddr("192.0.2.7")
	epoch         = time.Date(2026, 1, 2, 10, 0, 0, 0, time.UTC)
)

// script writes a capture of sessions whose number is their SEIDs and their TEID.
type script struct {
	frames []scriptFrame
	seq    uint32
}

type scriptFrame struct {
	at   time.Duration
	data []byte
}

func datagram(src, dst netip.Addr, port uint16, payload []byte) []byte {
	be := binary.BigEndian
	b := be.AppendUint16([]byte{0x45, 0}, uint16(28+len(payload)))
	b = slices.Concat(b, []byte{0, 0, 0, 0, 64, 17, 0, 0}, src.AsSlice(), dst.AsSlice())
	b = be.AppendUint16(be.AppendUint16(be.AppendUint16(b, port), port), uint16(8+len(payload)))
	return append(append(b, 0, 0), payload...)
}

func (s *script) udp(at time.Duration, src, dst netip.Addr, port uint16, payload []byte) {
	s.frames = append(s.frames, scriptFrame{at, datagram(src, dst, port, payload)})
}

func (s *script) exchange(at time.Duration, asker, answerer netip.Addr, request, response message.Message) {
	s.seq++
	for _, m := range []message.Message{request, response} {
		m.SetSequenceNumber(s.seq)
		b := make([]byte, m.MarshalLen())
		if err := m.MarshalTo(b); err != nil {
			panic(err)
		}
		s.udp(at, asker, answerer, pfcp.Port, b)
		asker, answerer = answerer, asker
	}
}

func accepted() *ie.IE { return ie.NewCause(ie.CauseRequestAccepted) }

func uplinkPDR(id uint16, teid int) *ie.IE {
	return ie.NewCreatePDR(ie.NewPDRID(id), ie.NewPDI(
		ie.NewSourceInterface(ie.SrcInterfaceAccess), ie.NewFTEID(0x01, uint32(teid), upf.AsSlice(), nil, 0)))
}

func (s *script) establish(at time.Duration, n int, more ...*ie.IE) {
	s.exchange(at, smf, upf,
		message.NewSessionEstablishmentRequest(0, 0, 0, 0, 0,
			append(more, ie.NewNodeID(smf.String(), "", ""), ie.NewFSEID(uint64(n), smf.AsSlice(), nil), uplinkPDR(1, n))...),
		message.NewSessionEstablishmentResponse(0, 0, uint64(n), 0, 0,
			ie.NewNodeID(upf.String(), "", ""), accepted(), ie.NewFSEID(uint64(n), upf.AsSlice(), nil)))
}

func (s *script) modify(at time.Duration, n int, changes ...*ie.IE) {
	s.exchange(at, smf, upf, message.NewSessionModificationRequest(0, 0, uint64(n), 0, 0, changes...),
		message.NewSessionModificationResponse(0, 0, uint64(n), 0, 0, accepted()))
}

func (s *script) release(at time.Duration, n int) {
	s.exchange(at, smf, upf, message.NewSessionDeletionRequest(0, 0, uint64(n), 0, 0),
		message.NewSessionDeletionResponse(0, 0, uint64(n), 0, 0, accepted()))
}

func gpdu(teid int) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0x30, 255, 0, 1}, uint32(teid)), 0x45)
}

func (s *script) packets(teid int, times ...time.Duration) {
	for _, at := range times {
		s.udp(at, gnb, upf, packet.GTPUPort, gpdu(teid))
	}
}

// last adds a frame that only moves the clock.
func (s *script) last(at time.Duration) { s.udp(at, gnb, smf, 53, nil) }

func (s *script) pcap() []byte {
	slices.SortStableFunc(s.frames, func(a, b scriptFrame) int { return cmp.Compare(a.at, b.at) })
	var file bytes.Buffer
	w := pcapgo.NewWriterNanos(&file)
	_ = w.WriteFileHeader(65535, layers.LinkTypeRaw) // a Buffer takes every write
	for _, f := range s.frames {
		_ = w.WritePacket(gopacket.CaptureInfo{Timestamp: epoch.Add(f.at), CaptureLength: len(f.data), Length: len(f.data)}, f.data)
	}
	return file.Bytes()
}

func options(timeout time.Duration) Options {
	return Options{MaxSessions: 1000, Policy: session.Policy{Timeout: timeout, Exempt: session.DefaultExempt()}}
}

// tester is a testing.TB or a rapid.T.
type tester interface {
	Helper()
	Fatal(...any)
	Context() context.Context
}

func run(t tester, file []byte, opts Options) *Result {
	t.Helper()
	result, err := Run(t.Context(), bytes.NewReader(file), opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

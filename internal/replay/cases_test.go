package replay

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

const ms = time.Millisecond

var (
	smf2, upf2, gnb2 = smf.Next(), upf.Next(), gnb.Next()
	public, inside   = netip.MustParseAddr("203.0.113.80"), netip.MustParseAddr("10.0.0.7")
)

// story is a script of sessions with both tunnels. Session n has the UE address
// 10.45.0.n, the uplink TEID n and the downlink TEID 100+n.
type story struct {
	script
	n4test.Pair
}

func (s *story) n4(at time.Duration, x n4test.Exchange) {
	s.udp(at, x.Request.Src.Addr(), x.Request.Dst.Addr(), pfcp.Port, x.Request.Payload)
	s.udp(at+ms, x.Response.Src.Addr(), x.Response.Dst.Addr(), pfcp.Port, x.Response.Payload)
}

func tunnel(addr netip.Addr, teid int) pfcp.Tunnel {
	return pfcp.Tunnel{Addr: addr, TEID: pfcp.TEID(teid)}
}

func ueOf(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 45, 0, byte(n)}) }

func uplinkAt(addr netip.Addr, n int, more ...*ie.IE) *ie.IE {
	return n4test.Uplink(1, append(more, n4test.FTEID(tunnel(addr, n)), ie.NewUEIPAddress(0x02, ueOf(n).String(), "", 0, 0))...)
}

func rules(n int) []*ie.IE { return []*ie.IE{uplinkAt(upf, n), n4test.Downlink(1, tunnel(gnb, 100+n))} }

func (s *story) usual(at time.Duration, n int) {
	s.n4(at, s.Establish(pfcp.SEID(n), pfcp.SEID(n), rules(n)...))
}

// flow has a G-PDU each second from one time up to 10.5 s.
func (s *story) flow(from time.Duration, src, dst netip.Addr, teid int) {
	s.flowUntil(from, 10500*ms, src, dst, teid)
}

func (s *story) flowUntil(from, to time.Duration, src, dst netip.Addr, teid int) {
	for at := from; at <= to; at += sec {
		s.udp(at, src, dst, packet.GTPUPort, gpdu(teid))
	}
}

func (s *story) busy() {
	s.usual(0, 1)
	s.flow(500*ms, upf, gnb, 101)
}

// carried has a UE's own packet in its uplink tunnel, and then on N6.
func (s *story) carried(at time.Duration, n int, inner []byte) {
	g := append(gpdu(n)[:8], inner...)
	g[2], g[3] = byte(len(inner)>>8), byte(len(inner))
	s.udp(at, gnb, upf, packet.GTPUPort, g)
	s.frames = append(s.frames, scriptFrame{at + ms, inner})
}

// Each case lasts 20 s, with a timeout of 5 s. Its events other than
// establishments are given as "UE what@seconds".
var cases = []struct {
	name    string
	write   func(*story)
	aliases map[netip.Addr]netip.Addr
	want    string
	inTable string
}{
	{name: "G-PDUs on another port", want: "1 idle@15.5", write: func(s *story) {
		s.usual(0, 1)
		for at := 500 * ms; at < 11*sec; at += sec {
			s.udp(at, gnb, upf, 2153, gpdu(1))
		}
	}},
	{name: "the octets of Apply Action swapped", want: "1 idle@15.5", write: func(s *story) {
		s.n4(0, s.Establish(1, 1, uplinkAt(upf, 1), ie.NewCreateFAR(ie.NewFARID(1), ie.NewApplyAction(0, n4test.Forward),
			ie.NewForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceAccess), n4test.OuterHeader(tunnel(gnb, 101))))))
		s.flow(500*ms, upf, gnb, 101)
	}},
	{name: "a refused Modification that was applied", want: "1 idle@15.5", inTable: "unwatched for a time: stray-packets", write: func(s *story) {
		s.usual(0, 1)
		s.n4(2*sec, s.FromSMF(message.MsgTypeSessionModificationRequest,
			n4test.With(1, n4test.Handover(1, tunnel(gnb2, 109))), n4test.With(1, ie.NewCause(ie.CauseRequestRejected))))
		s.flow(2500*ms, upf, gnb2, 109)
	}},
	{name: "the UPF behind NAT", want: "1 idle@15.5", inTable: "9.5s", write: func(s *story) {
		s.usual(0, 1)
		s.flow(500*ms, gnb, inside, 1)
	}},
	{name: "the gNB behind NAT to the end", inTable: "unwatched: stray-packets", write: func(s *story) {
		s.usual(0, 1)
		s.flowUntil(500*ms, 20*sec, upf, inside, 101)
	}},
	{name: "the gNB behind NAT, with an alias", aliases: map[netip.Addr]netip.Addr{gnb: inside}, want: "1 idle@15.5", inTable: "  11  ", write: func(s *story) {
		s.usual(0, 1)
		s.flow(500*ms, upf, inside, 101)
	}},
	{name: "an older session with the same TEID at another gNB", want: "1 idle@5.5", write: func(s *story) {
		s.usual(0, 1)
		s.flowUntil(500*ms, sec, upf, gnb, 101)
		s.flow(500*ms, upf, gnb2, 101)
	}},
	{name: "an older session with the same TEID at another UPF", want: "1 idle@5.0", write: func(s *story) {
		s.usual(0, 1)
		s.UPF = upf2
		s.n4(10*ms, s.Heartbeat(7, 1))
		s.flow(500*ms, gnb, upf2, 1)
	}},
	{name: "a subscriber writes G-PDUs and N4", want: "1 idle@5.0, 2 idle@7.0", write: func(s *story) {
		s.usual(0, 1)
		s.usual(0, 2)
		forged := s.Delete(1, 1)
		s.carried(2*sec, 2, datagram(gnb, inside, packet.GTPUPort, gpdu(1)))
		s.carried(2*sec, 2, datagram(smf, upf, pfcp.Port, forged.Request.Payload))
		s.carried(2*sec, 2, datagram(upf, smf, pfcp.Port, forged.Response.Payload))
		s.flow(500*ms, public, ueOf(2), 1)
	}},
	{name: "usage that the capture lacks", inTable: "unwatched: usage-unseen", write: func(s *story) {
		s.usual(0, 1)
		s.n4(4*sec, s.Report(1, 1, 0x02, ie.NewUsageReportWithinSessionReportRequest(ie.NewURRID(1), ie.NewVolumeMeasurement(0x07, 900, 900, 0, 0, 0, 0))))
	}},
	{name: "N4 before and after NAT", want: "1 idle@15.5", inTable: " 192.0.2.7 ", write: func(s *story) {
		x := s.Establish(1, 1, rules(1)...)
		s.udp(0, smf, public, pfcp.Port, x.Request.Payload)
		s.n4(ms/2, x)
		s.udp(2*ms, public, smf, pfcp.Port, x.Response.Payload)
		s.flow(500*ms, upf, gnb, 101)
	}},
	{name: "N4 answered from an alias", aliases: map[netip.Addr]netip.Addr{public: upf}, want: "1 idle@15.5", write: func(s *story) {
		x := s.Establish(1, 1, rules(1)...)
		x.Request.Dst = netip.AddrPortFrom(public, pfcp.Port)
		s.n4(0, x)
		s.flow(500*ms, upf, gnb, 101)
	}},
	{name: "a quiet anchor with no Interface Type", want: "2 idle@5.0, 1 idle@15.5", inTable: "never, idle as a branch at 10:00:05.0", write: func(s *story) {
		s.n4(0, s.Establish(1, 1, append(rules(1), ie.NewCreateFAR(ie.NewFARID(2), ie.NewApplyAction(n4test.Forward),
			ie.NewForwardingParameters(ie.NewDestinationInterface(ie.DstInterfaceCore), n4test.OuterHeader(tunnel(upf2, 2)))))...))
		s.UPF = upf2
		s.n4(10*ms, s.Establish(2, 2, uplinkAt(upf2, 2), n4test.Downlink(1, tunnel(upf, 9))))
		s.flow(500*ms, gnb, upf, 1)
	}},
	{name: "the access side changes from N9 to S5-U", want: "1 idle@15.5", inTable: "  10:00:15.5\n", write: func(s *story) {
		s.n4(0, s.Establish(1, 1, uplinkAt(upf, 1, ie.NewTGPPInterfaceType(ie.TGPPInterfaceTypeN9))))
		s.n4(sec, s.Modify(1, 1, ie.NewUpdatePDR(ie.NewPDRID(1), ie.NewPDI(ie.NewSourceInterface(ie.SrcInterfaceAccess),
			n4test.FTEID(tunnel(upf, 1)), ie.NewTGPPInterfaceType(ie.TGPPInterfaceTypeS5S8U)))))
		s.flow(1500*ms, gnb, upf, 1)
	}},
	{name: "all rules removed when the UE goes idle", want: "1 idle@6.5", write: func(s *story) {
		s.usual(0, 1)
		s.flowUntil(500*ms, 2*sec, gnb, upf, 1)
		s.n4(2*sec, s.Modify(1, 1, ie.NewRemovePDR(ie.NewPDRID(1)), ie.NewRemoveFAR(ie.NewFARID(1))))
	}},
	{name: "the uplink removed and the downlink buffered", want: "1 idle@6.5", write: func(s *story) {
		s.usual(0, 1)
		s.flowUntil(500*ms, 2*sec, gnb, upf, 1)
		s.n4(2*sec, s.Modify(1, 1, ie.NewRemovePDR(ie.NewPDRID(1)), n4test.Action(1, n4test.Buffer)))
	}},
	{name: "a leaked session's TEID goes to another UE", want: "1 idle@5.5, 2 idle@15.5", write: func(s *story) {
		s.usual(0, 1)
		s.flowUntil(500*ms, sec, upf, gnb, 101)
		s.usual(sec, 2)
		s.n4(2*sec, s.Modify(2, 2, n4test.Handover(1, tunnel(gnb, 101))))
		s.flow(2500*ms, upf, gnb, 101)
	}},
	{name: "a new association with the same stamps", want: "1 idle@15.5", write: func(s *story) {
		s.n4(0, s.Associate(7))
		s.usual(10*ms, 1)
		s.flow(500*ms, upf, gnb, 101)
		s.n4(4*sec, s.Associate(7))
	}},
	{name: "a new association after a restart", want: "1 released@4.0", inTable: "ended at 10:00:04.0: smf-restarted", write: func(s *story) {
		s.n4(0, s.Associate(7))
		s.usual(10*ms, 1)
		s.n4(4*sec, s.Associate(11))
	}},
	{name: "heartbeats with the time of day", want: "1 idle@15.5", write: func(s *story) {
		s.n4(0, s.Associate(1000))
		s.usual(10*ms, 1)
		s.flow(500*ms, upf, gnb, 101)
		for at := 5 * sec; at < 20*sec; at += 5 * sec {
			s.n4(at, s.Heartbeat(1000+uint32(at/sec), 1))
		}
	}},
	{name: "one CP SEID on two UPFs", want: "1 idle@5.0, 2 idle@5.0", write: func(s *story) {
		s.usual(0, 1)
		s.UPF = upf2
		s.n4(10*ms, s.Establish(2, 1, uplinkAt(upf2, 2)))
	}},
	{name: "one UP SEID for two SMFs", want: "2 idle@6.0, 1 idle@15.5", write: func(s *story) {
		s.busy()
		s.SMF = smf2
		s.n4(sec, s.Establish(1, 1, rules(2)...))
	}},
	{name: "two SMFs behind one address", want: "1 idle@15.5", write: func(s *story) {
		s.n4(0, s.Associate(7))
		s.usual(10*ms, 1)
		s.flow(500*ms, upf, gnb, 101)
		s.n4(sec, s.FromSMF(message.MsgTypeAssociationSetupRequest,
			n4test.With(0, n4test.NodeID(smf2), n4test.Recovery(99)), n4test.With(0, n4test.NodeID(upf), n4test.Accepted(), n4test.Recovery(1))))
	}},
	{name: "an SMF leaves its set", want: "1 idle@15.5", write: func(s *story) {
		for _, s.SMF = range []netip.Addr{smf2, smf} {
			s.n4(0, s.FromSMF(message.MsgTypeAssociationSetupRequest,
				n4test.With(0, n4test.NodeID(s.SMF), n4test.Recovery(7), ie.NewCPFunctionFeatures(0x20), ie.NewSMFSetID("set.example")),
				n4test.With(0, n4test.NodeID(upf), n4test.Accepted(), n4test.Recovery(1), ie.NewUPFunctionFeatures(0, 0, 0, 0x01))))
		}
		s.usual(10*ms, 1)
		s.flow(500*ms, upf, gnb, 101)
		s.n4(2*sec, s.FromSMF(message.MsgTypeAssociationReleaseRequest,
			n4test.With(0, n4test.NodeID(smf)), n4test.With(0, n4test.NodeID(upf), n4test.Accepted())))
		s.SMF = smf2
		s.n4(3*sec, s.Modify(1, 9, n4test.NodeID(smf2), n4test.FSEID(9, smf2)))
	}},
	{name: "a restarted SMF gets an old response", want: "1 idle@5.0", write: func(s *story) {
		first := s.Establish(1, 1, rules(1)...)
		s.n4(0, first)
		s.Seq = 0
		second := s.Establish(2, 2, rules(2)...)
		second.Response = first.Response
		s.n4(2*sec, second)
	}},
}

func TestHabitsOfRealCoresAndHosts(t *testing.T) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			s := story{Pair: n4test.Pair{SMF: smf, UPF: upf}}
			c.write(&s)
			s.last(20 * sec)
			var events, table bytes.Buffer
			opts := options(5 * sec)
			opts.Events, opts.Aliases = &events, c.aliases
			if err := run(t, s.pcap(), opts).WriteTable(&table); err != nil {
				t.Fatal(err)
			}
			var got []string
			for line := range bytes.Lines(events.Bytes()) {
				var e event.Event
				if err := json.Unmarshal(line, &e); err != nil {
					t.Fatal(err)
				}
				if e.Type != event.SessionEstablished {
					what := strings.TrimPrefix(string(e.Type), "session.")
					got = append(got, fmt.Sprintf("%d %s@%.1f", e.UEAddress.As4()[3], what, e.Time.Sub(epoch).Truncate(mostLate).Seconds()))
				}
			}
			want := strings.FieldsFunc(strings.ReplaceAll(c.want, ", ", ","), func(r rune) bool { return r == ',' })
			slices.Sort(got)
			slices.Sort(want)
			if !slices.Equal(got, want) || !strings.Contains(table.String(), c.inTable) {
				t.Errorf("got %q, want %q and a table with %q:\n%s", got, want, c.inTable, &table)
			}
		})
	}
}

// With no timer the core never doubts, but the page must not count such silences.
func TestPageLeavesOutBranchesAndSessionsWithStrays(t *testing.T) {
	s := story{Pair: n4test.Pair{SMF: smf, UPF: upf}}
	s.busy()
	s.usual(0, 2)
	s.flow(500*ms, gnb, inside, 2)
	s.n4(0, s.Establish(3, 3, uplinkAt(upf, 3, ie.NewTGPPInterfaceType(ie.TGPPInterfaceTypeN9))))
	s.last(20 * sec)
	page := string(html(t, run(t, s.pcap(), options(0)), ""))
	for _, want := range []string{"are not known: 2 sessions", "<small>unwatched</small> 10.45.0.2", "<small>branch</small> 10.45.0.3"} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}

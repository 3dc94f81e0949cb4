//go:build linux

package lab

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, l *Lab, want Counts) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); l.Counts() != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("counts are %+v, want %+v", l.Counts(), want)
		}
	}
}

func TestACopyOfATemplateNamesItsOwnSession(t *testing.T) {
	const id ID = 1234567
	var out batch
	request := establishment(addresses(Config{}), Spec{SNSSAI: sbi.NewSNSSAI(1, 10), Timer: time.Minute})
	request.add(&out, nil, 77, id, 0x01020304)
	m, err := message.ParseSessionEstablishmentRequest(out.messages[0].Buffers[0])
	check(t, err)
	cp, err := m.CPFSEID.FSEID()
	check(t, err)
	user, err := m.UserID.UserID()
	check(t, err)
	if m.Sequence() != 77 || pfcp.SEID(cp.SEID) != id.CPSEID() || sbi.SUPI("imsi-"+user.IMSI) != id.SUPI() {
		t.Errorf("sequence number %d, SEID %#x, IMSI %s", m.Sequence(), cp.SEID, user.IMSI)
	}
	for _, pdr := range m.CreatePDR {
		ue, err := pdr.UEIPAddress()
		check(t, err)
		if ue.IPv4Address.String() != id.UEAddress().String() {
			t.Errorf("UE address %s, want %s", ue.IPv4Address, id.UEAddress())
		}
	}
	forwarding, err := m.CreateFAR[1].ForwardingParameters()
	check(t, err)
	if header, err := forwarding[1].OuterHeaderCreation(); err != nil || header.TEID != 0x01020304 {
		t.Errorf("outer header %+v, %v", header, err)
	}
}

func TestPeersReachEachOtherInEveryTopology(t *testing.T) {
	for _, config := range []Config{{}, {IPv6: true}, {Veth: true}, {Veth: true, IPv6: true}} {
		t.Run(fmt.Sprintf("veth=%v,ipv6=%v", config.Veth, config.IPv6), func(t *testing.T) {
			if !testenv.Isolate(t) {
				return
			}
			l, err := Start(config)
			check(t, err)
			ids, err := l.Establish(1000, Spec{})
			check(t, err)
			if config.Veth {
				check(t, l.RecreateN3())
			}
			check(t, l.Signal(ids...))
			check(t, l.Ping(ids...))
			check(t, l.Handover(ids...))
			check(t, l.Downlink(ids...))
			check(t, l.ReportDownlinkData(ids[0]))
			await(t, l, Counts{Established: 1000, Uplink: 1000, Downlink: 2000})
			check(t, l.Release(ids...))
			check(t, l.Close())
		})
	}
}

// All other evidence rests on the Lab noticing these faults.
func TestEarlyAndRepeatedReportsAndStrayResponsesAreCounted(t *testing.T) {
	if !testenv.Isolate(t) {
		return
	}
	l, err := Start(Config{Timeout: time.Hour})
	check(t, err)
	defer l.Close()
	busy, err := l.Establish(1, Spec{})
	check(t, err)
	idle, err := l.Establish(1, Spec{Expect: time.Nanosecond})
	check(t, err)
	report := func(id ID, seq uint32) {
		m := message.NewSessionReportRequest(0, 0, uint64(id.CPSEID()), seq, 0, ie.NewReportType(1, 0, 0, 0))
		_, err := l.upf.n4.conn.PacketConn.(*net.UDPConn).WriteTo(encode(m), l.smf.n4.addr)
		check(t, err)
	}
	report(idle[0], 101)
	report(idle[0], 101)
	await(t, l, Counts{Established: 2, Reports: 1, Strays: 2})
	report(idle[0], 102)
	await(t, l, Counts{Established: 2, Reports: 2, Repeats: 1, Strays: 3})
	report(busy[0], 103)
	await(t, l, Counts{Established: 2, Reports: 3, Repeats: 1, Early: 1, Strays: 4})
}

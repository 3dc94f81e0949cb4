//go:build linux

package bench

import (
	"encoding/binary"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/pfcp"
)

func reportRate(b *testing.B, each time.Duration, unit string) {
	b.ReportMetric(float64(each), "ns/op")
	b.ReportMetric(1/each.Seconds(), unit)
}

// ping returns how long it takes to have one ping of each session answered.
func (s *site) ping(ids []lab.ID) time.Duration {
	want, began := s.Counts().Downlink+len(ids), time.Now()
	s.check(s.Ping(ids...))
	s.await("answers to pings", 20*time.Microsecond, func() bool { return s.Counts().Downlink == want })
	return time.Since(began)
}

func (s *site) await(what string, every time.Duration, done func() bool) {
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(every) {
		if time.Now().After(deadline) {
			s.b.Fatalf("no %s; the lab has %+v", what, s.Counts())
		}
	}
}

// BenchmarkStorm has all sessions expire at once, unpaced, and times their
// reports to the lab's SMF. The baseline sends the same bytes to the same SMF
// from a plain socket, with the same window, and keeps no state.
func BenchmarkStorm(b *testing.B) {
	populations(b, []int{1_000_000}, func(b *testing.B, n int) {
		b.Run("impl=daemon", func(b *testing.B) {
			s := newSite(b, time.Second)
			s.watch(n, "timeout: 1h"+unpaced)
			s.fill(n)
			time.Sleep(2 * time.Second)
			before, began := s.memory(), s.Now()
			s.reconfigure("timeout: 1s" + unpaced)
			s.finishStorm(n, began)
			b.ReportMetric(float64(s.memory().Total()-before.Total())/float64(n), "growth-B/session")
		})
		b.Run("impl=udp", func(b *testing.B) {
			s := newSite(b, time.Nanosecond)
			ids, err := s.Establish(n, siteSpec)
			s.check(err)
			began := s.Now()
			s.exchange(ids, 1024)
			s.finishStorm(n, began)
		})
	})
}

func (s *site) finishStorm(n int, began time.Duration) {
	s.await("end to the storm", 50*time.Millisecond, func() bool { return s.Counts().Reports >= n })
	reports := s.Reports()
	if missed := s.Unreported(); missed > 0 || len(reports) != n {
		s.b.Fatalf("%d reports of %d sessions, and %d have none", len(reports), n, missed)
	}
	reportRate(s.b, (reports[n-1].At-began)/time.Duration(n), "reports/s")
}

// exchange sends a report for each session with sendmmsg, and reads the
// responses with recvmmsg.
func (s *site) exchange(ids []lab.ID, window int) {
	var udp *net.UDPConn
	s.check(s.namespace.Do(func() (err error) {
		udp, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(s.SMF, pfcp.Port)))
		return err
	}))
	defer udp.Close()
	s.check(udp.SetReadBuffer(4 << 20))
	s.check(udp.SetReadDeadline(time.Now().Add(time.Minute)))
	conn := ipv4.NewPacketConn(udp)

	const batch = 256
	requests, responses := make([]ipv4.Message, batch), make([]ipv4.Message, batch)
	for i := range batch {
		requests[i].Buffers = [][]byte{{0x21, 56, 0, 17, 16: 0, 39, 0, 1, 0x08}}
		responses[i].Buffers = [][]byte{make([]byte, 64)}
	}
	for sent, answered := 0, 0; answered < len(ids); {
		room := min(batch, len(ids)-sent)
		if room == 0 || sent+room-answered > window {
			n, err := conn.ReadBatch(responses, 0)
			s.check(err)
			answered += n
			continue
		}
		for i, id := range ids[sent : sent+room] {
			binary.BigEndian.PutUint64(requests[i].Buffers[0][4:], uint64(id.CPSEID()))
			binary.BigEndian.PutUint32(requests[i].Buffers[0][12:], uint32(id)<<8)
		}
		n, err := conn.WriteBatch(requests[:room], 0)
		s.check(err)
		sent += n
	}
}

package host

import (
	"bytes"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

func listen(tb testing.TB, at netip.AddrPort) *net.UDPConn {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	must(tb, err)
	tb.Cleanup(func() { conn.Close() })
	must(tb, conn.SetReadDeadline(time.Now().Add(30*time.Second)))
	return conn
}

// The receiving kernel verifies the checksums: it drops a datagram whose is wrong.
func TestSenderSendsFromAPortThatIsTaken(t *testing.T) {
	if !testenv.Isolate(t) {
		return
	}
	hosttest.Run(t, "ip addr add 2001:db8::1 dev lo nodad")
	paths := []pfcp.Datagram{
		{Src: at("127.0.0.7:8805"), Dst: at("127.0.0.4:8805")},
		{Src: at("[2001:db8::1]:8805"), Dst: at("[::1]:8805")},
	}
	smfs := map[netip.AddrPort]*net.UDPConn{}
	for _, p := range paths {
		listen(t, p.Src)
		smfs[p.Dst] = listen(t, p.Dst)
	}
	var good []pfcp.Datagram
	for i := range sendBatch + 20 {
		d := paths[i/(sendBatch+10)]
		d.Payload = bytes.Repeat([]byte{byte(255 - i)}, i)
		good = append(good, d)
	}
	noRoute := pfcp.Datagram{Src: at("127.0.0.7:8805"), Dst: at("203.0.113.1:8805")}
	mixed := pfcp.Datagram{Src: paths[0].Src, Dst: paths[1].Dst}
	batch := append([]pfcp.Datagram{good[0], noRoute, good[1], mixed}, good[2:]...)

	var o outlet
	must(t, o.open(true))
	defer o.close()
	if err := o.send(batch, nil, nil); err == nil || !strings.Contains(err.Error(), "203.0.113.1") {
		t.Errorf("got %v, want the error of the datagram with no route", err)
	}
	buf := make([]byte, 1500)
	for i, want := range good {
		n, from, err := smfs[want.Dst].ReadFromUDPAddrPort(buf)
		if err != nil || from != want.Src || !bytes.Equal(buf[:n], want.Payload) {
			t.Fatalf("datagram %d: got % x from %v, error %v", i, buf[:n], from, err)
		}
	}
	direct := func(d *pfcp.Datagram) course { return course{from: d.Src, hop: hop{next: d.Dst.Addr()}} }
	if n := testing.AllocsPerRun(10, func() { must(t, o.sender.send(good, direct)) }); n != 0 {
		t.Errorf("a batch allocated %v times", n)
	}
}

//go:build interop && linux

package open5gs

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

const echoAddress = "10.45.0.1:7"

var besideUEs = []string{"nsenter", "--net=/run/netns/ues"}

// ue is one nr-ue process.
type ue struct {
	Number int
	// AlwaysOn has it ask for a session whenever it has none.
	AlwaysOn bool
}

func (u *ue) Name() string   { return fmt.Sprintf("ue%d", u.Number) }
func (u *ue) SUPI() sbi.SUPI { return sbi.SUPI(fmt.Sprintf("imsi-99970%010d", u.Number)) }

func newUEs(first, n int, alwaysOn bool) (ues []*ue) {
	for i := range n {
		ues = append(ues, &ue{first + i, alwaysOn})
	}
	return ues
}

func cli(where []string, node, command string) string {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	args := append(slices.Clone(where), ueransim("nr-cli"), node, "-e", command)
	out, _ := exec.CommandContext(ctx, args[0], args[1:]...).Output() // a failure gives no text
	return string(out)
}

func (u *ue) cli(command string) string { return cli(besideUEs, string(u.SUPI()), command) }

var activeSession = regexp.MustCompile(`state: PS-ACTIVE\s(?s:.*?)address: (\S+)`)

// address returns that of the session which the UE believes in, or "".
func (u *ue) address() string {
	if match := activeSession.FindStringSubmatch(u.cli("ps-list")); match != nil {
		return match[1]
	}
	return ""
}

// register starts the UEs. One that misses the cell at its start is started again.
func (c *core) register(ues ...*ue) {
	for _, u := range ues {
		args := append(slices.Clone(besideUEs), ueransim("nr-ue"), "--no-routing-config", "-c", c.file(u.Name()+".yaml", render(c, "ue", u)))
		c.await("the registration of "+u.Name(), func() bool {
			c.start(u.Name(), nil, args...)
			ok := within(5*time.Second, func() bool { return strings.Contains(c.log(u.Name()), "Initial Registration is successful") })
			if !ok {
				c.stop(u.Name())
			}
			return ok
		})
	}
}

func (c *core) switchOff(ues ...*ue) {
	for _, u := range ues {
		u.cli("deregister switch-off")
		c.await("the deregistration", func() bool { return len(c.views(smf)[u.SUPI()].AtSMF) == 0 })
		c.stop(u.Name())
	}
}

// establish gives each UE a session. UERANSIM sends only its second attempt, after 16 s.
func (c *core) establish(ues ...*ue) {
	c.register(slices.DeleteFunc(slices.Clone(ues), func(u *ue) bool { return c.process(u.Name()) != nil })...)
	for _, u := range ues {
		if !u.AlwaysOn {
			u.cli("ps-establish IPv4 --sst 1 --sd 10 --dnn internet")
		}
	}
	for _, u := range ues {
		c.await("a session of "+u.Name(), func() bool { return u.address() != "" })
	}
}

// disconnect has the gNB release the UEs' connections, which leaves them CM-IDLE.
func (c *core) disconnect(ues ...*ue) {
	views, listed := c.views(amf), cli(nil, gnbName, "ue-list")
	for _, u := range ues {
		id := regexp.MustCompile(fmt.Sprintf(`ue-id: (\d+)\s+ran-ngap-id: %d\b`, views[u.SUPI()].GNB.ID)).FindStringSubmatch(listed)
		if id != nil && views[u.SUPI()].CMState != "idle" {
			cli(nil, gnbName, "ue-release "+id[1])
		}
	}
	c.await("CM-IDLE", func() bool {
		views := c.views(amf)
		return !slices.ContainsFunc(ues, func(u *ue) bool { return views[u.SUPI()].CMState != "idle" })
	})
}

// serveEcho answers the UEs' pings from the data network.
func (c *core) serveEcho() {
	conn, err := net.ListenPacket("udp", echoAddress)
	c.must(err)
	c.t.Cleanup(func() { conn.Close() })
	go func() {
		for packet := make([]byte, 64); ; {
			n, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(packet[:n], from)
		}
	}()
}

// dial returns a socket on the UE's session.
func (u *ue) dial() (net.Conn, error) {
	address := net.ParseIP(u.address())
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := netns.Get()
	if err != nil {
		return nil, err
	}
	defer home.Close()
	ues, err := netns.GetFromName("ues")
	if err != nil {
		return nil, err
	}
	defer ues.Close()
	if err := netns.Set(ues); err != nil {
		return nil, err
	}
	defer netns.Set(home) //nolint:errcheck // it has just left it
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_V4)
	for _, a := range slices.Backward(addresses) {
		if a.IP.Equal(address) && strings.HasPrefix(a.Label, u.Name()+"t") {
			dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
				return raw.Control(func(fd uintptr) { _ = syscall.BindToDevice(int(fd), a.Label) })
			}}
			return dialer.Dial("udp", echoAddress)
		}
	}
	return nil, fmt.Errorf("%s has no session (%v)", u.Name(), err)
}

func ping(conn net.Conn, patience time.Duration) bool {
	_ = conn.SetDeadline(time.Now().Add(patience))
	_, _ = conn.Write([]byte("ping"))
	_, err := conn.Read(make([]byte, 64))
	return err == nil
}

// works reports whether the UE's session carries a ping. The one that wakes an idle UE is lost.
func (u *ue) works() bool {
	return within(10*time.Second, func() bool {
		conn, err := u.dial()
		if err != nil {
			return false
		}
		defer conn.Close()
		return ping(conn, time.Second)
	})
}

// traffic is UEs that ping five times a second.
type traffic struct {
	sent, lost atomic.Int64
	stop       func()
}

func (c *core) keepBusy(ues ...*ue) *traffic {
	ctx, cancel := context.WithCancel(c.ctx)
	var pingers sync.WaitGroup
	t := &traffic{stop: func() { cancel(); pingers.Wait() }}
	for _, u := range ues {
		var conn net.Conn
		c.await("a socket of "+u.Name(), func() bool {
			conn, _ = u.dial()
			return conn != nil
		})
		pingers.Go(func() {
			defer conn.Close()
			for ; ctx.Err() == nil; time.Sleep(200 * time.Millisecond) {
				t.sent.Add(1)
				if !ping(conn, 3*time.Second) {
					t.lost.Add(1)
				}
			}
		})
	}
	return t
}

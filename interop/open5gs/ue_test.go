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

	"github.com/vishvananda/netns"
	"golang.org/x/sync/errgroup"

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

var sessionNews = regexp.MustCompile(`TUN interface\[(\w+), \S+\] is up|Performing local release of PDU session`)

// device returns the interface of the session that the UE believes in, or "".
func (c *core) device(u *ue) (name string) {
	for _, news := range sessionNews.FindAllStringSubmatch(c.log(u.Name()), -1) {
		name = news[1]
	}
	return name
}

// each calls do for all the UEs, several at a time.
func each(ues []*ue, do func(*ue)) {
	var group errgroup.Group
	group.SetLimit(8)
	for _, u := range ues {
		group.Go(func() error {
			do(u)
			return nil
		})
	}
	_ = group.Wait()
}

// register starts the UEs. One that misses the cell at its start is started again.
func (c *core) register(ues ...*ue) {
	registered := func(u *ue) bool { return strings.Contains(c.log(u.Name()), "Initial Registration is successful") }
	for group := range slices.Chunk(slices.Clone(ues), 8) {
		c.await("the registrations", func() bool {
			for _, u := range group {
				c.stop(u.Name())
				c.start(u.Name(), nil, append(slices.Clone(besideUEs), ueransim("nr-ue"), "--no-routing-config", "-c", c.file(u.Name()+".yaml", render(c, "ue", u)))...)
			}
			return within(5*time.Second, func() bool {
				group = slices.DeleteFunc(group, registered)
				return len(group) == 0
			})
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
	each(ues, func(u *ue) {
		if !u.AlwaysOn {
			u.cli("ps-establish IPv4 --sst 1 --sd 10 --dnn internet")
		}
	})
	for _, u := range ues {
		c.await("a session of "+u.Name(), func() bool { return c.device(u) != "" })
	}
}

// disconnect has the gNB release the UEs' connections, which leaves them CM-IDLE.
func (c *core) disconnect(ues ...*ue) {
	views, listed := c.views(amf), cli(nil, gnbName, "ue-list")
	each(ues, func(u *ue) {
		id := regexp.MustCompile(fmt.Sprintf(`ue-id: (\d+)\s+ran-ngap-id: %d\b`, views[u.SUPI()].GNB.ID)).FindStringSubmatch(listed)
		if id != nil && views[u.SUPI()].CMState != "idle" {
			cli(nil, gnbName, "ue-release "+id[1])
		}
	})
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
func (c *core) dial(u *ue) (net.Conn, error) {
	device := c.device(u)
	if device == "" {
		return nil, fmt.Errorf("%s has no session", u.Name())
	}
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
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.BindToDevice(int(fd), device) }) // if not, no route leads there
	}}
	return dialer.Dial("udp", echoAddress)
}

func ping(conn net.Conn, patience time.Duration) bool {
	_ = conn.SetDeadline(time.Now().Add(patience))
	_, _ = conn.Write([]byte("ping"))
	_, err := conn.Read(make([]byte, 64))
	return err == nil
}

// works reports whether the UE's session carries a ping. The one that wakes an idle UE is lost.
func (c *core) works(u *ue) bool {
	return within(10*time.Second, func() bool {
		conn, err := c.dial(u)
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
			conn, _ = c.dial(u)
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

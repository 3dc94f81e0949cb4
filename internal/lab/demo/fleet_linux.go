package demo

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/relay"
)

// natsAddr is in the sandbox, where nothing else listens.
const natsAddr = "127.0.0.1:4222"

const fleetIntroduction = `Two UPFs are running, each with the real daemon in a network namespace of its
own. Slice %s is on demand: a UE loses it %v after its last session ends.

    UPF A ── idlewheel run ──╮                     ╭── idlewheel coordinator 1
                             ├── NATS JetStream ───┤
    UPF B ── idlewheel run ──╯                     ╰── idlewheel coordinator 2
`

// fleetHost is a lab core and a daemon in one namespace.
type fleetHost struct {
	name   string
	core   *lab.Lab
	daemon *lab.Daemon
	wire   *relay.Relay // its way to NATS
}

// fleetStage is a fleet, and the lines about it that are still to be printed.
type fleetStage struct {
	stage
	self         string
	a, b         *fleetHost
	coordinators []*lab.Daemon
	undo         []func()

	riders []*rider
}

// Fleet runs two hosts and two coordinators on a NATS server, and breaks them in
// turn. It must be called in a sandbox.
func Fleet(ctx context.Context, out io.Writer) error {
	s := &fleetStage{stage: stage{ctx: ctx, out: out}}
	defer func() {
		for _, undo := range slices.Backward(s.undo) {
			undo()
		}
	}()
	if err := s.build(); err != nil {
		return err
	}
	fmt.Fprintf(out, fleetIntroduction, fleetSlice, timeout)
	s.began = time.Now()
	for i, act := range fleetActs {
		fmt.Fprintf(out, "\n%d. %s\n\n", i+1, act.title)
		if err := act.play(s); err != nil {
			return err
		}
	}
	return s.verdict()
}

func (s *fleetStage) build() (err error) {
	s.self, err = os.Executable()
	if err != nil {
		return err
	}
	if err := mountScratch(); err != nil {
		return err
	}
	if err := s.startNATS(); err != nil {
		return err
	}
	for _, name := range []string{"coordinator-1", "coordinator-2"} {
		c, err := s.start(name, "coordinator", "--json", "--nats", natsAddr)
		if err != nil {
			return err
		}
		s.coordinators = append(s.coordinators, c)
	}
	s.a, err = s.startHost("A")
	if err != nil {
		return err
	}
	s.b, err = s.startHost("B")
	if err != nil {
		return err
	}
	for _, d := range append([]*lab.Daemon{s.a.daemon, s.b.daemon}, s.coordinators...) {
		if err := d.Ready(); err != nil {
			return err
		}
	}
	err = s.await("the fleet's start", func(status api.Status) bool { return len(status.Fleet.Hosts) == 2 && len(shares(status)) == 2 })
	if err != nil {
		return err
	}
	return s.coordinators[0].Call("PUT", "/v1/slices/"+fleetSlice.String(), fmt.Sprintf(`{"onDemand":true,"deregInactTimer":%g}`, timeout.Seconds()))
}

func (s *fleetStage) startNATS() error {
	path, err := FindNATS()
	if err != nil {
		return err
	}
	host, port, _ := net.SplitHostPort(natsAddr)
	server := exec.Command(path, "--jetstream", "--addr", host, "--port", port, "--store_dir", filepath.Join(scratch, "nats"))
	server.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	if err := server.Start(); err != nil {
		return fmt.Errorf("start %s: %w", path, err)
	}
	s.undo = append(s.undo, func() {
		_ = server.Process.Kill() // it fails only if the server has ended
		_ = server.Wait()
	})
	return s.poll(path+" taking connections", func() bool {
		conn, err := net.Dial("tcp", natsAddr)
		return err == nil && conn.Close() == nil
	})
}

func (s *fleetStage) start(name string, args ...string) (*lab.Daemon, error) {
	d, err := lab.StartDaemon(exec.Command(s.self, args...), filepath.Join(scratch, name))
	if err == nil {
		s.undo = append(s.undo, d.Kill)
	}
	return d, err
}

func (s *fleetStage) startHost(name string) (*fleetHost, error) {
	ns, err := lab.NewNamespace()
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	h := &fleetHost{name: "UPF " + name}
	return h, ns.Do(func() (err error) {
		h.core, err = lab.Start(lab.Config{})
		if err != nil {
			return fmt.Errorf("start the lab: %w", err)
		}
		s.undo = append(s.undo, func() { h.core.Close() })
		h.wire, err = relay.Listen()
		if err != nil {
			return err
		}
		s.undo = append(s.undo, h.wire.Close)
		h.wire.Lead(natsAddr)
		h.daemon, err = s.start("host-"+name, "run", "--max-sessions", "1000", "--nats", h.wire.Addr())
		return err
	})
}

// survivor is the coordinator that is never killed.
func (s *fleetStage) survivor() *lab.Daemon { return s.coordinators[1] }

// poll prints what happens until done is true.
func (s *fleetStage) poll(what string, done func() bool) error {
	for deadline := time.Now().Add(patience); !done(); {
		select {
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		case <-time.After(50 * time.Millisecond):
		}
		if time.Now().After(deadline) {
			var log string
			if len(s.coordinators) > 0 {
				log = "; a coordinator's log:\n" + s.survivor().Log()
			}
			return fmt.Errorf("%s did not happen%s", what, log)
		}
		s.hear()
		s.flush(time.Now().Add(-lag))
	}
	s.flush(time.Now())
	return nil
}

func (s *fleetStage) await(what string, done func(api.Status) bool) error {
	return s.poll(what, func() bool {
		status, err := s.survivor().Status(s.ctx)
		return err == nil && done(status)
	})
}

// shares counts each owner's partitions. It is empty while one has no owner.
func shares(status api.Status) map[string]int {
	owned := map[string]int{}
	for _, p := range status.Fleet.Partitions {
		if p.Owner == "" {
			return nil
		}
		owned[p.Owner]++
	}
	return owned
}

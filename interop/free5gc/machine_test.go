//go:build interop && linux

package free5gc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Machine runs programs, and keeps their output in its folder. Its methods have
// net/rpc's form, so that the guest can offer them too.
type Machine struct {
	dir       string
	mu        sync.Mutex
	processes map[string]*process
}

type process struct {
	*os.Process
	ended chan struct{}
}

func newMachine(dir string) *Machine { return &Machine{dir: dir, processes: map[string]*process{}} }

// Program is a command line. Start needs its name too.
type Program struct {
	Name string
	Args []string
}

// Start starts a program. Its output is added to the log of its name.
func (m *Machine) Start(p Program, _ *struct{}) error {
	log, err := os.OpenFile(filepath.Join(m.dir, p.Name+".log"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(p.Args[0], p.Args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = m.dir, log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	started := &process{cmd.Process, make(chan struct{})}
	go func() {
		_ = cmd.Wait() // any end counts
		close(started.ended)
	}()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.processes[p.Name] = started
	return nil
}

// Ending says which program to end, and how.
type Ending struct {
	Name   string
	Signal syscall.Signal
}

// Stop signals a program, and waits for its end.
func (m *Machine) Stop(e Ending, _ *struct{}) error {
	m.mu.Lock()
	p := m.processes[e.Name]
	delete(m.processes, e.Name)
	m.mu.Unlock()
	if p == nil {
		return fmt.Errorf("%s was not started", e.Name)
	}
	if err := p.Signal(e.Signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return err
	}
	<-p.ended
	return nil
}

// Run runs a program to its end.
func (m *Machine) Run(p Program, output *string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, p.Args[0], p.Args[1:]...)
	cmd.Dir = m.dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(p.Args, " "), err, out)
	}
	*output = string(out)
	return nil
}

// Tail names the part of a log that follows an offset.
type Tail struct {
	Name string
	From int
}

// Log returns what a program has printed.
func (m *Machine) Log(tail Tail, text *string) error {
	data, err := os.ReadFile(filepath.Join(m.dir, tail.Name+".log"))
	*text = string(data[min(tail.From, len(data)):])
	return err
}

// Crashed returns the programs that ended by themselves.
func (m *Machine) Crashed(_ struct{}, names *[]string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for name, p := range m.processes {
		select {
		case <-p.ended:
			*names = append(*names, name)
		default:
		}
	}
	return nil
}

func (m *Machine) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range m.processes {
		_ = p.Kill() // it may have ended
		<-p.ended
	}
}

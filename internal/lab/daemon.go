//go:build linux

package lab

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
)

// patience bounds each wait for a daemon. It is long, for loaded machines.
const patience = time.Minute

// Daemon is an `idlewheel run` in a child process.
type Daemon struct {
	*api.Client

	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set before exited is closed

	mu     sync.Mutex
	log    strings.Builder
	events []event.Event
}

// StartDaemon starts cmd, an `idlewheel run`, on a state folder and in the
// calling thread's namespaces. It does not wait until that is ready.
func StartDaemon(cmd *exec.Cmd, stateDir string) (*Daemon, error) {
	d := &Daemon{Client: api.NewClient(stateDir), cmd: cmd, exited: make(chan struct{})}
	cmd.Args = append(cmd.Args, "--state-dir", stateDir)
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	// It must not outlive us, nor get a terminal's Ctrl-C before we do.
	cmd.SysProcAttr.Pdeathsig, cmd.SysProcAttr.Setpgid = syscall.SIGKILL, true
	d.cmd.Stderr = (*daemonLog)(d)
	stdout, err := d.cmd.StdoutPipe()
	if err == nil {
		err = d.cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the daemon: %w", err)
	}
	go func() {
		defer close(d.exited)
		d.err = errors.Join(d.readEvents(stdout), d.cmd.Wait())
		d.Close()
	}()
	return d, nil
}

type daemonLog Daemon

func (d *daemonLog) Write(b []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.Write(b)
}

// readEvents keeps the events of --json, and returns the first line that is none.
func (d *Daemon) readEvents(stdout io.Reader) (bad error) {
	lines := bufio.NewReader(stdout)
	for {
		line, err := lines.ReadBytes('\n')
		if err != nil { // a kill may cut the last line short
			return bad
		}
		var e event.Event
		if err := json.Unmarshal(line, &e); err != nil {
			if bad == nil {
				bad = fmt.Errorf("standard output has %q: %w", line, err)
			}
			continue
		}
		d.mu.Lock()
		d.events = append(d.events, e)
		d.mu.Unlock()
	}
}

// Ready waits until /readyz answers 200. If the daemon exits first, the error
// holds its log.
func (d *Daemon) Ready() error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if d.Do(context.Background(), http.MethodGet, "/readyz", nil, nil) == nil {
			return nil
		}
		select {
		case <-d.exited:
			return fmt.Errorf("the daemon ended (%v): %s", d.cmd.ProcessState, strings.TrimSpace(d.Log()))
		case <-time.After(5 * time.Millisecond):
		}
	}
	return fmt.Errorf("the daemon is not ready after %v: %s", patience, strings.TrimSpace(d.Log()))
}

// Call sends a JSON body to the API.
func (d *Daemon) Call(method, path, body string) error {
	if err := d.Do(context.Background(), method, path, json.RawMessage(body), nil); err != nil {
		return fmt.Errorf("%s %s: %w", method, path, err)
	}
	return nil
}

// Host returns the sessions' part of the daemon's status.
func (d *Daemon) Host() (*api.HostStatus, error) {
	status, err := d.Status(context.Background())
	return status.Host, err
}

// Fill establishes n sessions as fast as the daemon follows them, so that its
// N4 ring never overflows. It returns when the daemon has seen them all.
func (d *Daemon) Fill(l *Lab, n int, spec Spec) ([]ID, error) {
	ids := make([]ID, 0, n)
	err := d.Pace(n, func(from, to int) error {
		more, err := l.Establish(to-from, spec)
		ids = append(ids, more...)
		return err
	})
	return ids, err
}

// Pace has n exchanges made on N4, a range of them in each call, and no faster
// than the daemon follows them.
func (d *Daemon) Pace(n int, exchange func(from, to int) error) error {
	const step = 4096 // two steps are under 5 MiB of ring
	host, err := d.Host()
	if err != nil {
		return err
	}
	catchUp := func(exchanges int) error {
		for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
			if now, err := d.Host(); err != nil || int(now.N4Messages-host.N4Messages) >= 2*exchanges {
				return err
			}
		}
		return fmt.Errorf("the daemon has not followed %d exchanges", exchanges)
	}
	for from := 0; from < n; from += step {
		if err := exchange(from, min(from+step, n)); err != nil {
			return err
		}
		if err := catchUp(from); err != nil {
			return err
		}
	}
	return catchUp(n)
}

// Printed returns the events that the daemon has printed with --json.
func (d *Daemon) Printed() []event.Event {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clip(d.events)
}

// Log returns the daemon's standard error so far.
func (d *Daemon) Log() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.String()
}

// PID returns the daemon's process id.
func (d *Daemon) PID() int { return d.cmd.Process.Pid }

// Signal sends the daemon a signal.
func (d *Daemon) Signal(signal syscall.Signal) error { return d.cmd.Process.Signal(signal) }

// Exited reports whether the daemon has ended.
func (d *Daemon) Exited() bool {
	select {
	case <-d.exited:
		return true
	default:
		return false
	}
}

// Wait waits for the daemon to end, and returns an error unless it exits with 0.
func (d *Daemon) Wait() error {
	<-d.exited
	return d.err
}

// Kill is kill -9. It returns when the process is gone.
func (d *Daemon) Kill() {
	_ = d.Signal(syscall.SIGKILL) // it fails only if the process is gone already
	<-d.exited
}

// Stop sends SIGTERM, and returns an error unless the daemon then exits with 0.
func (d *Daemon) Stop() error {
	if err := d.Signal(syscall.SIGTERM); err != nil {
		return fmt.Errorf("stop the daemon: %w", err)
	}
	select {
	case <-d.exited:
		return d.err
	case <-time.After(patience):
		d.Kill()
		return fmt.Errorf("the daemon ignored SIGTERM for %v", patience)
	}
}

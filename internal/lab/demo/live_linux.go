package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab"
)

const (
	timeout = 2 * time.Second
	// scratch gets a file system of the sandbox's own, so that not even
	// kill -9 leaves a file behind.
	scratch = "/dev/shm"
)

func mountScratch() error {
	if err := unix.Mount("tmpfs", scratch, "tmpfs", 0, "mode=0700"); err != nil {
		return fmt.Errorf("mount a scratch folder in the sandbox: %w", err)
	}
	return nil
}

// Live runs the real daemon beside a lab core, and tells what each of them
// does. It must be called in a sandbox.
func Live(ctx context.Context, out io.Writer) (err error) {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if err := mountScratch(); err != nil {
		return err
	}
	core, err := lab.Start(lab.Config{Veth: true, Timeout: timeout})
	if err != nil {
		return fmt.Errorf("start the lab: %w", err)
	}
	defer func() { err = errors.Join(err, core.Close()) }()
	core.OnReport(func(lab.Report) lab.Answer { return lab.Answer{Release: true} })
	services, err := core.ServeSBI()
	if err != nil {
		return fmt.Errorf("start the lab: %w", err)
	}

	config := filepath.Join(scratch, "idlewheel.yaml")
	if err := os.WriteFile(config, fmt.Appendf(nil, "maxSessions: 1000\nnsmf: {hosts: [%q], releaseConnected: true}\n", services.Host()), 0o600); err != nil {
		return err
	}
	daemon, err := lab.StartDaemon(exec.Command(self, "run", "--json", "--config", config, "--timeout", timeout.String()), filepath.Join(scratch, "state"))
	if err != nil {
		return err
	}
	defer daemon.Kill()
	if err := daemon.Ready(); err != nil {
		return err
	}

	fmt.Fprintf(out, introduction, core.SMF, core.UPF, core.GNBs[0], timeout)
	s := &stage{ctx: ctx, out: out, core: core, services: services, daemon: daemon, began: time.Now()}
	for i, act := range acts {
		fmt.Fprintf(out, "\n%d. %s\n\n", i+1, act.title)
		if err := act.play(s); err != nil {
			return err
		}
	}
	return s.curtain()
}

const introduction = `A small 5G core is running in a network namespace of its own. Its UPF has no
timers. The real daemon and its eBPF programs watch it from outside.

    SMF %s ──── N4 ────▶ UPF %s ◀──── N3 ──── gNB %s
                        ╰─ idlewheel run --timeout %v ─╯
`

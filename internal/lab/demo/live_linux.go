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
	"github.com/idlewheel/idlewheel/internal/lab/open5gs"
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
	services, err := core.ServeOpen5GS(open5gs.Config{})
	if err != nil {
		return fmt.Errorf("start the lab: %w", err)
	}

	config := filepath.Join(scratch, "idlewheel.yaml")
	if err := os.WriteFile(config, []byte("maxSessions: 1000\nrelease: {delay: 200ms}\n"), 0o600); err != nil {
		return err
	}
	run := exec.Command(self, "run", "--json", "--config", config, "--timeout", timeout.String(), "--release", "open5gs", "--nrf", services.NRF)
	daemon, err := lab.StartDaemon(run, filepath.Join(scratch, "state"))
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

const introduction = `A small 5G core is running in a network namespace of its own. It answers as
Open5GS does: its UPF has no timers, and its SMF refuses inactivity reports.
The real daemon and its eBPF programs watch it from outside.

    SMF %s ──── N4 ────▶ UPF %s ◀──── N3 ──── gNB %s
              ╰─ idlewheel run --timeout %v --release open5gs --nrf … ─╯
`

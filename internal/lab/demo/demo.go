// Package demo shows idlewheel at work beside a lab core, in a sandbox that
// takes everything with it when it ends.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/idlewheel/idlewheel/internal/lab/sandbox"
)

// ErrShown means that the demo failed, and has printed why.
var ErrShown = errors.New("the demo failed")

// Unavailable is the error of a demo that could not have its sandbox.
type Unavailable struct{ error }

// Sandboxed runs show in a sandbox. Outside one it starts this executable anew
// with args, which must lead back here.
func Sandboxed(ctx context.Context, args []string, out, errOut io.Writer, show func(context.Context, io.Writer) error) error {
	if sandbox.Inside() {
		if err := sandbox.Prepare(); err != nil {
			return err
		}
		return show(ctx, out)
	}
	if err := sandbox.Check(); err != nil {
		return Unavailable{err}
	}
	cmd := sandbox.Command(ctx, args...)
	cmd.Stdout, cmd.Stderr = out, errOut
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = 10 * time.Second
	if err := cmd.Start(); err != nil {
		return Unavailable{fmt.Errorf("making a network namespace failed: %w", err)}
	}
	err := cmd.Wait()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return ErrShown
	}
	return err
}

//go:build !linux

package sandbox

import (
	"context"
	"errors"
	"os/exec"
	"runtime"
)

var errNotLinux = errors.New("eBPF needs Linux, and this is " + runtime.GOOS)

// Check says why this process cannot make a sandbox.
func Check() error { return errNotLinux }

// Command returns a command that fails to start.
func Command(context.Context, ...string) *exec.Cmd { return &exec.Cmd{Err: errNotLinux} }

// Prepare fails.
func Prepare() error { return errNotLinux }

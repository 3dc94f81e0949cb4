// Command idlewheel gives an unmodified 5G UPF its inactivity timers.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/idlewheel/idlewheel/internal/text"
)

// Exit codes.
const (
	exitFailure = 1
	exitUsage   = 2
	exitSignal  = 130
)

// errShown ends a command with a failure that it has already printed.
var errShown = errors.New("failure already shown")

// usageError is a mistake on the command line or in the configuration.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	err := newRoot().ExecuteContext(ctx)
	if err == nil {
		return
	}
	if ctx.Err() != nil && (errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(ctx))) {
		os.Exit(exitSignal)
	}
	if !errors.Is(err, errShown) {
		fmt.Fprintln(os.Stderr, "idlewheel:", text.Safe(strings.ReplaceAll(err.Error(), "\n", "; ")))
	}
	if errors.As(err, new(usageError)) {
		os.Exit(exitUsage)
	}
	os.Exit(exitFailure)
}

// outliveReaders makes a write to a pipe that nobody reads an error. Go would
// end the process for one on standard output or standard error.
func outliveReaders() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

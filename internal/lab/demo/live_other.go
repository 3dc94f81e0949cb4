//go:build !linux

package demo

import (
	"context"
	"io"

	"github.com/idlewheel/idlewheel/internal/lab/sandbox"
)

// Live says why it needs Linux.
func Live(context.Context, io.Writer) error { return sandbox.Check() }

//go:build !linux

package demo

import (
	"context"
	"io"

	"github.com/idlewheel/idlewheel/internal/lab/sandbox"
)

// Fleet says why it needs Linux.
func Fleet(context.Context, io.Writer) error { return sandbox.Check() }

//go:build !linux

package gtp5g

import "github.com/idlewheel/idlewheel/pfcp"

// Sessions finds no module, which exists only for Linux.
func Sessions() ([]pfcp.Adoption, error) { return nil, ErrAbsent }

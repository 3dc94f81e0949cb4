package bpf

import (
	"fmt"
	"os"
	"strings"
	"time"
	_ "unsafe" // for go:linkname
)

// Now reads CLOCK_MONOTONIC as the kernel's programs see it, with no system call.
// All times in this package are on that clock.
func Now() time.Duration { return time.Duration(nanotime()) - namespaceOffset }

// Package time hides the value of this reading, and unix.ClockGettime is a
// system call.
//
//go:linkname nanotime runtime.nanotime
func nanotime() int64

// namespaceOffset is how far a time namespace, such as that of a restored
// container, has moved the process's clock. Programs are in no such namespace.
var namespaceOffset = func() time.Duration {
	offsets, _ := os.ReadFile("/proc/self/timens_offsets") // absent without time namespaces
	return monotonicOffset(string(offsets))
}()

func monotonicOffset(offsets string) time.Duration {
	for line := range strings.Lines(offsets) {
		var seconds, nanoseconds time.Duration
		if _, err := fmt.Sscanf(line, "monotonic %d %d", &seconds, &nanoseconds); err == nil {
			return seconds*time.Second + nanoseconds
		}
	}
	return 0
}

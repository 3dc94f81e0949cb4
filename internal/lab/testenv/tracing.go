package testenv

import (
	"bytes"
	"os"
	"strings"
	"testing"
)

// Traced takes the result of tracing a program, and skips the test if the machine
// does not allow that. The guest of scripts/test-kernel must allow it.
func Traced(tb testing.TB, err error) {
	tb.Helper()
	if err == nil {
		return
	}
	commandLine, _ := os.ReadFile("/proc/cmdline")
	refused := strings.Contains(err.Error(), "the kernel refuses tracing") || strings.Contains(err.Error(), "the kernel has no BTF")
	if !refused || bytes.Contains(commandLine, []byte("idlewheel.disposable")) {
		tb.Fatal(err)
	}
	tb.Skipf("SKIPPED: run this with make test-kernel: %v", err)
}

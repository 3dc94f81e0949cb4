// Package testenv guards and isolates the tests that need the real kernel.
package testenv

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/idlewheel/idlewheel/internal/lab/sandbox"
)

// Privileged skips the test unless it may load eBPF programs and make
// namespaces. With CI=true it fails the test instead.
func Privileged(tb testing.TB) {
	tb.Helper()
	if err := sandbox.Check(); err != nil {
		skip(tb, err.Error()+": run as root on Linux")
	}
}

// Tool returns the path of a program that the test needs. Without it the test
// is skipped, or with CI=true fails.
func Tool(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		skip(tb, name+" is not on PATH: install it")
	}
	return path
}

var announced sync.Map

func skip(tb testing.TB, why string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatalf("CI=true, but %s", why)
	}
	// go test hides all output of a package that passes, so tell the terminal.
	if _, again := announced.LoadOrStore(why, true); !again {
		if tty, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
			fmt.Fprintf(tty, "SKIPPING %s and others like it: %s\n", tb.Name(), why)
			tty.Close()
		}
	}
	tb.Skip("SKIPPED: " + why)
}

// isolated is the environment variable that names the test which a child runs.
const isolated = "IDLEWHEEL_ISOLATED_TEST"

var prepare = sync.OnceValue(sandbox.Prepare)

// Isolate runs the rest of a test or subtest in a process, a network namespace
// and a mount namespace of its own, with loopback up and no BPF file system
// mounted. It includes Privileged, and may follow t.Parallel:
//
//	if !testenv.Isolate(t) {
//		return
//	}
//
// It returns false in the parent, which by then has the child's result. What
// comes before the call runs in both.
func Isolate(t *testing.T) bool {
	t.Helper()
	if name := os.Getenv(isolated); name == t.Name() {
		if err := prepare(); err != nil {
			t.Fatal(err)
		}
		return true
	}
	Privileged(t)

	levels := strings.Split(t.Name(), "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	args := []string{"-test.v", "-test.run=" + strings.Join(levels, "/")}
	flag.Visit(func(f *flag.Flag) {
		switch f.Name {
		case "test.short", "test.timeout", "test.gocoverdir":
		default:
			if strings.HasPrefix(f.Name, "test.") {
				return
			}
		}
		args = append(args, "-"+f.Name+"="+f.Value.String())
	})
	cmd := sandbox.Command(t.Context(), args...)
	cmd.Env = append(cmd.Env, isolated+"="+t.Name())
	out, err := cmd.CombinedOutput()
	out = progress.ReplaceAll(out, nil)
	t.Output().Write(outcome.ReplaceAll(out, nil)) //nolint:errcheck // it cannot fail
	switch {
	case err != nil:
		t.Fatalf("in the sandbox: %v", err)
	case bytes.Contains(out, []byte("--- SKIP: "+t.Name()+" ")):
		t.SkipNow()
	case !bytes.Contains(out, []byte("--- PASS: "+t.Name()+" ")):
		t.Fatal("the sandbox did not run this test: its name must be the same in each run")
	}
	return false
}

// The lines of a child's output that the parent prints for itself.
var (
	progress = regexp.MustCompile(`(?m)^(=== .*|PASS|FAIL)\n`)
	outcome  = regexp.MustCompile(`(?m)^ *--- (PASS|SKIP).*\n`)
)

// Main is a TestMain that runs a whole package, benchmarks included, in one
// sandbox. Without privileges it runs the package as it is, so each test that
// needs them still calls Privileged.
func Main(m *testing.M) {
	if sandbox.Check() != nil {
		os.Exit(m.Run())
	}
	var err error
	if sandbox.Inside() {
		err = prepare()
		if err == nil {
			os.Exit(m.Run())
		}
	} else {
		cmd := sandbox.Command(context.Background(), os.Args[1:]...)
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
		err = cmd.Run()
		if err == nil {
			os.Exit(0)
		}
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || !exit.Exited() {
		fmt.Fprintln(os.Stderr, "sandbox:", err)
	}
	os.Exit(1)
}

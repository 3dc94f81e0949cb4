package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"
)

// logLines hands each record of a log to a test.
type logLines chan string

func (l logLines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestHangupReloadsThePolicyUnlessTheFileIsBad(t *testing.T) {
	file := filepath.Join(t.TempDir(), "idlewheel.yaml")
	write := func(source string) {
		if err := os.WriteFile(file, []byte(source), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("timeout: 1m\ndryRun: true\nexempt: [ims]")
	cmd := &cobra.Command{}
	s := addSettings(cmd, flagTimeout)
	parseErr := cmd.ParseFlags([]string{"--config", file, "--timeout", "5m"})
	running, loadErr := s.load()
	if err := errors.Join(parseErr, loadErr); err != nil {
		t.Fatal(err)
	}
	log := make(logLines, 10)
	reloads := s.reloads(t.Context(), running, slog.New(slog.NewTextHandler(log, nil)))
	hangUp := func(wantLog string) {
		t.Helper()
		if err := syscall.Kill(os.Getpid(), syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		if line := <-log; !strings.Contains(line, wantLog) {
			t.Fatalf("the log says %q, want %q", line, wantLog)
		}
	}

	write("exempt: [a]\ntimout: 2m")
	hangUp("idlewheel.yaml:2: unknown key")
	write("")
	hangUp("is empty")
	write("exempt: [b]\ntimeout: 2m")
	hangUp("keys=[dryRun]")
	if got := <-reloads.Next(); got.Policy.Exempt[0] != "b" || got.Policy.Timeout != 5*time.Minute || !got.DryRun {
		t.Errorf("want the second file under the flag, and still a dry run; got %+v", got)
	}
}

func TestWatchdogIsFedOnlyWhileTheLoopTurns(t *testing.T) {
	t.Chdir(t.TempDir())
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: "notify"})
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	t.Setenv("NOTIFY_SOCKET", "notify")
	t.Setenv("WATCHDOG_USEC", "30000")
	t.Setenv("WATCHDOG_PID", "")
	expect := func(want string, within time.Duration) {
		t.Helper()
		buf := make([]byte, 64)
		_ = systemd.SetReadDeadline(time.Now().Add(within))
		if n, _ := systemd.Read(buf); string(buf[:max(n, 0)]) != want {
			t.Fatalf("systemd got %q, want %q", buf[:max(n, 0)], want)
		}
	}

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	n := newNotifier(ctx, slog.New(slog.DiscardHandler))
	n.ready()
	expect("READY=1", time.Minute)
	n.alive()
	expect("WATCHDOG=1", time.Minute)
	expect("", 100*time.Millisecond)
	stop()
	expect("STOPPING=1", time.Minute)
}

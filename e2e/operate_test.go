//go:build linux

package e2e

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

// awaitNotice waits until the daemon has a notice about one part, or has none.
func (r *rig) awaitNotice(part string, wanted bool) {
	r.t.Helper()
	client := api.NewClient(r.stateDir)
	defer client.Close()
	r.eventually("a change in the notices about "+part, func() bool {
		status, err := client.Status(r.t.Context())
		return err == nil && slices.ContainsFunc(status.Notices, func(n api.Notice) bool { return n.Check == part }) == wanted
	})
}

// wantShown fails unless status, doctor and the metrics all tell of a part's fault.
func (r *rig) wantShown(part, words string) {
	r.t.Helper()
	r.awaitNotice(part, true)
	for _, command := range []string{"status", "doctor"} {
		if out, _ := r.cli(command); !strings.Contains(out, words) {
			r.t.Errorf("%s does not say %q:\n%s", command, words, out)
		}
	}
	if !strings.Contains(r.metrics(), `idlewheel_notices{check="`+part+`"`) {
		r.t.Errorf("no metric counts the notice about %s", part)
	}
}

func TestCheckAgreesWithRun(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{})
	other, err := net.Listen("tcp", "127.0.0.1:7000")
	check(t, err)
	defer other.Close()
	const own = "metrics: {listen: '127.0.0.1:9805'}\n"
	r.configure(own)
	r.start()

	cases := []struct{ file, refusal string }{
		{own, ""},
		{"api: {listen: ':9805', token: 0123456789abcdef}", ""},
		{"exempt: [10.45.0.2]", ""},
		{own + "api: {listen: ':9805', token: 0123456789abcdef}", "api.listen"},
		{"metrics: {listen: '127.0.0.1:7000'}", "choose another port"},
		{"metrics: {listen: '192.0.2.9:9805'}", "an address of this host"},
		{"nsmf: {hosts: ['http://smf:7777']}", "nsmf.hosts"},
		{"webhooks: [{url: 'http://a/', secret: s}, {url: 'http://a/', secret: s}]", "same url"},
		{"api: {listen: ':8806', tokenFile: absent}", "tokenFile"},
	}
	wantCheck := func(file, refusal string) {
		r.configure(file)
		if out, err := r.cli("check", "--config", r.config); (err == nil) != (refusal == "") || !strings.Contains(out, refusal) {
			t.Errorf("check of %q: %v, %s; want %q", file, err, out, refusal)
		}
	}
	for _, c := range cases {
		wantCheck(c.file, c.refusal)
	}
	check(t, r.daemon.Stop())
	for _, c := range cases {
		r.configure(c.file)
		d := r.launch(r.command(), r.stateDir)
		if err := d.Ready(); (err == nil) != (c.refusal == "") || !strings.Contains(d.Log(), c.refusal) {
			t.Errorf("run with %q: %v; want %q", c.file, err, c.refusal)
		}
		d.Kill()
	}
	store := filepath.Join(r.stateDir, "store.db")
	check(t, os.Truncate(store, 3*4096))
	wantCheck("", "move it away")
	check(t, os.Rename(store, store+".damaged"))
	wantCheck("", "")
	r.start()
}

func TestEachMistakeInAReloadShowsUntilItsRemedyIsFollowed(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{})
	r.start()
	reload := func(file string) {
		r.configure(file)
		check(t, r.daemon.Signal(syscall.SIGHUP))
	}

	reload("rulez: []")
	r.wantShown("reload", "did you mean rules?")
	reload("exempt: [10.45.0.2]")
	r.awaitNotice("reload", false)
	r.wantShown("config", "looks like an address")
	reload("rules: [{ueRange: 10.45.0.2, timeout: off}]\nwebhooks: [{url: 'http://127.0.0.1:9/', secret: s}]")
	r.awaitNotice("config", false)
	r.establish(1, lab.Spec{})
	r.wantShown("webhook", "connection refused")
	reload("dryRun: true")
	r.awaitNotice("webhook", false)
	r.wantShown("reload", "cannot change dryRun")
	check(t, r.daemon.Stop())
	r.start()
	r.awaitNotice("reload", false)
	if !strings.Contains(r.metrics(), "idlewheel_dry_run 1") {
		t.Error("no metric shows the dry run")
	}
}

func TestARestartOnAFullDiskLosesNoEvent(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Timeout: timer})
	check(t, os.Mkdir(r.stateDir, 0o700))
	check(t, unix.Mount("tmpfs", r.stateDir, "tmpfs", 0, "size=64m,mode=0700"))
	t.Cleanup(func() { _ = unix.Unmount(r.stateDir, unix.MNT_DETACH) })
	r.configure("maxSessions: 1000")
	r.start()
	filler := filepath.Join(r.stateDir, "filler")
	if os.WriteFile(filler, make([]byte, 64<<20), 0o600) == nil {
		t.Fatal("the disk is not full")
	}

	ids := r.establish(500, lab.Spec{})
	r.awaitReports(1, ids...)
	r.awaitState(session.StateIdle, ids...)
	r.wantShown("disk", "disk is full")
	r.daemon.Kill()
	r.start()
	check(t, r.daemon.Stop())
	r.start()

	check(t, os.Remove(filler))
	r.awaitEvents(event.SessionEstablished, ids...)
	r.awaitEvents(event.SessionIdle, ids...)
	r.awaitNotice("disk", false)
}

func TestTheDaemonOutlivesTheReaderOfItsEvents(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Timeout: timer})
	reader, writer, err := os.Pipe()
	check(t, err)
	cmd := r.command("--json", "--state-dir", r.stateDir)
	cmd.Stdout, cmd.Stderr = writer, writer
	check(t, errors.Join(reader.Close(), cmd.Start(), writer.Close()))
	stop := func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	defer stop()
	r.awaitNotice("json", false)

	ids := r.establish(3, lab.Spec{})
	r.awaitNotice("json", true)
	r.awaitReports(1, ids...)
	stop()
	r.start()
	r.awaitEvents(event.SessionEstablished, ids...)
}

func TestOlderSessionsAndAFillingTableAreToldOf(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Timeout: time.Hour})
	older := r.establish(25, lab.Spec{})
	r.configure("maxSessions: 100")
	r.start()
	known := r.establish(80, lab.Spec{})
	r.awaitState(session.StateWatched, known...)
	check(t, r.Uplink(append(older, known...)...))
	r.wantShown("sessions", "25 sessions are older")
	r.wantShown("tables", "sessions table is 80% full")

	check(t, r.daemon.Stop())
	r.configure("maxSessions: 200")
	r.start()
	r.awaitNotice("tables", false)
	r.awaitState(session.StateWatched, known...)
}

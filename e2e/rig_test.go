//go:build linux

package e2e

import (
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/sandbox"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// timer is the usual --timeout. A loaded machine must not stall a test's
	// traffic for that long.
	timer = 2 * time.Second
	// patience bounds each wait for something that must happen.
	patience = 30 * time.Second
	// binaryVariable names the command under test. Unless it is set, the tests build one.
	binaryVariable = "IDLEWHEEL_BINARY"
)

var (
	buildDir string
	build    sync.Once
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so run more of them than there are cores. A
	// -parallel flag is parsed later, and wins.
	if err := flag.Set("test.parallel", "10"); err != nil {
		panic(err)
	}
	if !sandbox.Inside() {
		var err error
		buildDir, err = os.MkdirTemp("", "idlewheel-e2e")
		if err != nil {
			panic(err)
		}
		defer os.RemoveAll(buildDir)
	}
	m.Run()
}

func binary() string { return os.Getenv(binaryVariable) }

// isolate is testenv.Isolate for a parallel test that runs the command.
func isolate(t *testing.T) bool {
	t.Helper()
	t.Parallel()
	testenv.Privileged(t)
	build.Do(func() {
		if binary() == "" {
			check(t, os.Setenv(binaryVariable, testenv.Build(t, buildDir)))
		}
	})
	if binary() == "" {
		t.Fatal("the command does not build")
	}
	return testenv.Isolate(t)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a lab core and the daemon beside it. When the test ends, it fails
// that if any report was early or repeated, or the UPF got a stray response.
type rig struct {
	*lab.Lab
	t        *testing.T
	stateDir string
	config   string // the configuration file's path
	timeout  time.Duration
	daemon   *lab.Daemon   // the latest
	daemons  []*lab.Daemon // all so far
}

// newRig starts the lab, but no daemon. config.Timeout becomes --timeout.
func newRig(t *testing.T, config lab.Config) *rig {
	t.Helper()
	core, err := lab.Start(config)
	check(t, err)
	return rigFor(t, core, config.Timeout)
}

func rigFor(t *testing.T, core *lab.Lab, timeout time.Duration) *rig {
	t.Helper()
	dir, err := os.MkdirTemp("", "iw") // t.TempDir is too long for a socket's path
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	r := &rig{Lab: core, t: t, stateDir: filepath.Join(dir, "state"), config: filepath.Join(dir, "idlewheel.yaml"), timeout: timeout}
	r.configure("")
	t.Cleanup(r.finish)
	return r
}

func (r *rig) finish() {
	for _, d := range r.daemons {
		d.Kill()
	}
	if err := errors.Join(r.Faults(), r.Close()); err != nil {
		r.t.Error(err)
	}
	if r.t.Failed() {
		for i, d := range r.daemons[max(0, len(r.daemons)-3):] {
			r.t.Logf("log of daemon %d:\n%s", i+1, d.Log())
		}
	}
}

// configure writes the configuration file. The tables are small, to spare the
// disk, unless yaml or a flag says otherwise.
func (r *rig) configure(yaml string) {
	r.t.Helper()
	if !strings.Contains(yaml, "maxSessions") {
		yaml += "\nmaxSessions: 30000\n"
	}
	check(r.t, os.WriteFile(r.config, []byte(yaml), 0o644))
}

// command returns `idlewheel run` with the rig's configuration.
func (r *rig) command(args ...string) *exec.Cmd {
	all := []string{"run", "--config", r.config}
	if r.timeout > 0 {
		all = append(all, "--timeout", r.timeout.String())
	}
	return exec.Command(binary(), append(all, args...)...)
}

// launch starts a daemon, and does not wait for it.
func (r *rig) launch(cmd *exec.Cmd, stateDir string) *lab.Daemon {
	r.t.Helper()
	d, err := lab.StartDaemon(cmd, stateDir)
	check(r.t, err)
	r.daemons = append(r.daemons, d)
	return d
}

// start starts the daemon with --json, and waits until it is ready.
func (r *rig) start(args ...string) {
	r.t.Helper()
	r.daemon = r.launch(r.command(append(args, "--json")...), r.stateDir)
	check(r.t, r.daemon.Ready())
}

// cli runs another command on the rig's state folder, and returns its output.
func (r *rig) cli(args ...string) (string, error) {
	out, err := exec.Command(binary(), append(args, "--state-dir", r.stateDir)...).CombinedOutput()
	return string(out), err
}

func (r *rig) establish(n int, spec lab.Spec) []lab.ID {
	r.t.Helper()
	ids, err := r.Establish(n, spec)
	check(r.t, err)
	return ids
}

// keepBusy calls send, such as r.Uplink, ten times a second until the test
// ends or stop is called. Failures to send are no activity, and are ignored.
func (r *rig) keepBusy(send func(...lab.ID) error, ids ...lab.ID) (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for tick := time.Tick(100 * time.Millisecond); ; {
			_ = send(ids...)
			select {
			case <-tick:
			case <-quit:
				return
			}
		}
	}()
	stop = sync.OnceFunc(func() { close(quit); <-done })
	r.t.Cleanup(stop)
	return stop
}

// eventually waits until done returns true.
func (r *rig) eventually(what string, done func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("waited %v for %s; the lab has %+v", patience, what, r.Counts())
		}
	}
}

// reportsOf returns what the SMF got about one session, resends included.
func (r *rig) reportsOf(id lab.ID) (reports []lab.Report) {
	for _, report := range r.Reports() {
		if report.Session == id {
			reports = append(reports, report)
		}
	}
	return reports
}

// reported counts each session's reports, without resends.
func (r *rig) reported() map[lab.ID]int {
	counts := make(map[lab.ID]int)
	for _, report := range r.Reports() {
		if report.Attempt == 1 {
			counts[report.Session]++
		}
	}
	return counts
}

// awaitReports waits until each session has been reported n times.
func (r *rig) awaitReports(n int, ids ...lab.ID) {
	r.t.Helper()
	r.eventually("reports", func() bool {
		counts := r.reported()
		return !slices.ContainsFunc(ids, func(id lab.ID) bool { return counts[id] < n })
	})
	r.wantReports(n, ids...)
}

// wantReports fails unless each session has been reported exactly n times.
func (r *rig) wantReports(n int, ids ...lab.ID) {
	r.t.Helper()
	counts := r.reported()
	for _, id := range ids {
		if counts[id] != n {
			r.t.Fatalf("session %d has %d reports, want %d: %+v", id, counts[id], n, r.reportsOf(id))
		}
	}
}

// outlast returns once the daemon has reported a session that began after the
// call. By then every timer that is no longer, and was running, has had its turn.
func (r *rig) outlast() {
	r.t.Helper()
	r.awaitReports(1, r.establish(1, lab.Spec{Timer: timer})...)
}

func (r *rig) status() *api.HostStatus {
	r.t.Helper()
	host, err := r.daemon.Host()
	check(r.t, err)
	return host
}

// sessions returns the daemon's view of each session that it knows.
func (r *rig) sessions() map[lab.ID]api.N4Session {
	r.t.Helper()
	all := make(map[lab.ID]api.N4Session)
	for s, err := range r.daemon.Sessions(r.t.Context(), session.Query{}) {
		check(r.t, err)
		all[lab.IDOf(s.UPSEID)] = s
	}
	return all
}

// awaitState waits until the daemon shows each session in a state.
func (r *rig) awaitState(state session.State, ids ...lab.ID) {
	r.t.Helper()
	r.eventually("sessions to be "+string(state), func() bool {
		all := r.sessions()
		return !slices.ContainsFunc(ids, func(id lab.ID) bool { return all[id].State != state })
	})
}

// metrics returns the text of /metrics.
func (r *rig) metrics() string {
	r.t.Helper()
	text, err := r.daemon.Metrics()
	check(r.t, err)
	return text
}

// events returns the events of one type that any of the daemons has printed.
func (r *rig) events(kind event.Type) (events []event.Event) {
	for _, d := range r.daemons {
		for _, e := range d.Printed() {
			if e.Type == kind {
				events = append(events, e)
			}
		}
	}
	return events
}

// awaitEvents waits for an event of one type about each session.
func (r *rig) awaitEvents(kind event.Type, ids ...lab.ID) {
	r.t.Helper()
	r.eventually(string(kind)+" events", func() bool {
		seen := make(map[lab.ID]bool)
		for _, e := range r.events(kind) {
			seen[lab.IDOf(e.UPSEID)] = true
		}
		return !slices.ContainsFunc(ids, func(id lab.ID) bool { return !seen[id] })
	})
}

// awaitLog waits until the daemon has logged some text.
func (r *rig) awaitLog(text string) {
	r.t.Helper()
	r.eventually("the log to say "+text, func() bool { return strings.Contains(r.daemon.Log(), text) })
}

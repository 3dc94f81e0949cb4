package daemon

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// watching is the daemon's hold on its host: the hooks, and the way out for reports.
type watching struct {
	*host.Watcher
	carrier pfcp.Transport // nil where no report is sent
}

func hostConfig(conf *config.Config) host.Config {
	// In a folder that has run before, a missing interface is more likely late than misspelt.
	_, err := os.Stat(filepath.Join(conf.StateDir, storeFile))
	way := conf.Way
	return host.Config{
		Interfaces: conf.Interfaces, Patient: err == nil, TrustXDP: conf.TrustXDP, Aliases: conf.Aliases, Clsact: conf.Clsact,
		Reports: !conf.DryRun && conf.Release.Report && way.Mirror == "", TraceXDP: way.TraceXDP, UPFNetns: way.UPFNetns,
		Mirror: way.Mirror, UPFAddresses: way.UPFAddresses, SharedSequence: way.MirrorSharedSequence,
	}
}

// checkHost returns the error with which the host's part would refuse to start. It changes nothing.
func checkHost(conf *config.Config) (err error) {
	if err := cmp.Or(conf.CheckWay(), host.CheckMount(conf.StateDir)); err != nil {
		return err
	}
	c := hostConfig(conf)
	c.PinDir, err = host.FindPins(conf.StateDir)
	if err != nil {
		return err
	}
	return host.Check(c)
}

// An anchor holds on to the pins, whatever is mounted over them while the daemon runs.
type anchor struct {
	path    string
	release func() error
}

// openProbe loads the programs for the configured way of watching.
func (s *state) openProbe(conf *config.Config) (err error) {
	if err := conf.CheckWay(); err != nil {
		return err
	}
	s.pinDir, err = host.PinDir(s.dir)
	if err != nil {
		return err
	}
	s.anchor.path, s.anchor.release, err = host.Anchor(s.pinDir)
	if err != nil {
		return err
	}
	c := hostConfig(conf)
	s.probe, err = bpf.OpenWith(bpf.Config{PinDir: s.anchor.path, MaxSessions: conf.MaxSessions, RingSize: conf.RingSize},
		bpf.Options{Vantage: c.Vantage(), N4Port: conf.Way.N4Port})
	return s.namePins(err)
}

// namePins gives an error the path by which people know the pins.
func (s *state) namePins(err error) error {
	if err == nil || !strings.Contains(err.Error(), s.anchor.path) {
		return err
	}
	return errors.New(strings.ReplaceAll(err.Error(), s.anchor.path, s.pinDir))
}

func (a anchor) close() error {
	if a.release == nil {
		return nil
	}
	return a.release()
}

func watch(conf *config.Config, s *state, log *slog.Logger) (*watching, error) {
	c := hostConfig(conf)
	c.Probe, c.PinDir, c.Log = s.probe, s.anchor.path, log
	watcher, err := host.Watch(c)
	if err != nil {
		return nil, s.namePins(err)
	}
	w := &watching{Watcher: watcher}
	if c.Reports {
		w.carrier = &transport{Probe: s.probe, watcher: watcher, log: log, complaints: rate.Sometimes{Interval: time.Minute}}
	}
	return w, nil
}

func (w *watching) close() error { return w.Close() }

// hostStatus adds the way of watching and the host's faults to a status that has its sessions.
func hostStatus(conf *config.Config, s *state, w *host.Watcher) func(context.Context, *api.Status) error {
	return func(_ context.Context, status *api.Status) error {
		status.Way = api.Way{UPFNetns: conf.Way.UPFNetns, TraceXDP: conf.Way.TraceXDP, Mirror: conf.Way.Mirror}
		for _, n := range w.Notices() {
			if n.Reason == session.Watched || slices.ContainsFunc(status.Host.Unwatched, func(u api.Unwatched) bool { return u.Reason == n.Reason.String() }) {
				status.Notices = append(status.Notices, api.Notice{Check: n.Check, Severe: n.Reason != session.Watched, Found: n.Found, Remedy: n.Remedy})
			}
		}
		if host.Covered(s.pinDir, s.anchor.path) {
			root := filepath.Dir(filepath.Dir(s.pinDir))
			status.Notices = append(status.Notices, api.Notice{Check: "bpffs", Found: "another mount at " + root + " hides the pins, so the next start would not find them",
				Remedy: "run `umount " + root + "`, and have the other tool use the mount beneath"})
		}
		return nil
	}
}

// detachOrphan removes the hooks of an instance whose state folder is gone.
func detachOrphan(stateDir string) error {
	pinDir, err := host.FindPins(stateDir)
	if err != nil {
		return err
	}
	return bpf.Detach(pinDir)
}

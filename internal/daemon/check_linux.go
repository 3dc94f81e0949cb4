package daemon

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/cores"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/store"
)

const storeFile = "store.db"

// checks are the reasons for which Run refuses to start, in its order. Each
// changes nothing, and needs no lock.
var checks = []func(*config.Config) error{
	checkStore,
	checkPrograms,
	checkHost,
	checkPins,
	checkNsmf,
	checkOutputs,
	fleet.Check,
}

// Check returns the error that Run would with conf, once the instance that runs
// on its state folder had stopped. That instance's status may be nil.
func Check(conf *config.Config, running *api.Status) error {
	if running.IsCoordinator() {
		return errors.New("a coordinator runs on the state folder " + conf.StateDir + ": choose another with --state-dir")
	}
	if err := checkSessions(conf, running != nil); err != nil {
		return err
	}
	for _, check := range checks {
		if err := check(conf); err != nil {
			return err
		}
	}
	if running == nil { // or else the store is in use, and has been read
		if err := checkRecords(conf); err != nil {
			return err
		}
	}
	return api.CheckListeners(conf, running)
}

func checkStore(conf *config.Config) error { return store.Check(conf.StateDir) }

// checkRecords has the slice engine and the releases read what they have stored.
// They get a copy, since an open store trims its log.
func checkRecords(conf *config.Config) error {
	if _, err := os.Stat(filepath.Join(conf.StateDir, storeFile)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	dir, err := os.MkdirTemp("", "idlewheel-check-")
	if err == nil {
		defer os.RemoveAll(dir)
		err = copyStore(conf.StateDir, dir)
	}
	if err != nil {
		return fmt.Errorf("copy the store to read it (TMPDIR chooses the folder): %w", err)
	}
	log := slog.New(slog.DiscardHandler)
	journal, err := store.Open(dir, store.Options{Retention: conf.Events, Log: log})
	if err != nil {
		return err
	}
	defer journal.Close()
	if conf.NATS.URL == "" {
		if _, err := engine.Load(engine.Parts{Journal: journal, Service: noSessions{}, Config: conf, Log: log}); err != nil {
			return err
		}
	}
	return release.Check(release.Options{Cores: cores.All, Config: conf.Release, DryRun: conf.DryRun, Journal: journal, Log: log})
}

// noSessions is as much of a session loop as an engine needs until it starts.
type noSessions struct{ session.Service }

func (noSessions) Epoch() session.Epoch { return 0 }

func copyStore(fromDir, toDir string) error {
	from, err := os.Open(filepath.Join(fromDir, storeFile))
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := os.Create(filepath.Join(toDir, storeFile))
	if err != nil {
		return err
	}
	_, err = io.Copy(to, from)
	return errors.Join(err, to.Close())
}

func checkNsmf(conf *config.Config) error {
	_, err := nsmf.Allowed(conf.Nsmf)
	return err
}

func checkOutputs(conf *config.Config) error {
	return output.Check(store.Cursors{Dir: conf.StateDir}, conf.Webhooks)
}

func checkPins(conf *config.Config) error {
	pinDir, err := host.FindPins(conf.StateDir)
	if err != nil {
		return err
	}
	return bpf.Check(bpf.Config{PinDir: pinDir, MaxSessions: conf.MaxSessions, RingSize: conf.RingSize})
}

func checkPrograms(*config.Config) error {
	if err := host.CheckPrograms(); err != nil {
		return fmt.Errorf("%w; `idlewheel doctor` looks further", err)
	}
	return nil
}

package daemon

import (
	"errors"
	"fmt"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/store"
)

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
	return api.CheckListeners(conf, running)
}

func checkStore(conf *config.Config) error { return store.Check(conf.StateDir) }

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

// Package cores lists the cores on which idlewheel can release sessions.
package cores

import (
	"fmt"
	"log/slog"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/free5gc"
	"github.com/idlewheel/idlewheel/internal/release/open5gs"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

// All has one line for each core.
var All = release.Cores{
	free5gc.Core,
	open5gs.Core,
}

// Policy returns the policy, with what is known of the configured core's N4.
func Policy(conf *config.Config) session.Policy {
	policy := conf.Policy
	core, _ := All.Find(conf.Release.Core)
	policy.SwapSD = policy.SwapSD || core.ReversesSD
	return policy
}

// Check returns why releases could not start with these settings, or nil. It calls no peer.
func Check(conf config.Release, dryRun bool) error {
	if conf.Core == "" {
		return nil
	}
	core, ok := All.Find(conf.Core)
	if !ok {
		return fmt.Errorf("cannot release on %.40q: %s", conf.Core, text.Suggest(conf.Core, All.Names()))
	}
	if err := conf.Complete(); err != nil {
		return err
	}
	_, err := core.Open(release.Env{Config: conf, DryRun: dryRun, Log: slog.New(slog.DiscardHandler)})
	return err
}

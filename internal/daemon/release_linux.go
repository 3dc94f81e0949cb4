package daemon

import (
	"context"
	"errors"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/cores"
	"github.com/idlewheel/idlewheel/internal/session"
)

var nsmfOnFleetHost = api.Notice{
	Check:  "nsmf",
	Found:  "nsmf.hosts does nothing on a host of a fleet",
	Remedy: "give it to the coordinators, and remove it here",
}

// releasing is a consumer with the host's releases around it.
type releasing struct {
	consumer
	releases *release.Service
	// idleNsmf says that Nsmf is configured on a host of a fleet, which makes no such calls.
	idleNsmf bool
}

// openReleasing starts the consumer, and then the releases.
func openReleasing(ctx context.Context, keeper session.Keeper, opts fleet.HostOptions) (*releasing, error) {
	timers, err := openConsumer(ctx, opts)
	if err != nil {
		return nil, err
	}
	releases, err := release.Open(release.Options{
		Cores: cores.All, Config: opts.Config.Release, DryRun: opts.Config.DryRun,
		Keeper: keeper, Journal: timers.Store(), Due: timers.Due, Log: opts.Log,
	})
	if err != nil {
		return nil, errors.Join(err, timers.Close())
	}
	opts.Registry.MustRegister(releases)
	timers.OnOrders(releases.Order)
	return &releasing{timers, releases, opts.Config.NATS.URL != "" && len(opts.Config.Nsmf.Hosts) > 0}, nil
}

func (r *releasing) Consume(ctx context.Context, changes []session.Change) error {
	err := r.consumer.Consume(ctx, changes) // first, so that a release's events follow the session's
	if err == nil {
		r.releases.Observe(ctx, changes)
	}
	return err
}

func (r *releasing) Mount(server *api.Server) {
	r.consumer.Mount(server)
	server.MountReleases(r.releases)
	if r.idleNsmf {
		server.OnStatus(func(_ context.Context, status *api.Status) error {
			status.Notices = append(status.Notices, nsmfOnFleetHost)
			return nil
		})
	}
}

func (r *releasing) Close() error {
	r.releases.Close()
	return r.consumer.Close()
}

// policyOf returns the policy, for a host whose releases may name its sessions.
func policyOf(conf *config.Config) session.Policy {
	policy := cores.Policy(conf)
	core, _ := cores.All.Find(conf.Release.Core)
	policy.AwaitNames = core.NamesLater
	return policy
}

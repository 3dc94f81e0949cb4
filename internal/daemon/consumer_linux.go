package daemon

import (
	"context"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/session"
)

// consumer takes the core's changes: the host's own slice engine, or a fleet's agent.
type consumer interface {
	Consume(ctx context.Context, changes []session.Change) error
	Mount(server *api.Server)
	Reload(conf *config.Config) error
	Close() error
}

func openConsumer(ctx context.Context, opts fleet.HostOptions) (consumer, error) {
	if opts.Config.NATS.URL != "" {
		return fleet.OpenAgent(ctx, opts)
	}
	return OpenLocal(ctx, opts)
}

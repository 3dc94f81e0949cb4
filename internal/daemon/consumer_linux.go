package daemon

import (
	"context"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// consumer takes the core's changes: the host's own slice engine, or a fleet's agent.
type consumer interface {
	Consume(ctx context.Context, changes []session.Change) error
	Mount(server *api.Server)
	Reload(conf *config.Config) error
	Close() error

	Store() *store.Store
	// OnOrders gives take the slices' orders that stand, and then each change of them.
	OnOrders(take func([]slice.Order))
	// Due returns the cause of the order that stands for a session now, or "".
	Due(ctx context.Context, ref session.Ref, supi sbi.SUPI) (sbi.Cause, error)
}

func openConsumer(ctx context.Context, opts fleet.HostOptions) (consumer, error) {
	if opts.Config.NATS.URL != "" {
		return fleet.OpenAgent(ctx, opts)
	}
	return OpenLocal(ctx, opts)
}

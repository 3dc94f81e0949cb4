package daemon

import (
	"context"
	"errors"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/store"
)

// Local is the slice engine on one host, with its store and its outputs.
type Local struct {
	*engine.Engine
	store    *store.Store
	outputs  *output.Outputs
	releaser *nsmf.Releaser
}

// OpenLocal starts a Local. When it returns, the Service has all stored timer values.
func OpenLocal(ctx context.Context, opts fleet.HostOptions) (_ *Local, err error) {
	s := new(Local)
	if s.store, err = store.Open(opts.Dir, store.Options{Retention: opts.Config.Events, Log: opts.Log}); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = s.Close()
		}
	}()
	if s.releaser, err = nsmf.New(opts.Config.Nsmf, opts.Log, opts.Registry); err != nil {
		return nil, err
	}
	// Nothing is written before the state has been read, and found good.
	e, err := engine.Load(engine.Parts{Journal: s.store, Service: opts.Service, Config: opts.Config, Releaser: s.releaser, Log: opts.Log})
	if err != nil {
		return nil, err
	}
	s.outputs, err = output.Start(s.store, output.Options{
		Webhooks: opts.Config.Webhooks, Events: opts.Events, Log: opts.Log, Registry: opts.Registry,
	})
	if err != nil {
		return nil, err
	}
	if err := e.Start(ctx); err != nil {
		return nil, err
	}
	if s.Engine = e; opts.Registry != nil {
		err = opts.Registry.Register(engine.NewCollector(e))
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Mount adds the routes of slices, UEs, revocations and events.
func (s *Local) Mount(server *api.Server) {
	server.MountSlices(s.Engine)
	api.MountEvents(server, s.store)
	server.OnStatus(s.outputs.AddNotices)
}

// Reload applies a new configuration. On an error the old one stays.
func (s *Local) Reload(conf *config.Config) error {
	if err := s.outputs.Reload(conf.Webhooks); err != nil {
		return err
	}
	return s.Engine.Reload(conf)
}

// Close stops the service. What is pending stays in the store.
func (s *Local) Close() (err error) {
	if s.releaser != nil {
		s.releaser.Close()
	}
	if s.Engine != nil {
		err = s.Engine.Close()
	}
	if s.outputs != nil {
		s.outputs.Close()
	}
	return errors.Join(err, s.store.Close())
}

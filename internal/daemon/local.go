package daemon

import (
	"context"
	"errors"
	"sync"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/store"
)

// Local is the slice engine on one host, with its store and its outputs.
type Local struct {
	*engine.Engine
	store    *store.Store
	outputs  *output.Outputs
	releaser *nsmf.Releaser
	orders   orderRelay
}

// OpenLocal starts a Local. When it returns, the Service has all stored timer values.
func OpenLocal(ctx context.Context, opts fleet.HostOptions) (_ *Local, err error) {
	s := new(Local)
	s.store, err = store.Open(opts.Dir, store.Options{Retention: opts.Config.Events, Log: opts.Log})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = s.Close()
		}
	}()
	s.releaser, err = nsmf.New(opts.Config.Nsmf, opts.Log, opts.Registry)
	if err != nil {
		return nil, err
	}
	// Nothing is written before the state has been read, and found good.
	e, err := engine.Load(engine.Parts{Journal: s.store, Service: opts.Service, Config: opts.Config, Releaser: s.releaser, Orders: s.orders.pass, Log: opts.Log})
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
	s.Engine = e
	if s.nsmfUnfed(ctx) {
		opts.Log.Warn(api.NsmfUnfed.Found, "remedy", api.NsmfUnfed.Remedy)
	}
	if opts.Registry != nil {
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
	server.OnStatus(func(ctx context.Context, status *api.Status) error {
		if s.nsmfUnfed(ctx) {
			status.Notices = append(status.Notices, api.NsmfUnfed)
		}
		return nil
	})
}

func (s *Local) nsmfUnfed(ctx context.Context) bool {
	stats, err := s.Stats(ctx)
	return err == nil && stats.NsmfUnfed
}

// Store returns the host's store.
func (s *Local) Store() *store.Store { return s.store }

// OnOrders gives take the slices' orders that stand, and then each change of them.
func (s *Local) OnOrders(take func([]slice.Order)) { s.orders.connect(take) }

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

// orderRelay keeps the engine's orders until someone takes them.
type orderRelay struct {
	mu    sync.Mutex
	early []slice.Order
	take  func([]slice.Order)
}

func (r *orderRelay) pass(orders []slice.Order) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.take == nil {
		r.early = append(r.early, orders...)
	} else {
		r.take(orders)
	}
}

func (r *orderRelay) connect(take func([]slice.Order)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	take(r.early)
	r.early, r.take = nil, take
}

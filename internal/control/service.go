// Package control runs the slice timers: it feeds a slice.Machine with requests,
// N4 changes and the time, makes its decisions durable, and then acts on them.
package control

import (
	"context"
	"errors"
	"io"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

// Options are what a Service needs.
type Options struct {
	// Dir is the state folder.
	Dir    string
	Config *config.Config
	Plane  session.Plane
	// Events takes one JSON object a line. It may be nil.
	Events   io.Writer
	Log      *slog.Logger
	Registry prometheus.Registerer // may be nil
}

// Service is an Engine on one host, with its store and its outputs.
type Service struct {
	*Engine
	store    *store.Store
	outputs  *output.Outputs
	releaser *nsmf.Releaser
}

// Open starts a Service. When it returns, the Plane has all stored timer values.
func Open(ctx context.Context, opts Options) (_ *Service, err error) {
	s := new(Service)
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
	e, err := load(Parts{Journal: s.store, Plane: opts.Plane, Config: opts.Config, Releaser: s.releaser, Log: opts.Log}, systemClock())
	if err != nil {
		return nil, err
	}
	s.outputs, err = output.Start(s.store, output.Options{
		Webhooks: opts.Config.Webhooks, Events: opts.Events, Log: opts.Log, Registry: opts.Registry,
	})
	if err != nil {
		return nil, err
	}
	if err := e.start(ctx); err != nil {
		return nil, err
	}
	if s.Engine = e; opts.Registry != nil {
		err = opts.Registry.Register(NewCollector(e))
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// Mount adds the routes of slices, UEs, revocations and events.
func (s *Service) Mount(server *api.Server) {
	server.MountSlices(s.Engine)
	api.MountEvents(server, s.store)
}

// Reload applies a new configuration. On an error the old one stays.
func (s *Service) Reload(conf *config.Config) error {
	if err := s.outputs.Reload(conf.Webhooks); err != nil {
		return err
	}
	return s.Engine.Reload(conf)
}

// Close stops the service. What is pending stays in the store.
func (s *Service) Close() (err error) {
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

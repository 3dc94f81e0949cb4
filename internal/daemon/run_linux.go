package daemon

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"runtime/debug"
	"sync"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Options is all that Run takes from the outside.
type Options struct {
	Config *config.Config
	// Reloads brings new configurations.
	Reloads *config.Reloads
	// Events gets each event as a line of JSON, unless it is nil.
	Events io.Writer
	Log    *slog.Logger
	// Ready is called once the hooks are in place, and Alive about every second
	// while the loop turns. Either may be nil.
	Ready, Alive func()
}

// Run runs the daemon until ctx ends. The hooks stay in place when it returns,
// so that the next Run misses nothing.
func Run(ctx context.Context, opts Options) (err error) {
	conf := opts.Config
	if os.Getenv("GOGC") == "" {
		// The heap is mostly large arrays without pointers. Collecting it is
		// cheap, and letting garbage grow to its size would double the daemon.
		defer debug.SetGCPercent(debug.SetGCPercent(10))
	}
	closing := func(closer func() error) { err = errors.Join(err, closer()) }

	lock, err := store.Lock(conf.StateDir)
	if err != nil {
		return err
	}
	defer closing(lock.Close)

	var (
		s       state
		started bool
	)
	defer closing(func() error { return s.close(started) })
	if err := s.open(conf, opts.Log); err != nil {
		return err
	}
	w, err := watch(conf, &s, opts.Log)
	if err != nil {
		return err
	}
	defer closing(w.close)

	view, _ := w.View()
	core, err := session.New(session.Config{
		MaxSessions: conf.MaxSessions, Policy: policyOf(conf), Tunnels: s.probe.Tunnels(),
		Host: view, Losses: s.probe.Tap(), TappedSince: s.probe.Created(),
		Transport: w.carrier, Pace: pfcp.Pace(conf.Reports), Memory: s.file, Log: opts.Log,
	})
	if err != nil {
		return s.fileError(err)
	}
	if err := s.resume(); err != nil {
		return err
	}
	return serve(ctx, opts, &s, newLoop(&s, w.Watcher, core), &started)
}

// serve starts the loop, the consumer and the API, and stops them in reverse.
func serve(ctx context.Context, opts Options, s *state, l *loop, started *bool) (err error) {
	closing := func(closer func() error) { err = errors.Join(err, closer()) }
	background := func(work func(context.Context)) (stop func()) {
		ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
		var wg sync.WaitGroup
		wg.Go(func() { work(ctx) })
		return func() { cancel(); wg.Wait() }
	}
	defer background(l.run)()

	registry, packets := api.NewRegistry(), api.Packets(s.probe)
	api.RegisterHostMetrics(registry, l, packets)
	svc, err := openReleasing(ctx, l, fleet.HostOptions{Dir: s.dir, Config: opts.Config, Service: l, Events: opts.Events, Log: opts.Log, Registry: registry})
	if err != nil {
		if ctx.Err() != nil {
			return nil // asked to stop while starting
		}
		return err
	}
	defer closing(svc.Close)

	server := api.NewServer(api.Options{Config: opts.Config, Metrics: registry, Reloads: opts.Reloads, Log: opts.Log})
	server.MountSessions(l, packets)
	server.MountSubscriber(l)
	server.OnStatus(hostStatus(opts.Config, s, l.watcher))
	svc.Mount(server)
	if err := server.Start(); err != nil {
		return err
	}
	defer closing(server.Close)
	if err := s.file.Publish(); err != nil {
		return s.fileError(err)
	}

	*started = true
	failed := make(chan error, 1)
	defer background(func(ctx context.Context) { failed <- l.deliver(ctx, l.committing(svc)) })()
	l.running.Store(true)
	defer l.finish()
	defer svc.releases.Close() // while N4 is still followed
	server.SetReady(true)
	if opts.Ready != nil {
		opts.Ready()
	}
	return supervise(ctx, opts, l, svc, failed)
}

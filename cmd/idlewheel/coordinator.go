package main

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/store"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newCoordinatorCommand) }

func newCoordinatorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "coordinator",
		Short: "Run the slice timers for a fleet of UPF hosts",
		Long: `Run the slice timers, their API and their outputs for the hosts that were started
with "idlewheel run --nats". It needs no privileges, and keeps its state in NATS
JetStream. Start as many as you like, all with the same configuration: they
share the UEs, take over from each other, and each takes any API request.

The log goes to standard error. SIGHUP reloads the slices and the webhooks.`,
		Example: `  idlewheel coordinator --nats nats://127.0.0.1:4222 --state-dir ./coordinator --json
  idlewheel status --state-dir ./coordinator`,
	}
	settings := addSettings(cmd, flagStateDir, flagNATS, flagDryRun)
	asJSON := cmd.Flags().Bool("json", false, "print the whole fleet's slice events on standard output, one JSON object a line")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		conf, err := settings.load()
		if err != nil {
			return err
		}
		if conf.NATS.URL == "" {
			return usageError{errors.New("a coordinator keeps its state in NATS: give --nats URL, or nats.url in the configuration")}
		}
		opts := fleet.Options{Config: conf, Log: newLog(cmd, conf)}
		if *asJSON {
			opts.Events = cmd.OutOrStdout()
		}
		return coordinate(cmd.Context(), opts, settings.reloads(cmd.Context(), conf, opts.Log))
	}
	cmd.AddCommand(newRetireCommand())
	return cmd
}

func coordinate(ctx context.Context, opts fleet.Options, reloads *config.Reloads) (err error) {
	outliveReaders()
	lock, err := store.Lock(opts.Config.StateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	registry, systemd := api.NewRegistry(), newNotifier(ctx, opts.Log)
	opts.Registry = registry
	coordinator, err := fleet.Start(ctx, opts)
	if err != nil {
		if ctx.Err() != nil {
			return nil // asked to stop while waiting for NATS
		}
		return err
	}
	defer func() { err = errors.Join(err, coordinator.Close()) }()
	server := api.NewServer(api.Options{Config: opts.Config, Metrics: registry, Reloads: reloads, Log: opts.Log})
	coordinator.Mount(server)
	if err := server.Start(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()

	for ready, tick := coordinator.Ready(), time.Tick(time.Second); ; {
		select {
		case <-ready:
			ready = nil
			server.SetReady(true)
			systemd.ready()
		case <-tick:
			systemd.alive()
		case conf := <-reloads.Next():
			reloads.Done(conf, coordinator.Reload(conf))
		case <-coordinator.Done():
			return nil // Close says why
		case <-ctx.Done():
			return nil
		}
	}
}

func newRetireCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "retire HOST",
		Short: "Stop waiting for a host that is gone",
		Long: `Tell a running coordinator that a host's sessions have ended, so that
deregistrations wait for it no longer. Do that only if its UPF carries none: a
slice that is still in use there would be deregistered. HOST is an id from
"idlewheel status". A retired host that comes back joins again by itself.`,
		Example: `  idlewheel coordinator retire 5f1c0a9e7b3d2c48 --state-dir ./coordinator`,
		Args:    explainArgs(cobra.ExactArgs(1)),
	}
	stateDir := addStateDir(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := api.NewClient(*stateDir).Do(cmd.Context(), http.MethodDelete, "/v1/hosts/"+url.PathEscape(args[0]), nil, nil); err != nil {
			return err
		}
		cmd.PrintErrf("Host %s is retired, and its sessions count as ended.\n", text.Safe(args[0]))
		return nil
	}
	return cmd
}

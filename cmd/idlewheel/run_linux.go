package main

import (
	"cmp"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/daemon"
	"github.com/idlewheel/idlewheel/internal/text"
	"github.com/idlewheel/idlewheel/internal/version"
)

func init() { commands = append(commands, newRunCommand, newDetachCommand) }

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Watch this host's UPF, and report its idle sessions",
		Long: `Watch the UPF of this host or network namespace, and report its idle sessions to
their SMF. With --release it also releases them. It needs root, and no change to
the core. It sees the sessions that are established after its first start, and
with --release free5gc the older ones too.

The log goes to standard error. SIGHUP reloads the policy. After SIGTERM the
hooks stay in the kernel, so a restart loses nothing; "idlewheel detach"
removes them.`,
		Example: `  sudo idlewheel run --timeout 10m --dry-run --json
  sudo idlewheel run --config /etc/idlewheel/idlewheel.yaml
  sudo idlewheel run --timeout 600 --interface n3 --interface n4`,
	}
	settings := addSettings(cmd, runFlags...)
	asJSON := cmd.Flags().Bool("json", false, "print events on standard output, one JSON object a line")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		conf, err := settings.load()
		if err != nil {
			return err
		}
		ctx, log := cmd.Context(), newLog(cmd, conf)
		outliveReaders()
		systemd := newNotifier(ctx, log)
		opts := daemon.Options{
			Config: conf, Reloads: settings.reloads(ctx, conf, log), Log: log, Alive: systemd.alive,
			Ready: func() { announce(log, settings.file, conf); systemd.ready() },
		}
		if *asJSON {
			opts.Events = cmd.OutOrStdout()
		}
		return daemon.Run(ctx, opts)
	}
	return cmd
}

// announce logs the policy in force, and each reason that nothing may happen.
func announce(log *slog.Logger, file string, conf *config.Config) {
	timeout := "none"
	if conf.Policy.Timeout > 0 {
		timeout = text.Duration(conf.Policy.Timeout)
	}
	log.Info("watching", "version", version.String(), "config", cmp.Or(file, "none"), "stateDir", conf.StateDir,
		"timeout", timeout, "rules", len(conf.Policy.Rules), "exempt", conf.Policy.Exempt)
	if conf.Policy.Timeout == 0 && len(conf.Policy.Rules) == 0 {
		log.Warn("no --timeout and no rule: a session has a timer only if its SMF or its slice gives one, and the open SMFs give none")
	}
	if conf.DryRun {
		log.Warn("dry run: events are given, but no report or release is sent")
	}
}

func newDetachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "detach",
		Short: "Remove a stopped instance's hooks and tables from the kernel",
		Long: `Remove a stopped instance's hooks and tables from the kernel. Its N4 sessions are
forgotten: the next start sees only those established after it. Slice settings,
UEs and events stay in the state folder.`,
		Example: `  sudo systemctl stop idlewheel && sudo idlewheel detach
  sudo idlewheel detach --state-dir /var/lib/idlewheel-upf2`,
	}
	settings := addSettings(cmd, flagStateDir)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		conf, err := settings.load()
		if err != nil {
			return err
		}
		if err := daemon.Detach(conf.StateDir); err != nil {
			return err
		}
		cmd.PrintErrf("Nothing of %s is left in the kernel.\n", text.Safe(conf.StateDir))
		return nil
	}
	return cmd
}

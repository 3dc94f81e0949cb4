package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/daemon"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newCheckCommand) }

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Tell whether \"run\" would start with a configuration",
		Long: `Exit with 0 only if "idlewheel run" would start here with the same file and flags.
It tries the settings, the files that they name, the state folder, the kernel,
the interfaces and the TCP ports, and changes nothing. It works beside a running
instance, so use it before a reload, a restart or an upgrade.

A setting that can never take effect gets a warning, and is no failure.`,
		Example: `  sudo idlewheel check --config /etc/idlewheel/idlewheel.yaml
  sudo idlewheel check --config new.yaml --state-dir /var/lib/idlewheel-upf2`,
	}
	settings := addSettings(cmd, runFlags...)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		conf, err := settings.load()
		if err != nil {
			return err
		}
		if settings.fileIsEmpty() {
			cmd.PrintErrln("warning:", text.Safe(settings.file), "is empty: a start takes the defaults, and a reload refuses it")
		}
		for _, w := range conf.Warnings() {
			cmd.PrintErrln("warning:", text.Safe(w.String()))
		}
		if err := daemon.Check(conf, runningOn(cmd.Context(), conf.StateDir)); err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), "idlewheel would start with these settings.")
		return err
	}
	return cmd
}

// runningOn returns the status of the instance on a state folder, or nil.
func runningOn(ctx context.Context, stateDir string) *api.Status {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	client := api.NewClient(stateDir)
	defer client.Close()
	status, err := client.Status(ctx)
	if err != nil {
		return nil
	}
	return &status
}

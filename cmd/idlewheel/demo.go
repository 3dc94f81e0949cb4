package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/lab/demo"
)

func init() { commands = append(commands, newDemoCommand) }

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "See it work beside a small 5G core of its own",
		Long: `Start an SMF, a UPF and a gNB in a network namespace of their own, with the real
daemon and eBPF programs beside them, and tell what happens. It takes about ten
seconds, touches none of this host's interfaces and leaves nothing behind.

That needs root on Linux. Without it, a capture of Open5GS is replayed instead.`,
		Example: `  sudo idlewheel demo
  sudo env PATH="$PATH" idlewheel demo --fleet`,
	}
	fleet := cmd.Flags().Bool("fleet", false, "show two hosts and two coordinators instead; needs nats-server on PATH")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		args, show := []string{"demo"}, demo.Live
		if *fleet {
			if _, err := demo.FindNATS(); err != nil {
				return err
			}
			args, show = append(args, "--fleet"), demo.Fleet
		}
		err := demo.Sandboxed(cmd.Context(), args, cmd.OutOrStdout(), cmd.ErrOrStderr(), show)
		if why, ok := errors.AsType[demo.Unavailable](err); ok && *fleet {
			return fmt.Errorf("the fleet's demo needs root on Linux, for its hosts' eBPF programs: %w", why)
		} else if ok {
			return demo.Replay(cmd.Context(), cmd.OutOrStdout(), why)
		}
		if errors.Is(err, demo.ErrShown) {
			return errShown
		}
		return err
	}
	return cmd
}

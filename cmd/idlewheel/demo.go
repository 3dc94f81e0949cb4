package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/demo"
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
		Example: `  sudo idlewheel demo`,
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		err := demo.Sandboxed(cmd.Context(), []string{"demo"}, cmd.OutOrStdout(), cmd.ErrOrStderr(), demo.Live)
		if why, ok := errors.AsType[demo.Unavailable](err); ok {
			return demo.Replay(cmd.Context(), cmd.OutOrStdout(), why)
		}
		if errors.Is(err, demo.ErrShown) {
			return errShown
		}
		return err
	}
	return cmd
}

//go:build !linux

package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func init() {
	commands = append(commands, func() *cobra.Command {
		return &cobra.Command{
			Use:                "run",
			Aliases:            []string{"detach"},
			Short:              "Watch this host's UPF (only on Linux)",
			Args:               cobra.ArbitraryArgs,
			DisableFlagParsing: true,
			RunE: func(*cobra.Command, []string) error {
				return errors.New(`watching a UPF needs Linux's eBPF; here, "idlewheel replay" runs the same timers on a capture`)
			},
		}
	})
}

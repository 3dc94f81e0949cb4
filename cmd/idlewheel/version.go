package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/version"
)

func init() { commands = append(commands, newVersionCommand) }

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the release, or the commit that this was built from",
		Example: "  idlewheel version",
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "idlewheel", version.String())
			return err
		},
	}
}

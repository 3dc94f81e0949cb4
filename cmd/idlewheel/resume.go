package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newResumeCommand) }

func newResumeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resume",
		Short: "Go on with the releases that are held back",
		Long: `Go on releasing sessions. idlewheel holds releases back when an unusual share of
the sessions falls silent together, and when a release did not end the session
that it was meant for. "idlewheel status" says which has happened.`,
		Example: `  idlewheel resume`,
	}
	stateDir := addStateDir(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		hold, err := api.NewClient(*stateDir).ResumeReleases(cmd.Context())
		switch {
		case err != nil:
		case hold == nil:
			_, err = fmt.Fprintln(cmd.OutOrStdout(), "No release was held.")
		default:
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Releases go on. They were held since %s.\n", text.Safe(hold.Reason))
		}
		return err
	}
	return cmd
}

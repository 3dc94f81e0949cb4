package main

import (
	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
)

func init() { commands = append(commands, newForgetCommand) }

func newForgetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "forget WHO",
		Short: "Drop idlewheel's record of one subscriber's sessions",
		Long: `Drop idlewheel's record of one subscriber's sessions, and tell the core nothing.
It is for sessions that ended while N4 was missed. One that still lives is never
reported or released afterwards, and no longer holds its UE on its slice.

` + whoHelp,
		Example: `  idlewheel forget imsi-999700000000007
  idlewheel forget 0x3e9 --json`,
		Args: takesWho,
	}
	stateDir := addStateDir(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object for each session")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		forgotten, err := api.NewClient(*stateDir).Forget(cmd.Context(), args[0])
		if err != nil {
			return onlyOnHosts(err, *stateDir)
		}
		for i := range forgotten {
			if err := printAct(cmd.OutOrStdout(), *asJSON, &forgotten[i], sessionName(&forgotten[i])+" is forgotten."); err != nil {
				return err
			}
		}
		return nil
	}
	return cmd
}

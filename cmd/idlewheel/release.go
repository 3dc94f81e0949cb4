package main

import (
	"bufio"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newReleaseCommand) }

func newReleaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "release WHO",
		Short: "Release one subscriber's sessions now, through the core",
		Long: `Release one subscriber's sessions now, whether they are idle or not, through the
core that the daemon's --release names. It lists them and asks first, and exits
with 1 if one could not be released.

` + whoHelp,
		Example: `  idlewheel release imsi-999700000000007
  idlewheel release 10.45.0.2 --yes --json`,
		Args: takesWho,
	}
	stateDir := addStateDir(cmd)
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask first")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object for each session")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		client, targets := api.NewClient(*stateDir), args
		if !*yes {
			targets, err = confirmRelease(cmd, client, args[0])
			if err != nil {
				return onlyOnHosts(err, *stateDir)
			}
		}
		var failure error
		for _, who := range targets {
			results, err := client.Release(cmd.Context(), who)
			if err != nil {
				return onlyOnHosts(err, *stateDir)
			}
			for i := range results {
				sentence, done := tellRelease(&results[i])
				if err := printAct(cmd.OutOrStdout(), *asJSON, &results[i], sentence); err != nil {
					return err
				}
				if !done {
					failure = errShown
				}
			}
		}
		return failure
	}
	return cmd
}

// confirmRelease returns the handles of the sessions that the operator has seen
// and agreed to, so that a session which has come since is left alone.
func confirmRelease(cmd *cobra.Command, client *api.Client, who string) (handles []string, err error) {
	explanation, err := client.Explain(cmd.Context(), who)
	if err != nil {
		return nil, err
	}
	if len(explanation.Sessions) == 0 {
		return nil, fmt.Errorf("no session matches %q now: \"idlewheel explain\" says how the last one ended", who)
	}
	for i := range explanation.Sessions {
		s := &explanation.Sessions[i]
		silence := "has been silent for " + secondsText(s.Idle)
		if s.State == session.StateUnwatched {
			silence = "is unwatched, and may be in use"
		}
		cmd.PrintErrf("%s %s.\n", text.Safe(sessionName(&s.N4Session)), silence)
		handles = append(handles, string(s.Handle))
	}
	cmd.PrintErr("Release now? [y/N] ")
	reply, err := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
	if err != nil {
		cmd.PrintErrln()
	}
	if reply := strings.ToLower(strings.TrimSpace(reply)); reply != "y" && reply != "yes" {
		return nil, errors.New("nothing was released: answer y, or give --yes")
	}
	return handles, nil
}

func tellRelease(s *api.ReleasedSession) (sentence string, done bool) {
	name := sessionName(&s.N4Session)
	switch s.Outcome {
	case "completed":
		return name + " is released.", true
	case "pending":
		return joinKnown(": ", name+" is still being released", s.Reason) + `. "idlewheel explain" tells how that ends.`, true
	case "dry-run":
		return name + " would be released, but this is a dry run.", true
	}
	return joinKnown(": ", name+" was not released", s.Reason) + ".", false
}

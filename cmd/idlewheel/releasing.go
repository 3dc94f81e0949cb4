package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/cores"
	"github.com/idlewheel/idlewheel/internal/text"
)

// The flags that turn releases on.
var (
	flagRelease = settingFlag{"release", "release.core", "release sessions through this kind of core: " + strings.Join(cores.All.Names(), " or ") + " (default none)", "core"}
	flagNRF     = settingFlag{"nrf", "release.nrf", "the core's NRF, as in http://127.0.0.10:7777", "URL"}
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

func (p *statusPage) releases(s *release.Stats) {
	if s == nil {
		return
	}
	headings, row := []string{"RELEASES ON", "PENDING"}, []string{s.Core, text.Count(s.Pending)}
	for _, outcome := range release.Outcomes {
		headings, row = append(headings, strings.ToUpper(string(outcome))), append(row, text.Count(s.Outcomes[outcome]))
	}
	p.table([][]string{append(row, text.Count(s.ComeBacks))}, append(headings, "CAME BACK")...)
}

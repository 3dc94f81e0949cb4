package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newSlicesCommand) }

func newSlicesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "slices",
		Short: "List the slices that have settings",
		Long: `List the slices that have settings, from the configuration or the API: their
timers, whether they are available, and how many UEs each concerns.`,
		Example: `  idlewheel slices
  idlewheel slices --slice 1-00000a --json`,
	}
	var only sbi.SNSSAI
	stateDir := addStateDir(cmd)
	addSliceFilter(cmd, &only)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		lines := jsonLines(cmd.OutOrStdout())
		table := text.NewTable(cmd.OutOrStdout(), "SLICE", "SOURCE", "ON DEMAND", "SESSION TIMER", "DEREG TIMER",
			"UES", "SESSIONS", "TIMERS RUNNING", "RELEASES DUE", "REVOKED", "AVAILABLE")
		found := false
		for s, err := range api.NewClient(*stateDir).Slices(cmd.Context()) {
			if err != nil {
				return err
			}
			if !only.IsZero() && s.SNSSAI != only {
				continue
			}
			found = true
			if !*asJSON {
				table.Row(sliceRow(&s)...)
			} else if err := lines.Encode(s); err != nil {
				return err
			}
		}
		switch {
		case *asJSON:
		case found:
			return table.Flush()
		case only.IsZero():
			cmd.PrintErrln("No slice has settings. Give some under slices in the configuration, or with PUT /v1/slices/{snssai}.")
		default:
			cmd.PrintErrf("Slice %s has no settings.\n", only)
		}
		return nil
	}
	return cmd
}

func sliceRow(s *slice.Status) []string {
	yesNo := map[bool]string{true: "yes", false: "no"}
	timer := func(seconds *slice.Seconds) string {
		switch {
		case seconds == nil:
			return ""
		case *seconds == 0:
			return "off"
		}
		return text.Duration(seconds.Duration())
	}
	available := yesNo[s.Available]
	if !s.Until.IsZero() {
		available += ", until " + s.Until.Local().Format(time.DateTime+" MST")
	} else if !s.Available {
		available += ", for good"
	}
	return []string{
		s.SNSSAI.String(), string(s.Source), yesNo[s.OnDemand != nil && *s.OnDemand], timer(s.SessInactTimer), timer(s.DeregInactTimer),
		text.Count(s.UEs), text.Count(s.Sessions), text.Count(s.DeregistrationTimers), text.Count(s.PendingReleases), text.Count(s.Revocations),
		available,
	}
}

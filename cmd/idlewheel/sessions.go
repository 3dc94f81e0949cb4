package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newSessionsCommand) }

func newSessionsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sessions",
		Short: "List the sessions of this host's UPF",
		Long: `List the sessions that a running idlewheel has seen on N4, with their timers and
how long they have been silent. Filters combine. Any number of rows takes the
same memory; --sort spills a long listing to a temporary file.`,
		Example: `  idlewheel sessions --sort idle --limit 20
  idlewheel sessions --supi imsi-999700000000007
  idlewheel sessions --slice 1-00000a --dnn internet --idle 5m
  idlewheel sessions --state unwatched --json`,
	}
	var (
		query  session.Query
		byIdle bool
	)
	stateDir := addStateDir(cmd)
	addSessionFilters(cmd, &query)
	addChoice(cmd, "sort", "put the longest silent first: `idle`", []string{"idle"}, func(string) { byIdle = true })
	limit := cmd.Flags().Uint("limit", 0, "print at most this `number` of sessions (default all)")
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		rows := api.NewClient(*stateDir).Sessions(cmd.Context(), query)
		if byIdle {
			rows = sortOnDisk(rows, func(s *api.N4Session) float64 { return -s.Idle })
		}
		out := newSessionPrinter(cmd.OutOrStdout(), *asJSON)
		var printed uint
		for s, err := range rows {
			if err == nil {
				err = out.print(&s)
			}
			if err != nil {
				if printed > 0 {
					_ = out.flush()
				}
				return onlyOnHosts(err, *stateDir)
			}
			printed++
			if printed == *limit {
				break
			}
		}
		switch {
		case printed > 0 || *asJSON:
			return out.flush()
		case query != session.Query{}:
			cmd.PrintErrln(noMatchHint(query))
		default:
			cmd.PrintErrln("No sessions. " + noSessionsHint)
		}
		return nil
	}
	return cmd
}

const noSessionsHint = `idlewheel knows only those established since its first start: reconnect a UE, or run "idlewheel doctor".`

func noMatchHint(q session.Query) string {
	if q.SUPI != "" || !q.SNSSAI.IsZero() {
		return "No session matches. Some SMFs put no SUPI or slice on N4: try --ue."
	}
	return "No session matches."
}

func addSessionFilters(cmd *cobra.Command, q *session.Query) {
	addSubscriberFilters(cmd, &q.SUPI, &q.UEAddress, &q.SNSSAI)
	cmd.Flags().Func("seid", "only this `SEID`, the UPF's or the SMF's, as in 0x3e9", func(value string) (err error) {
		q.SEID, err = session.ParseSEID(value)
		return err
	})
	cmd.Flags().StringVar(&q.DNN, "dnn", "", "only this data network's `name`")
	addDuration(cmd, "idle", "only sessions silent for at least this `duration`", func(d time.Duration) { q.MinIdle = d })
	addChoice(cmd, "state", "only this `state`: watched, reporting, idle, no-timer or unwatched", session.States,
		func(state session.State) { q.State = state })
}

type sessionPrinter struct {
	print func(*api.N4Session) error
	flush func() error
}

func newSessionPrinter(w io.Writer, asJSON bool) sessionPrinter {
	if asJSON {
		buffered := bufio.NewWriter(w)
		enc := jsonLines(buffered)
		return sessionPrinter{func(s *api.N4Session) error { return enc.Encode(s) }, buffered.Flush}
	}
	table := text.NewTable(w, "SUPI", "UE ADDRESS", "SLICE", "DNN", "UPF", "UP SEID", "TIMER", "IDLE", "STATE")
	return sessionPrinter{func(s *api.N4Session) error {
		timer, source := "", string(s.TimerSource)
		if s.TimerRule > 0 {
			source = fmt.Sprint(source, " ", s.TimerRule)
		}
		if s.Timer > 0 {
			timer = fmt.Sprintf("%s (%s)", secondsText(s.Timer), source)
		} else if s.TimerSource != "" {
			timer = fmt.Sprintf("off (%s)", source)
		}
		idle := secondsText(s.Idle)
		if s.State == session.StateUnwatched {
			idle = ""
		}
		table.Row(string(s.SUPI), joinKnown(",", known(s.UEAddress), known(s.UEPrefix)), s.SNSSAI.String(),
			cmp.Or(s.DNN, s.NetworkInstance), known(s.UPF), s.UPSEID.String(), timer, idle, joinKnown(": ", string(s.State), s.Unwatched))
		return nil
	}, table.Flush}
}

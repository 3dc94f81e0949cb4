package main

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/doctor"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newStatusCommand) }

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what a running instance sees",
		Long: `Show a running idlewheel's sessions by state, the unwatched ones by reason, its
reports by outcome, and how full each table is. On a coordinator, show the
fleet's hosts and partitions. Notes at the end say what needs attention.`,
		Example: `  idlewheel status
  idlewheel status --json | jq .host.sessions`,
	}
	stateDir := addStateDir(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := api.NewClient(*stateDir).Status(cmd.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return jsonLines(cmd.OutOrStdout()).Encode(status)
		}
		var page statusPage
		page.print(&status)
		_, err = page.WriteTo(cmd.OutOrStdout())
		return err
	}
	return cmd
}

// A statusPage gathers a status as text. Writing to it cannot fail.
type statusPage struct {
	bytes.Buffer
	notes []string
}

func (p *statusPage) line(format string, args ...any) {
	p.WriteString(text.Safe(fmt.Sprintf(format, args...)) + "\n")
}

func (p *statusPage) note(format string, args ...any) {
	p.notes = append(p.notes, fmt.Sprintf(format, args...))
}

// table adds a blank line and a table, unless there are no rows.
func (p *statusPage) table(rows [][]string, headings ...string) {
	if len(rows) == 0 {
		return
	}
	p.line("")
	table := text.NewTable(p, headings...)
	for _, row := range rows {
		table.Row(row...)
	}
	_ = table.Flush()
}

func (p *statusPage) print(s *api.Status) {
	state := "ready"
	if !s.Ready {
		state = "not ready"
	}
	p.line("idlewheel %s: %s, up %s", s.Version, state, text.Duration(time.Since(s.Started).Truncate(time.Second)))
	if s.DryRun {
		p.note("This is a dry run: events are given, but no report or release is sent. To send them, turn dryRun off and restart.")
	}
	if s.Host != nil {
		p.sessions(s.Host)
		p.reports(s)
		p.releases(s.Releases)
		p.tables(s.Host)
	}
	if s.Slices != nil {
		p.slices(s.Slices)
	}
	if s.Fleet != nil {
		p.fleet(s.Fleet)
	}
	for _, n := range s.Notices {
		p.note("%s. %s. [%s]", text.Sentence(n.Found), text.Sentence(n.Remedy), n.Check)
	}
	if len(p.notes) > 0 {
		p.line("")
	}
	for _, note := range p.notes {
		p.line("* %s", note)
	}
}

func (p *statusPage) sessions(h *api.HostStatus) {
	p.line("Seen: %s N4 messages, %s G-PDUs. Timers run out: %s.", text.Count(h.N4Messages), text.Count(h.Packets.GPDUs), text.Count(h.Idle))

	var rows [][]string
	total := 0
	for _, state := range session.States {
		total += h.Sessions[state]
		rows = append(rows, []string{string(state), text.Count(h.Sessions[state])})
	}
	for _, u := range h.Unwatched {
		rows = append(rows, []string{"  " + u.Reason, text.Count(u.Sessions)})
		p.note("Unwatched as %s (%s): %s.", u.Reason, text.Count(u.Sessions), u.Remedy)
	}
	p.table(append(rows, []string{"total", text.Count(total)}), "STATE", "SESSIONS")

	switch {
	case total == 0 && h.Packets.Tapped == 0:
		p.note(`No N4 has been seen. Is the UPF running, and in this network namespace? "idlewheel doctor" looks further.`)
	case total == 0:
		p.note("No sessions. %s", noSessionsHint)
	case h.Packets.GPDUs == 0:
		p.note(`No G-PDU has been seen. If UEs do send traffic, it passes the hooks by: run "idlewheel doctor".`)
	}
	if n := h.Sessions[session.StateNoTimer]; n > 0 && n == total {
		p.note("No session has a timer, so none will be reported: set --timeout, or a rule in the configuration.")
	}
	if h.Malformed > 0 {
		p.note("N4 messages skipped as malformed or unknown: %s. The log has samples.", text.Count(h.Malformed))
	}
	if !h.SwappedSD.IsZero() {
		p.note("N4 names slice %s only with the bytes of its SD reversed, as Open5GS does: set swapSD.", h.SwappedSD)
	}
}

func (p *statusPage) reports(status *api.Status) {
	var rows [][]string
	for _, s := range status.Host.SMFs {
		rows = append(rows, []string{
			s.SMF.String(), text.Count(s.Queued), text.Count(s.InFlight), text.Count(s.Sent), text.Count(s.Accepted),
			text.Count(s.Refused), text.Count(s.Orphaned), text.Count(s.Unanswered), text.Count(s.Cancelled),
		})
		switch f := doctor.Reports(status, s); {
		case f.Level == doctor.OK:
		case s.Refused > s.Accepted:
			p.note("SMF %s refuses reports (cause %d). %s.", s.SMF, s.LastCause, text.Sentence(f.Remedy))
		default:
			p.note("%s. %s.", f.Found, text.Sentence(f.Remedy))
		}
	}
	p.table(rows, "REPORTS TO", "QUEUED", "IN FLIGHT", "SENT", "ACCEPTED", "REFUSED", "ORPHANED", "UNANSWERED", "CANCELLED")
}

func (p *statusPage) tables(h *api.HostStatus) {
	var rows [][]string
	for _, t := range h.Tables {
		percent := 100 * t.Used / max(t.Capacity, 1)
		rows = append(rows, []string{t.Name, text.Count(t.Used), text.Count(t.Capacity), fmt.Sprintf("%d%%", percent)})
	}
	p.table(rows, "TABLE", "USED", "CAPACITY", "FULL")
	if h.Packets.Lost > 0 {
		p.note("N4 datagrams that the ring had no room for: %s. Raise ringSize and restart, which keeps every session.", text.Count(h.Packets.Lost))
	}
}

func (p *statusPage) slices(s *engine.SliceStats) {
	if s.UEs > 0 {
		p.table([][]string{{
			text.Count(s.UEs), text.Count(s.Total.DeregistrationTimers), text.Count(s.Total.PendingReleases), text.Count(s.Total.Revocations),
		}}, "UES", "DEREGISTRATION TIMERS", "RELEASES DUE", "REVOCATIONS")
	}
	if s.Held > 0 {
		p.note("UEs whose deregistration waits until their sessions are known: %s.", text.Count(s.Held))
	}
	if s.Pacing {
		p.note("A change to a slice is still being paced out to its UEs.")
	}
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

func (p *statusPage) fleet(f *api.FleetStatus) {
	p.line("")
	if !f.Connected {
		p.note("NATS cannot be reached, so the fleet's deregistrations wait. The log says why.")
	}
	if a := f.Agent; a != nil {
		p.line("Host %s of the fleet %s. Changes that wait for NATS: %s.", f.ID, f.Name, text.Count(a.Backlog))
		if !a.Joined {
			p.note("This host has not stated its sessions to the fleet yet.")
		}
		return
	}
	p.line("Coordinator %s of the fleet %s.", f.ID, f.Name)
	lag := func(seconds float64) string { return strconv.FormatFloat(seconds, 'f', 1, 64) + "s" }

	var rows [][]string
	for _, h := range f.Hosts {
		rows = append(rows, []string{h.ID, h.Name, string(h.State), text.Count(h.Sessions), lag(h.Lag)})
		if h.State == api.HostBehind {
			p.note("All deregistrations wait for host %s. If it is gone for good: idlewheel coordinator retire %[1]s", h.ID)
		}
	}
	p.table(rows, "HOST", "NAME", "STATE", "SESSIONS", "LAG")
	if len(rows) == 0 {
		p.note(`The fleet has no hosts. Start each UPF's with "idlewheel run --nats URL".`)
	}

	rows = nil
	unowned := 0
	for _, part := range f.Partitions {
		row := []string{strconv.Itoa(part.Number), part.Owner, text.Count(part.UEs), text.Count(part.Sessions), text.Count(part.Unread), lag(part.Lag)}
		if part.Owner == "" {
			row[1], row[2], row[3], row[5] = "none", "-", "-", "-"
			unowned++
		}
		rows = append(rows, row)
	}
	p.table(rows, "PARTITION", "OWNER", "UES", "SESSIONS", "UNREAD", "LAG")
	if unowned > 0 {
		p.note("Partitions with no owner, which the totals leave out: %d. A takeover takes some seconds; if this lasts, see the coordinators' logs.", unowned)
	}
}

package main

import (
	"bytes"
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newExplainCommand) }

const whoHelp = `WHO is a SUPI, a bare IMSI, a UE's address, a SEID such as 0x3e9, or the handle
that "idlewheel explain" prints. The command exits with 1 if nothing matches.`

// takesWho checks a command's one argument before the daemon is asked.
func takesWho(cmd *cobra.Command, args []string) error {
	if err := cobra.ExactArgs(1)(cmd, args); err != nil {
		return err
	}
	_, err := session.ParseWho(args[0])
	return err
}

func newExplainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain WHO",
		Short: "Say why one subscriber's sessions were or were not released",
		Long: `Tell of each session of one subscriber: its tunnels, its last packet, its timer
and where that came from, why it is watched, what was sent about it, and what
happens next. The subscriber's latest events say how earlier sessions ended.

` + whoHelp,
		Example: `  idlewheel explain imsi-999700000000007
  idlewheel explain 10.45.0.2
  idlewheel explain 0x3e9 --json`,
		Args: takesWho,
	}
	stateDir := addStateDir(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		explanation, err := api.NewClient(*stateDir).Explain(cmd.Context(), args[0])
		if err != nil {
			return onlyOnHosts(err, *stateDir)
		}
		if *asJSON {
			return jsonLines(cmd.OutOrStdout()).Encode(explanation)
		}
		var page explainPage
		page.print(&explanation)
		_, err = page.WriteTo(cmd.OutOrStdout())
		return err
	}
	return cmd
}

// An explainPage gathers an explanation as text. Writing to it cannot fail.
type explainPage struct{ bytes.Buffer }

// field prints lines beside a label.
func (p *explainPage) field(label string, lines ...string) {
	for _, line := range lines {
		fmt.Fprintf(p, "  %-10s %s\n", label, text.Safe(line))
		label = ""
	}
}

func (p *explainPage) print(e *api.Explanation) {
	for i := range e.Sessions {
		p.session(&e.Sessions[i])
	}
	if len(e.Sessions) == 0 {
		p.WriteString("No session matches now.\n\n")
	}
	if len(e.History) > 0 {
		p.WriteString("Latest events (UTC)\n")
	}
	for i := range e.History {
		ev := &e.History[i].Event
		fmt.Fprintf(p, "  %s  %s\n", ev.Time.UTC().Format(time.DateTime), text.Safe(tellEvent(ev)))
	}
	if e.HistoryNote != "" {
		fmt.Fprintf(p, "Note: %s.\n", text.Safe(e.HistoryNote))
	}
}

func (p *explainPage) session(s *api.ExplainedSession) {
	fmt.Fprintf(p, "%s: %s\n", text.Safe(sessionName(&s.N4Session)), s.State)
	p.field("Session", fmt.Sprintf("Established %s ago. Its handle is %s.", secondsText(s.Age), s.Handle),
		fmt.Sprintf("The UPF at %s knows it as %s, and the SMF at %s as %s.", s.UPF, s.UPSEID, s.SMF, s.CPSEID))
	var tunnels []string
	for _, t := range s.Tunnels {
		last := "no packet"
		if t.LastPacket != nil {
			last = "last packet " + secondsText(*t.LastPacket) + " ago"
		}
		way := map[string]string{"received": "Received at", "sent": "Sent to"}[t.Direction]
		tunnels = append(tunnels, fmt.Sprintf("%s %s with TEID %s: %s.", way, joinKnown(" as ", known(t.Address), known(t.OnWire)), t.TEID, last))
	}
	p.field("Tunnels", tunnels...)
	p.field("Wireshark", s.Filter)
	p.field("Activity", s.Activity)
	p.field("Timer", s.Why)
	p.field("Evidence", s.Evidence...)
	p.field("Sent", s.Sent...)
	p.field("Next", s.Next)
	p.WriteByte('\n')
}

var endingWords = map[event.Reason]string{
	"deleted":              "its SMF deleted it",
	"smf-restarted":        "its SMF restarted",
	"upf-restarted":        "its UPF restarted",
	"association-released": "its SMF and its UPF ended their association",
	"set-deleted":          "a peer deleted a set of sessions",
	"replaced":             "a new session took its SEID",
	"unknown-to-upf":       "its UPF no longer knew it",
	"deleted-by-upf":       "its UPF deleted it",
	"forgotten":            "an operator had idlewheel forget it",
	"aged-out":             "its N4 was missed, and it showed no sign of life for a long time",
}

// tellEvent puts an event in a sentence, which ends with its type.
func tellEvent(e *event.Event) string {
	subject := "The session"
	if e.UPF.IsValid() {
		subject = "Session " + e.UPSEID.String()
	}
	var sentence string
	switch e.Type {
	case event.SessionEstablished:
		sentence = subject + " was established"
		if e.Restored {
			sentence = subject + " was restored after its UPF's restart"
		}
	case event.SessionNamed:
		sentence = subject + " was matched to its subscriber"
	case event.SessionIdle:
		sentence = subject + " had been silent for its timer of " + secondsText(e.Timer)
	case event.SessionReleased:
		sentence = joinKnown(": ", subject+" ended", cmp.Or(endingWords[e.Reason], string(e.Reason)))
		if e.WasIdle {
			sentence += ", after its timer had run out"
		}
	case event.SessionOrphaned:
		sentence = subject + " was dropped, because its SMF no longer knew it"
	case event.SessionReleaseRequested:
		sentence = joinKnown(", with the cause ", subject+" was due for release", string(e.Cause))
	case event.SessionReleaseCompleted:
		sentence = joinKnown(", with the cause ", subject+" was released through the core", string(e.Cause))
	case event.SessionReleaseRehearsed:
		sentence = subject + " would have been released, but for the dry run"
	case event.SessionReleaseFailed:
		sentence = joinKnown(": ", subject+" could not be released", string(e.Reason))
	default:
		return joinKnown(" ", string(e.Type), e.SNSSAI.String(), string(e.Reason))
	}
	return fmt.Sprintf("%s (%s).", sentence, e.Type)
}

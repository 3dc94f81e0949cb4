package replay

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

// maxTimesInRow is how many of a session's reports the table lists.
const maxTimesInRow = 3

// WriteTable prints a row for each session, and then their sum.
func (r *Result) WriteTable(w io.Writer) error {
	if len(r.sessions) > 0 {
		table := text.NewTable(w, "UE", "UPF", "SEID", "SLICE", "DNN", "PACKETS", "LONGEST SILENCE", "TIMER", "REPORTED AT (UTC)")
		for _, s := range r.sessions {
			var silence, timer string
			if s.unwatched == session.Watched {
				silence = text.Duration(s.longestSilence())
			}
			if s.timer > 0 {
				timer = text.Duration(s.timer)
			}
			table.Row(s.ue(), s.UPF.String(), s.UPSEID.String(), s.SNSSAI.String(), s.network(),
				text.Count(s.packets), silence, timer, r.reportTimes(s))
		}
		table.Row()
		if err := table.Flush(); err != nil {
			return err
		}
	}
	verdict := "None would have been reported."
	if reported, cameBack := r.reported(); reported > 0 {
		verdict = fmt.Sprintf("%s would have been reported, and %s of those came back.", text.Count(reported), text.Count(cameBack))
	}
	_, err := fmt.Fprintf(w, "%s and %s in %s. %s\n",
		plural(len(r.sessions), "session"), plural(r.capture.GPDUs, "G-PDU"), text.Duration(r.capture.Length), verdict)
	return err
}

// reported counts the sessions whose timers ran out, and those of them that had
// activity afterwards.
func (r *Result) reported() (all, cameBack int) {
	for _, s := range r.sessions {
		all += min(len(s.idle), 1)
		cameBack += min(s.returns, 1)
	}
	return all, cameBack
}

func (r *Result) reportTimes(s *life) string {
	var parts []string
	for _, idle := range s.idle[:min(len(s.idle), maxTimesInRow)] {
		layout := "15:04:05.0"
		if r.capture.Length >= 24*time.Hour {
			layout = time.DateTime
		}
		parts = append(parts, r.capture.Start.Add(idle.from).Format(layout))
	}
	if more := len(s.idle) - maxTimesInRow; more > 0 {
		parts = append(parts, text.Count(more)+" more")
	}
	switch {
	case s.unwatched != session.Watched:
		parts = append(parts, "unwatched: "+s.unwatched.String())
	case len(parts) == 0 && s.timer == 0:
		return "no timer"
	case len(parts) == 0:
		return "never"
	}
	return strings.Join(parts, ", ")
}

func (s *life) longestSilence() time.Duration { return max(s.longestGap, s.finalSilence()) }

// ue is the best name that N4 gives for the session's UE, if any.
func (s *life) ue() string {
	switch {
	case s.SUPI != "":
		return string(s.SUPI)
	case s.UEAddress.IsValid():
		return s.UEAddress.String()
	case s.UEPrefix.IsValid():
		return s.UEPrefix.String()
	}
	return ""
}

// network is the name that a rule's dnn is matched against.
func (s *life) network() string { return cmp.Or(s.DNN, s.NetworkInstance) }

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return text.Count(n) + " " + noun
}

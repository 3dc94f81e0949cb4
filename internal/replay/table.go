package replay

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
	"github.com/idlewheel/idlewheel/pfcp"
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
				text.Count(s.packets), silence, timer, r.fate(s))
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
	if n := r.idleBranches(); n > 0 {
		verdict += fmt.Sprintf(" %s went idle as a branch, which gives no report.", text.Count(n))
	}
	_, err := fmt.Fprintf(w, "%s and %s in %s. %s\n",
		plural(len(r.sessions), "session"), plural(r.traffic.GPDUs, "G-PDU"), text.Duration(r.capture.Length), verdict)
	return err
}

func (r *Result) idleBranches() (n int) {
	for _, s := range r.sessions {
		n += min(len(s.withheld), 1)
	}
	return n
}

// reported counts the sessions that would have been reported, and those of them
// that had activity afterwards.
func (r *Result) reported() (all, cameBack int) {
	for _, s := range r.sessions {
		all += min(len(s.idle), 1)
		cameBack += min(s.returns, 1)
	}
	return all, cameBack
}

// fate says when a session would have been reported, or why not.
func (r *Result) fate(s *life) string {
	var parts []string
	for _, idle := range s.idle[:min(len(s.idle), maxTimesInRow)] {
		parts = append(parts, r.clock(idle.from))
	}
	if more := len(s.idle) - maxTimesInRow; more > 0 {
		parts = append(parts, text.Count(more)+" more")
	}
	switch {
	case len(parts) > 0 || s.unwatched != session.Watched:
	case s.timer == 0:
		parts = append(parts, "no timer")
	default:
		parts = append(parts, "never")
	}
	return strings.Join(append(parts, r.remarks(s)...), ", ")
}

// remarks name what is out of the ordinary about a session.
func (r *Result) remarks(s *life) (remarks []string) {
	if len(s.withheld) > 0 {
		remarks = append(remarks, "idle as a branch at "+r.clock(s.withheld[0]))
	} else if s.Branch {
		remarks = append(remarks, "a branch")
	}
	switch {
	case s.unwatched != session.Watched:
		remarks = append(remarks, "unwatched: "+s.unwatched.String())
	case s.wasUnwatched != session.Watched:
		remarks = append(remarks, "unwatched for a time: "+s.wasUnwatched.String())
	case s.unsure:
		remarks = append(remarks, "may have had unseen traffic")
	}
	if s.ending != 0 && s.ending != pfcp.Deleted {
		remarks = append(remarks, fmt.Sprintf("ended at %s: %s", r.clock(s.to), s.ending))
	}
	return remarks
}

// clock gives a time of the capture in UTC.
func (r *Result) clock(at time.Duration) string {
	layout := "15:04:05.0"
	if r.capture.Length >= 24*time.Hour {
		layout = time.DateTime
	}
	return r.capture.Start.Add(at).Format(layout)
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

func plural[N int | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return text.Count(n) + " " + noun
}

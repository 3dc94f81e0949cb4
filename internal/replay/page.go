package replay

import (
	"cmp"
	"embed"
	"fmt"
	"html/template"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/text"
)

const (
	// maxGroups is how many pairs of slice and DNN get a sweep of their own.
	maxGroups = 8
	// The page points a timeout out if it reports enough sessions to judge by,
	// and few of them come back.
	enoughReported = 20
	fewReturns     = 0.05
)

//go:embed page.html page.css
var pageFiles embed.FS

var pageTemplate = template.Must(template.New("page.html").Funcs(template.FuncMap{
	"count":    text.Count[int],
	"duration": text.Duration,
	"plural":   plural[int],
}).ParseFS(pageFiles, "page.html", "page.css"))

// page is what the template shows.
type page struct {
	Name, Start               string
	Length, Timeout           time.Duration
	Sessions, GPDUs           int
	Reported, CameBack, Fixed int
	Notes                     []string

	All        sweepTable
	Groups     []sweepTable
	MoreGroups int
	Silences   histogram
	Timeline   timeline
}

type sweepTable struct {
	Name     string
	Sessions int
	Advised  time.Duration // zero if none is
	Advice   string
	Rows     []sweepRow
}

type sweepRow struct {
	Timeout                     time.Duration
	Chosen, Unsure              bool
	Reported, CameBack, Reports int
	CameBackShare, Freed        string
	Bars                        []bar
}

// WriteHTML writes one page that loads nothing and runs no script. Its size
// does not grow with the number of sessions. The name is the capture's.
func (r *Result) WriteHTML(w io.Writer, name string) error {
	tunable := slices.DeleteFunc(slices.Clone(r.sessions), func(s *life) bool { return !s.tunable() })
	outcomes := r.ladder.sweep(tunable)
	p := page{
		Name:     text.Safe(name),
		Length:   r.capture.Length,
		Timeout:  r.timeout,
		Sessions: len(r.sessions),
		GPDUs:    r.traffic.GPDUs,
		Fixed:    len(r.sessions) - len(tunable),
		Notes:    r.Notes(),
		All:      r.sweepTable("", len(tunable), outcomes),
		Silences: newHistogram(outcomes),
		Timeline: r.timeline(),
	}
	if r.capture.Frames > 0 {
		p.Start = r.capture.Start.Format(time.DateTime)
	}
	p.Reported, p.CameBack = r.reported()
	if groups := groupSessions(tunable); len(groups) > 1 {
		p.MoreGroups = max(0, len(groups)-maxGroups)
		for _, g := range groups[:len(groups)-p.MoreGroups] {
			name, outcomes := g[0].group(), r.ladder.sweep(g)
			p.Groups = append(p.Groups, r.sweepTable(name, len(g), outcomes))
			p.All.Advice += misfit(name, outcomes, p.All.Advised)
		}
	}
	return pageTemplate.Execute(w, p)
}

// groupSessions divides sessions as rules can, with the largest group first.
func groupSessions(sessions []*life) [][]*life {
	type key struct {
		slice   sbi.SNSSAI
		network string
	}
	groups := make(map[key][]*life)
	for _, s := range sessions {
		k := key{s.SNSSAI, s.network()}
		groups[k] = append(groups[k], s)
	}
	return slices.SortedFunc(maps.Values(groups), func(a, b []*life) int {
		return cmp.Or(len(b)-len(a), cmp.Compare(a[0].from, b[0].from), cmp.Compare(a[0].Ref, b[0].Ref))
	})
}

func (s *life) group() string {
	var parts []string
	if s.network() != "" {
		parts = append(parts, text.Safe(s.network()))
	}
	if !s.SNSSAI.IsZero() {
		parts = append(parts, "slice "+s.SNSSAI.String())
	}
	return cmp.Or(strings.Join(parts, ", "), "no DNN or slice")
}

func (r *Result) sweepTable(name string, sessions int, outcomes []outcome) sweepTable {
	t := sweepTable{Name: name, Sessions: sessions}
	t.Advised, t.Advice = r.advise(sessions, outcomes)
	for i, o := range outcomes {
		if i > 0 && outcomes[i-1].reported() == 0 && o.timeout != r.timeout {
			continue // one empty row speaks for the rest
		}
		row := sweepRow{
			Timeout:  o.timeout,
			Chosen:   o.timeout == r.timeout,
			Unsure:   r.tooLongToJudge(o.timeout),
			Reported: o.reported(),
			CameBack: o.cameBack,
			Reports:  o.reports,
			Freed:    percent(o.freed),
			Bars: stack(sessions,
				part{"back", o.cameBack, "came back"},
				part{"gone", o.released, "released by the core without coming back"},
				part{"open", o.silent, "still silent when the capture ends"}),
		}
		if row.Reported > 0 {
			row.CameBackShare = percent(o.returning())
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

// tooLongToJudge allows a session as long again to show that it comes back.
func (r *Result) tooLongToJudge(timeout time.Duration) bool { return timeout > r.capture.Length/2 }

// advise returns the timeout to point out, if there is one, and why.
func (r *Result) advise(sessions int, outcomes []outcome) (time.Duration, string) {
	if r.traffic.Strays == r.traffic.GPDUs {
		return 0, "No session has any traffic in this capture, so it says nothing of a timeout."
	}
	why := "The capture has too few idle sessions to single out a timeout. Record more sessions, or for longer."
	for _, o := range outcomes {
		if o.reported() < enoughReported || r.tooLongToJudge(o.timeout) {
			break
		}
		if o.returning() <= fewReturns {
			return o.timeout, fmt.Sprintf("%s is the shortest of these timeouts at which at most %s of the reported sessions came back. "+
				"It would report %s of %s, and free %s of their time.",
				text.Duration(o.timeout), percent(fewReturns), text.Count(o.reported()), plural(sessions, "session"), percent(o.freed))
		}
		why = fmt.Sprintf("At each timeout up to %s, more than %s of the reported sessions came back. "+
			"Record for longer to judge longer ones.", text.Duration(o.timeout), percent(fewReturns))
	}
	return 0, why
}

// misfit warns of a group that is small enough to hide in the sum, and that the
// timeout which suits the sum would serve badly.
func misfit(group string, outcomes []outcome, timeout time.Duration) string {
	for _, o := range outcomes {
		if o.timeout == timeout && o.reported() >= enoughReported && o.returning() > 2*fewReturns {
			return fmt.Sprintf(" But in %s, %s came back: give that group a rule of its own.", group, percent(o.returning()))
		}
	}
	return ""
}

// percent never rounds to none or to all.
func percent(share float64) string {
	switch {
	case share <= 0:
		return "0%"
	case share < 0.01:
		return "<1%"
	case share > 0.99 && share < 1:
		return ">99%"
	}
	return fmt.Sprintf("%.0f%%", 100*share)
}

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
	// fewReturns is the share of reported sessions that may come back, for the
	// page to point a timeout out.
	fewReturns = 0.05
)

//go:embed page.html page.css
var pageFiles embed.FS

var pageTemplate = template.Must(template.New("page.html").Funcs(template.FuncMap{
	"count":    text.Count[int],
	"duration": text.Duration,
	"plural":   plural,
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
	Advice   string
	Rows     []sweepRow
}

type sweepRow struct {
	Timeout                     time.Duration
	Chosen, Advised, Unsure     bool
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
		GPDUs:    r.capture.GPDUs,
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
			p.Groups = append(p.Groups, r.sweepTable(g[0].group(), len(g), r.ladder.sweep(g)))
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
	judged := false
	for i, o := range outcomes {
		row := sweepRow{
			Timeout: o.timeout,
			Chosen:  o.timeout == r.timeout,
			// A session needs as long again to show that it does not come back.
			Unsure:   o.timeout > r.capture.Length/2,
			Reported: o.reported(),
			CameBack: o.cameBack,
			Reports:  o.reports,
			Freed:    percent(o.freed),
			Bars: stack(sessions,
				part{"back", o.cameBack, "came back"},
				part{"gone", o.released, "released by the core without coming back"},
				part{"open", o.silent, "still silent when the capture ends"}),
		}
		if i > 0 && outcomes[i-1].reported() == 0 && !row.Chosen {
			continue // one empty row speaks for the rest
		}
		if row.Reported > 0 {
			share := float64(o.cameBack) / float64(row.Reported)
			row.CameBackShare = percent(share)
			judged = judged || !row.Unsure
			if row.Advised = t.Advice == "" && !row.Unsure && share <= fewReturns; row.Advised {
				t.Advice = fmt.Sprintf("%s is the shortest of these timeouts at which at most %s of the reported sessions came back. "+
					"It would report %s of %s, and free %s of their time.",
					text.Duration(o.timeout), percent(fewReturns), text.Count(row.Reported), plural(sessions, "session"), row.Freed)
			}
		}
		t.Rows = append(t.Rows, row)
	}
	switch {
	case t.Advice != "":
	case judged:
		t.Advice = fmt.Sprintf("No timeout stands out: wherever this capture can judge, "+
			"more than %s of the reported sessions came back. Record for longer.", percent(fewReturns))
	default:
		t.Advice = "The capture has no silence that is long enough to judge a timeout by. Record for longer."
	}
	return t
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

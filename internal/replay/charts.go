package replay

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/text"
)

// Charts stretch to the window's width while their text keeps its size. So a
// place across is a share of the width, or is in a viewBox of plotWidth.
const (
	plotWidth      = 1000
	histogramFloor = 170 // the y of the histogram's axis, in pixels
	histogramTall  = 150
	loadHeight     = 100 // of the viewBox of sessions over time
)

// share is a part of a chart's width.
type share float64

func (s share) String() string { return strconv.FormatFloat(100*float64(s), 'f', 2, 64) + "%" }

type bar struct {
	Class, Title string
	X, Width     share
	// Only the histogram's bars have these.
	Y, Height int
	Middle    share
	Label     string
}

type tick struct {
	X     share
	Label string
}

type part struct {
	class    string
	sessions int
	meaning  string
}

// stack lays parts of a total end to end.
func stack(total int, parts ...part) (bars []bar) {
	var x share
	for _, p := range parts {
		if p.sessions > 0 {
			width := share(p.sessions) / share(total)
			bars = append(bars, bar{Class: p.class, Title: plural(p.sessions, "session") + " " + p.meaning, X: x, Width: width})
			x += width
		}
	}
	return bars
}

type histogram struct {
	Bars  []bar
	Ticks []tick
}

// newHistogram has a logarithmic scale, since short silences far outnumber the
// long ones that matter.
func newHistogram(outcomes []outcome) (h histogram) {
	rungs, most := 0, 0
	for i, o := range outcomes {
		if o.reports > 0 {
			rungs, most = i+1, max(most, o.ended, o.final)
		}
	}
	step := 1 / (share(rungs) + 0.5)
	for i, o := range outcomes[:min(rungs+1, len(outcomes))] {
		x := step * (share(i) + 0.25)
		h.Ticks = append(h.Ticks, tick{x, text.Duration(o.timeout)})
		for j, p := range []part{{"back", o.ended, "that traffic ended"}, {"gone", o.final, "that no traffic ended"}} {
			if p.sessions == 0 {
				continue
			}
			height := int(histogramTall * math.Log1p(float64(p.sessions)) / math.Log1p(float64(most)))
			left, width := x+step*(0.08+0.43*share(j)), step*0.41
			h.Bars = append(h.Bars, bar{
				Class: p.class, Title: fmt.Sprintf("%s from %s, %s", plural(p.sessions, "silence"), text.Duration(o.timeout), p.meaning),
				X: left, Width: width, Y: histogramFloor - height, Height: height, Middle: left + width/2, Label: brief(p.sessions),
			})
		}
	}
	return h
}

// brief writes n in at most four characters.
func brief(n int) string {
	v, unit := float64(n), ""
	for _, next := range []string{"k", "M", "G"} {
		if v >= 999.5 {
			v, unit = v/1000, next
		}
	}
	if unit != "" && v < 9.95 {
		return fmt.Sprintf("%.1f%s", v, unit)
	}
	return fmt.Sprintf("%.0f%s", v, unit)
}

// timeline holds SVG path data, in a viewBox of plotWidth.
type timeline struct {
	Ticks       []tick
	Peak        int
	Alive, Idle string // areas, over all sessions
	Rows        []timelineRow
	Sampled     bool // some sessions have no row
}

type timelineRow struct {
	Name, Mark, Title           string
	Life, Bursts, Idle, Reports string
}

// axis places the times of a capture of this length.
type axis time.Duration

func (a axis) x(t time.Duration) int {
	return int(min(float64(t)/float64(max(a, 1)), 1) * plotWidth)
}

// strokes draws spans as horizontal lines, joining those that would touch.
func (a axis) strokes(spans ...span) string {
	var d strings.Builder
	for i := 0; i < len(spans); {
		from, to := a.x(spans[i].from), a.x(spans[i].to)
		for i++; i < len(spans) && a.x(spans[i].from) <= to+2; i++ {
			to = a.x(spans[i].to)
		}
		fmt.Fprintf(&d, "M%d 0h%d", from, max(to-from, 2))
	}
	return d.String()
}

// marks draws the start of each span as a dot, where there is room for one.
func (a axis) marks(spans []span) string {
	var d strings.Builder
	free := 0
	for _, s := range spans {
		if x := a.x(s.from); x >= free {
			fmt.Fprintf(&d, "M%d 0h0", x)
			free = x + 4
		}
	}
	return d.String()
}

func (a axis) ticks() (ticks []tick) {
	const most = 8
	length := time.Duration(max(a, 1))
	step := (length/most + 24*time.Hour).Truncate(24 * time.Hour)
	steps := newLadder(0)
	if i := slices.IndexFunc(steps, func(s time.Duration) bool { return length/s < most }); i >= 0 {
		step = steps[i]
	}
	for t := time.Duration(0); t <= length; t += step {
		ticks = append(ticks, tick{share(t) / share(length), text.Duration(t)})
	}
	return ticks
}

// load counts the spans that cover each x, as differences from the x before.
type load [plotWidth + 1]int

func (l *load) add(a axis, s span) {
	l[a.x(s.from)]++
	l[a.x(s.to)]--
}

func (l *load) peak() (peak int) {
	n := 0
	for _, change := range l {
		n += change
		peak = max(peak, n)
	}
	return peak
}

func (l *load) area(peak int) string {
	var d strings.Builder
	fmt.Fprintf(&d, "M0 %d", loadHeight)
	n, y := 0, loadHeight
	for x, change := range l {
		n += change
		if next := loadHeight - n*loadHeight/max(peak, 1); next != y {
			y = next
			fmt.Fprintf(&d, "H%dV%d", x, y)
		}
	}
	return d.String()
}

func (r *Result) timeline() timeline {
	a := axis(r.capture.Length)
	t := timeline{Ticks: a.ticks()}
	var alive, idle load
	for _, s := range r.sessions {
		alive.add(a, s.span)
		for _, spell := range s.idle {
			idle.add(a, spell)
		}
		if !s.traced {
			t.Sampled = true
			continue
		}
		id := fmt.Sprintf("%s at %s", s.UPSEID, s.UPF)
		title := fmt.Sprintf("%s\nSEID %s\n%s\n%s, longest silence %s, %s", text.Safe(s.ue()), id, s.group(),
			plural(s.packets, "packet"), text.Duration(s.longestSilence()), plural(len(s.idle), "report"))
		for _, remark := range r.remarks(s) {
			title += "\n" + remark
		}
		t.Rows = append(t.Rows, timelineRow{
			Name: cmp.Or(text.Safe(s.ue()), id), Title: strings.TrimSpace(title), Mark: s.mark(),
			Life: a.strokes(s.span), Bursts: a.strokes(s.bursts...), Idle: a.strokes(s.idle...), Reports: a.marks(s.idle),
		})
	}
	t.Peak = alive.peak()
	t.Alive, t.Idle = alive.area(t.Peak), idle.area(t.Peak)
	return t
}

// mark is the word beside a session whose row could otherwise be misread.
func (s *life) mark() string {
	switch {
	case !s.seenWhole():
		return "unwatched"
	case s.Branch || len(s.withheld) > 0:
		return "branch"
	}
	return ""
}

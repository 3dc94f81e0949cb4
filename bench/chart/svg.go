package main

import (
	"fmt"
	"html"
	"io"
	"math"
	"strconv"
	"strings"
)

// The layout, in pixels.
const (
	width     = 820
	plotLeft  = 330
	plotRight = width - 70
	plotTop   = 48
	rowHeight = 26
	barHeight = 16
	margin    = 16
)

const (
	title = "How many times faster than the baseline (logarithmic)"

	faster = "#2f6fb5"
	slower = "#c26a1b"
	faint  = "#59636e"
	grid   = "#d1d9e0"
)

// draw writes a bar for each ratio, from the line where both sides are equal.
// The chart has its own background, so that it reads on a dark page too.
func draw(out io.Writer, ratios []ratio) error {
	low, high := 0.0, 1.0 // the ends of the axis, as powers of ten
	for _, r := range ratios {
		low, high = min(low, math.Log10(r.times)), max(high, math.Log10(r.times))
	}
	x := func(times float64) float64 {
		return plotLeft + (math.Log10(times)-low)/(high-low)*(plotRight-plotLeft)
	}
	bottom := plotTop + len(ratios)*rowHeight
	height := bottom + 2*margin

	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">
<title>%s</title>
<rect width="100%%" height="100%%" rx="6" fill="#fff"/>
<text x="%d" y="28" font-size="15" font-weight="bold">%[3]s</text>
`, width, height, title, margin)
	for power := int(math.Ceil(low)); power <= int(high); power++ {
		times := math.Pow10(power)
		fmt.Fprintf(&svg, `<path d="M%.1f %dV%d" stroke="%s"/><text x="%.1[1]f" y="%[5]d" text-anchor="middle" fill="%s">%s</text>`+"\n",
			x(times), plotTop, bottom, grid, bottom+margin, faint, label(times))
	}
	for i, r := range ratios {
		top := plotTop + i*rowHeight + (rowHeight-barHeight)/2
		baseline := top + barHeight - 3
		from, to, colour := x(1), x(r.times), faster
		if to < from {
			from, to, colour = to, from, slower
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d">%s <tspan fill="%s">vs %s</tspan></text>`,
			margin, baseline, html.EscapeString(r.workload), faint, html.EscapeString(r.baseline))
		fmt.Fprintf(&svg, `<rect x="%.1f" y="%d" width="%.1f" height="%d" fill="%s"/>`, from, top, to-from, barHeight, colour)
		fmt.Fprintf(&svg, `<text x="%.1f" y="%d" font-weight="bold">%s</text>`+"\n", to+6, baseline, label(r.times))
	}
	svg.WriteString("</svg>\n")
	_, err := io.WriteString(out, svg.String())
	return err
}

// label gives a ratio to two digits: the runs do not repeat to more.
func label(times float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(times, 'e', 1, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64) + "×"
}

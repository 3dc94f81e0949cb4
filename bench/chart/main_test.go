package main

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"
)

const results = `goos: linux
BenchmarkTimers/op=start/n=1M/impl=wheel-2      100    20 ns/op
BenchmarkTimers/op=start/n=1M/impl=wheel-2      100   900 ns/op
BenchmarkTimers/op=start/n=1M/impl=wheel-2      100    10 ns/op
BenchmarkTimers/op=start/n=1M/impl=runtime-2    100   633 ns/op
BenchmarkTimers/op=start/n=10M/impl=wheel-2     100    30 ns/op
BenchmarkTimerMemory/impl=wheel-2                 1    17 B/timer
BenchmarkTimerMemory/impl=runtime-2               1   200 B/timer
BenchmarkPacket/impl=table-2                    100   100 ns/op
BenchmarkPacket/impl=hashmap-2                  a log line
BenchmarkPacket/impl=<floor>-2                  100    80 ns/op
PASS
`

func TestChartShowsMedianRatios(t *testing.T) {
	for only, want := range map[string][]string{
		"":        {"Timers: start, 1M vs runtime", "32×", "Packet vs <floor>", "0.8×"},
		"runtime": {"Timers: start, 1M vs runtime", "32×"},
	} {
		var out strings.Builder
		if err := run(strings.NewReader(results), &out, only); err != nil {
			t.Fatal(err)
		}
		var svg struct {
			Texts []struct {
				Text string `xml:",chardata"`
				Span string `xml:"tspan"`
			} `xml:"text"`
		}
		if err := xml.Unmarshal([]byte(out.String()), &svg); err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, text := range svg.Texts {
			got = append(got, text.Text+text.Span)
		}
		want = append([]string{title, "1×", "10×"}, want...)
		if !slices.Equal(got, want) {
			t.Errorf("-only %q: the chart reads %q, want %q", only, got, want)
		}
	}
}

func TestBadInputWritesNoChart(t *testing.T) {
	for _, c := range []struct{ input, only, want string }{
		{"", "", "nothing to draw"},
		{results, "Follow", "nothing to draw"},
		{results, "(", "-only"},
	} {
		var out strings.Builder
		err := run(strings.NewReader(c.input), &out, c.only)
		if err == nil || !strings.Contains(err.Error(), c.want) || out.Len() > 0 {
			t.Errorf("-only %q: error %v and %d bytes, want %q and none", c.only, err, out.Len(), c.want)
		}
	}
}

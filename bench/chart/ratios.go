package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/perf/benchfmt"
)

// ratio is a baseline's time over idlewheel's, for one workload.
type ratio struct {
	workload, baseline string
	times              float64
}

// series is every run of one benchmark.
type series struct {
	name, workload, impl string
	seconds              []float64
}

func (s *series) median() float64 {
	slices.Sort(s.seconds)
	n := len(s.seconds)
	return (s.seconds[(n-1)/2] + s.seconds[n/2]) / 2
}

// readRatios returns a ratio for each baseline that only matches, in the order
// of the input.
func readRatios(in io.Reader, only *regexp.Regexp) ([]ratio, error) {
	all, err := readSeries(in)
	if err != nil {
		return nil, err
	}
	var ratios []ratio
	ours := map[string]*series{}
	for _, s := range all {
		if first, ok := ours[s.workload]; !ok {
			ours[s.workload] = s
		} else if only.MatchString(s.name) {
			ratios = append(ratios, ratio{s.workload, s.impl, s.median() / first.median()})
		}
	}
	if len(ratios) == 0 {
		return nil, errors.New("nothing to draw: the input needs two selected benchmarks whose names differ only in /impl")
	}
	return ratios, nil
}

func readSeries(in io.Reader) ([]*series, error) {
	var all []*series
	reader := benchfmt.NewReader(in, "input")
	for reader.Scan() {
		// Other records include errors, for the lines that go test breaks with a log.
		result, ok := reader.Result().(*benchfmt.Result)
		if !ok {
			continue
		}
		s := parseName(result.Name)
		seconds, _ := result.Value("sec/op")
		if timed := seconds > 0 && !math.IsInf(seconds, 0); !timed || s.impl == "" {
			continue
		}
		if i := slices.IndexFunc(all, func(seen *series) bool { return seen.name == s.name }); i >= 0 {
			s = all[i]
		} else {
			all = append(all, s)
		}
		s.seconds = append(s.seconds, seconds)
	}
	if err := reader.Err(); err != nil {
		return nil, fmt.Errorf("read the results: %w", err)
	}
	return all, nil
}

// parseName turns Timers/op=start/n=1M/impl=wheel-2 into the workload
// "Timers: start, 1M" and the implementation "wheel".
func parseName(name benchfmt.Name) *series {
	base, parts := name.Parts()
	s := &series{name: name.String(), workload: string(base)}
	separator := ": "
	for _, part := range parts {
		key, value, ok := strings.Cut(string(part), "=")
		if key == "/impl" {
			s.impl = value
		} else if ok {
			s.workload += separator + value
			separator = ", "
		}
	}
	return s
}

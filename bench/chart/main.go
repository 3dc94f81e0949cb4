// Command chart draws the results of the benchmarks as an SVG bar chart: how
// many times faster idlewheel is than each baseline.
//
//	go run ./bench/chart [-only REGEXP] < dist/bench.txt > docs/performance.svg
//
// Benchmarks whose names differ only in /impl are compared by their median
// ns/op. The first of them is taken to be idlewheel's.
package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
)

func main() {
	only := flag.String("only", "", "draw only the baselines whose full name matches this `regexp`")
	flag.Parse()
	if flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "chart: the results come from standard input: try < %s\n", flag.Arg(0))
		os.Exit(2)
	}
	if err := run(os.Stdin, os.Stdout, *only); err != nil {
		fmt.Fprintln(os.Stderr, "chart:", err)
		os.Exit(1)
	}
}

func run(in io.Reader, out io.Writer, only string) error {
	filter, err := regexp.Compile(only)
	if err != nil {
		return fmt.Errorf("-only: %w", err)
	}
	ratios, err := readRatios(in, filter)
	if err != nil {
		return err
	}
	return draw(out, ratios)
}

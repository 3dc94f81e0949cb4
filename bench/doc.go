// Package bench measures each part of idlewheel beside its alternative.
//
// It holds only benchmarks. Run them with "make bench"; docs/performance.md has
// the figures. A benchmark's name is a list of key=value pairs that ends in
// impl, so that benchstat can set the implementations side by side:
//
//	BenchmarkTimers/op=start/n=1M/impl=wheel
//	BenchmarkTimers/op=start/n=1M/impl=runtime
//
// Large cases are skipped under -short, and no benchmark asserts a time.
package bench

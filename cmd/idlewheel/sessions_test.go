package main

import (
	"bytes"
	"runtime"
	"testing"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
)

// heapWatcher counts lines, and measures the live heap as they come.
type heapWatcher struct {
	lines, next int
	peak        uint64
}

func (w *heapWatcher) Write(p []byte) (int, error) {
	w.lines += bytes.Count(p, []byte("\n"))
	if w.lines >= w.next {
		w.next += 20_000
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		w.peak = max(w.peak, stats.HeapAlloc)
	}
	return len(p), nil
}

func TestALongListingIsNotHeldInMemory(t *testing.T) {
	// Held whole, these rows would take over 25 MB.
	const rows, limit = 80_000, 14 << 20
	dir := t.TempDir()
	stop, err := serveOver(dir, config.Default(), &listService{count: rows, at: sampleSession}, api.PacketCounts{})
	if err != nil {
		t.Fatal(err)
	}
	defer stop()
	for _, sort := range [][]string{nil, {"--sort", "idle"}} {
		var out heapWatcher
		root := newRoot()
		root.SetOut(&out)
		root.SetArgs(append([]string{"sessions", "--state-dir", dir}, sort...))
		if err := root.ExecuteContext(t.Context()); err != nil {
			t.Fatal(err)
		}
		if out.lines != rows+1 || out.peak > limit {
			t.Errorf("%v: %d lines with a heap of %d bytes, want %d within %d", sort, out.lines, out.peak, rows+1, limit)
		}
	}
}

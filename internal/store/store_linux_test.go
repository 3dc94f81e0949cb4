package store

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

func TestFullDiskIsLoudAndCorruptsNothing(t *testing.T) {
	if !testenv.Isolate(t) {
		return
	}
	dir := t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=2m"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	filler := filepath.Join(dir, "filler")
	must(t, os.WriteFile(filler, make([]byte, 1<<20), 0o600))
	var logged bytes.Buffer
	opts := options()
	opts.Log = slog.New(slog.NewTextHandler(&logged, nil))
	s := open(t, dir, opts)
	must(t, s.SetCursor(t.Context(), "reader", 0))

	var b Batch
	var err error
	commits := 0
	for ; err == nil && commits < 1000; commits++ {
		b.Reset()
		b.Put([]byte("commits"), []byte(strconv.Itoa(commits+1)))
		emit(&b, 1000)
		err = s.Commit(t.Context(), &b)
	}
	if !errors.Is(err, ErrFull) || !s.Full() || !strings.Contains(logged.String(), "level=ERROR") {
		t.Fatalf("a full disk gives %v, and logs %q", err, &logged)
	}
	check := func(commits int) {
		t.Helper()
		if got := contents(t, s, "")[0]; got != "commits="+strconv.Itoa(commits) || s.retained().Last != event.ID(1000*commits) {
			t.Fatalf("after %d commits the store has %s, and events up to %d", commits, got, s.retained().Last)
		}
	}
	check(commits - 1)
	must(t, s.SetCursor(t.Context(), "reader", 7))
	must(t, s.Close())
	s = open(t, dir, opts)
	check(commits - 1)

	must(t, os.Remove(filler))
	must(t, s.Commit(t.Context(), &b))
	check(commits)
}

// mappedKiB returns how much of a file counts as this process's resident memory.
func mappedKiB(tb testing.TB, path string) int {
	maps, err := os.ReadFile("/proc/self/smaps")
	must(tb, err)
	_, entry, _ := strings.Cut(string(maps), path)
	_, entry, _ = strings.Cut(entry, "\nRss:")
	n, err := strconv.Atoi(strings.Fields(entry)[0])
	must(tb, err)
	return n
}

// BenchmarkEventLog commits events in batches of 4096, and reads each back.
func BenchmarkEventLog(b *testing.B) {
	dir := b.TempDir()
	s := open(b, dir, options())
	var batch Batch
	var at event.ID
	peak := 0
	for b.Loop() {
		batch.Reset()
		emit(&batch, 4096)
		must(b, s.Commit(b.Context(), &batch))
		for at < s.retained().Last {
			entries, err := s.Read(b.Context(), at)
			must(b, err)
			at = entries[len(entries)-1].ID
		}
		peak = max(peak, mappedKiB(b, filepath.Join(dir, fileName)))
	}
	b.ReportMetric(float64(at)/b.Elapsed().Seconds(), "events/s")
	b.ReportMetric(float64(s.logSize)/float64(at-s.retained().Dropped), "disk-B/event")
	b.ReportMetric(float64(peak)/1024, "mapped-MiB")
}

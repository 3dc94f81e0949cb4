package fleet

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

func TestRetriesOnAFullDiskTakeNoRoomFromEvents(t *testing.T) {
	if !testenv.Isolate(t) {
		return
	}
	dir, conf, table := t.TempDir(), config.Default(), fleettest.NewTable()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	conf.NATS.URL = "nats://" + fleettest.NewWire(t).Addr()
	a, err := OpenAgent(t.Context(), HostOptions{Dir: dir, Config: conf, Service: table, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { must(t, a.Close()) })
	filler := filepath.Join(dir, "filler")
	if os.WriteFile(filler, make([]byte, 1<<20), 0o600) == nil {
		t.Fatal("the disk is not full")
	}
	for n := range 1000 {
		table.Establish(fleettest.SUPI(n), onDemand)
	}
	must(t, a.Consume(t.Context(), table.Changes()))
	waiting := func() int {
		a.mu.Lock()
		defer a.mu.Unlock()
		must(t, a.save())
		return a.batch.Size()
	}
	if first, second := waiting(), waiting(); first == 0 || second != first {
		t.Errorf("%d bytes wait after one try, and %d after the next", first, second)
	}
	must(t, os.Remove(filler))
	left := waiting()
	if bounds, err := a.store.Bounds(t.Context()); left != 0 || bounds.Last != 1000 {
		t.Errorf("with space, %d bytes wait, and the log ends at %d (%v)", left, bounds.Last, err)
	}
}

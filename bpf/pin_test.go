//go:build linux

package bpf

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

// pinnedConfig mounts a BPF file system, so the test must be isolated.
func pinnedConfig(t *testing.T) Config {
	t.Helper()
	must(t, unix.Mount("bpf", "/sys/fs/bpf", "bpf", 0, ""))
	c := small
	c.PinDir = "/sys/fs/bpf/idlewheel/test"
	return c
}

// pinnedMaps returns the id of each map that is pinned under a folder.
func pinnedMaps(t *testing.T, dir string) map[string]ebpf.MapID {
	t.Helper()
	ids := map[string]ebpf.MapID{}
	paths, err := filepath.Glob(filepath.Join(dir, "maps*", "*"))
	must(t, err)
	for _, path := range paths {
		m, err := ebpf.LoadPinnedMap(path, nil)
		must(t, err)
		info, err := m.Info()
		must(t, errors.Join(err, m.Close()))
		ids[path], _ = info.ID()
	}
	return ids
}

func TestTheKernelWorksOnWhileNoProcessIsThere(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	old := openProbe(t, c)
	kept, dropped, added := tunnelNumber(2), tunnelNumber(3), tunnelNumber(4)
	must(t, errors.Join(old.Tunnels().Add(kept), old.Tunnels().Add(dropped)))
	old.Expect(v4.upf, v4.smf, 7, Now()+time.Hour)
	receive(t, old, v4.fromSMF([]byte("handled")), v4.fromSMF([]byte("only read")))
	old.Tap().Next()
	stored := old.Tap().Position()
	old.Tap().Next()
	hooked, err := old.programs.Ingress.Clone()
	must(t, errors.Join(err, old.Close()))
	defer hooked.Close()

	away, response := Now(), sessionMessage(reportResponse, 1, 7, 5)
	for _, frame := range [][]byte{uplinkOn(kept), uplinkOn(dropped), uplinkOn(added), v4.fromSMF(response)} {
		run(t, hooked, frame, 0)
	}

	p := openProbe(t, c)
	if !old.Fresh() || p.Fresh() || p.Created() != old.Created() {
		t.Errorf("fresh: %v, then %v; created at %v, then %v", old.Fresh(), p.Fresh(), old.Created(), p.Created())
	}
	must(t, p.Tap().Seek(stored))
	wantDatagrams(t, drain(p), v4.received([]byte("only read")),
		pfcp.Datagram{Src: n4(v4.smf), Dst: n4(v4.upf), Origin: pfcp.Taken, Payload: response})
	must(t, errors.Join(p.Tunnels().Add(kept), p.Tunnels().Add(added)))
	p.Tunnels().Sweep()
	for _, tunnel := range []pfcp.Tunnel{kept, dropped, added} {
		if !seenSince(p, tunnel, away) {
			t.Errorf("the packet on %v was missed", tunnel)
		}
		receive(t, p, uplinkOn(tunnel))
	}
	if got := counters(t, p); p.Tunnels().Len() != 2 || got.GPDUs != 6 || got.Unknown != 2 {
		t.Errorf("%d tunnels, and counters %+v", p.Tunnels().Len(), got)
	}
}

func TestPinsThatCannotBeUsedAreRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	good := pinnedConfig(t)
	must(t, openProbe(t, good).Close())
	dir := filepath.Join(good.PinDir, mapsDir)
	// Each case sets a pin aside, and may put another in its place.
	relabel := func(format uint64) func(string) error {
		return func(path string) error { return writeLabel(path, label{Format: format}) }
	}
	for _, c := range []struct {
		want    string
		pin     string
		replace func(path string) error
	}{
		{want: "run the newer idlewheel", pin: labelName, replace: relabel(format + 1)},
		{want: "damaged (label", pin: labelName, replace: relabel(0)},
		{want: "damaged (label", pin: labelName},
		{want: "damaged (ring", pin: mapRing},
		{want: "damaged (buckets", pin: probeMapBuckets, replace: relabel(format)},
	} {
		path, aside := filepath.Join(dir, c.pin), "/sys/fs/bpf/aside"
		if c.pin != "" {
			must(t, os.Rename(path, aside))
		}
		if c.replace != nil {
			must(t, c.replace(path))
		}
		before := pinnedMaps(t, good.PinDir)
		_, err := Open(good)
		if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), "idlewheel detach") {
			t.Errorf("got %v, want %q and the remedy", err, c.want)
		}
		if after := pinnedMaps(t, good.PinDir); !maps.Equal(after, before) {
			t.Errorf("%s: the pins went from %v to %v", c.want, before, after)
		}
		if c.pin != "" {
			must(t, os.Rename(aside, path))
		}
	}
	if openProbe(t, good).Fresh() {
		t.Error("the mended pins were not used")
	}
}

func TestAFailedStartOrUpgradeChangesNoPin(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	failToOpen := func() {
		t.Helper()
		spec, err := c.spec(Options{})
		must(t, err)
		spec.Programs[probeProgIdlewheelOut].Instructions = asm.Instructions{asm.Return()} // with no verdict
		before := pinnedMaps(t, c.PinDir)
		if _, err := open(c, Options{}, spec); !errors.As(err, new(*ebpf.VerifierError)) {
			t.Fatalf("got %v, want the verifier's refusal", err)
		}
		if after := pinnedMaps(t, c.PinDir); !maps.Equal(after, before) {
			t.Errorf("the pins went from %v to %v", before, after)
		}
	}
	failToOpen()

	// A process was killed before it had published its maps.
	must(t, os.MkdirAll(filepath.Join(c.PinDir, stagingDir), 0o700))
	must(t, writeLabel(filepath.Join(c.PinDir, stagingDir, labelName), label{Format: format}))
	p := openProbe(t, c)
	if _, err := os.Stat(filepath.Join(c.PinDir, stagingDir)); !p.Fresh() || err == nil {
		t.Errorf("fresh: %v; what was staged: %v", p.Fresh(), err)
	}

	failToOpen()
	receive(t, p, v4.fromSMF([]byte("still tapped")))
	wantDatagrams(t, drain(p), v4.received([]byte("still tapped")))
}

func TestDetachFreesEveryMapEvenOfDamagedPins(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	must(t, openProbe(t, c).Close())
	ids := pinnedMaps(t, c.PinDir)
	must(t, os.Remove(filepath.Join(c.PinDir, mapsDir, labelName)))
	must(t, Detach(c.PinDir))
	must(t, Detach(c.PinDir))
	for path, id := range ids {
		eventually(t, path+" is freed", func() bool {
			m, err := ebpf.NewMapFromID(id)
			m.Close()
			return errors.Is(err, fs.ErrNotExist)
		})
	}
}

func TestAFolderOutsideABPFFileSystemIsLeftAlone(t *testing.T) {
	testenv.Privileged(t)
	c := small
	c.PinDir = t.TempDir()
	must(t, os.WriteFile(filepath.Join(c.PinDir, "precious"), nil, 0o600))
	if _, err := Open(c); err == nil || !strings.Contains(err.Error(), "not on a bpf filesystem") {
		t.Errorf("Open: %v", err)
	}
	if err := Detach(c.PinDir); err == nil || !strings.Contains(err.Error(), "not on a BPF file system") {
		t.Errorf("Detach: %v", err)
	}
	if entries, _ := os.ReadDir(c.PinDir); len(entries) != 1 {
		t.Errorf("the folder holds %v", entries)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for start := Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if Now()-start > 30*time.Second {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	sessionFile = "sessions"
	storeFile   = "store.db"
)

func TestAnotherSizeKeepsTheSessionsIfTheyFit(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: time.Hour})
	r.start("--max-sessions", "1000")
	ids := r.establish(10, lab.Spec{})
	r.awaitState(session.StateWatched, ids...)
	r.daemon.Kill()
	r.wantRefusal(r.stateDir, []string{"--max-sessions", "5"}, "10 sessions", "--max-sessions to 10")
	for _, size := range []string{"200000", "40"} {
		ids = append(ids, r.establish(10, lab.Spec{})...) // while no daemon runs
		r.start("--max-sessions", size)
		r.awaitState(session.StateWatched, ids...)
		r.daemon.Kill()
	}
}

func overwrite(offset int64, b []byte) func(string) error {
	return func(path string) error {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = file.WriteAt(b, offset)
		return errors.Join(err, file.Close())
	}
}

func halve(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return os.Truncate(path, info.Size()/2)
}

// garble changes one bit of each copy of text.
func garble(text string) func(string) error {
	return func(path string) error {
		content, err := os.ReadFile(path)
		if err != nil || !bytes.Contains(content, []byte(text)) {
			return errors.Join(err, errors.New("the file lacks "+text))
		}
		wrong := []byte(text)
		wrong[0] ^= 1
		return overwrite(0, bytes.ReplaceAll(content, []byte(text), wrong))(path)
	}
}

func raiseStoreVersion(path string) error {
	db, err := bolt.Open(path, 0o600, nil)
	if err != nil {
		return err
	}
	return errors.Join(db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte("state")).SetSequence(99) }), db.Close())
}

func TestADamagedOrNewerFileIsRefusedAndLeftUntouched(t *testing.T) {
	t.Parallel()
	noise := bytes.Repeat([]byte("noise"), 4000)
	for _, c := range []struct {
		name, file string
		spoil      func(path string) error
		word       string
	}{
		{"sessions-overwritten", sessionFile, overwrite(0, noise), "damaged"},
		{"sessions-cut", sessionFile, halve, "damaged"},
		{"sessions-newer", sessionFile, overwrite(8, []byte{99, 0, 0, 99}), "newer"},
		{"store-overwritten", storeFile, overwrite(0, noise), "damaged"},
		{"store-garbled", storeFile, garble("deregInactTimer"), "damaged"},
		{"store-newer", storeFile, raiseStoreVersion, "newer"},
	} {
		t.Run(c.name, func(t *testing.T) {
			if !isolate(t) {
				return
			}
			r := newRig(t, lab.Config{Timeout: time.Hour})
			r.configure("maxSessions: 100")
			r.start()
			r.putSlice(`{"deregInactTimer": 60}`)
			ids := r.establish(10, lab.Spec{})
			r.awaitState(session.StateWatched, ids...)
			check(t, r.daemon.Stop())

			path := filepath.Join(r.stateDir, c.file)
			sound, err := os.ReadFile(path)
			check(t, errors.Join(err, c.spoil(path)))
			before, err := os.ReadFile(path)
			check(t, err)
			r.wantRefusal(r.stateDir, nil, c.word, path)
			if after, err := os.ReadFile(path); err != nil || !bytes.Equal(before, after) {
				t.Fatalf("the refused file was changed (%v)", err)
			}

			// The refusal cost nothing else either.
			check(t, os.WriteFile(path, sound, 0o600))
			r.start()
			r.awaitState(session.StateWatched, ids...)
		})
	}
}

func TestNewerPinsAreRefusedAndCanBeDetached(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Timeout: time.Hour})
	r.start()
	r.daemon.Kill()
	paths, err := filepath.Glob(pinRoot + "/*/maps/label")
	if err != nil || len(paths) != 1 {
		t.Fatalf("labels: %v, %v", paths, err)
	}
	label, err := ebpf.LoadPinnedMap(paths[0], nil)
	check(t, err)
	defer label.Close()
	check(t, label.Put(uint32(0), bytes.Repeat([]byte{9}, int(label.ValueSize()))))

	before := r.programs()
	r.wantRefusal(r.stateDir, nil, "newer", "detach")
	if after := r.programs(); len(after) != len(before) {
		t.Errorf("the hooks had programs %v, and now have %v", before, after)
	}
	if out, err := r.cli("detach"); err != nil {
		t.Fatalf("detach: %v: %s", err, out)
	}
	r.start()
}

func TestARebootDropsTheSessionsAndKeepsSettingsAndEvents(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true})
	r.start()
	before := r.establish(10, lab.Spec{SNSSAI: testSlice, Expect: timer})
	r.awaitEvents(event.SessionEstablished, before...)
	r.putSlice(`{"sessInactTimer": 2}`)
	r.keepBusy(r.Uplink, before...)
	r.reboot()

	r.start()
	if left := r.sessions(); len(left) > 0 {
		t.Errorf("the daemon still holds %v", left)
	}
	r.awaitReports(1, r.establish(1, lab.Spec{SNSSAI: testSlice, Expect: timer})...)
	r.wantReports(0, before...)
	if events := r.storedEvents(); len(events) <= len(before) || events[0].SUPI != before[0].SUPI() {
		t.Errorf("the event log has %+v", events)
	}
}

func TestAFullDiskIsLoudStopsNoReportAndCorruptsNothing(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	check(t, os.Mkdir(r.stateDir, 0o700))
	check(t, unix.Mount("tmpfs", r.stateDir, "tmpfs", 0, "size=64m,mode=0700"))
	t.Cleanup(func() { check(t, unix.Unmount(r.stateDir, unix.MNT_DETACH)) })
	r.configure("maxSessions: 10000")
	r.start()
	r.putSlice(`{"sessInactTimer": 3600}`)

	ballast := filepath.Join(r.stateDir, "ballast")
	if err := os.WriteFile(ballast, make([]byte, 64<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	kept, idle := r.establish(5000, lab.Spec{SNSSAI: testSlice, Expect: time.Hour}), r.establish(100, lab.Spec{})
	r.awaitReports(1, idle...)
	r.awaitLog("disk")
	// A write is durable or refused, and after a refusal the old value stands.
	want := time.Hour
	if r.daemon.Call(http.MethodPut, "/v1/slices/"+testSlice.String(), `{"sessInactTimer": 7200}`) == nil {
		want = 2 * time.Hour
	}
	wantKept := func() {
		t.Helper()
		all := r.sessions()
		if i := slices.IndexFunc(kept, func(id lab.ID) bool { return all[id].Timer != want.Seconds() }); i >= 0 {
			t.Fatalf("want a timer of %v: %+v", want, all[kept[i]])
		}
	}
	wantKept()

	r.daemon.Kill()
	r.start()
	wantKept()
	r.outlast()

	check(t, os.Remove(ballast))
	r.eventually("writes to work again", func() bool { return r.daemon.Call(http.MethodPut, "/v1/slices/2", `{"sessInactTimer": 60}`) == nil })
	r.awaitEvents(event.SessionEstablished, r.establish(1, lab.Spec{})...)
	check(t, r.daemon.Stop())
	r.start()
	wantKept()
}

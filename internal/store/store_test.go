package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	bolt "go.etcd.io/bbolt"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

func options() Options {
	return Options{Retention: config.Default().Events, Log: slog.New(slog.DiscardHandler)}
}

func open(tb testing.TB, dir string, opts Options) *Store {
	tb.Helper()
	s, err := Open(dir, opts)
	must(tb, err)
	tb.Cleanup(func() { s.Close() })
	return s
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// emit adds events that are as hard to compress as real ones.
func emit(b *Batch, n int) {
	for range n {
		r := rand.Uint32()
		b.Emit(&event.Event{
			Time: time.Now(), Type: event.SessionEstablished, UPF: netip.IPv6Loopback(), SMF: netip.IPv6Loopback(),
			UPSEID: pfcp.SEID(r), CPSEID: pfcp.SEID(rand.Uint32()), SUPI: sbi.SUPI(fmt.Sprintf("imsi-99970%010d", r)),
			SNSSAI: sbi.NewSNSSAI(1, 1), DNN: "internet", UEAddress: netip.AddrFrom4([4]byte{10, byte(r), byte(r >> 8), byte(r >> 16)}),
		})
	}
}

func commitEvents(tb testing.TB, s *Store, n int) {
	tb.Helper()
	var b Batch
	emit(&b, n)
	must(tb, s.Commit(tb.Context(), &b))
}

func contents(t *testing.T, s *Store, prefix string) (pairs []string) {
	t.Helper()
	must(t, s.Load(prefix, func(key, value []byte) error {
		pairs = append(pairs, string(key)+"="+string(value))
		return nil
	}))
	return pairs
}

func TestStateAndEventsSurviveReopening(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	s := open(t, dir, options())
	var b Batch
	for _, pair := range []string{"u2=old", "v=other", "u1=", "u3=gone", "u2=new"} {
		key, value, _ := strings.Cut(pair, "=")
		b.Put([]byte(key), []byte(value))
	}
	b.Delete([]byte("u3"))
	emit(&b, 3)
	must(t, s.Commit(t.Context(), &b))
	must(t, s.SetCursor(t.Context(), "reader", 2))
	must(t, s.Close())

	s = open(t, dir, options())
	if diff := cmp.Diff([]string{"u1=", "u2=new"}, contents(t, s, "u")); diff != "" {
		t.Error(diff)
	}
	commitEvents(t, s, 1)
	at, known, err := s.Cursor(t.Context(), "reader")
	if at != 2 || !known || err != nil {
		t.Fatalf("the cursor is %d, %v, %v", at, known, err)
	}
	if entries, err := s.Read(t.Context(), at); err != nil || len(entries) != 2 || entries[0].ID != 3 || entries[1].ID != 4 {
		t.Errorf("after 2 come %v, %v", entries, err)
	}
	must(t, filepath.Walk(dir, func(path string, info os.FileInfo, _ error) error {
		if info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		return nil
	}))
}

func TestFailedCommitWritesNeitherStateNorEvents(t *testing.T) {
	s := open(t, t.TempDir(), options())
	var b Batch
	b.Put([]byte("a"), []byte("1"))
	b.Put(bytes.Repeat([]byte("k"), bolt.MaxKeySize+1), nil)
	emit(&b, 1)
	if err := s.Commit(t.Context(), &b); err == nil || errors.Is(err, ErrFull) {
		t.Fatalf("an oversized key gives %v", err)
	}
	if got := contents(t, s, ""); got != nil || s.retained().Last != 0 {
		t.Errorf("the store holds %v, and events up to %d", got, s.retained().Last)
	}
}

func TestReaderFollowsAWriterWithNoGap(t *testing.T) {
	s := open(t, t.TempDir(), options())
	const commits, each = 20, 730
	go func() {
		for range commits {
			var b Batch
			emit(&b, each)
			if err := s.Commit(t.Context(), &b); err != nil {
				t.Error(err)
			}
		}
	}()
	var at event.ID
	for at < commits*each {
		entries, err := s.Read(t.Context(), at)
		must(t, err)
		for _, e := range entries {
			at++
			if e.ID != at {
				t.Fatalf("got event %d in place of %d", e.ID, at)
			}
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, err := s.Read(ctx, at); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a reader at the end gets %v", err)
	}
}

func TestLateReaderIsToldWhereToResume(t *testing.T) {
	dir, opts := t.TempDir(), options()
	opts.Retention.MaxSize = 200 << 10
	s := open(t, dir, opts)
	for range 60 {
		commitEvents(t, s, 1000)
	}
	for _, after := range []event.ID{1, 60_001} {
		_, err := s.Read(t.Context(), after)
		gone, ok := errors.AsType[*event.GoneError](err)
		if !ok {
			t.Fatalf("a reader after %d gets %v", after, err)
		}
		if entries, err := s.Read(t.Context(), gone.Dropped); err != nil || entries[0].ID != gone.Dropped+1 {
			t.Fatalf("resuming after %d fails: %v", gone.Dropped, err)
		}
	}
	before := s.retained()
	must(t, s.Close())
	if after := open(t, dir, opts).retained(); after != before {
		t.Errorf("the bounds were %v, and are %v after reopening", before, after)
	}
	if info, err := os.Stat(filepath.Join(dir, fileName)); err != nil || info.Size() > 2<<20 {
		t.Errorf("the file keeps growing: %d bytes, %v", info.Size(), err)
	}
}

func TestQuietLogAgesOutAndKeepsItsNumbering(t *testing.T) {
	dir, opts := t.TempDir(), options()
	opts.Retention.Retention = 50 * time.Millisecond
	s := open(t, dir, opts)
	commitEvents(t, s, 5)
	for deadline := time.Now().Add(30 * time.Second); s.retained().Dropped != 5; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("old events are never dropped")
		}
	}
	must(t, s.Close())
	s = open(t, dir, options())
	commitEvents(t, s, 1)
	if entries, err := s.Read(t.Context(), 5); err != nil || entries[0].ID != 6 {
		t.Errorf("the next event is %v, %v", entries, err)
	}
}

func TestUnusableFileIsRefusedAndLeftUntouched(t *testing.T) {
	rewrite := func(change func([]byte) []byte) func(*testing.T, string) {
		return func(t *testing.T, path string) {
			data, err := os.ReadFile(path)
			must(t, err)
			must(t, os.WriteFile(path, change(data), 0o600))
		}
	}
	update := func(change func(*bolt.Tx) error) func(*testing.T, string) {
		return func(t *testing.T, path string) {
			db, err := bolt.Open(path, 0o600, nil)
			must(t, err)
			must(t, errors.Join(db.Update(change), db.Close()))
		}
	}
	page := os.Getpagesize()
	for name, c := range map[string]struct {
		spoil func(*testing.T, string)
		want  string
	}{
		"empty":       {rewrite(func([]byte) []byte { return nil }), "damaged"},
		"text":        {rewrite(func([]byte) []byte { return bytes.Repeat([]byte("text"), 9000) }), "damaged"},
		"cut short":   {rewrite(func(d []byte) []byte { return d[:3*page] }), "damaged"},
		"pages wiped": {rewrite(func(d []byte) []byte { clear(d[2*page:]); return d }), "damaged"},
		"one bit":     {rewrite(func(d []byte) []byte { return bytes.ReplaceAll(d, []byte("value-77"), []byte("value-76")) }), "checksum"},
		"foreign":     {update(func(tx *bolt.Tx) error { return tx.DeleteBucket(stateBucket) }), "not a store"},
		"newer":       {update(func(tx *bolt.Tx) error { return tx.Bucket(stateBucket).SetSequence(version + 1) }), "newer idlewheel"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s, path := open(t, dir, options()), filepath.Join(dir, fileName)
			var b Batch
			for i := range 2000 {
				b.Put(fmt.Appendf(nil, "key-%d", i), fmt.Appendf(nil, "value-%d", i))
			}
			must(t, errors.Join(s.Commit(t.Context(), &b), s.Close()))
			c.spoil(t, path)
			before, _ := os.ReadFile(path)
			_, err := Open(dir, options())
			if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), "move") {
				t.Errorf("got %v, want %q and a remedy", err, c.want)
			}
			if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
				t.Error("the file was changed")
			}
		})
	}
}

func TestSecondOpenIsRefused(t *testing.T) {
	dir := t.TempDir()
	open(t, dir, options())
	if _, err := Open(dir, options()); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("got %v", err)
	}
}

func FuzzWrites(f *testing.F) {
	f.Add([]byte(Writes{}.Put([]byte("key"), []byte("value")).Delete([]byte("key")).Put([]byte("k"), nil)))
	f.Fuzz(func(t *testing.T, data []byte) {
		copyOf := func(w Writes) (again Writes, err error) {
			err = w.Each(func(key, value []byte) {
				if value == nil {
					again = again.Delete(key)
				} else {
					again = again.Put(key, value)
				}
			})
			return again, err
		}
		once, _ := copyOf(data)
		if twice, err := copyOf(once); err != nil || !bytes.Equal(once, twice) {
			t.Errorf("% x reads back as % x, %v", once, twice, err)
		}
	})
}

// Each byte that says where things are is spoilt in turn, in each page.
func TestDamageToAnyPageIsRefusedOrHarmless(t *testing.T) {
	dir := t.TempDir()
	s, path := open(t, dir, options()), filepath.Join(dir, fileName)
	var b Batch
	for i := range 300 {
		b.Put(fmt.Appendf(nil, "key-%d", i), fmt.Appendf(nil, "value-%d", i))
	}
	emit(&b, 100)
	must(t, s.Commit(t.Context(), &b))
	want := contents(t, s, "")
	must(t, s.Close())
	good, err := os.ReadFile(path)
	must(t, err)
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()

	refused, page := 0, os.Getpagesize()
	for at := 2 * page; at < len(good); at++ {
		if at%page >= headerSize+2*elementSize {
			continue
		}
		for _, spoilt := range []byte{good[at] ^ 1, 0xff, good[at]} {
			_, err := file.WriteAt([]byte{spoilt}, int64(at))
			must(t, err)
			if spoilt == good[at] {
				continue
			}
			if Check(dir) != nil {
				refused++
				continue
			}
			s, err := Open(dir, options())
			must(t, err)
			if got := contents(t, s, ""); !slices.Equal(got, want) {
				t.Errorf("with byte %d spoilt, the store opens with %d records of %d", at, len(got), len(want))
			}
			must(t, s.Close())
		}
	}
	if refused == 0 {
		t.Error("no damage was refused")
	}
}

func TestADamagedMetaPageIsLogged(t *testing.T) {
	dir := t.TempDir()
	must(t, open(t, dir, options()).Close())
	file, err := os.OpenFile(filepath.Join(dir, fileName), os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt(make([]byte, metaSize), int64(os.Getpagesize()+headerSize))
	must(t, errors.Join(err, file.Close()))
	var log bytes.Buffer
	opts := options()
	opts.Log = slog.New(slog.NewTextHandler(&log, nil))
	open(t, dir, opts)
	if !strings.Contains(log.String(), "last commit may be lost") {
		t.Errorf("the log says %q", &log)
	}
}

func FuzzChildren(f *testing.F) {
	f.Add([]byte{8: leafPage, 10: 1, 16: holdsBucket, 20: 16, 28: 32, 56: leafPage, 63: 0})
	f.Fuzz(func(t *testing.T, page []byte) {
		if below, ok := children(page); ok && len(below) > len(page)/elementSize {
			t.Errorf("%d bytes point to %d pages", len(page), len(below))
		}
	})
}

func TestAReaderIsToldOfLostEvents(t *testing.T) {
	s := open(t, t.TempDir(), options())
	commitEvents(t, s, 2)
	var b Batch
	b.MarkGap()
	emit(&b, 2)
	must(t, s.Commit(t.Context(), &b))

	if entries, err := s.Read(t.Context(), 0); len(entries) != 2 {
		t.Fatalf("before the gap: %d events, %v", len(entries), err)
	}
	_, err := s.Read(t.Context(), 2)
	if gone, ok := errors.AsType[*event.GoneError](err); !ok || gone.Dropped != 3 {
		t.Fatalf("at the gap: %v", err)
	}
	if entries, err := s.Read(t.Context(), 3); len(entries) != 2 || entries[0].ID != 4 {
		t.Errorf("after the gap: %v, %v", entries, err)
	}
}

package daemon

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/store"
)

func TestCheckReadsTheStoredRecordsAndChangesNone(t *testing.T) {
	for _, c := range []struct{ key, value, refusal string }{
		{"m", `{"version":1}`, ""},
		{"m", `{"version":99}`, "slice timers' state"},
		{"r/1", `[`, "slice timers' state"},
		{"j/1", `{"version":99}`, "releases under way"},
		{"jh", `[`, "releases under way"},
	} {
		conf := config.Default()
		conf.StateDir = t.TempDir()
		if err := checkRecords(conf); err != nil {
			t.Errorf("a folder with no store gives %v", err)
		}
		s, err := store.Open(conf.StateDir, store.Options{Retention: conf.Events, Log: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		var b store.Batch
		b.Put([]byte(c.key), []byte(c.value))
		if err := errors.Join(s.Commit(t.Context(), &b), s.Close()); err != nil {
			t.Fatal(err)
		}
		path := filepath.Join(conf.StateDir, storeFile)
		before, _ := os.ReadFile(path)

		if err := checkRecords(conf); (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%s = %s gives %v; want %q", c.key, c.value, err, c.refusal)
		}
		if after, err := os.ReadFile(path); err != nil || !bytes.Equal(before, after) {
			t.Errorf("%s = %s: the store has changed (%v)", c.key, c.value, err)
		}
	}
}

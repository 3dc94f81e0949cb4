package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/idlewheel/idlewheel/internal/event"
)

// Cursors keeps the places of a log's readers in a state folder. Each is a small
// file that is overwritten in place, which costs no fsync, survives kill -9 and
// works on a full disk.
type Cursors struct {
	Dir string
}

const (
	cursorDir    = "cursors"
	cursorFormat = "v1 %20d\n"
)

// Cursor implements event.Log.
func (c Cursors) Cursor(_ context.Context, reader string) (event.ID, bool, error) {
	path := filepath.Join(c.Dir, cursorDir, reader)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(text) == 0 {
		return 0, false, nil
	}
	if err != nil {
		return 0, false, err
	}
	var at event.ID
	if _, err := fmt.Sscanf(string(text), cursorFormat, &at); err != nil {
		return 0, false, fmt.Errorf("%s is damaged or of a newer format: remove it, and that reader starts with the next event", path)
	}
	return at, true, nil
}

// SetCursor implements event.Log.
func (c Cursors) SetCursor(_ context.Context, reader string, at event.ID) error {
	dir, text := filepath.Join(c.Dir, cursorDir), fmt.Appendf(nil, cursorFormat, at)
	f, err := os.OpenFile(filepath.Join(dir, reader), os.O_WRONLY, 0)
	if err == nil {
		_, err = f.Write(text)
		return errors.Join(err, f.Close())
	}
	// The first one is made durable: a reader with no cursor skips what came before.
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return WriteFile(filepath.Join(dir, reader), text)
}

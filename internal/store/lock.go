package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Lock makes a state folder if need be, and keeps other processes out of it
// until the result is closed or this process ends.
func Lock(dir string) (io.Closer, error) {
	const remedy = "run as its owner, or choose another with --state-dir"
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the state folder: %w; %s", err, remedy)
	}
	file, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("lock the state folder: %w; %s", err, remedy)
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		file.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("another idlewheel is running on the state folder %s: stop it first, or choose another with --state-dir", dir)
		}
		return nil, fmt.Errorf("lock the state folder %s: %w; choose one on a local file system with --state-dir", dir, err)
	}
	return file, nil
}

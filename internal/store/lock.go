package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const folderRemedy = "run as its owner, or choose another with --state-dir"

// checkFolder makes sure that dir, or else the folder that it would be made in, can be written.
func checkFolder(dir string) error {
	info, err := os.Stat(dir)
	switch parent := filepath.Dir(dir); {
	case errors.Is(err, fs.ErrNotExist) && parent != dir:
		return checkFolder(parent)
	case err == nil && !info.IsDir():
		err = unix.ENOTDIR
	case err == nil:
		err = unix.Access(dir, unix.W_OK|unix.X_OK)
	}
	if err != nil {
		return fmt.Errorf("the state folder cannot be written: %s: %w; %s", dir, err, folderRemedy)
	}
	return nil
}

// Lock makes a state folder if need be, and keeps other processes out of it
// until the result is closed or this process ends.
func Lock(dir string) (io.Closer, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the state folder: %w; %s", err, folderRemedy)
	}
	file, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("lock the state folder: %w; %s", err, folderRemedy)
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

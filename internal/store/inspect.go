package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/idlewheel/idlewheel/internal/event"
)

var errNewer = errors.New("it was written by a newer idlewheel")

// findings are what inspect has learnt of a file that can be used.
type findings struct {
	logState
	// oneMeta says that the last commit may be lost.
	oneMeta bool
}

// Check returns the error that Lock or Open would for a state folder, once an
// instance that runs on it had stopped. It changes nothing.
func Check(dir string) error {
	if err := checkFolder(dir); err != nil {
		return err
	}
	path := filepath.Join(dir, fileName)
	_, err := inspect(path, time.Nanosecond)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, bolterrors.ErrTimeout) {
		return nil
	}
	return explain(path, err)
}

// explain adds the remedy to an error of opening the file.
func explain(path string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errNewer):
		return fmt.Errorf("%s is left untouched: %w; run that version, or move the file away to start without its slices, UEs and events", path, err)
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%s is in use by another process: stop it, or choose another --state-dir", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("open the store: %w; run as its owner", err)
	}
	return fmt.Errorf("%s is damaged, and is left untouched (%w): restore it from a backup, or move it away to start without its slices, UEs and events", path, err)
}

// guarded makes an error of the panic or the memory fault that a damaged page gives in bbolt.
func guarded(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a page of %s is damaged: %.200v", fileName, cause)
		}
	}()
	return use()
}

// inspect reads the whole file without writing to it. It waits this long for a
// process that has it open.
func inspect(path string, patience time.Duration) (found findings, err error) {
	file, err := os.Open(path)
	if err != nil {
		return found, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return found, err
	}
	if info.Size() == 0 {
		return found, errors.New("it is empty")
	}
	err = guarded(func() error {
		db, err := bolt.Open(path, 0, &bolt.Options{
			ReadOnly: true,
			Timeout:  patience,
			OpenFile: func(string, int, os.FileMode) (*os.File, error) { return file, nil },
		})
		if err != nil {
			return err
		}
		defer db.Close()
		found.oneMeta, err = checkStructure(file, info.Size(), db.Info().PageSize)
		if err != nil {
			return err
		}
		return db.View(func(tx *bolt.Tx) error {
			found.logState, err = checkRecords(tx)
			for fault := range tx.Check() {
				err = cmp.Or(err, fault)
			}
			return err
		})
	})
	return found, err
}

func checkRecords(tx *bolt.Tx) (logState, error) {
	state, events := tx.Bucket(stateBucket), tx.Bucket(eventBucket)
	switch {
	case state != nil && state.Sequence() > version:
		return logState{}, fmt.Errorf("%w (format %d, and this one reads %d)", errNewer, state.Sequence(), version)
	case state == nil || events == nil || state.Sequence() != version:
		return logState{}, errors.New("it is not a store of idlewheel")
	}
	checkSum := func(key, sealed []byte) error {
		if len(sealed) < sumSize || binary.BigEndian.Uint32(sealed) != checksum(key, sealed[sumSize:]) {
			return errors.New("a record fails its checksum")
		}
		return nil
	}
	if err := state.ForEach(checkSum); err != nil {
		return logState{}, err
	}
	last := event.ID(events.Sequence())
	log := logState{bounds: event.Bounds{Dropped: last, Last: last}}
	err := events.ForEach(func(key, sealed []byte) error {
		if err := checkSum(key, sealed); err != nil {
			return err
		}
		chunk := parseChunk(key, sealed)
		if chunk.last > last {
			return errors.New("the log has lost its count")
		}
		log.bounds.Dropped = min(log.bounds.Dropped, chunk.first-1)
		log.logSize += chunk.size
		return nil
	})
	return log, err
}

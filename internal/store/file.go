package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/idlewheel/idlewheel/internal/event"
)

const (
	fileName = "store.db"
	// version is the format of the file and of the records in it. It is kept as
	// the sequence of the state bucket.
	version = 1

	sumSize        = 4
	recordOverhead = 16 // bbolt's own bytes for a record
)

var (
	stateBucket = []byte("state")
	eventBucket = []byte("events")
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)

	errNewer = errors.New("it was written by a newer idlewheel")
)

// seal returns a record's value behind a checksum, since bbolt has none for data.
func seal(key, value []byte) []byte {
	sealed := make([]byte, 0, sumSize+len(value))
	return append(binary.BigEndian.AppendUint32(sealed, checksum(key, value)), value...)
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

func openFile(dir string) (*bolt.DB, logState, error) {
	path := filepath.Join(dir, fileName)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(dir, path); err != nil {
			return nil, logState{}, fmt.Errorf("create %s: %w", path, err)
		}
	}
	found, err := inspect(path)
	var db *bolt.DB
	switch {
	case err == nil:
		db, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, FreelistType: bolt.FreelistMapType, NoStatistics: true})
	case errors.Is(err, errNewer):
		return nil, found, fmt.Errorf("%s is left untouched: %w; run that version, or move the file away to start without its slices, UEs and events", path, err)
	case !errors.Is(err, bolterrors.ErrTimeout) && !errors.Is(err, fs.ErrPermission):
		return nil, found, fmt.Errorf("%s is damaged, and is left untouched (%w): restore it from a backup, or move it away to start without its slices, UEs and events", path, err)
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, found, fmt.Errorf("%s is in use by another process: stop it, or choose another --state-dir", path)
	}
	if err != nil {
		return nil, found, fmt.Errorf("open the store: %w", err)
	}
	return db, found, nil
}

// create builds the file aside, so that one which exists is always complete.
func create(dir, path string) error {
	aside := path + ".new"
	// Cursors that outlived their log would skip the events of the new one.
	err := errors.Join(os.MkdirAll(dir, 0o700), os.RemoveAll(aside), os.RemoveAll(filepath.Join(dir, cursorDir)))
	if err != nil {
		return err
	}
	defer os.Remove(aside)
	db, err := bolt.Open(aside, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		state, err := tx.CreateBucket(stateBucket)
		if err != nil {
			return err
		}
		_, err = tx.CreateBucket(eventBucket)
		return errors.Join(err, state.SetSequence(version))
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	if err := os.Rename(aside, path); err != nil {
		return err
	}
	return syncDir(dir)
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// inspect reads the whole file without writing to it. bbolt trusts its pages,
// so damage may show as a panic or a memory fault; both become errors here.
func inspect(path string) (found logState, err error) {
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
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	db, err := bolt.Open(path, 0, &bolt.Options{
		ReadOnly: true,
		Timeout:  time.Second,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return file, nil },
	})
	if err != nil {
		return found, err
	}
	defer db.Close()
	err = db.View(func(tx *bolt.Tx) error {
		if tx.Size() > info.Size() {
			return errors.New("it is cut short")
		}
		if found, err = checkRecords(tx); err != nil {
			return err
		}
		for fault := range tx.Check() {
			err = fault
		}
		return err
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
		log.bounds.Dropped = min(log.bounds.Dropped, chunk.first-1)
		log.logSize += chunk.size
		return nil
	})
	return log, err
}

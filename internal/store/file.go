package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	bolt "go.etcd.io/bbolt"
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
)

// seal returns a record's value behind a checksum, since bbolt has none for data.
func seal(key, value []byte) []byte {
	sealed := make([]byte, 0, sumSize+len(value))
	return append(binary.BigEndian.AppendUint32(sealed, checksum(key, value)), value...)
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

func openFile(dir string) (*bolt.DB, findings, error) {
	path := filepath.Join(dir, fileName)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(dir, path); err != nil {
			return nil, findings{}, fmt.Errorf("create %s: %w; check the state folder's free space and owner", path, err)
		}
	}
	found, err := inspect(path, time.Second)
	if err != nil {
		return nil, found, explain(path, err)
	}
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, FreelistType: bolt.FreelistMapType, NoStatistics: true})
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
	return publishFile(aside, path)
}

// WriteFile writes a small file of a state folder. After a power loss the file is
// whole or absent, and once WriteFile has returned it is whole.
func WriteFile(path string, data []byte) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return publishFile(f.Name(), path)
}

// publishFile gives a finished file its name, durably.
func publishFile(aside, path string) error {
	if err := os.Rename(aside, path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

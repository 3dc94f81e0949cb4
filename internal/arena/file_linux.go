package arena

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

const (
	magic = "iwarena\x00"
	// The file is mapped once, far past its end, so regions never move.
	addressSpace = 64 << 30
	pageSize     = 4096
	journalStart = pageSize
	journalSize  = 8 << 20
	regionsStart = journalStart + journalSize
)

// header opens the file. All but journalLen is fixed by Publish.
type header struct {
	magic   [8]byte
	version uint32
	sum     uint32 // of what follows, up to journalLen
	id      uint64
	boot    uint64
	scale   uint64
	size    uint64
	regions [32]region

	journalLen uint64
}

type region struct{ name, offset, size uint64 }

func (h *header) checksum() uint32 {
	return Sum(0, Bytes(h)[unsafe.Offsetof(h.id):unsafe.Offsetof(h.journalLen)])
}

// Format describes what a File holds.
type Format struct {
	// Version changes with the layout of any region.
	Version uint32
	// Boot names this boot of the machine. A file from another is replaced.
	Boot string
	// Scale is the number that the sizes of the regions follow from.
	Scale int
}

// ScaleError reports a file that was made for another Format.Scale.
type ScaleError struct{ Stored int }

func (e *ScaleError) Error() string { return fmt.Sprintf("it was sized for %d", e.Stored) }

// File is a Memory in a mapped file. One goroutine owns it.
type File struct {
	file   *os.File
	path   string
	data   []byte
	header *header
	draft  bool // not yet published, so regions can be added
}

// Open maps the file at path and undoes its uncommitted changes. Where there is
// no file from this boot, it starts a draft that Publish puts in place. A file
// that it refuses is left as it was.
func Open(path string, format Format) (*File, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return create(path, format)
	}
	if err != nil {
		return nil, err
	}
	current, err := check(file, format)
	if err != nil || !current {
		file.Close()
		if err != nil {
			return nil, err
		}
		return create(path, format)
	}
	f := &File{file: file, path: path}
	if err = f.mmap(); err == nil {
		err = f.rollBack()
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// check reports whether file belongs to this boot, and whether it can be used.
func check(file *os.File, format Format) (current bool, err error) {
	var h header
	if _, err := file.ReadAt(Bytes(&h), 0); err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		return false, err
	case string(h.magic[:]) != magic:
		return false, fmt.Errorf("%w: its header is missing", ErrDamaged)
	case h.version > format.Version:
		return false, fmt.Errorf("%w, in format %d, and this one reads format %d", ErrNewer, h.version, format.Version)
	case h.version != format.Version || h.sum != h.checksum():
		return false, fmt.Errorf("%w: its header fails its checksum", ErrDamaged)
	case h.boot != xxhash.Sum64String(format.Boot):
		return false, nil
	case uint64(info.Size()) < h.size:
		return false, fmt.Errorf("%w: it has %d of its %d bytes", ErrDamaged, info.Size(), h.size)
	case h.scale != uint64(format.Scale):
		return false, &ScaleError{Stored: int(h.scale)}
	}
	return true, nil
}

func create(path string, format Format) (*File, error) {
	// An earlier boot's file goes first, since the disk may not hold two.
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	file, err := os.OpenFile(path+".new", os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	f := &File{file: file, path: path, draft: true}
	if err = f.reserve(regionsStart); err == nil {
		err = f.mmap()
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	*f.header = header{
		magic:   [8]byte([]byte(magic)),
		version: format.Version,
		id:      rand.Uint64() | 1,
		boot:    xxhash.Sum64String(format.Boot),
		scale:   uint64(format.Scale),
		size:    regionsStart,
	}
	return f, nil
}

func (f *File) mmap() (err error) {
	f.data, err = unix.Mmap(int(f.file.Fd()), 0, addressSpace, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map it: %w", err)
	}
	f.header = (*header)(unsafe.Pointer(&f.data[0]))
	return nil
}

// reserve gives the file its blocks now: a store to a mapped hole on a full
// disk would kill the process.
func (f *File) reserve(size uint64) error {
	err := error(unix.EINTR)
	for errors.Is(err, unix.EINTR) {
		err = unix.Fallocate(int(f.file.Fd()), 0, 0, int64(size))
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = f.file.Truncate(int64(size))
	}
	if err != nil {
		return fmt.Errorf("reserve %d MiB: %w", size>>20, err)
	}
	return nil
}

// Region implements Memory. Only a draft takes new names.
func (f *File) Region(name string, size int) ([]byte, error) {
	h, key := f.header, xxhash.Sum64String(name)
	for i := range h.regions {
		r := &h.regions[i]
		if r.offset == 0 && f.draft {
			end := h.size + (uint64(size)+pageSize-1)&^(pageSize-1)
			if end > addressSpace {
				return nil, fmt.Errorf("it would exceed %d GiB", addressSpace>>30)
			}
			if err := f.reserve(end); err != nil {
				return nil, err
			}
			*r, h.size = region{name: key, offset: h.size, size: uint64(size)}, end
		}
		if r.name == key && r.size == uint64(size) {
			return f.data[r.offset:][:size:size], nil
		}
	}
	return nil, fmt.Errorf("%w: it has no %q of %d bytes", ErrDamaged, name, size)
}

// ID is a random number that stays with the file.
func (f *File) ID() uint64 { return f.header.id }

// Publish puts a draft in place, once it has all its regions.
func (f *File) Publish() error {
	if !f.draft {
		return nil
	}
	f.header.sum = f.header.checksum()
	// The header must be readable after a power cut, to be known as stale.
	if err := f.file.Sync(); err != nil {
		return err
	}
	if err := os.Rename(f.file.Name(), f.path); err != nil {
		return err
	}
	f.draft = false
	return nil
}

// Close unmaps the file, and removes it if it is still a draft.
func (f *File) Close() error {
	var err error
	if f.data != nil {
		err = unix.Munmap(f.data)
	}
	if f.draft {
		err = errors.Join(err, os.Remove(f.file.Name()))
	}
	return errors.Join(err, f.file.Close())
}

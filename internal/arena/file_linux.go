package arena

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

const (
	magic       = "iwarena\x00"
	draftSuffix = ".new"
	// The file is mapped once, far past its end, so regions never move.
	addressSpace = 64 << 30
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

// File is a Memory in a mapped file. One goroutine owns it.
type File struct {
	file   *os.File
	path   string
	data   []byte
	header *header
	draft  bool // not yet published, so regions can be added
	// extra holds the regions that a peeked file lacks. It is nil for others.
	extra map[string][]byte
	// former is the file that a draft replaces, and inherits its regions from.
	former *File
}

// Open maps the file at path and undoes its uncommitted changes. The file may
// be of an earlier version or another scale: see Stored and Redraft. Where there
// is none from this boot, Open starts a draft that Publish puts in place. A file
// that it refuses is left as it was.
func Open(path string, format Format) (*File, error) {
	f, err := open(path, format, os.O_RDWR)
	if f != nil || err != nil {
		return f, err
	}
	// An earlier boot's file goes first, since the disk may not hold two.
	if err := Remove(path); err != nil {
		return nil, err
	}
	return create(path, format, rand.Uint64()|1)
}

// Remove removes the file at path, if there is one, and what is left of a draft.
func Remove(path string) error {
	for _, name := range [...]string{path + draftSuffix, path} {
		if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Peek is Open for a look at what another process may be using. Changes stay in
// this process, and a region that the file lacks is a new one. It returns nil if
// there is no file from this boot.
func Peek(path string, format Format) (*File, error) { return open(path, format, os.O_RDONLY) }

func (f *File) peeked() bool { return f.extra != nil }

func open(path string, format Format, mode int) (*File, error) {
	f := &File{path: path}
	if mode == os.O_RDONLY {
		f.extra = map[string][]byte{}
	} else {
		_ = os.Remove(path + draftSuffix) // what a kill has left of a draft
	}
	var err error
	f.file, err = os.OpenFile(path, mode, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	current, err := check(f.file, format)
	if current {
		err = f.mmap()
	}
	if current && err == nil && !f.peeked() {
		err = f.rollBack()
	}
	if !current || err != nil {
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
	case h.version == 0 || h.sum != h.checksum():
		return false, fmt.Errorf("%w: its header fails its checksum", ErrDamaged)
	case h.boot != xxhash.Sum64String(format.Boot):
		return false, nil
	case uint64(info.Size()) < h.size:
		return false, fmt.Errorf("%w: it has %d of its %d bytes", ErrDamaged, info.Size(), h.size)
	}
	return true, nil
}

// Stored returns the version and the scale that the file was laid out for.
func (f *File) Stored() (version uint32, scale int) { return f.header.version, int(f.header.scale) }

// Redraft starts a draft of another version or scale, with f's ID. Until it is
// published f stays in place, whole, so a kill at any moment loses nothing.
func (f *File) Redraft(format Format) (*File, error) { return create(f.path, format, f.ID()) }

// Inherit makes each region that a draft is asked for from now on start as a
// copy of former's region of that name, cut or extended with zeros. The draft
// closes former in due course.
func (f *File) Inherit(former *File) { f.former = former }

func create(path string, format Format, id uint64) (*File, error) {
	file, err := os.OpenFile(path+draftSuffix, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	f := &File{file: file, path: path, draft: true}
	err = f.reserve(regionsStart)
	if err == nil {
		err = f.mmap()
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	*f.header = header{
		magic:   [8]byte([]byte(magic)),
		version: format.Version,
		id:      id,
		boot:    xxhash.Sum64String(format.Boot),
		scale:   uint64(format.Scale),
		size:    regionsStart,
	}
	return f, nil
}

func (f *File) mmap() (err error) {
	flags := unix.MAP_SHARED
	if f.peeked() {
		flags = unix.MAP_PRIVATE | unix.MAP_NORESERVE
	}
	f.data, err = unix.Mmap(int(f.file.Fd()), 0, addressSpace, unix.PROT_READ|unix.PROT_WRITE, flags)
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
	key := xxhash.Sum64String(name)
	b, found := f.find(key)
	switch {
	case found && len(b) == size:
		return b, nil
	case !found && f.draft:
		return f.add(key, size)
	case !found && f.peeked():
		if f.extra[name] == nil {
			f.extra[name], _ = Heap{}.Region(name, size)
		}
		return f.extra[name], nil
	}
	return nil, fmt.Errorf("%w: it has no %q of %d bytes", ErrDamaged, name, size)
}

func (f *File) find(key uint64) ([]byte, bool) {
	for _, r := range &f.header.regions {
		if r.name == key {
			return f.data[r.offset:][:r.size:r.size], true
		}
	}
	return nil, false
}

func (f *File) add(key uint64, size int) ([]byte, error) {
	h := f.header
	i, end := slices.Index(h.regions[:], region{}), h.size+roundUp(size)
	if i < 0 || end > addressSpace {
		return nil, fmt.Errorf("it would exceed %d GiB or %d regions", addressSpace>>30, len(h.regions))
	}
	if err := f.reserve(end); err != nil {
		return nil, err
	}
	h.regions[i], h.size = region{name: key, offset: h.size, size: uint64(size)}, end
	b, _ := f.find(key)
	if f.former != nil {
		old, _ := f.former.find(key)
		CopySparse(b, old)
	}
	return b, nil
}

func roundUp(size int) uint64 { return (uint64(size) + pageSize - 1) &^ (pageSize - 1) }

// Tally is a Heap that adds up how large a File with its regions would be.
type Tally struct {
	Heap
	sizes map[string]int
}

// Region implements Memory.
func (t *Tally) Region(name string, size int) ([]byte, error) {
	if t.sizes == nil {
		t.sizes = map[string]int{}
	}
	t.sizes[name] = size
	return t.Heap.Region(name, size)
}

// Size returns the sum in bytes.
func (t *Tally) Size() uint64 {
	sum := uint64(regionsStart)
	for _, size := range t.sizes {
		sum += roundUp(size)
	}
	return sum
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
	if err := unix.Msync(f.data[:pageSize], unix.MS_SYNC); err != nil {
		return err
	}
	if err := os.Rename(f.file.Name(), f.path); err != nil {
		return err
	}
	f.draft = false
	return f.closeFormer()
}

func (f *File) closeFormer() error {
	former := f.former
	if former == nil {
		return nil
	}
	f.former = nil
	return former.Close()
}

// Close unmaps the file, and removes it if it is still a draft.
func (f *File) Close() error {
	err := f.closeFormer()
	if f.data != nil {
		err = errors.Join(err, unix.Munmap(f.data))
	}
	if f.draft {
		err = errors.Join(err, os.Remove(f.file.Name()))
	}
	return errors.Join(err, f.file.Close())
}

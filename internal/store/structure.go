package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
)

// bbolt trusts the counts and offsets in its pages, even in its own check. A
// wrong one makes it fault, loop, or allocate without bound, which no recover
// catches. So they are first read here, with every bound checked.

// The layout of bbolt's pages.
const (
	headerSize  = 16 // the page's number, its kind, its count, and the pages that follow it
	elementSize = 16
	bucketSize  = 16 // its root page, which is zero if that follows inline, and its sequence
	metaSize    = 64

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	holdsBucket  = 0x01
)

var native = binary.NativeEndian

// structure reads the pages of a file.
type structure struct {
	file     io.ReaderAt
	pageSize uint64
	used     []bool // by page
}

// checkStructure makes sure that bbolt can walk the file. It also reports whether
// one of the two meta pages is damaged, in which case bbolt takes the other.
func checkStructure(file io.ReaderAt, size int64, pageSize int) (oneMeta bool, err error) {
	var newest []byte
	for page := range 2 {
		meta, sum := make([]byte, metaSize), fnv.New64a()
		_, err := file.ReadAt(meta, int64(page*pageSize+headerSize))
		sum.Write(meta[:metaSize-8])
		switch {
		case err != nil || sum.Sum64() != native.Uint64(meta[metaSize-8:]):
			oneMeta = true
		case newest == nil || native.Uint64(meta[48:]) > native.Uint64(newest[48:]):
			newest = meta
		}
	}
	if newest == nil {
		return true, errors.New("it has no meta page")
	}
	root, freelist, pages := native.Uint64(newest[16:]), native.Uint64(newest[32:]), native.Uint64(newest[40:])
	if pages > uint64(size)/uint64(pageSize) {
		return oneMeta, errors.New("it is cut short")
	}
	s := structure{file: file, pageSize: uint64(pageSize), used: make([]bool, pages)}
	return oneMeta, cmp.Or(s.freelist(freelist), s.tree(root))
}

func badPage(number uint64) error { return fmt.Errorf("page %d cannot be read", number) }

// claim reports whether a page exists and has had no other use.
func (s *structure) claim(number uint64) bool {
	if number < 2 || number >= uint64(len(s.used)) || s.used[number] {
		return false
	}
	s.used[number] = true
	return true
}

// read claims a page and those that follow it, and returns their bytes.
func (s *structure) read(number uint64) ([]byte, error) {
	if !s.claim(number) {
		return nil, badPage(number)
	}
	page, offset := make([]byte, s.pageSize), int64(number*s.pageSize)
	if _, err := s.file.ReadAt(page, offset); err != nil || native.Uint64(page) != number {
		return nil, cmp.Or(err, badPage(number))
	}
	more := uint64(native.Uint32(page[12:]))
	for i := range more {
		if !s.claim(number + 1 + i) {
			return nil, badPage(number)
		}
	}
	page = append(page, make([]byte, more*s.pageSize)...)
	_, err := s.file.ReadAt(page[s.pageSize:], offset+int64(s.pageSize))
	return page, err
}

func (s *structure) freelist(number uint64) error {
	page, err := s.read(number)
	if err != nil {
		return err
	}
	count, free := uint64(native.Uint16(page[10:])), page[headerSize:]
	if count == math.MaxUint16 {
		count, free = native.Uint64(free), free[8:]
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(free)/8) {
		return badPage(number)
	}
	for i := range count {
		if !s.claim(native.Uint64(free[8*i:])) {
			return badPage(number)
		}
	}
	return nil
}

func (s *structure) tree(number uint64) error {
	page, err := s.read(number)
	if err != nil {
		return err
	}
	below, ok := children(page)
	if !ok {
		return badPage(number)
	}
	for _, child := range below {
		if err := s.tree(child); err != nil {
			return err
		}
	}
	return nil
}

// children returns the pages that a page points to, if all of its entries lie within it.
func children(page []byte) (below []uint64, ok bool) {
	if len(page) < headerSize {
		return nil, false
	}
	kind, count := native.Uint16(page[8:]), int(native.Uint16(page[10:]))
	if headerSize+count*elementSize > len(page) || kind != leafPage && (kind != branchPage || count == 0) {
		return nil, false
	}
	for i := range count {
		element := page[headerSize+i*elementSize:]
		field := func(n int) uint64 { return uint64(native.Uint32(element[4*n:])) }
		if kind == branchPage { // an offset, a key's size and a page
			if field(0)+field(1) > uint64(len(element)) {
				return nil, false
			}
			below = append(below, native.Uint64(element[8:]))
			continue
		}
		start := field(1) + field(2) // flags, an offset, a key's size and a value's
		if start+field(3) > uint64(len(element)) {
			return nil, false
		}
		if field(0)&holdsBucket != 0 {
			roots, ok := bucketRoots(element[start : start+field(3)])
			if !ok {
				return nil, false
			}
			below = append(below, roots...)
		}
	}
	return below, true
}

func bucketRoots(bucket []byte) (roots []uint64, ok bool) {
	if len(bucket) < bucketSize {
		return nil, false
	}
	if root := native.Uint64(bucket); root != 0 {
		return []uint64{root}, true
	}
	roots, ok = children(bucket[bucketSize:])
	return nil, ok && len(roots) == 0 // an inline page points to no other
}

// Package arena keeps pointer-free state in memory that outlives the process.
//
// A File is a mapped file with an undo journal. Whatever instruction the
// process dies on, the next Open finds the state as of the last Commit. That
// costs no system call, because the page cache survives a process. It does not
// survive the machine, and neither does the state that an arena is meant for.
package arena

import (
	"bytes"
	"errors"
	"hash/crc32"
	"slices"
	"unsafe"
)

// Errors about stored state wrap one of these where the remedy depends on it.
var (
	ErrDamaged = errors.New("it is damaged")
	ErrNewer   = errors.New("a newer release wrote it")
)

// Memory hands out regions of state and makes groups of changes to them atomic.
type Memory interface {
	// Region returns the named region, zeroed when new and aligned to 64 bytes.
	Region(name string, size int) ([]byte, error)
	// Save is called before b, a part of a region, changes.
	Save(b []byte)
	// Commit makes all changes so far permanent.
	Commit()
}

// Heap is a Memory that dies with the process.
type Heap struct{}

// Region allocates a new region.
func (Heap) Region(_ string, size int) ([]byte, error) {
	return Scratch[byte](max(size, pageSize))[:size], nil // large enough to be aligned
}

// Save does nothing.
func (Heap) Save([]byte) {}

// Commit does nothing.
func (Heap) Commit() {}

// Array returns a region as n values. T must hold no pointers.
func Array[T any](m Memory, name string, n int) ([]T, error) {
	b, err := m.Region(name, n*SizeOf[T]())
	if err != nil {
		return nil, err
	}
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), n), nil
}

// SizeOf returns the bytes that a T takes in a region.
func SizeOf[T any]() int { return int(unsafe.Sizeof(*new(T))) }

// Value returns a region as one value. T must hold no pointers.
func Value[T any](m Memory, name string) (*T, error) {
	values, err := Array[T](m, name, 1)
	if err != nil {
		return nil, err
	}
	return &values[0], nil
}

// Edit saves *p, which lies in a region of m, and returns p for changing.
func Edit[T any](m Memory, p *T) *T {
	m.Save(Bytes(p))
	return p
}

// Bytes returns the memory of *p.
func Bytes[T any](p *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(p)), unsafe.Sizeof(*p))
}

const hugePage = 2 << 20

// Scratch allocates n values for random access, on huge pages where it can.
// Pages cost nothing until they are written. T must hold no pointers.
func Scratch[T any](n int) []T {
	size := n * SizeOf[T]()
	if size < hugePage {
		return make([]T, n)
	}
	whole := (size + hugePage - 1) &^ (hugePage - 1)
	b := make([]byte, whole+hugePage)
	b = b[-uintptr(unsafe.Pointer(&b[0]))%hugePage:][:whole]
	adviseHuge(b)
	return unsafe.Slice((*T)(unsafe.Pointer(&b[0])), n)
}

const pageSize = 4096

// CopySparse copies as much of src as fits to dst, which is zeroed. It leaves
// out the pages that are zero too, so that they still take no memory.
func CopySparse(dst, src []byte) {
	var zero [pageSize]byte
	for page := range slices.Chunk(src[:min(len(src), len(dst))], pageSize) {
		if !bytes.Equal(page, zero[:len(page)]) {
			copy(dst, page)
		}
		dst = dst[len(page):]
	}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Sum continues the checksum sum, which starts at zero, over b.
func Sum(sum uint32, b []byte) uint32 { return crc32.Update(sum, castagnoli, b) }

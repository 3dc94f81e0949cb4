package arena

import (
	"encoding/binary"
	"fmt"
	"slices"
	"unsafe"
)

// A journal entry is a file offset in 40 bits and a length in 24, followed by
// the bytes that were there.
const entryHeader = 8

func (f *File) journal() []byte { return f.data[journalStart:regionsStart:regionsStart] }

// store keeps the compiler from moving a change ahead of its entry, or a commit
// ahead of a change. The processor needs no fence: a process dies between two
// instructions, and all stores up to there take effect.
//
//go:noinline
func store(p *uint64, value uint64) { *p = value }

// Save implements Memory.
func (f *File) Save(b []byte) {
	offset := uintptr(unsafe.Pointer(unsafe.SliceData(b))) - uintptr(unsafe.Pointer(&f.data[0]))
	end := f.header.journalLen + entryHeader + uint64(len(b))
	entry := f.journal()[f.header.journalLen:end]
	binary.NativeEndian.PutUint64(entry, uint64(offset)<<24|uint64(len(b)))
	copy(entry[entryHeader:], b)
	store(&f.header.journalLen, end)
}

// Commit implements Memory.
func (f *File) Commit() {
	if f.header.journalLen != 0 {
		store(&f.header.journalLen, 0)
	}
}

// Settle undoes the uncommitted changes in a peeked file that nobody is using.
func (f *File) Settle() error { return f.rollBack() }

// rollBack undoes the journal, last entry first. It can itself be cut short.
func (f *File) rollBack() error {
	damaged := fmt.Errorf("%w: its journal cannot be read", ErrDamaged)
	if f.header.journalLen > journalSize {
		return damaged
	}
	type undo struct{ place, old []byte }
	var undos []undo
	for rest := f.journal()[:f.header.journalLen]; len(rest) > 0; {
		if len(rest) < entryHeader {
			return damaged
		}
		word := binary.NativeEndian.Uint64(rest)
		offset, n := word>>24, word&(1<<24-1)
		rest = rest[entryHeader:]
		if n > uint64(len(rest)) || offset < regionsStart || offset+n > f.header.size {
			return damaged
		}
		undos = append(undos, undo{f.data[offset:][:n], rest[:n]})
		rest = rest[n:]
	}
	for _, u := range slices.Backward(undos) {
		copy(u.place, u.old)
	}
	f.Commit()
	return nil
}

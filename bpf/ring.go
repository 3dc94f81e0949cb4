//go:build linux

package bpf

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// ring reads a BPF ring buffer in place. Unlike cilium/ebpf's reader it frees
// nothing by reading, so a record outlives a process that dies while handling it.
// A position is its base plus the bytes since it was made.
type ring struct {
	consumer, producer *uintptr
	// data is mapped twice, end to end, so that no record wraps.
	data []byte
	size uint64
	base uint64

	pin      string
	mappings mappings
}

// generationShift leaves each ring 256 TiB of positions, after those of the rings before it.
const generationShift = 48

func openRing(m *ebpf.Map, generation uint64, pin string) (*ring, error) {
	page, size := os.Getpagesize(), int(m.MaxEntries())
	r := &ring{size: uint64(size), base: generation << generationShift, pin: pin}
	ours := r.mappings.add(m, 0, page, unix.PROT_READ|unix.PROT_WRITE)
	kernels := r.mappings.add(m, page, page+2*size, unix.PROT_READ)
	if r.mappings.err != nil {
		return nil, errors.Join(r.mappings.err, r.mappings.close())
	}
	r.consumer, r.producer, r.data = &view[uintptr](ours)[0], &view[uintptr](kernels)[0], kernels[page:]
	return r, nil
}

func (r *ring) freed() uint64 { return r.base + uint64(atomic.LoadUintptr(r.consumer)) }

func (r *ring) free(position uint64) { atomic.StoreUintptr(r.consumer, uintptr(position-r.base)) }

// reserved returns the end of the last record that the kernel has begun.
func (r *ring) reserved() uint64 { return r.base + uint64(atomic.LoadUintptr(r.producer)) }

// at returns the record at a position and the next position. The record is nil if
// it was discarded. ok is false if there is none yet, or it is being written.
func (r *ring) at(position uint64) (record []byte, next uint64, ok bool) {
	if position >= r.reserved() {
		return nil, 0, false
	}
	b := r.data[position&(r.size-1):]
	header := atomic.LoadUint32((*uint32)(unsafe.Pointer(&b[0])))
	if header&unix.BPF_RINGBUF_BUSY_BIT != 0 {
		return nil, 0, false
	}
	size := header &^ unix.BPF_RINGBUF_DISCARD_BIT
	next = position + uint64(unix.BPF_RINGBUF_HDR_SZ+size+7)&^7
	if header&unix.BPF_RINGBUF_DISCARD_BIT != 0 {
		return nil, next, true
	}
	return b[unix.BPF_RINGBUF_HDR_SZ:][:size], next, true
}

// rings reads as one the ring that the kernel writes to, which is last, and those
// of earlier sizes that still hold records.
type rings []*ring

func (rs rings) present() *ring { return rs[len(rs)-1] }

// at is ring.at. The way from the end of one ring to the next reads as a discarded record.
func (rs rings) at(position uint64) (record []byte, next uint64, ok bool) {
	for ; len(rs) > 1; rs = rs[1:] {
		if position < rs[0].reserved() {
			break
		}
		if position < rs[1].base {
			return nil, rs[1].freed(), true
		}
	}
	return rs[0].at(position)
}

// between returns the bytes of the records from one position to another.
func (rs rings) between(from, to uint64) (bytes uint64) {
	for _, r := range rs {
		start := max(from, r.base)
		bytes += max(min(to, r.reserved()), start) - start
	}
	return bytes
}

// free lets go of all before a position, and returns the rings that are left.
func (rs rings) free(position uint64) rings {
	for ; len(rs) > 1 && position >= rs[1].base; rs = rs[1:] {
		rs[0].free(rs[0].reserved())
		_ = errors.Join(os.Remove(rs[0].pin), rs[0].mappings.close()) // a pin that stays is empty, and the next Tap tries again
	}
	if position > rs[0].freed() {
		rs[0].free(position)
	}
	return rs
}

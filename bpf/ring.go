//go:build linux

package bpf

import (
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// ring reads a BPF ring buffer in place. Unlike cilium/ebpf's reader it frees
// nothing by reading, so a record outlives a process that dies while handling it.
// A position counts bytes since the ring was made.
type ring struct {
	consumer, producer *uintptr
	// data is mapped twice, end to end, so that no record wraps.
	data []byte
	size uint64
}

func mapRing(ms *mappings, m *ebpf.Map) ring {
	page, size := os.Getpagesize(), int(m.MaxEntries())
	ours := ms.add(m, 0, page, unix.PROT_READ|unix.PROT_WRITE)
	kernels := ms.add(m, page, page+2*size, unix.PROT_READ)
	if ms.err != nil {
		return ring{}
	}
	return ring{consumer: &view[uintptr](ours)[0], producer: &view[uintptr](kernels)[0], data: kernels[page:], size: uint64(size)}
}

func (r *ring) freed() uint64 { return uint64(atomic.LoadUintptr(r.consumer)) }

func (r *ring) free(position uint64) { atomic.StoreUintptr(r.consumer, uintptr(position)) }

// reserved returns the end of the last record that the kernel has begun.
func (r *ring) reserved() uint64 { return uint64(atomic.LoadUintptr(r.producer)) }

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

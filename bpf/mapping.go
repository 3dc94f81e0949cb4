//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// mappings are the parts of BPF maps that the process has in its address space.
// After one has failed, the rest are nil and err says why.
type mappings struct {
	regions [][]byte
	err     error
}

func (ms *mappings) add(m *ebpf.Map, offset, size, protection int) []byte {
	if ms.err != nil {
		return nil
	}
	region, err := unix.Mmap(m.FD(), int64(offset), size, protection, unix.MAP_SHARED)
	if err != nil {
		ms.err = fmt.Errorf("map %v into memory: %w", m, err)
		return nil
	}
	ms.regions = append(ms.regions, region)
	return region
}

func (ms *mappings) close() error {
	var errs []error
	for _, region := range ms.regions {
		errs = append(errs, unix.Munmap(region))
	}
	ms.regions = nil
	return errors.Join(errs...)
}

// mapArray returns all values of an array, whose size is a multiple of eight.
func mapArray[T any](ms *mappings, m *ebpf.Map) []T {
	return view[T](ms.add(m, 0, int(m.MaxEntries())*int(m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE))
}

func view[T any](b []byte) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b))/unsafe.Sizeof(element))
}

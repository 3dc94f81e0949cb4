package wheel

import (
	"syscall"
	"unsafe"
)

// adviseHuge asks for huge pages under a large slice of zeros. Timers are reached at
// random, and with small pages most of those reads would miss the TLB as well.
func adviseHuge[T element](s []T) {
	const hugePage = 2 << 20
	b := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(s))), len(s)*int(unsafe.Sizeof(s[0])))
	start := int(-uintptr(unsafe.Pointer(unsafe.SliceData(b))) % hugePage)
	size := (len(b) - start) &^ (hugePage - 1)
	if size > 0 && syscall.Madvise(b[start:start+size], syscall.MADV_HUGEPAGE) == nil {
		// Memory that the heap has used before is in small pages, and would stay so.
		_ = syscall.Madvise(b[start:start+size], syscall.MADV_DONTNEED) // failing costs only speed
	}
}

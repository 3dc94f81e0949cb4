package arena

import (
	"golang.org/x/sys/unix"
)

// adviseHuge asks for huge pages under b. With millions of sessions, a miss in
// the TLB costs as much as the miss in the cache that follows it.
func adviseHuge(b []byte) {
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE) // only a hint
}

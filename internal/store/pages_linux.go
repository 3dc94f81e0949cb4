package store

import (
	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// releasePages unmaps the file's pages until they are next read. The mapping
// is shared and read-only, so nothing is lost, and it cannot move while tx is open.
func releasePages(tx *bolt.Tx) {
	// A failure leaves the pages mapped, which is harmless.
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
}

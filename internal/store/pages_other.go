//go:build !linux

package store

import bolt "go.etcd.io/bbolt"

// releasePages leaves the file's mapped pages to the system.
func releasePages(*bolt.Tx) {}

package arena

import "unsafe"

// Prefetch asks for the cache line at p, and does not wait for it.
func Prefetch[T any](p *T) { prefetch(unsafe.Pointer(p)) }

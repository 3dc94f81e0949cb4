package bpf

// The limits of a Config.
const (
	// MaxSessions is what fills an array of 4 GiB, the largest that the kernel makes.
	MaxSessions = 1<<26 - 1
	MinRingSize = 64 << 10
	MaxRingSize = 1 << 30
)

//go:build linux

package bpf

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// stamp is a time in 32 bits: CLOCK_MONOTONIC in steps of 2^23 ns (8.4 ms), and
// below that a bit which says that a packet came then. It wraps every 208 days.
type stamp uint32

const (
	stampShift = 22
	packetBit  = 1
	// never marks an entry that is known to have had no packet.
	never stamp = 2
)

// stampAt returns the stamp of a time, without packetBit.
func stampAt(t time.Duration) stamp { return stamp(t>>stampShift) &^ packetBit }

func (s stamp) isPacket() bool { return s&packetBit != 0 }

// end returns the end of the latest step that s can stand for. A stamp older
// than the wrap thus seems younger than it is, and never older.
func (s stamp) end(now time.Duration) time.Duration {
	const lead = time.Hour // for stamps that were written after now was read
	latest := (now+lead)>>stampShift | packetBit
	age := stamp(latest) - (s | packetBit)
	return (latest - time.Duration(age) + 1) << stampShift
}

// stampLag returns how far a stamp may trail its packet. Each CPU reads the clock
// once in a tick. Ticks stop while the CPU that counts them stalls, until another
// takes over after five.
func stampLag() (time.Duration, error) {
	var tick unix.Timespec
	if err := unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &tick); err != nil {
		return 0, fmt.Errorf("read the resolution of the kernel's clock: %w", err)
	}
	return 7 * time.Duration(tick.Nano()), nil
}

//go:build linux

package bpf

import (
	"fmt"
	"sync/atomic"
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

func load(word *uint32) stamp { return stamp(atomic.LoadUint32(word)) }

// raise makes a word no earlier than a packet's stamp, while the kernel may write it too.
func raise(word *uint32, s stamp, now time.Duration) {
	for s.isPacket() {
		old := load(word)
		if old.isPacket() && old.end(now) >= s.end(now) || atomic.CompareAndSwapUint32(word, uint32(old), uint32(s)) {
			return
		}
	}
}

// later returns the stamp of the later packet. It is a unless b has one that is later.
func (t *Table) later(a, b stamp) stamp {
	switch {
	case !b.isPacket():
		return a
	case !a.isPacket():
		return b
	}
	if now := t.clock(); b.end(now) > a.end(now) {
		return b
	}
	return a
}

// timeOf returns a time no earlier than a stamp's packet, or zero if it has none.
func (t *Table) timeOf(s stamp) time.Duration {
	if !s.isPacket() {
		return 0
	}
	return s.end(t.clock()) + t.lag
}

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

//go:build linux

package bpf

import (
	"math"
	"sync/atomic"
	"time"
)

// UnknownUplinks returns how many tunnels with no entry the UPF has received a
// G-PDU on within the window. Those that were added afterwards are left out while
// the record of strays has room, up to some tens of thousands. Beyond that the
// number is an estimate, good to a few percent. Any goroutine may call it.
func (p *Probe) UnknownUplinks(window time.Duration) int {
	t, now := &p.table, Now()
	recent := func(word *uint32) bool {
		s := load(word)
		return s.isPacket() && s.end(now)+t.lag >= now-window
	}
	exact, overflowed := 0, false
	for i := range t.strays {
		set := &t.strays[i]
		overflowed = overflowed || recent(&set.Evicted[received]) || recent(&set.Skipped[received])
		for way := range ways {
			if (set.Sent|set.Named)>>way&1 == 0 && atomic.LoadUint64(&set.Keys[way]) != 0 && recent(&set.Stamps[way]) {
				exact++
			}
		}
	}
	if !overflowed {
		return exact
	}
	return max(exact, estimate(p.census, recent))
}

// estimate reads a HyperLogLog (Flajolet and others, 2007) whose registers hold a
// stamp for each rank, so that it can count any window.
func estimate(registers []probeCellLine, recent func(*uint32) bool) int {
	var sum, empty float64
	for i := range registers {
		rank := len(registers[i].Stamps)
		for rank > 0 && !recent(&registers[i].Stamps[rank-1]) {
			rank--
		}
		if rank == 0 {
			empty++
		}
		sum += math.Ldexp(1, -rank)
	}
	m := float64(len(registers))
	n := 0.7213 / (1 + 1.079/m) * m * m / sum
	if n <= 2.5*m && empty > 0 {
		n = m * math.Log(m/empty)
	}
	return int(math.Round(n))
}

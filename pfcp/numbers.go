package pfcp

import (
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
)

const (
	// The low 16 bits of a sequence number pick its slot, and the high 8 its zone.
	flightSlots = 1 << 16
	zones       = 1 << 8
	// zoneMemory is how long a zone stays taken after a peer last used it.
	// Heartbeats renew it.
	zoneMemory = 10 * time.Minute
)

// numbering hands out sequence numbers far from those that the peers use. An SMF
// may take two requests with one number for repeats even if they differ, and
// drop the UPF's own; a UE would then not be paged.
type numbering struct {
	state *numberingState
	free  []uint8 // the zones to use in turn; empty when they must be chosen anew
}

// numberingState is in Memory, so that a restart repeats no number. Any value of
// it is valid, so it needs no journal.
type numberingState struct {
	count      uint64
	takenUntil [zones]time.Duration
}

func newNumbering(mem Memory) (numbering, error) {
	state, err := arena.Value[numberingState](mem, "pfcp.numbers")
	return numbering{state: state}, err
}

// avoid notes a number that a peer has used.
func (n *numbering) avoid(seq Seq, now time.Duration) {
	until := &n.state.takenUntil[seq/flightSlots]
	if *until <= now {
		n.free = n.free[:0]
	}
	*until = now + zoneMemory
}

// next returns a number whose slot follows the last one's. It moves to another
// zone with each lap of the slots, since SMFs remember numbers for up to a minute.
func (n *numbering) next(now time.Duration) Seq {
	n.state.count++
	lap, slot := n.state.count/flightSlots, n.state.count%flightSlots
	if len(n.free) == 0 || slot == 0 {
		n.choose(now)
	}
	return Seq(n.free[lap%uint64(len(n.free))])*flightSlots | Seq(slot)
}

// choose lists the zones with the widest margin that can be had, up to a million
// numbers, and only those of the upper half if it has any.
func (n *numbering) choose(now time.Duration) {
	n.free = n.free[:0]
	for margin := 16; len(n.free) == 0; margin /= 2 {
		for zone := zones - 1; zone >= 0 && (zone >= zones/2 || len(n.free) == 0 || n.free[0] < zones/2); zone-- {
			if margin == 0 || n.clearAround(zone, margin, now) {
				n.free = append(n.free, uint8(zone))
			}
		}
	}
}

func (n *numbering) clearAround(zone, margin int, now time.Duration) bool {
	for near := zone - margin + 1; near < zone+margin; near++ {
		if n.state.takenUntil[uint8(near)] > now {
			return false
		}
	}
	return true
}

//go:build linux

package bpf

import (
	"net/netip"
	"time"
)

// Match tells of a G-PDU that found its tunnel's entry.
type Match struct {
	// Port is the UDP port that it was sent to.
	Port uint16
	// Last is when. Only an entry's first packet is noted, and one packet for each
	// CPU in a tick of the kernel, so there may have been later ones.
	Last time.Duration
}

// Match returns the last G-PDU that was noted on any tunnel at an address, and
// false if there has been none. Any goroutine may call it. It makes a system call.
func (p *Probe) Match(addr netip.Addr) (Match, bool) { return p.table.match(addr) }

func (t *Table) match(addr netip.Addr) (Match, bool) {
	var m probeMatch
	if err := t.matches.Lookup(&probeAddress{Half: halves(addr)}, &m); err != nil {
		return Match{}, false
	}
	return Match{Port: uint16(m.Port), Last: t.timeOf(stamp(m.Stamp))}, true
}

// Matched reports whether a G-PDU has ever matched a tunnel at an address. It
// makes a system call until one has.
func (t *Table) Matched(addr netip.Addr) bool {
	if !t.matched[addr] {
		if _, ok := t.match(addr); !ok {
			return false
		}
		t.matched[addr] = true
	}
	return true
}

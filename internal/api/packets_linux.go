package api

import "github.com/idlewheel/idlewheel/bpf"

// Packets returns a reader of the probe's counters.
func Packets(probe *bpf.Probe) func() (PacketCounts, error) {
	return func() (PacketCounts, error) {
		c, err := probe.Counters()
		counts := PacketCounts{GPDUs: c.GPDUs, Unknown: c.Unknown, Unparsed: c.Unparsed, Tapped: c.Tapped, Taken: c.Taken, Lost: c.Lost}
		if c.Unknown > 0 {
			counts.UnknownSessions = probe.UnknownUplinks(unknownWindow)
		}
		return counts, err
	}
}

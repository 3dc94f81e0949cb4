package api

import "github.com/idlewheel/idlewheel/bpf"

// Packets returns a reader of the probe's counters.
func Packets(probe *bpf.Probe) func() (PacketCounts, error) {
	return func() (PacketCounts, error) {
		counters, err := probe.Counters()
		return PacketCounts(counters), err
	}
}

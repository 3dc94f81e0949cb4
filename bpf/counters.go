//go:build linux

package bpf

import "fmt"

// Counters are totals since the maps were made. A packet counts at each hook
// that it passes.
type Counters struct {
	GPDUs    uint64 // G-PDUs with a payload
	Unknown  uint64 // of those, the ones whose tunnel had no entry
	Unparsed uint64 // packets whose headers ended, or went on too long, before showing a tunnel
	Tapped   uint64 // N4 datagrams and fragments put into the ring
	Taken    uint64 // packets of responses kept from the UPF
	Lost     uint64 // N4 datagrams and fragments that the ring had no room for
}

// Counters sums the counters of all CPUs. Any goroutine may call it.
func (p *Probe) Counters() (Counters, error) {
	var cpus []probeCpuState
	if err := p.collection.Maps[probeMapCpus].Lookup(uint32(0), &cpus); err != nil {
		return Counters{}, fmt.Errorf("read the packet counters: %w", err)
	}
	sum := Counters{Lost: p.tap.LossCount()}
	for _, c := range cpus {
		sum.GPDUs += c.Gpdus
		sum.Unknown += c.Unknown
		sum.Unparsed += c.Unparsed
		sum.Tapped += c.Tapped
		sum.Taken += c.Taken
	}
	return sum, nil
}

// Copies are totals of what a [Mirror] has delivered since the maps were made.
type Copies struct {
	ToUPF, FromUPF Flow
	// Truncated counts the N4 datagrams whose copy was cut short. Each is a loss.
	Truncated uint64
}

// Flow counts one direction of a mirror.
type Flow struct {
	GPDUs uint64 // G-PDUs with a payload
	N4    uint64 // packets of PFCP
}

// Copies sums the counts of all CPUs. Any goroutine may call it.
func (p *Probe) Copies() (sum Copies, err error) {
	var cpus []probeCopies
	if err := p.collection.Maps[probeMapCopies].Lookup(uint32(0), &cpus); err != nil {
		return sum, fmt.Errorf("read the mirror's counters: %w", err)
	}
	for _, c := range cpus {
		sum.ToUPF.GPDUs += c.GpdusToUpf
		sum.ToUPF.N4 += c.N4ToUpf
		sum.FromUPF.GPDUs += c.GpdusFromUpf
		sum.FromUPF.N4 += c.N4FromUpf
		sum.Truncated += c.Truncated
	}
	return sum, nil
}

// Backlog is the state of a pinned N4 ring.
type Backlog struct {
	Len, Cap int    // as [Tap.Len] and [Tap.Cap]
	Lost     uint64 // as [Tap.LossCount]
}

// PinnedBacklog reads the ring that is pinned in a folder, with or without a Probe
// open on it, and changes nothing. It returns zero if nothing is pinned there.
func PinnedBacklog(pinDir string) (Backlog, error) {
	ps, err := openPins(Config{PinDir: pinDir, MaxSessions: MaxSessions})
	defer ps.close()
	if err != nil || ps.label.Format == 0 {
		return Backlog{}, err
	}
	var state probeTapState
	if err := ps.maps[ps.label.pin(probeMapTapState)].Lookup(uint32(0), &state); err != nil {
		return Backlog{}, fmt.Errorf("read the count of lost datagrams: %w", err)
	}
	r, err := openRing(ps.maps[ps.label.pin(mapRing)], 0, "")
	if err != nil {
		return Backlog{}, err
	}
	freed := r.freed() // first, since a running Tap moves both on
	backlog := Backlog{Len: int(r.reserved() - freed), Cap: int(r.size), Lost: state.Losses}
	return backlog, r.mappings.close()
}

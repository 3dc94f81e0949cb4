//go:build linux

package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/pfcp"
)

// Config says what to load.
type Config struct {
	// PinDir is a folder on a BPF file system, which is made if need be. If it is
	// empty, nothing outlives the Probe.
	PinDir string
	// MaxSessions sizes the tables, which take 67 bytes a session.
	MaxSessions int
	// RingSize is the size of the N4 ring in bytes: a power of two from 64 KiB to
	// 1 GiB. Zero stands for 16 MiB.
	RingSize int
}

// Options says how the programs read packets. It may differ from one Open of a
// pin folder to the next.
type Options struct {
	Vantage Vantage
	// N4Port is a UDP port that carries PFCP, as 8805 always does. Zero is none.
	N4Port uint16
}

// Vantage is where the hooks are, as seen from the UPF. Its values match c/base.h.
type Vantage uint32

const (
	// OnHost is on the interfaces of the UPF's own network namespace.
	OnHost Vantage = iota
	// VethPeer is on the far ends of the UPF's veth pairs, where directions are
	// reversed. [Probe.SetLocal] takes the UPF's addresses.
	VethPeer
	// Mirror is on an interface that receives copies of both directions.
	// [Probe.SetLocal] takes the UPF's addresses, and no response is taken.
	Mirror
)

const defaultRingSize = 16 << 20

// The maps that no program names.
const (
	mapRing  = "ring"
	mapSwaps = "swaps"
)

// checked returns c with its default, if the kernel can make maps of its sizes.
func (c Config) checked() (Config, error) {
	c.RingSize = cmp.Or(c.RingSize, defaultRingSize)
	if c.MaxSessions < 1 || c.MaxSessions > MaxSessions {
		return c, fmt.Errorf("cannot hold %d sessions: choose a maximum from 1 to %d", c.MaxSessions, MaxSessions)
	}
	if c.RingSize < MinRingSize || c.RingSize > MaxRingSize || bits.OnesCount(uint(c.RingSize)) != 1 {
		return c, fmt.Errorf("cannot make an N4 ring of %d bytes: choose a power of two from 64 KiB to 1 GiB", c.RingSize)
	}
	return c, nil
}

func (c Config) buckets() int { return max(c.MaxSessions, 256) }

// spec returns the programs and maps, sized for c.
func (c Config) spec(o Options) (*ebpf.CollectionSpec, error) {
	if o.Vantage > Mirror {
		return nil, fmt.Errorf("there is no vantage %d", o.Vantage)
	}
	spec, err := loadProbe()
	if err != nil {
		return nil, err
	}
	buckets := uint32(c.buckets())
	shared := max(buckets/4, 1<<16) / cellsPerLine * cellsPerLine
	spec.Maps[probeMapBuckets].MaxEntries = buckets
	spec.Maps[probeMapCells].MaxEntries = shared / cellsPerLine
	spec.Maps[probeMapLossMarks].MaxEntries = shared
	spec.Maps[mapRing] = &ebpf.MapSpec{Name: mapRing, Type: ebpf.RingBuf, MaxEntries: uint32(c.RingSize)}
	spec.Maps[mapSwaps] = &ebpf.MapSpec{Name: mapSwaps, Type: ebpf.LRUHash, KeySize: 4, ValueSize: 8, MaxEntries: 8192}
	return spec, errors.Join(
		configure(spec, o, buckets, shared),
		spec.Variables[probeVarLossMarkCount].Set(shared),
		spec.Variables[probeVarOwnMark].Set(uint32(Mark)),
	)
}

// configure sets the constants that the tc and the tracing programs both have.
func configure(spec *ebpf.CollectionSpec, o Options, buckets, cells uint32) error {
	return errors.Join(
		spec.Variables[probeVarBucketCount].Set(buckets),
		spec.Variables[probeVarCellCount].Set(cells),
		spec.Variables[probeVarVantage].Set(o.Vantage),
		spec.Variables[probeVarOtherN4Port].Set(bits.ReverseBytes16(cmp.Or(o.N4Port, pfcp.Port))),
	)
}

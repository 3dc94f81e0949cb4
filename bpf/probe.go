//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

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

const (
	maxSessions     = 1<<26 - 1 // the kernel limits an array to 4 GiB
	defaultRingSize = 16 << 20
	minRingSize     = 64 << 10
	maxRingSize     = 1 << 30
)

func (c Config) check() error {
	if c.MaxSessions < 1 || c.MaxSessions > maxSessions {
		return fmt.Errorf("cannot hold %d sessions: choose a maximum from 1 to %d", c.MaxSessions, maxSessions)
	}
	if c.RingSize < minRingSize || c.RingSize > maxRingSize || bits.OnesCount(uint(c.RingSize)) != 1 {
		return fmt.Errorf("cannot make an N4 ring of %d bytes: choose a power of two from 64 KiB to 1 GiB", c.RingSize)
	}
	return nil
}

// spec returns the programs and maps, sized for c.
func (c Config) spec() (*ebpf.CollectionSpec, error) {
	spec, err := loadProbe()
	if err != nil {
		return nil, err
	}
	const perLine = uint32(len(probeCellLine{}.Stamps))
	buckets := uint32(max(c.MaxSessions, 256))
	shared := max(buckets/4, 1<<16) / perLine * perLine
	spec.Maps[probeMapBuckets].MaxEntries = buckets
	spec.Maps[probeMapCells].MaxEntries = shared / perLine
	spec.Maps[probeMapLossMarks].MaxEntries = shared
	spec.Maps[probeMapRing].MaxEntries = uint32(c.RingSize)
	return spec, errors.Join(
		spec.Variables[probeVarBucketCount].Set(buckets),
		spec.Variables[probeVarCellCount].Set(shared),
		spec.Variables[probeVarLossMarkCount].Set(shared),
		spec.Variables[probeVarOwnMark].Set(uint32(Mark)),
	)
}

// Probe is the loaded programs and their maps.
type Probe struct {
	programs struct{ Ingress, Egress *ebpf.Program }
	pinDir   string

	collection *ebpf.Collection
	mappings   mappings
	fresh      bool
	created    time.Duration
	table      Table
	tap        Tap
	expected   []probeExpectation
}

// Open loads the programs. They use the maps pinned in c.PinDir, or new ones that
// are then pinned there. Pins that are damaged, or of another format or size, are
// refused and left as they are. Only one Probe may use a pin folder at a time.
func Open(c Config) (*Probe, error) {
	if c.RingSize == 0 {
		c.RingSize = defaultRingSize
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	if !mayLoad() {
		return nil, explainLoad(unix.EPERM)
	}
	spec, err := c.spec()
	if err != nil {
		return nil, err
	}
	return open(c, spec)
}

// mayLoad is false without CAP_PERFMON, for want of which the verifier would
// follow speculative paths for many seconds before it refused the programs.
func mayLoad() bool {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return true // let the kernel decide
	}
	effective := uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
	return effective&(1<<unix.CAP_PERFMON|1<<unix.CAP_SYS_ADMIN) != 0
}

func open(c Config, spec *ebpf.CollectionSpec) (*Probe, error) {
	pinned, label, err := loadPins(c, spec)
	if err != nil {
		return nil, err
	}
	defer closeMaps(pinned)

	p := &Probe{pinDir: c.PinDir, fresh: pinned == nil, created: label.Created}
	p.collection, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: pinned})
	if err != nil {
		return nil, explainLoad(err)
	}
	p.programs.Ingress = p.collection.Programs[probeProgIdlewheelIn]
	p.programs.Egress = p.collection.Programs[probeProgIdlewheelOut]

	if err = p.share(); err == nil && p.fresh {
		p.created = Now()
		err = pin(c, p.collection.Maps, p.created)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func explainLoad(err error) error {
	_, verifier := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case errors.Is(err, unix.EPERM):
		// cilium/ebpf's text suggests the memlock limit, which Linux 5.11 dropped.
		return fmt.Errorf("load the eBPF programs: %w: run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN", unix.EPERM)
	case errors.Is(err, unix.ENOMEM):
		return fmt.Errorf("load the eBPF programs: %w: allow more memory, or lower --max-sessions or ringSize", err)
	case verifier || errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("load the eBPF programs: %w: they need Linux 5.15 or later", err)
	}
	return fmt.Errorf("load the eBPF programs: %w", err)
}

// share maps what Go reads and writes into memory.
func (p *Probe) share() error {
	lag, err := stampLag()
	if err != nil {
		return err
	}
	maps, ms := p.collection.Maps, &p.mappings
	p.table = Table{
		buckets: mapArray[probeBucket](ms, maps[probeMapBuckets]),
		cells:   mapArray[uint32](ms, maps[probeMapCells]),
		lag:     lag,
		clock:   Now,
		sharers: map[key]uint32{},
	}
	if !p.fresh {
		p.table.added = make([]uint8, len(p.table.buckets))
	}
	p.expected = mapArray[probeExpectation](ms, maps[probeMapExpected])
	p.tap.ring = mapRing(ms, maps[probeMapRing])
	p.tap.marks = mapArray[uint64](ms, maps[probeMapLossMarks])
	state := mapArray[probeTapState](ms, maps[probeMapTapState])
	if ms.err != nil {
		return ms.err
	}
	p.tap.state = &state[0]
	p.tap.rewind()
	p.tap.bell, err = newBell(maps[probeMapRing].FD())
	return err
}

// Close releases the Probe, whose Table and Tap must not be used again. What is
// pinned stays, and goes on stamping and tapping.
func (p *Probe) Close() error {
	if p.collection == nil {
		return nil
	}
	err := p.mappings.close()
	if p.tap.bell != nil {
		err = errors.Join(err, p.tap.bell.close())
	}
	p.collection.Close()
	p.collection = nil
	return err
}

// Fresh reports whether Open made the maps, so that they know of nothing earlier.
func (p *Probe) Fresh() bool { return p.fresh }

// Created returns when the maps were made. Within one boot that identifies them,
// and the ring that a stored [Tap.Position] belongs to.
func (p *Probe) Created() time.Duration { return p.created }

// Tunnels returns the tunnel table.
func (p *Probe) Tunnels() *Table { return &p.table }

// Tap returns the N4 tap.
func (p *Probe) Tap() *Tap { return &p.tap }

// Expect has the ingress hook keep from the UPF, and pass to the Tap as
// [pfcp.Taken], each Session Report Response and Node Report Response with the
// given addresses and sequence number until the given time. It replaces the
// expectation whose number has the same low 16 bits. One goroutine calls it.
func (p *Probe) Expect(upf, smf netip.Addr, seq pfcp.Seq, until time.Duration) {
	e := &p.expected[int(seq)%len(p.expected)]
	if u, s := halves(upf), halves(smf); e.Upf.Half != u || e.Smf.Half != s || e.Seq != uint64(seq) {
		atomic.StoreUint64(&e.Until, 0)
		e.Upf.Half, e.Smf.Half, e.Seq = u, s, uint64(seq)
	}
	atomic.StoreUint64(&e.Until, uint64(max(until, 0)))
}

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

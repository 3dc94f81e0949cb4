//go:build linux

package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/pfcp"
)

// Probe is the loaded programs and their maps.
type Probe struct {
	programs struct{ Ingress, Egress *ebpf.Program }
	pinDir   string
	options  Options

	collection *ebpf.Collection
	mappings   mappings
	fresh      bool
	created    time.Duration
	table      Table
	tap        Tap
	expected   []probeExpectation
	census     []probeCellLine
}

// Open loads the programs. They use the maps pinned in c.PinDir, or new ones that
// are then pinned there. Only one Probe may use a pin folder at a time.
//
// Pins of other sizes or of an earlier format are carried over, and the hooks in
// the calling thread's network namespace with them. No stamp, unread datagram or
// packet is lost, even if the process is killed. Pins that are damaged, of a newer
// format or too full for c are refused and left as they are.
func Open(c Config) (*Probe, error) { return OpenWith(c, Options{}) }

// OpenWith is [Open] with options.
func OpenWith(c Config, o Options) (*Probe, error) {
	c, err := c.checked()
	if err != nil {
		return nil, err
	}
	if !mayLoad() {
		return nil, explainLoad(unix.EPERM)
	}
	spec, err := c.spec(o)
	if err != nil {
		return nil, err
	}
	return open(c, o, spec)
}

// Check returns the error with which [Open] would refuse c's sizes or its pins.
// It changes nothing, and may be called while a Probe has the pins open.
func Check(c Config) error {
	c, err := c.checked()
	if err != nil {
		return err
	}
	ps, err := openPins(c)
	ps.close()
	return err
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

func open(c Config, o Options, spec *ebpf.CollectionSpec) (*Probe, error) {
	ps, err := openPins(c)
	defer ps.close()
	if err != nil {
		return nil, err
	}
	next := ps.label.next(c)
	p := &Probe{pinDir: c.PinDir, options: o, fresh: ps.label.Format == 0}
	p.collection, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: ps.kept(next)})
	if err != nil {
		return nil, explainLoad(err)
	}
	p.programs.Ingress = p.collection.Programs[probeProgIdlewheelIn]
	p.programs.Egress = p.collection.Programs[probeProgIdlewheelOut]
	if err := p.adopt(ps, next); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// adopt makes the Probe's maps the pinned ones.
func (p *Probe) adopt(ps *pins, next label) error {
	if err := p.share(); err != nil {
		return err
	}
	if p.fresh {
		next.Created = Now()
	}
	p.created = next.Created
	if ps.label.Format < format {
		// Until all hooks have these programs, the ring stays the one that they write to.
		if err := p.useRing(cmp.Or(ps.maps[ps.label.pin(mapRing)], p.collection.Maps[mapRing])); err != nil {
			return fmt.Errorf("set up the N4 ring: %w", err)
		}
	}
	if next.Tables != ps.label.Tables {
		if err := p.table.copyEntries(ps.maps[ps.label.pin(probeMapBuckets)]); err != nil {
			return err
		}
	}
	if err := ps.publish(next, p.collection.Maps); err != nil {
		return err
	}
	if err := p.settle(ps); err != nil {
		return err
	}
	return p.tap.open(ps, p.collection.Maps[mapRing])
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
		strays:  mapArray[probeStraySet](ms, maps[probeMapStrays]),
		matches: maps[probeMapMatches],
		lag:     lag,
		clock:   Now,
		sharers: map[key]uint32{},
		matched: map[netip.Addr]bool{},
	}
	if !p.fresh {
		p.table.added = make([]uint8, len(p.table.buckets))
	}
	p.expected = mapArray[probeExpectation](ms, maps[probeMapExpected])
	p.census = mapArray[probeCellLine](ms, maps[probeMapCensus])
	p.tap.marks = mapArray[uint64](ms, maps[probeMapLossMarks])
	state := mapArray[probeTapState](ms, maps[probeMapTapState])
	if ms.err != nil {
		return ms.err
	}
	p.tap.state = &state[0]
	return nil
}

// Close releases the Probe, whose Table and Tap must not be used again. What is
// pinned stays, and goes on stamping and tapping.
func (p *Probe) Close() error {
	if p.collection == nil {
		return nil
	}
	err := errors.Join(p.mappings.close(), p.tap.close())
	p.collection.Close()
	p.collection = nil
	return err
}

// Fresh reports whether Open made the maps, so that they know of nothing earlier.
func (p *Probe) Fresh() bool { return p.fresh }

// Created returns when the maps were first made. Within one boot that identifies
// them, whatever sizes they have had, and the Tap of a stored [Tap.Position].
func (p *Probe) Created() time.Duration { return p.created }

// Tunnels returns the tunnel table.
func (p *Probe) Tunnels() *Table { return &p.table }

// Tap returns the N4 tap.
func (p *Probe) Tap() *Tap { return &p.tap }

// Expect has the ingress hook keep from the UPF, and pass to the Tap as
// [pfcp.Taken], each Session Report Response and Node Report Response with the
// given addresses and sequence number until the given time. It replaces the
// expectation whose number has the same low 16 bits. One goroutine calls it.
//
// Call it before the request is sent: the Tap then leaves that out, even without [Mark].
func (p *Probe) Expect(upf, smf netip.Addr, seq pfcp.Seq, until time.Duration) {
	e := &p.expected[int(seq)%len(p.expected)]
	if u, s := halves(upf), halves(smf); e.Upf.Half != u || e.Smf.Half != s || e.Seq != uint64(seq) {
		atomic.StoreUint64(&e.Until, 0)
		e.Upf.Half, e.Smf.Half, e.Seq = u, s, uint64(seq)
	}
	atomic.StoreUint64(&e.Until, uint64(max(until, 0)))
}

package session

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	outboxSize = 8 << 20
	// outboxLimit leaves room for the most that one datagram or one Advance can add.
	outboxLimit = 3 << 20
)

// outbox holds changes until their consumer has made them durable. It is in
// Memory, so a change is committed together with the step that it tells of.
type outbox struct {
	mem  arena.Memory
	ring arena.Ring
	at   *outboxCursors
	// The changes before this offset, up to this number, have been handed out.
	handed, handedSeq uint64

	buf   []byte
	names map[string]string // so that equal names share their memory
}

type outboxCursors struct {
	tail, head     uint64 // offsets
	acked, lastSeq uint64
}

// entry is a Change as it is stored. Its three texts follow it, and then its
// addendum if its kind has the bit hasAddendum. Format 1 had none.
type entry struct {
	sum         uint32 // of the rest, with the texts
	slice       uint32
	at, timer   time.Duration
	ref         Ref
	up, cp      pfcp.SEID
	upf, smf    [16]byte
	ue6         [16]byte
	ue4         [4]byte
	supiLen     uint16
	dnnLen      uint8
	instanceLen uint8
	kind        Kind
	source      uint8
	access      pfcp.Access
	ue6Bits     uint8

	hasSlice, branch, releasable, wasIdle bool
}

type addendum struct {
	context pfcp.TEID
	rule    RuleNumber
	ending  pfcp.Ending

	restored, intermediate, wasBusy, named bool
	_                                      [3]byte
}

const (
	entrySize   = int(unsafe.Sizeof(entry{}))
	hasAddendum = 0x80
)

func (e *entry) size() int {
	size := entrySize + int(e.supiLen) + int(e.dnnLen) + int(e.instanceLen)
	if e.kind&hasAddendum != 0 {
		size += int(unsafe.Sizeof(addendum{}))
	}
	return size
}

// sources numbers the TimerSources for storing.
var sources = [...]TimerSource{"", TimerFromSMF, TimerFromUE, TimerFromSlice, TimerFromRule, TimerFromDefault}

// notice is the part of a Change that its session does not give.
type notice struct {
	kind Kind
	at   time.Duration
	choice
	ending pfcp.Ending

	releasable, wasIdle, wasBusy, named bool
}

func newOutbox(mem arena.Memory) (*outbox, error) {
	o := &outbox{mem: mem, names: map[string]string{}}
	var errs [2]error
	o.at, errs[0] = arena.Value[outboxCursors](mem, "session.outbox.cursors")
	o.ring, errs[1] = mem.Region("session.outbox", outboxSize)
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, err
	}
	o.handed, o.handedSeq = o.at.tail, o.at.acked
	offset, seq := o.at.tail, o.at.acked
	for ; offset < o.at.head && o.at.head-offset <= outboxSize; seq++ {
		e := o.entryAt(offset)
		if e.sum != arena.Sum(1, o.ring.Get(offset, e.size(), &o.buf)[4:]) {
			break
		}
		offset += uint64(e.size())
	}
	if offset != o.at.head || seq != o.at.lastSeq {
		return nil, fmt.Errorf("%w: a pending event fails its checksum", arena.ErrDamaged)
	}
	return o, nil
}

func (o *outbox) congested() bool { return o.at.head-o.at.tail > outboxLimit }

func (o *outbox) entryAt(offset uint64) (e entry) {
	copy(arena.Bytes(&e), o.ring.Get(offset, entrySize, &o.buf))
	return e
}

func (c *Core) announce(s *pfcp.Session, n notice) {
	c.supi = s.AppendSUPI(c.supi[:0])
	slice, instance := c.policy.sliceOf(s), instanceOf(s)
	e := entry{
		kind: n.kind | hasAddendum, at: n.at, timer: n.value, source: uint8(slices.Index(sources[:], n.source)), releasable: n.releasable, wasIdle: n.wasIdle,
		ref: refOf(s), up: s.UPSEID, cp: s.CPSEID, upf: s.UPF.Addr().As16(), smf: s.SMF.As16(),
		slice: uint32(slice.SST())<<24 | slice.SD(), hasSlice: !slice.IsZero(), access: s.Access, branch: s.Branch,
		ue6: s.UEPrefix.Addr().As16(), ue6Bits: uint8(s.UEPrefix.Bits()),
		supiLen: uint16(len(c.supi)), dnnLen: uint8(min(len(s.DNN), 255)), instanceLen: uint8(min(len(instance), 255)),
	}
	if s.UEAddress.IsValid() {
		e.ue4 = s.UEAddress.As4()
	}
	o := c.outbox
	b := append(o.buf[:0], arena.Bytes(&e)...)
	b = append(append(append(b, c.supi...), s.DNN[:e.dnnLen]...), instance[:e.instanceLen]...)
	more := addendum{context: s.Context, rule: n.rule, ending: n.ending, restored: s.Restored, intermediate: s.Intermediate, wasBusy: n.wasBusy, named: n.named}
	b = append(b, arena.Bytes(&more)...)
	binary.NativeEndian.PutUint32(b, arena.Sum(1, b[4:]))
	o.buf = b
	if o.at.head-o.at.tail+uint64(len(b)) > outboxSize {
		panic("session: changes were made while the Core was congested")
	}
	o.ring.Put(o.at.head, b)
	at := arena.Edit(o.mem, o.at)
	at.head += uint64(len(b))
	at.lastSeq++
}

func (o *outbox) take(buf []Change) []Change {
	for all := cap(buf) == 0; o.handed < o.at.head && (all || len(buf) < cap(buf)); {
		e := o.entryAt(o.handed)
		texts := o.ring.Get(o.handed, e.size(), &o.buf)[entrySize:]
		o.handed += uint64(e.size())
		o.handedSeq++
		supi, dnn, instance := texts[:e.supiLen], texts[e.supiLen:][:e.dnnLen], texts[e.supiLen:][e.dnnLen:][:e.instanceLen]
		var more addendum
		copy(arena.Bytes(&more), texts[len(supi)+len(dnn)+len(instance):])
		change := Change{
			Seq: o.handedSeq, Kind: e.kind &^ hasAddendum, At: e.at, Timer: e.timer, TimerSource: sources[e.source], Releasable: e.releasable, WasIdle: e.wasIdle,
			TimerRule: more.rule, WasBusy: more.wasBusy, Named: more.named, Ending: more.ending,
			Identity: Identity{
				Ref: e.ref, UPF: netip.AddrFrom16(e.upf).Unmap(), UPSEID: e.up, CPSEID: e.cp,
				SUPI: sbi.SUPI(supi), DNN: o.name(dnn), NetworkInstance: o.name(instance),
				Accesses: accessTypes[e.access], Branch: e.branch, Intermediate: more.intermediate, Restored: more.restored, Context: more.context,
			},
		}
		change.Emergency = cmp.Or(change.DNN, change.NetworkInstance) == emergencyDNN
		if e.smf != [16]byte{} { // an adopted session has none at first
			change.SMF = netip.AddrFrom16(e.smf).Unmap()
		}
		if e.hasSlice {
			change.SNSSAI = sbi.NewSNSSAI(uint8(e.slice>>24), e.slice)
		}
		if e.ue4 != [4]byte{} {
			change.UEAddress = netip.AddrFrom4(e.ue4)
		}
		if e.ue6Bits <= 128 {
			change.UEPrefix = netip.PrefixFrom(netip.AddrFrom16(e.ue6), int(e.ue6Bits))
		}
		buf = append(buf, change)
	}
	return buf
}

func (o *outbox) name(b []byte) string {
	name, ok := o.names[string(b)]
	if !ok {
		if len(o.names) == 1024 {
			clear(o.names)
		}
		name = string(b)
		o.names[name] = name
	}
	return name
}

func (o *outbox) ack(seq uint64) {
	if seq <= o.at.acked {
		return
	}
	at := arena.Edit(o.mem, o.at)
	if seq >= o.handedSeq {
		at.tail, at.acked = o.handed, o.handedSeq
	}
	for ; at.acked < seq && at.tail < o.handed; at.acked++ {
		e := o.entryAt(at.tail)
		at.tail += uint64(e.size())
	}
	if at.tail == at.head {
		// Starting over leaves the far pages untouched on a host that keeps up.
		at.tail, at.head, o.handed = 0, 0, 0
	}
	o.mem.Commit()
}

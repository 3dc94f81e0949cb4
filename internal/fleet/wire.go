package fleet

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

var errDamaged = errors.New("a record is damaged")

// decoder reads varints and counted bytes. After a fault it returns zeros, and err says so.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail() { d.rest, d.err = nil, errDamaged }

func (d *decoder) more() bool { return len(d.rest) > 0 }

func (d *decoder) uint() uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) bytes() []byte {
	n := d.uint()
	if n > uint64(len(d.rest)) {
		d.fail()
		return nil
	}
	b := d.rest[:n:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) addr() (a netip.Addr) {
	if a.UnmarshalBinary(d.bytes()) != nil {
		d.fail()
	}
	return a
}

func appendUints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

func appendBytes[T string | []byte](b []byte, v T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(v))), v...)
}

func appendAddr(b []byte, a netip.Addr) []byte {
	b, _ = a.WithZone("").AppendBinary(append(b, byte(a.BitLen()/8))) // it never fails
	return b
}

// toJSON encodes plain data, or settings that have been validated.
func toJSON[T agentState | hostEntry | sliceEntry | order](v T) []byte {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return data
}

func flags(set ...bool) (bits uint64) {
	for i, on := range set {
		if on {
			bits |= 1 << i
		}
	}
	return bits
}

func snssaiBits(s sbi.SNSSAI) uint64 {
	if s.IsZero() {
		return 0
	}
	return 1<<32 | uint64(s.SST())<<24 | uint64(s.SD())
}

func (d *decoder) snssai() sbi.SNSSAI {
	bits := d.uint()
	if bits == 0 {
		return sbi.SNSSAI{}
	}
	return sbi.NewSNSSAI(uint8(bits>>24), uint32(bits))
}

// accessSets are shared by all identities, and indexed by a bit for each access.
var accessSets = [4][]sbi.AccessType{nil, {sbi.Access3GPP}, {sbi.AccessNon3GPP}, {sbi.Access3GPP, sbi.AccessNon3GPP}}

// appendIdentity leaves out the Ref, and puts the SUPI first for supiOf.
func appendIdentity(b []byte, id *session.Identity) []byte {
	var on3GPP, onOther bool
	for _, access := range id.Accesses {
		on3GPP, onOther = on3GPP || access == sbi.Access3GPP, onOther || access == sbi.AccessNon3GPP
	}
	b = appendBytes(b, string(id.SUPI))
	b = appendUints(b, snssaiBits(id.SNSSAI), uint64(id.UPSEID), uint64(id.CPSEID), flags(on3GPP, onOther, id.Emergency, id.Branch, id.Intermediate))
	b = appendBytes(appendBytes(b, id.DNN), id.NetworkInstance)
	for _, a := range [...]netip.Addr{id.UPF, id.SMF, id.UEAddress, id.UEPrefix.Addr()} {
		b = appendAddr(b, a)
	}
	return append(b, byte(max(id.UEPrefix.Bits(), 0)))
}

func supiOf(identity []byte) []byte {
	d := decoder{rest: identity}
	return d.bytes()
}

func parseIdentity(identity []byte, ref session.Ref) (session.Identity, error) {
	d := decoder{rest: identity}
	id := session.Identity{Ref: ref, SUPI: sbi.SUPI(d.bytes()), SNSSAI: d.snssai(), UPSEID: pfcp.SEID(d.uint()), CPSEID: pfcp.SEID(d.uint())}
	bits := d.uint()
	id.Accesses, id.Emergency, id.Branch, id.Intermediate = accessSets[bits&3], bits&4 != 0, bits&8 != 0, bits&16 != 0
	id.DNN, id.NetworkInstance = string(d.bytes()), string(d.bytes())
	id.UPF, id.SMF, id.UEAddress = d.addr(), d.addr(), d.addr()
	prefix := d.addr()
	if len(d.rest) != 1 {
		return session.Identity{}, errDamaged
	}
	if prefix.IsValid() {
		id.UEPrefix = netip.PrefixFrom(prefix, int(d.rest[0]))
	}
	return id, nil
}

// A record's flags also hold its version less one, and from version 2 on its
// ending. That version also says whether a UPF is intermediate. It uses only bits
// that readers of version 1 ignore, so a fleet can be upgraded in any order.
const (
	recordVersion             = 2
	versionShift, endingShift = 2, 6
)

// record is what the slice timers need of a session.Change: a host gives its
// sessions' events itself. Its identity stays encoded, since most who handle it
// only pass that on.
type record struct {
	seq         uint64
	kind        session.Kind
	ref         session.Ref
	time        time.Time
	releasable  bool
	wasIdle     bool
	ending      pfcp.Ending
	timer       time.Duration
	timerSource session.TimerSource
	identity    []byte
}

// recordOf appends the identity to scratch, which the record then refers to.
func recordOf(c *session.Change, scratch []byte) record {
	return record{
		seq: c.Seq, kind: c.Kind, ref: c.Ref, time: c.Time, releasable: c.Releasable, wasIdle: c.WasIdle, ending: c.Ending,
		timer: c.Timer, timerSource: c.TimerSource, identity: appendIdentity(scratch, &c.Identity),
	}
}

func (r *record) change(id session.Identity) session.Change {
	return session.Change{
		Seq: r.seq, Kind: r.kind, Time: r.time, Identity: id,
		Timer: r.timer, TimerSource: r.timerSource, Releasable: r.releasable, WasIdle: r.wasIdle, Ending: r.ending,
	}
}

func (r *record) append(b []byte) []byte {
	bits := flags(r.releasable, r.wasIdle) | (recordVersion-1)<<versionShift | uint64(r.ending)<<endingShift
	b = appendUints(b, r.seq, uint64(r.kind), uint64(r.ref), uint64(r.time.UnixMicro()), bits, uint64(r.timer))
	return appendBytes(appendBytes(b, string(r.timerSource)), r.identity)
}

func (d *decoder) record() record {
	r := record{seq: d.uint(), kind: session.Kind(d.uint()), ref: session.Ref(d.uint()), time: time.UnixMicro(int64(d.uint()))}
	bits := d.uint()
	r.releasable, r.wasIdle, r.ending = bits&1 != 0, bits&2 != 0, pfcp.Ending(bits>>endingShift)
	r.timer, r.timerSource, r.identity = time.Duration(d.uint()), session.TimerSource(d.bytes()), d.bytes()
	return r
}

// messageKind says what a host's message to a partition holds.
type messageKind uint64

const (
	// changesMessage holds changes, in the order of their numbers.
	changesMessage messageKind = iota + 1
	// presentMessage holds some of the sessions that the host had when its life began.
	presentMessage
	// completeMessage ends those: the host's sessions from earlier lives are gone.
	completeMessage
)

// header begins a host's message to a partition. Records follow it.
type header struct {
	kind  messageKind
	host  hostID
	life  life
	boot  boot
	epoch session.Epoch
}

func (r header) append(b []byte) []byte {
	return appendUints(b, uint64(r.kind), uint64(r.host), uint64(r.life), uint64(r.boot), uint64(r.epoch))
}

func (d *decoder) header() header {
	return header{kind: messageKind(d.uint()), host: hostID(d.uint()), life: life(d.uint()), boot: boot(d.uint()), epoch: session.Epoch(d.uint())}
}

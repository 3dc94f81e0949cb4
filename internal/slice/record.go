package slice

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// recordVersion is the first byte of each record, and its Kind the second.
const recordVersion = 1

// Kind says what a record holds.
type Kind byte

// The kinds of record.
const (
	UERecord    Kind = 'u'
	SliceRecord Kind = 's'
)

// Record is the whole state of one UE or slice, deadlines included.
type Record struct {
	Kind Kind
	Name string // unique within the Kind
	// Value is empty if the record is gone.
	Value string

	old string
}

var errDamaged = errors.New("a record of the slice timers is damaged")

func kindOf(record string) (Kind, error) {
	switch {
	case len(record) > 0 && record[0] > recordVersion:
		return 0, fmt.Errorf("the slice timers' records have version %d, and this idlewheel reads version %d: run the newer one",
			record[0], recordVersion)
	case len(record) < 3 || record[0] != recordVersion || Kind(record[1]) != UERecord && Kind(record[1]) != SliceRecord:
		return 0, errDamaged
	}
	return Kind(record[1]), nil
}

// A coder moves fields into or out of a record, so that one function gives the
// layout for both directions. Text that it reads is part of the record, not a copy.
type coder struct {
	reading bool
	in      string
	out     []byte
	damaged bool
}

// encode appends u's record to buf.
func (u *ue) encode(buf []byte) []byte {
	c := coder{out: append(buf, recordVersion, byte(UERecord))}
	u.code(&c)
	return c.out
}

// decode sets u from a record, reusing its lists. An empty record gives a new
// UE of this name.
func (u *ue) decode(name, record string) error {
	*u = ue{name: name, members: u.members[:0], sessions: u.sessions[:0], legs: u.legs[:0], notes: u.notes[:0]}
	if record == "" {
		return nil
	}
	c := coder{reading: true, in: record[2:]}
	u.code(&c)
	if c.damaged || c.in != "" || u.name == "" {
		return errDamaged
	}
	return nil
}

// nameOf returns the name in a UE's record.
func nameOf(record string) (name string) {
	text(&coder{reading: true, in: record[2:]}, &name)
	return name
}

func (u *ue) code(c *coder) {
	text(c, &u.name)
	text(c, &u.gpsi)
	c.flags(&u.declared, &u.roaming, &u.supportsUsage, &u.supportsValidity, &u.hasConfigured, &u.owedUpdate)
	c.accesses(&u.registered, &u.idle)
	for i := range list(c, &u.members) {
		u.members[i].code(c)
	}
	for i := range list(c, &u.sessions) {
		u.sessions[i].code(c)
	}
	for i := range list(c, &u.legs) {
		u.legs[i].code(c)
	}
	if len(u.legs) > 0 {
		number(c, &u.generation)
	}
}

func (e *member) code(c *coder) {
	c.snssai(&e.id)
	c.snssai(&e.home)
	text(c, &e.own)
	c.flags(&e.configured, &e.isDefault, &e.revoked, &e.closed, &e.gone, &e.notice.Closed)
	c.accesses(&e.allowed, &e.partial, &e.unseen, &e.wentIdle)
	for n := range e.deregisterAt {
		number(c, &e.deregisterAt[n])
	}
	number(c, &e.graceEnds)
	number(c, &e.toldTimer)
	number(c, &e.toldValidity)
	number(c, &e.notice.Warned)
}

func (s *pdu) code(c *coder) {
	number(c, &s.id)
	c.snssai(&s.slice)
	c.accesses(&s.accesses)
	c.flags(&s.emergency)
	text(c, &s.dnn)
	c.addr(&s.address)
	text(c, &s.contextURI)
	text(c, &s.statusURI)
	text(c, &s.due)
}

func (l *leg) code(c *coder) {
	number(c, &l.ref)
	c.snssai(&l.slice)
	c.accesses(&l.accesses)
	c.flags(&l.emergency, &l.anonymous, &l.ended)
	text(c, &l.dnn)
	c.addr(&l.v4)
	c.addr(&l.v6)
	c.addr(&l.upf)
	c.addr(&l.smf)
	number(c, &l.upSEID)
	number(c, &l.cpSEID)
	text(c, &l.due)
	number(c, &l.timer)
}

// uvarint writes v and returns it, or reads a number and returns that.
func (c *coder) uvarint(v uint64) uint64 {
	if !c.reading {
		c.out = binary.AppendUvarint(c.out, v)
		return v
	}
	v = 0
	for i := range min(len(c.in), binary.MaxVarintLen64) {
		b := c.in[i]
		v |= uint64(b&0x7f) << (7 * i)
		if b < 0x80 {
			c.in = c.in[i+1:]
			return v
		}
	}
	c.damaged, c.in = true, ""
	return 0
}

// length is uvarint for a count of things that each take a byte or more.
func (c *coder) length(n int) int {
	v := c.uvarint(uint64(n))
	if c.reading && v > uint64(len(c.in)) {
		c.damaged, c.in = true, ""
		return 0
	}
	return int(v)
}

func number[T ~uint8 | ~uint32 | ~uint64 | ~int64](c *coder, v *T) { *v = T(c.uvarint(uint64(*v))) }

func text[T ~string](c *coder, s *T) {
	if n := c.length(len(*s)); c.reading {
		*s, c.in = T(c.in[:n]), c.in[n:]
	} else {
		c.out = append(c.out, *s...)
	}
}

// list codes the length of a list, and returns the list.
func list[T any](c *coder, l *[]T) []T {
	if n := c.length(len(*l)); c.reading {
		*l = slices.Grow(*l, n)[:n]
		clear(*l)
	}
	return *l
}

func (c *coder) flags(flags ...*bool) {
	var v uint64
	for i, f := range flags {
		if *f {
			v |= 1 << i
		}
	}
	v = c.uvarint(v)
	for i, f := range flags {
		*f = v>>i&1 != 0
	}
}

func (c *coder) accesses(sets ...*accessSet) {
	var v uint64
	for i, s := range sets {
		v |= uint64(*s) << (2 * i)
	}
	v = c.uvarint(v)
	for i, s := range sets {
		*s = accessSet(v>>(2*i)) & allAccesses
	}
}

// packSNSSAI gives each slice a number of its own: zero for none, and a small
// one where the SD is small or absent.
func packSNSSAI(id sbi.SNSSAI) uint64 {
	if id.IsZero() {
		return 0
	}
	return uint64((id.SD()+1)&sbi.NoSD)<<8 + uint64(id.SST()) + 1
}

func (c *coder) snssai(id *sbi.SNSSAI) {
	if v := c.uvarint(packSNSSAI(*id)); c.reading && v > 0 {
		*id = sbi.NewSNSSAI(uint8(v-1), uint32((v-1)>>8)-1)
	}
}

func (c *coder) addr(a *netip.Addr) {
	raw := a.As16()
	n := c.length(a.BitLen() / 8)
	switch {
	case !c.reading:
		c.out = append(c.out, raw[len(raw)-n:]...)
	case n == 4 || n == 16:
		*a, _ = netip.AddrFromSlice(raw[:copy(raw[:], c.in[:n])])
		c.in = c.in[n:]
	case n != 0:
		c.damaged = true
	}
}

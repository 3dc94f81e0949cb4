package slice

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// A record's first byte is its version, and the second its Kind. It has the lowest
// version that can say what it holds, so an upgrade rewrites none.
const (
	firstVersion = 1
	// recordVersion adds what roamers, a pending NSSAI and sessions on several UPFs need.
	recordVersion = 2
)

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

	old   string
	swept bool // it started a sweep, which an Undo ends
}

var errDamaged = errors.New("a record of the slice timers is damaged")

func kindOf(record string) (Kind, error) {
	switch {
	case len(record) > 0 && record[0] > recordVersion:
		return 0, fmt.Errorf("the slice timers' records have version %d, and this idlewheel reads up to version %d: run the newer one",
			record[0], recordVersion)
	case len(record) < 3 || record[0] < firstVersion || Kind(record[1]) != UERecord && Kind(record[1]) != SliceRecord:
		return 0, errDamaged
	}
	return Kind(record[1]), nil
}

// A coder moves fields into or out of a record, so that one function gives the
// layout for both directions. Text that it reads is part of the record, not a copy.
type coder struct {
	reading bool
	version byte
	in      string
	out     []byte
	damaged bool
}

// encode appends u's record to buf.
func (u *ue) encode(buf []byte) []byte {
	version := u.version()
	c := coder{version: version, out: append(buf, version, byte(UERecord))}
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
	c := coder{reading: true, version: record[0], in: record[2:]}
	u.code(&c)
	if c.damaged || c.in != "" || u.name == "" {
		return errDamaged
	}
	if c.version == firstVersion {
		u.denyRevoked()
	}
	return nil
}

func (u *ue) version() byte {
	if slices.ContainsFunc(u.members, func(e member) bool {
		return len(e.homes) > 1 || e.pending || e.denied != e.revoked || e.revoked && len(e.homes) > 0
	}) ||
		slices.ContainsFunc(u.sessions, func(s pdu) bool { return !s.home.IsZero() || s.entryGone || s.anchorGone }) ||
		slices.ContainsFunc(u.legs, func(l leg) bool { return l.branch || l.intermediate }) {
		return recordVersion
	}
	return firstVersion
}

// denyRevoked completes a record of version 1, which names the serving slices
// that are revoked, and not the home slices behind them.
func (u *ue) denyRevoked() {
	for i := range u.members {
		switch e := &u.members[i]; {
		case e.revoked && len(e.homes) > 0:
			u.member(e.homes[0]).denied = true
		case e.revoked:
			e.denied = true
		}
	}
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
	c.homes(&e.homes)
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
	if c.version > firstVersion {
		c.flags(&e.denied, &e.pending)
	}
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
	if c.version > firstVersion {
		c.snssai(&s.home)
		c.flags(&s.entryGone, &s.anchorGone)
	}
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
	if c.version > firstVersion {
		c.flags(&l.branch, &l.intermediate)
	}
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

// homes codes a list, or in version 1 its only entry or none.
func (c *coder) homes(homes *[]sbi.SNSSAI) {
	if c.version > firstVersion {
		for i := range list(c, homes) {
			c.snssai(&(*homes)[i])
		}
		return
	}
	var home sbi.SNSSAI
	if len(*homes) > 0 {
		home = (*homes)[0]
	}
	c.snssai(&home)
	if c.reading && !home.IsZero() {
		*homes = []sbi.SNSSAI{home}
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

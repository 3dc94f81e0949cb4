package capture

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// path is the two ends of an N4 datagram.
type path struct{ src, dst netip.AddrPort }

func (p path) reversed() path { return path{p.dst, p.src} }

// translations undoes NAT on N4. A capture of all interfaces has a datagram both
// before and after its addresses were changed, which would make two UPFs of one.
//
// Two UPFs may well get the same request. But a Session Establishment Response
// names its UPF and its session, so the same one on two paths shows that they are
// one path. The first copy is the one nearest to the UPF, and its path stands.
type translations struct {
	recent  [16]*pfcp.Datagram // Session Establishment Responses
	next    int
	paths   map[path]path
	aliases map[netip.Addr]netip.Addr
	// aliased holds the values of aliases, and whether N4 has used each.
	aliased map[netip.Addr]bool
}

func newTranslations(aliases map[netip.Addr]netip.Addr) translations {
	t := translations{paths: map[path]path{}, aliases: aliases, aliased: map[netip.Addr]bool{}}
	for _, addr := range aliases {
		t.aliased[addr] = false
	}
	return t
}

// learn takes each datagram as it is read, which is well before it is given out.
func (t *translations) learn(d *pfcp.Datagram) {
	const copiesWithin = 50 * time.Millisecond
	for _, addr := range [...]netip.Addr{d.Src.Addr(), d.Dst.Addr()} {
		if _, ok := t.aliased[addr]; ok {
			t.aliased[addr] = true
		}
	}
	if m, ok := packet.FirstMessage(d.Payload); !ok || m.Type != packet.EstablishmentResponse || m.Cause() >= firstRefusal {
		return
	}
	for _, first := range t.recent {
		if first == nil || (d.Time-first.Time).Abs() > copiesWithin || !bytes.Equal(d.Payload, first.Payload) {
			continue
		}
		if near, far := (path{first.Src, first.Dst}), (path{d.Src, d.Dst}); near != far {
			if _, moved := t.paths[near]; !moved {
				t.paths[far], t.paths[far.reversed()] = near, near.reversed()
			}
		}
		return
	}
	kept := *d // d itself changes when it is given out
	t.recent[t.next], t.next = &kept, (t.next+1)%len(t.recent)
}

// undo gives a datagram the addresses that it has at the UPF.
func (t *translations) undo(d *pfcp.Datagram) {
	if near, ok := t.paths[path{d.Src, d.Dst}]; ok {
		d.Src, d.Dst = near.src, near.dst
	}
	d.Src, d.Dst = t.alias(d.Src), t.alias(d.Dst)
}

// alias leaves an address alone if N4 never uses its alias, which is then N3's.
func (t *translations) alias(end netip.AddrPort) netip.AddrPort {
	if addr, ok := t.aliases[end.Addr()]; ok && t.aliased[addr] {
		return netip.AddrPortFrom(addr, end.Port())
	}
	return end
}

package capture

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Stamps stands in for the kernel's tunnel table and its strays, as a
// session.Tunnels and a session.Evidence. Unlike the kernel's, it is exact.
//
// A capture has no host, so Stamps must be told whose addresses are whose. From
// that it works out which way a packet went.
type Stamps struct {
	aliases   map[netip.Addr]netip.Addr
	addresses map[netip.Addr]*address
	// subscribers holds the IPv4 addresses and IPv6 /64s that UEs have had.
	subscribers map[uint64]struct{}

	tunnels map[tunnelKey]stamp
	strays  map[tunnelKey]stray
	// byTEID holds the latest two addresses, of which one is not the asker's own.
	byTEID map[strayKey][2]sighting

	traffic Traffic
}

// Role is a set of things that N4 has shown an address to be.
type Role uint8

// The roles.
const (
	Local Role = 1 << iota // it is in a UPF's own F-TEID
	Peer                   // a UPF sends G-PDUs to it
	UPF                    // on N4
	SMF
)

type address struct {
	netip.Addr
	id       uint32
	role     Role
	upf      *address // whose it is, if it is Local or UPF
	matched  bool
	to, from int // G-PDUs
}

// tunnelKey is a pfcp.Tunnel in a quarter of the room.
type tunnelKey struct {
	address uint32
	teid    pfcp.TEID
}

type stamp struct {
	last  time.Duration
	users uint32
	seen  bool
}

// way is a set of the directions in which a packet may have passed the UPF.
type way uint8

const (
	received way = 1 << iota
	sent
)

type stray struct {
	last      [2]time.Duration // received, sent
	unclaimed int
}

type strayKey struct {
	teid pfcp.TEID
	way  way
	upf  *address // that received it, if that was known
}

type sighting struct {
	address *address
	at      time.Duration
}

// NewStamps returns an empty table. An address and its alias share their stamps,
// since a capture may come from either side of a NAT.
func NewStamps(aliases map[netip.Addr]netip.Addr) *Stamps {
	return &Stamps{
		aliases: aliases, addresses: map[netip.Addr]*address{}, subscribers: map[uint64]struct{}{},
		tunnels: map[tunnelKey]stamp{}, strays: map[tunnelKey]stray{}, byTEID: map[strayKey][2]sighting{},
	}
}

// OnWire returns t with its address's alias, if it has one.
func (s *Stamps) OnWire(t pfcp.Tunnel) pfcp.Tunnel {
	t.Addr = s.alias(t.Addr)
	return t
}

func (s *Stamps) alias(addr netip.Addr) netip.Addr {
	if alias, ok := s.aliases[addr]; ok {
		return alias
	}
	return addr
}

func (s *Stamps) address(addr netip.Addr) *address {
	addr = s.alias(addr)
	a := s.addresses[addr]
	if a == nil {
		a = &address{Addr: addr, id: uint32(len(s.addresses))}
		s.addresses[addr] = a
	}
	return a
}

func (s *Stamps) key(t pfcp.Tunnel) tunnelKey { return tunnelKey{s.address(t.Addr).id, t.TEID} }

// Learn adds a role to an address.
func (s *Stamps) Learn(addr netip.Addr, role Role) { s.address(addr).role |= role }

// LearnLocal notes that addr is an N3 or N9 address of the UPF with this N4 address.
func (s *Stamps) LearnLocal(addr, upf netip.Addr) {
	a := s.address(addr)
	a.role, a.upf = a.role|Local, s.learnUPF(upf)
}

// LearnSender notes the sender of d if it must be a UPF. One whose sessions are
// all older than the capture shows in no other way.
func (s *Stamps) LearnSender(d *pfcp.Datagram) {
	m, _ := packet.FirstMessage(d.Payload)
	onlyUPFsSend := m.AboutSession() && m.Type <= packet.ReportRequest && m.IsRequest() == (m.Type == packet.ReportRequest)
	if onlyUPFsSend || s.Role(d.Dst.Addr()) == SMF {
		s.learnUPF(d.Src.Addr())
	}
}

func (s *Stamps) learnUPF(addr netip.Addr) *address {
	a := s.address(addr)
	a.role, a.upf = a.role|UPF, cmp.Or(a.upf, a)
	return a.upf
}

// Role returns all that has been learnt of an address.
func (s *Stamps) Role(addr netip.Addr) Role {
	if a := s.addresses[s.alias(addr)]; a != nil {
		return a.role
	}
	return 0
}

// LearnSubscriber notes a UE's address, if it is valid.
func (s *Stamps) LearnSubscriber(addr netip.Addr) {
	if addr.IsValid() {
		s.subscribers[subscriberKey(addr)] = struct{}{}
	}
}

// IsSubscriber reports whether addr is a UE's, and not also one of the core's.
func (s *Stamps) IsSubscriber(addr netip.Addr) bool {
	_, ok := s.subscribers[subscriberKey(addr)]
	return ok && s.Role(addr) == 0
}

func subscriberKey(addr netip.Addr) uint64 {
	b := addr.As16()
	if addr.Is4() {
		return be.Uint64(b[8:])
	}
	return be.Uint64(b[:8])
}

// Add counts one more user of t. It never fails.
func (s *Stamps) Add(t pfcp.Tunnel) error {
	key := s.key(t)
	entry := s.tunnels[key]
	entry.users++
	s.tunnels[key] = entry
	// Packets may be ahead of the response that names their tunnel.
	if early := s.strays[key]; early.unclaimed > 0 {
		s.traffic.Strays -= early.unclaimed
		s.strays[key] = stray{last: early.last}
	}
	return nil
}

// Remove counts one user fewer, and leaves the stamp for the tunnel's next user.
func (s *Stamps) Remove(t pfcp.Tunnel) {
	key := s.key(t)
	entry := s.tunnels[key]
	entry.users--
	s.tunnels[key] = entry
	if entry == (stamp{}) {
		delete(s.tunnels, key)
	}
}

// LastSeen returns the time of t's last G-PDU, if it has had one.
func (s *Stamps) LastSeen(t pfcp.Tunnel) (time.Duration, bool) {
	entry := s.tunnels[s.key(t)]
	return entry.last, entry.seen
}

// Stamp takes a G-PDU, and reports whether it counts. One that a subscriber may
// have written is activity on a tunnel that it matches, but is never a stray.
func (s *Stamps) Stamp(p GPDU, at time.Duration) bool {
	to, from := s.address(p.Tunnel.Addr), s.address(p.From)
	key := tunnelKey{to.id, p.Tunnel.TEID}
	users := s.tunnels[key].users
	if users == 0 && (p.Forwarded || s.IsSubscriber(p.From) || s.IsSubscriber(p.Tunnel.Addr)) {
		return false
	}
	s.tunnels[key] = stamp{last: at, users: users, seen: true}
	to.to++
	from.from++
	way := wayOf(from.role, to.role)
	s.traffic.count(way)
	if users > 0 {
		to.matched = true
	} else {
		s.addStray(to, key, way, max(at, 1))
	}
	return true
}

// wayOf gives both ways to a packet between two UPFs, and where it cannot tell.
func wayOf(from, to Role) (w way) {
	if to&(Local|UPF) != 0 {
		w |= received
	}
	if from&(Local|UPF) != 0 {
		w |= sent
	}
	switch {
	case w != 0:
		return w
	case from&Peer != 0 && to&Peer == 0:
		return received
	case to&Peer != 0 && from&Peer == 0:
		return sent
	}
	return received | sent
}

func (s *Stamps) addStray(to *address, key tunnelKey, ways way, at time.Duration) {
	s.traffic.Strays++
	here := s.strays[key]
	here.unclaimed++
	for i, w := range [...]way{received, sent} {
		if ways&w == 0 {
			continue
		}
		here.last[i] = at
		k := strayKey{teid: key.teid, way: w}
		if w == received {
			k.upf = to.upf
		}
		latest := s.byTEID[k]
		if latest[0].address != to {
			latest[1] = latest[0]
		}
		latest[0] = sighting{to, at}
		s.byTEID[k] = latest
	}
	s.strays[key] = here
}

// Strays implements session.Evidence. What another UPF received is left out,
// since this one's host would not have seen it.
func (s *Stamps) Strays(t pfcp.Tunnel, local bool) pfcp.Strays {
	i, w := 1, sent
	if local {
		i, w = 0, received
	}
	own := s.address(t.Addr)
	strays := pfcp.Strays{Here: s.strays[tunnelKey{own.id, t.TEID}].last[i]}
	for _, upf := range [...]*address{nil, own.upf} {
		for _, other := range s.byTEID[strayKey{t.TEID, w, upf}] {
			a := other.address
			if other.at > strays.Elsewhere && a != own && (!local || a.upf == nil || a.upf == own.upf) {
				strays.Elsewhere, strays.Addr = other.at, a.Addr
			}
		}
	}
	return strays
}

// Matched implements session.Evidence.
func (s *Stamps) Matched(addr netip.Addr) bool { return s.address(addr).matched }

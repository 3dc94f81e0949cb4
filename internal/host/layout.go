package host

import (
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// A layout is how packets cross a network namespace at one moment.
type layout struct {
	interfaces []Interface
	// locals are its own addresses, with the interfaces that hold them.
	locals []route
	// routes are the ways out, in all tables, and rules choose among the tables.
	routes   []route
	rules    []rule
	policies []Policy
	// sockets are those on the ports of GTP-U and N4.
	sockets []udpSocket

	// proven are the N3 addresses at which G-PDUs have matched tunnels, though
	// they have no socket on GTP-U's port, or are not the host's own.
	proven []netip.Addr
	// bypassed are the addresses whose G-PDUs have lately arrived on an unseen interface.
	bypassed []netip.Addr
}

// with returns a copy of l in which change has been applied to each interface.
func (l layout) with(change func(*Interface)) *layout {
	l.interfaces = slices.Clone(l.interfaces)
	for n := range l.interfaces {
		change(&l.interfaces[n])
	}
	return &l
}

// judge returns the verdicts on l.
func (l *layout) judge() atlases {
	j := judgement{layout: l, byIndex: map[int]*Interface{}, tables: map[int][]route{}}
	for n := range l.interfaces {
		i := &l.interfaces[n]
		j.byIndex[i.Index] = i
		j.anyUnseen, j.hidden = worse(j.anyUnseen, i.unseen), worse(j.hidden, i.hides)
	}
	for _, r := range l.routes {
		j.tables[r.table] = append(j.tables[r.table], r)
	}
	n4, gtpu := l.flows(pfcp.Port), l.flows(packet.GTPUPort)

	// N4 is unseen only where it could have passed without crossing a hook. A
	// missing address, link or route stops it altogether.
	a := l.encrypted()
	a[localN4] = j.held(session.Watched, j.unseenOn).and(j.steered(n4))
	a[peerN4] = j.unlessLocal(j.exits(n4))

	// An XDP UPF sends downlink G-PDUs from its N6 side, so a program anywhere
	// may hide any tunnel. It cannot hide N4: what it keeps from tc, it keeps
	// from the socket whose responses taught us the session.
	a[localTunnels] = a[localTunnels].and(j.arrivals(), j.steered(gtpu), uniform(j.hidden))
	a[peerTunnels] = a[peerTunnels].and(j.unlessLocal(j.exits(gtpu).and(j.reach(gtpu))), uniform(j.hidden))
	a[served] = j.served()
	return a
}

// A judgement is a layout with the indexes that judging it takes.
type judgement struct {
	*layout
	byIndex map[int]*Interface
	tables  map[int][]route
	// The worst that any interface has for unseen, and for hides.
	anyUnseen, hidden session.Reason
}

// unseenOn says why the packets that cross an interface are not seen.
func (j *judgement) unseenOn(ifindex int) session.Reason {
	if i := j.byIndex[ifindex]; i != nil {
		return i.unseen
	}
	if ifindex == anyInterface {
		return j.anyUnseen
	}
	return session.HookMissing
}

// deadOn says why no packet can cross an interface. A VLAN or a macvlan hears of
// its parent's carrier up to a second late.
func (j *judgement) deadOn(ifindex int) session.Reason {
	i := j.byIndex[ifindex]
	switch {
	case i == nil || i.virtual():
	case !i.Up:
		return session.NoCarrier
	case i.stacked() && j.byIndex[i.lower] != nil && !j.byIndex[i.lower].Up:
		return session.NoCarrier
	}
	return session.Watched
}

// held judges the host's addresses by the interfaces that hold them, and gives others rest.
func (j *judgement) held(rest session.Reason, by func(ifindex int) session.Reason) atlas {
	claims := make([]claim, len(j.locals))
	for n, r := range j.locals {
		claims[n] = claim{r.prefix, by(r.ifindex)}
	}
	return newAtlas(rest, claims)
}

// unlessLocal overrules the routes for peers on this host, whose packets cross loopback.
func (j *judgement) unlessLocal(routed atlas) atlas {
	local := j.held(unrouted, func(int) session.Reason { return j.unseenOn(loopback) })
	return local.combine(routed, orElse)
}

// arrivals judges the G-PDUs for the host's addresses. Linux takes a packet for
// any of them on any interface.
func (j *judgement) arrivals() atlas {
	held := j.held(unrouted, func(i int) session.Reason { return worse(j.unseenOn(i), j.deadOn(i)) })
	held = held.combine(newAtlas(session.NotLocal, claimsOn(j.proven, session.Watched)), orElse)

	anywhere := session.Watched
	for index := range j.entrances() {
		if i := j.byIndex[index]; !i.guarded {
			anywhere = worse(anywhere, i.unseen)
		}
	}
	fromOutside := newAtlas(anywhere, []claim{{prefix: loopbackIPv4}, {prefix: only(netip.IPv6Loopback())}})
	return held.and(fromOutside, newAtlas(session.Watched, claimsOn(j.bypassed, session.OtherInterface)))
}

// entrances returns the interfaces by which another host's packets may come in:
// those on a network with an address of ours, and those that lead to a router.
func (l *layout) entrances() map[int]bool {
	addressed, routed := map[int]bool{}, map[int]bool{}
	for _, r := range l.locals {
		addressed[r.ifindex] = addressed[r.ifindex] || !r.prefix.Addr().IsLinkLocalUnicast()
	}
	for _, r := range l.routes {
		if r.gateway {
			routed[r.ifindex] = true
		}
	}
	entrances := map[int]bool{}
	for _, i := range l.interfaces {
		if !i.virtual() && (routed[i.Index] || addressed[i.Index] && i.ethernet) {
			entrances[i.Index] = true
		}
	}
	return entrances
}

// served says at which addresses the kernel is known to carry GTP-U. A UPF on
// DPDK may keep its N3 address on an interface for nothing but ARP.
func (j *judgement) served() atlas {
	claims := claimsOn(j.proven, session.Watched)
	for _, s := range j.sockets {
		if s.At.Port() == packet.GTPUPort {
			for _, p := range s.prefixes() {
				claims = append(claims, claim{prefix: p})
			}
		}
	}
	for _, r := range j.locals {
		if i := j.byIndex[r.ifindex]; i != nil && i.forwards {
			claims = append(claims, claim{prefix: r.prefix})
		}
	}
	return newAtlas(session.NoSocket, claims)
}

func claimsOn(addrs []netip.Addr, blind session.Reason) []claim {
	claims := make([]claim, len(addrs))
	for n, addr := range addrs {
		claims[n] = claim{only(addr), blind}
	}
	return claims
}

var loopbackIPv4 = netip.MustParsePrefix("127.0.0.0/8")

// localPrefixes returns the host's addresses, sorted, each once.
func (l *layout) localPrefixes() []netip.Prefix {
	prefixes := make([]netip.Prefix, len(l.locals))
	for i, r := range l.locals {
		prefixes[i] = r.prefix
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

func anyContains(prefixes []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
}

package host

import (
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// loopback is lo's index, in every network namespace.
const loopback = 1

// A layout is how packets cross the host at one moment.
type layout struct {
	interfaces []Interface
	// locals are the host's own addresses, with the interfaces that hold them.
	locals []route
	// routes are the ways out, in all tables.
	routes   []route
	policies []Policy
}

type route struct {
	prefix  netip.Prefix
	table   int
	ifindex int // or anyInterface, or noInterface
}

const (
	anyInterface = 0 // the kernel does not say which
	// noInterface sees the packets as they are: the route itself wraps them, in
	// MPLS or SRv6, before they reach one.
	noInterface = -1
)

// Interface is a network interface, as the configuration sees it.
type Interface struct {
	Index int
	Name  string
	// Listed is set if the interface is to be hooked.
	Listed bool
	// XDP is set if it has an XDP program, and Trusted if that is known to be harmless.
	XDP, Trusted bool

	altNames []string
	carries  bool     // a listed interface's packets cross it first, as they do a bond's port
	uppers   []int    // the interfaces that are stacked on it
	virtual  bool     // loopback or dummy: packets for its addresses arrive elsewhere
	vtiKeys  []uint32 // the marks of the policies that a VTI applies
}

// Hides reports whether the interface's XDP program may hide G-PDUs from the hooks.
func (i *Interface) Hides() bool { return i.XDP && !i.Trusted && (i.Listed || i.carries) }

func (i *Interface) namedIn(names []string) bool {
	return slices.ContainsFunc(names, func(n string) bool { return n == i.Name || slices.Contains(i.altNames, n) })
}

// configure marks the interfaces that are listed, and those that are trusted.
func configure(interfaces []Interface, listed, trusted []string) {
	watched := map[int]bool{}
	for n := range interfaces {
		i := &interfaces[n]
		i.Listed, i.Trusted = len(listed) == 0 || i.namedIn(listed), i.namedIn(trusted)
		watched[i.Index] = i.Listed
	}
	for grown := true; grown; {
		grown = false
		for n := range interfaces {
			if i := &interfaces[n]; !watched[i.Index] && slices.ContainsFunc(i.uppers, func(u int) bool { return watched[u] }) {
				i.carries, watched[i.Index], grown = true, true, true
			}
		}
	}
}

// Policy is the selector of an IPsec policy that encrypts or decrypts UDP.
type Policy struct {
	Local, Remote netip.Prefix
	Inbound       bool

	srcPorts, dstPorts ports
	mark               uint32
}

// ports selects those that equal value under mask: all, if that is zero.
type ports struct{ value, mask uint16 }

func (p ports) have(port uint16) bool { return (port^p.value)&p.mask == 0 }

// coversGTPU reports whether the policy's ports may be those of a G-PDU.
func (p Policy) coversGTPU() bool { return p.dstPorts.have(packet.GTPUPort) }

// coversN4 reports whether the policy's ports may be those of a PFCP message.
// A policy for one other port, such as L2TP's, is not taken to.
func (p Policy) coversN4() bool {
	names := func(q ports) bool { return q.mask != 0 && q.have(pfcp.Port) }
	return names(p.srcPorts) || names(p.dstPorts) || p.srcPorts.have(pfcp.Port) && p.dstPorts.have(pfcp.Port)
}

// hiding returns the policies that may hide packets from the hooks. A VTI
// shows its packets in the clear, so those that it applies do not.
func (l *layout) hiding() []Policy {
	return slices.DeleteFunc(slices.Clone(l.policies), func(p Policy) bool {
		return p.mark != 0 && slices.ContainsFunc(l.interfaces, func(i Interface) bool { return slices.Contains(i.vtiKeys, p.mark) })
	})
}

// judge returns the verdicts on l, given which interfaces have their hooks.
func (l *layout) judge(hooked func(ifindex int) bool) (a atlases) {
	allHooked := !slices.ContainsFunc(l.interfaces, func(i Interface) bool { return !hooked(i.Index) })
	via := func(ifindex int) session.Reason {
		return missingUnless(ifindex > 0 && hooked(ifindex) || ifindex == anyInterface && allHooked)
	}
	virtual := map[int]bool{}
	for _, i := range l.interfaces {
		virtual[i.Index] = i.virtual
	}

	var held, arriving []claim
	anywhere := l.anywhere(hooked)
	for _, r := range l.locals {
		c := claim{r.prefix, via(r.ifindex)}
		held = append(held, c)
		if virtual[r.ifindex] && !r.prefix.Addr().IsLoopback() {
			c.blind = worse(c.blind, anywhere)
		}
		arriving = append(arriving, c)
	}
	a[localN4] = newAtlas(session.NotLocal, held)

	// Rules choose among the tables by more than we know of a flow, so it may
	// follow any. With no route at all, nothing leaves that could be missed.
	tables := map[int][]claim{}
	for _, r := range l.routes {
		tables[r.table] = append(tables[r.table], claim{r.prefix, via(r.ifindex)})
	}
	routed := uniform(session.Watched)
	for _, claims := range tables {
		routed = routed.combine(newAtlas(session.Watched, claims), both)
	}
	a[peerN4] = routed.combine(a[localN4], func(routed, held session.Sight) session.Sight {
		if held.Blind == session.NotLocal {
			return routed
		}
		return session.Sight{Blind: via(loopback)}
	})

	var in, out, n4Local, n4Remote []claim
	for _, p := range l.hiding() {
		local, remote := claim{p.Local, session.IPsec}, claim{p.Remote, session.IPsec}
		if p.coversGTPU() && p.Inbound {
			in = append(in, local)
		} else if p.coversGTPU() {
			out = append(out, remote)
		}
		if p.coversN4() {
			n4Local, n4Remote = append(n4Local, local), append(n4Remote, remote)
		}
	}
	a[localN4IPsec], a[peerN4IPsec] = newAtlas(session.Watched, n4Local), newAtlas(session.Watched, n4Remote)

	// An XDP UPF sends downlink G-PDUs from its N6 side, so a program anywhere
	// may hide any tunnel. It cannot hide N4: what it keeps from tc, it keeps
	// from the socket whose responses taught us the session.
	xdp := uniform(session.Watched)
	if len(l.hidingXDP()) > 0 {
		xdp = uniform(session.XDP)
	}
	a[localTunnels] = newAtlas(session.NotLocal, arriving).combine(newAtlas(session.Watched, in), both).combine(xdp, both)
	a[peerTunnels] = a[peerN4].combine(newAtlas(session.Watched, out), both).combine(xdp, both)
	return a
}

// anywhere judges packets that may arrive on any listed interface with a route.
func (l *layout) anywhere(hooked func(ifindex int) bool) session.Reason {
	routed := map[int]bool{}
	for _, r := range l.routes {
		if r.ifindex != loopback && r.ifindex != noInterface && !r.prefix.Addr().IsLinkLocalUnicast() {
			routed[r.ifindex] = true
		}
	}
	some := len(routed) == 0
	for _, i := range l.interfaces {
		if i.Listed && (routed[i.Index] || routed[anyInterface]) {
			if !hooked(i.Index) {
				return session.HookMissing
			}
			some = true
		}
	}
	return missingUnless(some)
}

func missingUnless(hooked bool) session.Reason {
	if hooked {
		return session.Watched
	}
	return session.HookMissing
}

// localPrefixes returns the host's addresses, sorted, each once.
func (l *layout) localPrefixes() []netip.Prefix {
	prefixes := make([]netip.Prefix, len(l.locals))
	for i, r := range l.locals {
		prefixes[i] = r.prefix
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

// hidingXDP names the interfaces whose XDP programs may hide G-PDUs.
func (l *layout) hidingXDP() (names []string) {
	for _, i := range l.interfaces {
		if i.Hides() {
			names = append(names, i.Name)
		}
	}
	return names
}

package host

import (
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// mostUPFs bounds the N4 endpoints whose sockets are followed.
const mostUPFs = 256

// gather adds to l what nothing announces, so that each look must read it: the
// UPF's sockets, the G-PDUs that matched, and those that passed the hooks by.
func (s *site) gather(l *layout) (c census, err error) {
	known, asked := &s.w.record.Site, s.w.questions.all()
	ports := []uint16{packet.GTPUPort, pfcp.Port}
	for about := range asked {
		ports = append(ports, about.Port())
	}
	for _, u := range known.UPFs {
		ports = append(ports, u.At.Port())
	}
	slices.Sort(ports)
	ports = slices.DeleteFunc(slices.Compact(ports), func(p uint16) bool { return p == 0 })
	l.sockets, err = s.sockets.on(ports...)
	if err != nil {
		return c, err
	}
	now := bpf.Now()

	// A socket that has gone may be a UPF that has restarted, as something else.
	kept := slices.DeleteFunc(slices.Clone(known.Sockets), func(old udpSocket) bool { return !slices.ContainsFunc(l.sockets, old.same) })
	if len(kept) < len(known.Sockets) {
		between := alike(session.Watched, session.Watched)
		between[served] = (&layout{interfaces: l.interfaces, locals: l.locals, sockets: kept}).judge()[served]
		s.passed, known.Proven = append(s.passed, between), nil
	}
	known.Sockets, known.UPFs = l.sockets, slices.Clone(known.UPFs)
	for n, u := range known.UPFs {
		known.UPFs[n] = u.then(l.sockets, s.w.aliases, now)
	}

	for about, at := range asked {
		switch addr := about.Addr(); {
		case about.Port() != 0:
			known.follow(newUPF(about, l.sockets, s.w.aliases, now))
		case s.serves(l, addr):
		case s.w.matchedSince(addr, at) && (anyContains(known.Locals, addr) || !anyContains(known.Former, addr)):
			// An address that was never the host's is one that it translates.
			known.Proven = append(slices.Clip(known.Proven), addr)
		default:
			c.doubted = append(c.doubted, addr)
			continue
		}
		s.w.questions.drop(about)
	}
	slices.SortFunc(c.doubted, netip.Addr.Compare)
	l.proven = known.Proven
	wanted := slices.Clip(s.addresses)
	for _, addr := range l.proven {
		wanted = append(wanted, only(addr))
	}
	c.sockets, c.upfs, c.partial = l.sockets, known.UPFs, s.netns != nil
	l.bypassed, err = s.lookout.bypassed(wanted, now)
	return c, err
}

// serves reports whether l has all the evidence that an N3 address needs.
func (s *site) serves(l *layout, addr netip.Addr) bool {
	_, bound := socketAt(l.sockets, netip.AddrPortFrom(addr, packet.GTPUPort))
	return slices.Contains(s.w.record.Site.Proven, addr) || slices.ContainsFunc(l.locals, func(r route) bool {
		return r.prefix.Contains(addr) &&
			(bound || slices.ContainsFunc(l.interfaces, func(i Interface) bool { return i.Index == r.ifindex && i.forwards }))
	})
}

// siteRecord is what a site needs to tell what has changed, also while no process ran.
type siteRecord struct {
	// Carriers counts each interface's changes of carrier.
	Carriers map[int]uint32 `json:"carriers,omitempty"`
	// Traced has the id of each interface's XDP program, if that is to be traced.
	Traced map[int]uint32 `json:"traced,omitempty"`
	// Locals are the host's addresses, and Former the last few that have left it.
	Locals  []netip.Prefix `json:"locals,omitempty"`
	Former  []netip.Prefix `json:"former,omitempty"`
	Sockets []udpSocket    `json:"sockets,omitempty"`
	UPFs    []upf          `json:"upfs,omitempty"`
	Proven  []netip.Addr   `json:"proven,omitempty"`
}

// hold replaces the host's addresses with a sorted list.
func (r *siteRecord) hold(locals []netip.Prefix) {
	const mostFormer = 256
	former := slices.DeleteFunc(slices.Concat(r.Former, r.Locals), func(p netip.Prefix) bool {
		_, held := slices.BinarySearchFunc(locals, p, netip.Prefix.Compare)
		return held
	})
	r.Locals, r.Former = locals, former[max(0, len(former)-mostFormer):]
	r.Proven = slices.DeleteFunc(slices.Clone(r.Proven), func(addr netip.Addr) bool {
		return anyContains(r.Former, addr) && !anyContains(locals, addr)
	})
}

// follow adds a UPF if it is new. The one that has been followed longest makes room.
func (r *siteRecord) follow(u upf) {
	if !slices.ContainsFunc(r.UPFs, func(known upf) bool { return known.At == u.At }) {
		r.UPFs = append(r.UPFs[max(0, len(r.UPFs)-mostUPFs+1):], u)
	}
}

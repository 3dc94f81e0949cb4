package host

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Interfaces returns the interfaces of this network namespace. With none
// listed, all are.
func Interfaces(listed, trustXDP []string) ([]Interface, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	uppers := map[int][]int{}
	for _, l := range links {
		a := l.Attrs()
		if a.MasterIndex != 0 {
			uppers[a.Index] = append(uppers[a.Index], a.MasterIndex)
		}
		if a.ParentIndex != 0 && a.NetNsID < 0 && l.Type() != "veth" { // a veth's "parent" is its peer
			uppers[a.ParentIndex] = append(uppers[a.ParentIndex], a.Index)
		}
	}
	interfaces := make([]Interface, len(links))
	for n, l := range links {
		a := l.Attrs()
		interfaces[n] = Interface{
			Index: a.Index, Name: a.Name, altNames: a.AltNames,
			XDP:     a.Xdp != nil && a.Xdp.Attached,
			uppers:  uppers[a.Index],
			virtual: a.Index == loopback || l.Type() == "dummy",
		}
		if vti, ok := l.(*netlink.Vti); ok {
			interfaces[n].vtiKeys = []uint32{vti.IKey, vti.OKey}
		}
	}
	configure(interfaces, listed, trustXDP)
	return interfaces, nil
}

// Absent returns those of names that no interface has.
func Absent(names []string, interfaces []Interface) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return slices.ContainsFunc(interfaces, func(i Interface) bool { return i.namedIn([]string{name}) })
	})
}

// unused reports whether an interface is down and has never carried a packet.
func unused(ifindex int) bool {
	l, err := netlink.LinkByIndex(ifindex)
	if err != nil {
		return false
	}
	a := l.Attrs()
	return a.RawFlags&unix.IFF_UP == 0 && a.Statistics != nil && a.Statistics.RxPackets+a.Statistics.TxPackets == 0
}

// linksRequest asks for all interfaces, without their counters.
var linksRequest = func() []byte {
	const skipStats = 1 << 3 // RTEXT_FILTER_SKIP_STATS
	return append(nl.NewIfInfomsg(unix.AF_UNSPEC).Serialize(), nl.NewRtAttr(unix.IFLA_EXT_MASK, nl.Uint32Attr(skipStats)).Serialize()...)
}()

// parseXDP reads from RTM_NEWLINK whether the interface has an XDP program.
func parseXDP(body []byte) (ifindex int, attached bool) {
	mode := attribute(attribute(skip(body, unix.SizeofIfInfomsg), unix.IFLA_XDP), unix.IFLA_XDP_ATTACHED)
	return int(uint32At(body, 4)), len(mode) > 0 && mode[0] != 0
}

// isPlainRoute reports whether a notification is about a unicast route that
// has one next hop and wraps nothing.
func isPlainRoute(kind uint16, body []byte) bool {
	if kind != unix.RTM_NEWROUTE && kind != unix.RTM_DELROUTE || len(body) < unix.SizeofRtMsg {
		return false
	}
	attrs := body[unix.SizeofRtMsg:]
	return nl.DeserializeRtMsg(body).Type == unix.RTN_UNICAST && attribute(attrs, unix.RTA_ENCAP) == nil && attribute(attrs, unix.RTA_MULTIPATH) == nil
}

// exit returns the interface on which a next hop's packets can be seen.
func exit(ifindex int, encap netlink.Encap) int {
	// An IP tunnel's parameters are applied by its device, after the hook.
	if encap != nil && encap.Type() != nl.LWTUNNEL_ENCAP_IP && encap.Type() != nl.LWTUNNEL_ENCAP_IP6 {
		return noInterface
	}
	return ifindex
}

func readRoutes() (locals, routes []route, err error) {
	locals = []route{{prefix: netip.MustParsePrefix("127.0.0.0/8"), ifindex: loopback}}
	add := func(r netlink.Route) bool {
		addr, _ := netip.AddrFromSlice(r.Dst.IP)
		if r.Family == unix.AF_INET {
			addr = addr.Unmap()
		}
		bits, _ := r.Dst.Mask.Size()
		found := route{netip.PrefixFrom(addr, bits).Masked(), r.Table, r.LinkIndex}
		switch {
		case r.Type == unix.RTN_LOCAL && (r.Table == unix.RT_TABLE_LOCAL || found.prefix.IsSingleIP()):
			locals = append(locals, found)
		case r.Type == unix.RTN_LOCAL: // a transparent proxy's catch-all is no address of the host's
			routes = append(routes, route{found.prefix, r.Table, loopback})
		case r.Type == unix.RTN_UNICAST && len(r.MultiPath) == 0:
			routes = append(routes, route{found.prefix, r.Table, exit(r.LinkIndex, r.Encap)})
		case r.Type == unix.RTN_UNICAST:
			for _, hop := range r.MultiPath {
				routes = append(routes, route{found.prefix, r.Table, exit(hop.LinkIndex, hop.Encap)})
			}
		}
		return true
	}
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		anyTable := &netlink.Route{Table: unix.RT_TABLE_UNSPEC}
		if err := netlink.RouteListFilteredIter(family, anyTable, netlink.RT_FILTER_TABLE, add); err != nil {
			return nil, nil, fmt.Errorf("list routes: %w", err)
		}
	}
	return locals, routes, nil
}

// Policies returns the IPsec policies that may hide packets from the hooks.
func Policies(interfaces []Interface) ([]Policy, error) {
	policies, err := readPolicies()
	l := layout{interfaces: interfaces, policies: policies}
	return l.hiding(), err
}

// dialXFRM returns nil if the kernel has no IPsec.
func dialXFRM(groups ...int) (*socket, error) {
	s, err := dial(unix.NETLINK_XFRM, groups...)
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return nil, nil
	}
	return s, err
}

func readPolicies() (policies []Policy, err error) {
	s, err := dialXFRM()
	if s == nil {
		return nil, err
	}
	defer s.close()
	err = s.dump(nl.XFRM_MSG_GETPOLICY, make([]byte, nl.SizeofXfrmUserpolicyId), func(body []byte) {
		if p, ok := parsePolicy(body); ok {
			policies = append(policies, p)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("list IPsec policies: %w", err)
	}
	return policies, nil
}

// parsePolicy reads XFRM_MSG_NEWPOLICY. It returns false for a policy that can
// hide no UDP of this host: one that transforms nothing, is for forwarded
// packets, or belongs to an xfrm interface, whose hooks see them in the clear.
func parsePolicy(body []byte) (Policy, bool) {
	if len(body) < nl.SizeofXfrmUserpolicyInfo {
		return Policy{}, false
	}
	info, attrs := nl.DeserializeXfrmUserpolicyInfo(slices.Clone(body)), body[nl.SizeofXfrmUserpolicyInfo:]
	sel := &info.Sel
	dir := netlink.Dir(info.Dir) % netlink.XFRM_SOCKET_IN // a socket's own policies count too
	if len(attribute(attrs, nl.XFRMA_TMPL)) == 0 || uint32At(attribute(attrs, nl.XFRMA_IF_ID), 0) != 0 ||
		dir == netlink.XFRM_DIR_FWD || sel.Proto != 0 && sel.Proto != unix.IPPROTO_UDP {
		return Policy{}, false
	}
	prefix := func(a nl.XfrmAddress, bits uint8) netip.Prefix {
		addr := netip.AddrFrom16(a)
		if sel.Family == unix.AF_INET {
			addr = netip.AddrFrom4([4]byte(a[:4]))
		}
		return netip.PrefixFrom(addr, min(int(bits), addr.BitLen())).Masked()
	}
	p := Policy{
		Local: prefix(sel.Saddr, sel.PrefixlenS), Remote: prefix(sel.Daddr, sel.PrefixlenD),
		Inbound:  dir == netlink.XFRM_DIR_IN,
		srcPorts: ports{nl.Swap16(sel.Sport), nl.Swap16(sel.SportMask)},
		dstPorts: ports{nl.Swap16(sel.Dport), nl.Swap16(sel.DportMask)},
		mark:     uint32At(attribute(attrs, nl.XFRMA_MARK), 0),
	}
	if p.Inbound {
		p.Local, p.Remote = p.Remote, p.Local
	}
	return p, p.coversGTPU() || p.coversN4()
}

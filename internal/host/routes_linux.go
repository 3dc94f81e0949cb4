package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// readRoutes reads all tables of the calling thread's network namespace.
func readRoutes() (locals, routes []route, err error) {
	locals = []route{{prefix: loopbackIPv4, ifindex: loopback}}
	add := func(r netlink.Route) bool {
		addr, _ := netip.AddrFromSlice(r.Dst.IP)
		if r.Family == unix.AF_INET {
			addr = addr.Unmap()
		}
		bits, _ := r.Dst.Mask.Size()
		prefix := netip.PrefixFrom(addr, bits).Masked()
		by := func(ifindex int) route {
			return route{prefix: prefix, table: r.Table, ifindex: ifindex, metric: r.Priority}
		}
		switch r.Type {
		case unix.RTN_LOCAL:
			if r.Table == unix.RT_TABLE_LOCAL || prefix.IsSingleIP() {
				locals = append(locals, by(r.LinkIndex))
			} else { // a transparent proxy's catch-all is no address of the host's
				routes = append(routes, by(loopback))
			}
		case unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT:
			routes = append(routes, by(rejected))
		case unix.RTN_THROW:
			routes = append(routes, by(thrown))
		case unix.RTN_UNICAST:
			if len(r.MultiPath) == 0 {
				r.MultiPath = []*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via, Flags: r.Flags, Encap: r.Encap}}
			}
			for _, hop := range r.MultiPath {
				found := by(exit(hop.LinkIndex, hop.Encap))
				found.gateway, found.dead = hop.Gw != nil || hop.Via != nil, hop.Flags&unix.RTNH_F_DEAD != 0
				routes = append(routes, found)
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

// exit returns the interface on which a next hop's packets can be seen.
func exit(ifindex int, encap netlink.Encap) int {
	// An IP tunnel's parameters are applied by its device, after the hook.
	if encap != nil && encap.Type() != nl.LWTUNNEL_ENCAP_IP && encap.Type() != nl.LWTUNNEL_ENCAP_IP6 {
		return noInterface
	}
	return ifindex
}

// parsePlainRoute reads a notification about a unicast route that has one next
// hop and wraps nothing. It returns false for any other.
func parsePlainRoute(kind uint16, body []byte) (route, bool) {
	if kind != unix.RTM_NEWROUTE && kind != unix.RTM_DELROUTE || len(body) < unix.SizeofRtMsg {
		return route{}, false
	}
	header, attrs := nl.DeserializeRtMsg(body), body[unix.SizeofRtMsg:]
	addr, ok := netip.AddrFromSlice(attribute(attrs, unix.RTA_DST))
	r := route{prefix: netip.PrefixFrom(addr, int(header.Dst_len)), ifindex: int(uint32At(attribute(attrs, unix.RTA_OIF), 0))}
	return r, ok && header.Type == unix.RTN_UNICAST && attribute(attrs, unix.RTA_ENCAP) == nil && attribute(attrs, unix.RTA_MULTIPATH) == nil
}

// rules returns the policy rules, in their order. A rule for VRFs becomes one
// for each table of routes that no other rule names.
func (s *socket) rules(routes []route) (rules []rule, err error) {
	for family, all := range map[byte]netip.Prefix{unix.AF_INET: allIPv4, unix.AF_INET6: allIPv6} {
		var (
			found   []rule
			skipped uint32 // the priority up to which a goto may jump over rules
		)
		request := [unix.SizeofRtMsg]byte{family}
		err := s.dump(unix.RTM_GETRULE, request[:], func(body []byte) {
			attrs := skip(body, unix.SizeofRtMsg)
			r, ok := parseRule(body, all)
			r.unsure = r.unsure || uint32At(attribute(attrs, unix.FRA_PRIORITY), 0) < skipped
			if target := attribute(attrs, unix.FRA_GOTO); ok && target != nil {
				skipped = max(skipped, uint32At(target, 0))
			} else if ok {
				found = append(found, r)
			}
		})
		if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) && !errors.Is(err, unix.EOPNOTSUPP) {
			return nil, fmt.Errorf("list routing rules: %w", err)
		}
		if found == nil { // the kernel has one table
			found = []rule{{from: all, to: all, table: mainTable}}
		}
		rules = append(rules, spellOutVRFs(found, routes)...)
	}
	return rules, nil
}

func spellOutVRFs(rules []rule, routes []route) []rule {
	at := slices.IndexFunc(rules, func(r rule) bool { return r.table == unix.RT_TABLE_UNSPEC })
	if at < 0 {
		return rules
	}
	named := map[int]bool{}
	for _, r := range rules {
		named[r.table] = true
	}
	for _, hop := range routes {
		if !named[hop.table] {
			named[hop.table] = true
			rules = slices.Insert(rules, at, rule{from: rules[at].from, to: rules[at].to, unsure: true, table: hop.table})
		}
	}
	return slices.DeleteFunc(rules, func(r rule) bool { return r.table == unix.RT_TABLE_UNSPEC })
}

// parseRule reads RTM_NEWRULE. It returns false for a rule that does nothing to
// the host's own UDP. all is the whole of the rule's family.
func parseRule(body []byte, all netip.Prefix) (rule, bool) {
	const dstBits, srcBits, tos, action, flags = 1, 2, 3, 7, 8 // in struct fib_rule_hdr
	const srcPortMask, dstPortMask = 28, 29                    // since Linux 6.15
	r, applies := rule{from: all, to: all, unsure: octetAt(body, tos) != 0}, true
	prefix := func(value []byte, bits int) netip.Prefix {
		addr, _ := netip.AddrFromSlice(value)
		if p := netip.PrefixFrom(addr, int(octetAt(body, bits))); p.IsValid() {
			return p.Masked()
		}
		return all
	}
	ports := func(value []byte) portRange {
		if len(value) < 4 {
			return portRange{}
		}
		return portRange{binary.NativeEndian.Uint16(value), binary.NativeEndian.Uint16(value[2:])}
	}
	for kind, value := range attributes(skip(body, unix.SizeofRtMsg)) {
		switch kind {
		case unix.FRA_SRC:
			r.from = prefix(value, srcBits)
		case unix.FRA_DST:
			r.to = prefix(value, dstBits)
		case unix.FRA_SPORT_RANGE:
			r.srcPorts = ports(value)
		case unix.FRA_DPORT_RANGE:
			r.dstPorts = ports(value)
		case srcPortMask, dstPortMask: // they follow the ranges
			if !slices.Equal(value, []byte{0xff, 0xff}) {
				r.srcPorts, r.dstPorts, r.unsure = portRange{}, portRange{}, true
			}
		case unix.FRA_TABLE:
			r.table = int(uint32At(value, 0))
		case unix.FRA_SUPPRESS_PREFIXLEN:
			r.shortest = int(int32(uint32At(value, 0))) + 1
		case unix.FRA_IIFNAME:
			applies = applies && unix.ByteSliceToString(value) == "lo"
		case unix.FRA_IP_PROTO:
			applies = applies && octetAt(value, 0) == unix.IPPROTO_UDP
		case unix.FRA_PRIORITY, unix.FRA_PROTOCOL, unix.FRA_GOTO, unix.FRA_FLOW, unix.FRA_PAD:
		default: // a mark, a user, a device, or what a later kernel adds
			r.unsure = true
		}
	}
	if uint32At(body, flags)&unix.FIB_RULE_INVERT != 0 {
		r, applies = rule{from: all, to: all, unsure: true, table: r.table, shortest: r.shortest}, true
	}
	switch octetAt(body, action) {
	case unix.FR_ACT_TO_TBL, unix.FR_ACT_GOTO:
	case unix.FR_ACT_NOP:
		applies = false
	default:
		r.table = rejected
	}
	return r, applies
}

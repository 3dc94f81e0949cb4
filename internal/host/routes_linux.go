package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// routes returns the host's own addresses, and the next hops of all other routes in all tables.
func (s *netlinkSocket) routes() (locals, routes []route, err error) {
	locals = []route{{prefix: loopbackIPv4, ifindex: loopback}}
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		request := [unix.SizeofRtMsg]byte{family}
		err := s.dump(unix.RTM_GETROUTE, request[:], func(body []byte) {
			if octetAt(body, 0) != family { // a kernel without the family answers for all others
				return
			}
			parseRoute(body, func(r route, local bool) {
				if local {
					locals = append(locals, r)
				} else {
					routes = append(routes, r)
				}
			})
		})
		if err != nil {
			return nil, nil, fmt.Errorf("list routes: %w", err)
		}
	}
	return locals, routes, nil
}

// parseRoute reads RTM_NEWROUTE, and calls found for each next hop.
func parseRoute(body []byte, found func(r route, local bool)) {
	const dstBits, kind, flags = 1, 7, 8 // in struct rtmsg
	attrs := skip(body, unix.SizeofRtMsg)
	dst, ok := netip.AddrFromSlice(attribute(attrs, unix.RTA_DST))
	if !ok {
		dst = map[byte]netip.Addr{unix.AF_INET: allIPv4.Addr(), unix.AF_INET6: allIPv6.Addr()}[octetAt(body, 0)]
	}
	r := route{
		prefix: netip.PrefixFrom(dst, int(octetAt(body, dstBits))).Masked(), table: int(uint32At(attribute(attrs, unix.RTA_TABLE), 0)),
		ifindex: int(uint32At(attribute(attrs, unix.RTA_OIF), 0)), metric: int(uint32At(attribute(attrs, unix.RTA_PRIORITY), 0)),
	}
	if !r.prefix.IsValid() || uint32At(body, flags)&unix.RTM_F_CLONED != 0 {
		return
	}
	switch octetAt(body, kind) {
	case unix.RTN_LOCAL:
		local := r.table == unix.RT_TABLE_LOCAL || r.prefix.IsSingleIP()
		if !local { // a transparent proxy's catch-all is no address of the host's
			r.ifindex = loopback
		}
		found(r, local)
	case unix.RTN_BLACKHOLE, unix.RTN_UNREACHABLE, unix.RTN_PROHIBIT:
		r.ifindex = rejected
		found(r, false)
	case unix.RTN_THROW:
		r.ifindex = thrown
		found(r, false)
	case unix.RTN_UNICAST:
		hops := attribute(attrs, unix.RTA_MULTIPATH)
		if hops == nil {
			found(r.through(r.ifindex, uint32At(body, flags), attrs), false)
		}
		for len(hops) >= unix.SizeofRtNexthop {
			size := min(max(int(binary.NativeEndian.Uint16(hops)), unix.SizeofRtNexthop), len(hops))
			found(r.through(int(uint32At(hops, 4)), uint32(hops[2]), hops[unix.SizeofRtNexthop:size]), false)
			hops = skip(hops, size)
		}
	}
}

// through returns r with a next hop.
func (r route) through(ifindex int, flags uint32, attrs []byte) route {
	r.ifindex, r.dead = ifindex, flags&unix.RTNH_F_DEAD != 0
	for kind, value := range attributes(attrs) {
		switch {
		case kind == unix.RTA_GATEWAY || kind == unix.RTA_VIA:
			r.gateway = true
		case kind == unix.RTA_ENCAP_TYPE && len(value) >= 2:
			// An IP tunnel's parameters are applied by its device, after the hook.
			if encap := binary.NativeEndian.Uint16(value); encap != unix.LWTUNNEL_ENCAP_IP && encap != unix.LWTUNNEL_ENCAP_IP6 {
				r.ifindex = noInterface
			}
		}
	}
	return r
}

// rules returns the policy rules, in their order. A rule for VRFs becomes one
// for each table of routes that no other rule names.
func (s *netlinkSocket) rules(routes []route) (rules []rule, err error) {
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

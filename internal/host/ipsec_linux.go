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

// Policies returns the IPsec policies that may hide packets from the hooks.
func Policies(interfaces []Interface) ([]Policy, error) {
	policies, err := readPolicies()
	l := layout{interfaces: interfaces, policies: policies}
	return l.hiding(), err
}

// dialXFRM returns nil if the kernel has no IPsec.
func dialXFRM(groups ...int) (*netlinkSocket, error) {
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

package host

import (
	"encoding/binary"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// answerLife is how long what the kernel said about a path is used again.
const answerLife = 20 * time.Millisecond

// An outlet is the loop's hold on the UPF's network namespace: it sends there, and
// asks how the UPF's own datagrams travel. The Watcher opens and closes it as that
// namespace comes and goes.
type outlet struct {
	mu                sync.Mutex
	sender            *sender
	routes, conntrack *netlinkSocket

	asked   time.Duration // when the answers below began
	courses map[path]course
	// translated keeps each yes for good: the packets that NAT hid stay hidden when it ends.
	translated map[netip.Addr]bool
}

type path struct{ src, dst netip.AddrPort }

// A course says how to send a datagram so that it travels as the UPF's own would.
type course struct {
	from netip.AddrPort // before NAT
	mark uint32
	tos  uint8
	hop
}

// A hop is the first step of a route. With no interface, the kernel routes to next.
type hop struct {
	next    netip.Addr
	ifindex int
}

// open opens the sockets in the calling thread's network namespace.
func (o *outlet) open(sending bool) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if sending {
		o.sender, err = newSender()
		if err != nil {
			return err
		}
	}
	o.asked, o.courses, o.translated = 0, map[path]course{}, map[netip.Addr]bool{}
	o.conntrack, _ = dial(unix.NETLINK_NETFILTER) // a kernel without it has no NAT to ask about
	o.routes, err = dial(unix.NETLINK_ROUTE)
	return err
}

func (o *outlet) close() (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.sender != nil {
		err = o.sender.close()
	}
	o.routes.close()
	o.conntrack.close()
	o.sender, o.routes, o.conntrack = nil, nil, nil
	return err
}

func (o *outlet) forgetOldAnswers() {
	if now := bpf.Now(); now-o.asked > answerLife {
		o.asked = now
		clear(o.courses)
		maps.DeleteFunc(o.translated, func(_ netip.Addr, is bool) bool { return !is })
	}
}

func (o *outlet) send(batch []pfcp.Datagram, sockets []udpSocket, aliases aliases) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.sender == nil {
		return errNoNamespace
	}
	o.forgetOldAnswers()
	return o.sender.send(batch, func(d *pfcp.Datagram) course {
		p := path{d.Src, d.Dst}
		c, ok := o.courses[p]
		if !ok {
			c = o.plot(p, sockets, aliases)
			o.courses[p] = c
		}
		return c
	})
}

func (o *outlet) plot(p path, sockets []udpSocket, aliases aliases) course {
	if !slices.ContainsFunc(sockets, func(s udpSocket) bool { return s.At == p.src }) {
		// Sent from the address before NAT, it joins the UPF's own connection.
		if back, ok := o.otherWay(path{p.dst, p.src}); ok && back.dst == p.dst {
			p.src = back.src
		} else {
			p.src = netip.AddrPortFrom(aliases.of(p.src.Addr()), p.src.Port())
		}
	}
	own, _ := socketAt(sockets, p.src)
	c := course{from: p.src, mark: own.mark, tos: own.tos, hop: hop{p.dst.Addr(), own.device}}

	// A raw socket is routed as if it had no ports. Where a rule tells the two
	// apart, we name the next hop that the UPF's socket would get.
	raw := udpSocket{uid: uint32(unix.Geteuid()), mark: own.mark, device: own.device}
	ours, _ := o.route(path{netip.AddrPortFrom(p.src.Addr(), 0), netip.AddrPortFrom(p.dst.Addr(), 0)}, raw)
	if theirs, _ := o.route(p, own); theirs != ours && theirs.ifindex > loopback {
		c.hop = theirs
	}
	return c
}

// route returns the hop and the source that the kernel gives a socket's datagram, or zero.
func (o *outlet) route(p path, s udpSocket) (h hop, source netip.Addr) {
	src, dst := p.src.Addr(), p.dst.Addr()
	request := []byte{family(dst), byte(dst.BitLen()), byte(src.BitLen()), s.tos &^ 3, unix.SizeofRtMsg - 1: 0}
	request = appendAttribute(request, unix.RTA_DST, dst.AsSlice()...)
	if src.IsValid() {
		request = appendAttribute(request, unix.RTA_SRC, src.AsSlice()...)
	}
	if p.dst.Port() != 0 {
		request = appendAttribute(request, unix.RTA_IP_PROTO, unix.IPPROTO_UDP)
		request = appendAttribute(request, unix.RTA_SPORT, portBytes(p.src)...)
		request = appendAttribute(request, unix.RTA_DPORT, portBytes(p.dst)...)
	} else if dst.Is4() {
		request = appendAttribute(request, unix.RTA_IP_PROTO, unix.IPPROTO_ICMP) // or the kernel assumes UDP
	}
	request = appendUint32Attribute(request, unix.RTA_UID, s.uid)
	request = appendUint32Attribute(request, unix.RTA_MARK, s.mark)
	request = appendUint32Attribute(request, unix.RTA_OIF, uint32(s.device))
	_ = o.routes.get(unix.RTM_GETROUTE, request, func(body []byte) { // an error means that there is no route
		attrs := skip(body, unix.SizeofRtMsg)
		h = hop{dst, int(uint32At(attribute(attrs, unix.RTA_OIF), 0))}
		if gateway, ok := netip.AddrFromSlice(attribute(attrs, unix.RTA_GATEWAY)); ok {
			h.next = gateway
		}
		source, _ = netip.AddrFromSlice(attribute(attrs, unix.RTA_PREFSRC))
	})
	return h, source
}

// translates reports whether the G-PDUs from one of sockets to peer go to another address.
func (o *outlet) translates(peer netip.Addr, sockets []udpSocket) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.routes == nil {
		return false
	}
	o.forgetOldAnswers()
	is, ok := o.translated[peer]
	if !ok {
		is = slices.ContainsFunc(sockets, func(s udpSocket) bool {
			p := path{s.At, netip.AddrPortFrom(peer, packet.GTPUPort)}
			if s.At.Port() != packet.GTPUPort {
				return false
			}
			if s.At.Addr().IsUnspecified() {
				_, source := o.route(path{netip.AddrPortFrom(netip.Addr{}, s.At.Port()), p.dst}, s)
				p.src = netip.AddrPortFrom(source, s.At.Port())
			}
			back, ok := o.otherWay(p)
			return ok && back.src.Addr() != peer
		})
		o.translated[peer] = is
	}
	return is
}

// otherWay finds the tracked UDP connection that has p as one direction, and returns the other.
func (o *outlet) otherWay(p path) (other path, ok bool) {
	// Asking would load the module where nothing has.
	if o.conntrack == nil || p.src.Addr().BitLen() != p.dst.Addr().BitLen() || errors.Is(unix.Access("/proc/sys/net/netfilter/nf_conntrack_max", unix.F_OK), unix.ENOENT) {
		return path{}, false
	}
	src, dst := uint16(nl.CTA_IP_V4_SRC), uint16(nl.CTA_IP_V4_DST)
	if p.src.Addr().Is6() {
		src, dst = nl.CTA_IP_V6_SRC, nl.CTA_IP_V6_DST
	}
	addresses := appendAttribute(appendAttribute(nil, src, p.src.Addr().AsSlice()...), dst, p.dst.Addr().AsSlice()...)
	ports := appendAttribute(nil, nl.CTA_PROTO_NUM, unix.IPPROTO_UDP)
	ports = appendAttribute(appendAttribute(ports, nl.CTA_PROTO_SRC_PORT, portBytes(p.src)...), nl.CTA_PROTO_DST_PORT, portBytes(p.dst)...)
	tuple := appendAttribute(appendAttribute(nil, nl.CTA_TUPLE_IP|unix.NLA_F_NESTED, addresses...), nl.CTA_TUPLE_PROTO|unix.NLA_F_NESTED, ports...)
	request := appendAttribute([]byte{family(p.src.Addr()), 0, 0, 0}, nl.CTA_TUPLE_ORIG|unix.NLA_F_NESTED, tuple...)

	_ = o.conntrack.get(unix.NFNL_SUBSYS_CTNETLINK<<8|nl.IPCTNL_MSG_CT_GET, request, func(body []byte) { // an error means that there is none
		for _, direction := range []uint16{nl.CTA_TUPLE_ORIG, nl.CTA_TUPLE_REPLY} {
			tuple := attribute(skip(body, nl.SizeofNfgenmsg), direction)
			end := func(addrKind, portKind uint16) netip.AddrPort {
				addr, _ := netip.AddrFromSlice(attribute(attribute(tuple, nl.CTA_TUPLE_IP), addrKind))
				port := attribute(attribute(tuple, nl.CTA_TUPLE_PROTO), portKind)
				return netip.AddrPortFrom(addr, uint16(octetAt(port, 0))<<8|uint16(octetAt(port, 1)))
			}
			if found := (path{end(src, nl.CTA_PROTO_SRC_PORT), end(dst, nl.CTA_PROTO_DST_PORT)}); found != p && found.src.IsValid() {
				other, ok = found, true
			}
		}
	})
	return other, ok
}

func family(addr netip.Addr) byte {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func portBytes(at netip.AddrPort) []byte { return binary.BigEndian.AppendUint16(nil, at.Port()) }

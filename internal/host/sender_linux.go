package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	sendBatch = 128
	// sendBuffer is large, so that datagrams that wait for a dead SMF's link
	// address leave room for those to the others.
	sendBuffer = 8 << 20

	udpHeader = 8
	hopLimit  = 64
)

// A sender sends UDP datagrams from ports that other processes hold. Its raw
// sockets receive nothing.
type sender struct {
	v4, v6  int // v6 is -1 on a host without IPv6
	headers [sendBatch]mmsghdr
	slots   [sendBatch]slot
}

type mmsghdr struct {
	unix.Msghdr
	sent uint32
}

// slot holds what one mmsghdr points to.
type slot struct {
	parts [2]unix.Iovec // head and payload
	head  [40 + udpHeader]byte
	to    unix.RawSockaddrInet6 // or RawSockaddrInet4
	// The source address goes to the kernel as well as in the header, so that
	// the packet is routed as the UPF's own would be.
	control struct {
		markHeader unix.Cmsghdr
		mark, _    uint32
		unix.Cmsghdr
		from unix.Inet6Pktinfo // or Inet4Pktinfo
	}
}

// newSender opens the sockets, which takes CAP_NET_RAW.
func newSender() (*sender, error) {
	v4, err := rawSocket(unix.AF_INET)
	if err != nil {
		return nil, err
	}
	v6, err := rawSocket(unix.AF_INET6)
	if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		unix.Close(v4)
		return nil, err
	}
	return &sender{v4: v4, v6: v6}, nil
}

func rawSocket(family int) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return -1, fmt.Errorf("open a raw socket, which takes CAP_NET_RAW: %w", err)
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) // the default size also works
	return fd, nil
}

func (s *sender) close() error {
	if s.v6 >= 0 {
		unix.Close(s.v6)
	}
	return os.NewSyscallError("close", unix.Close(s.v4))
}

// send sends each datagram by the course that plot gives it.
func (s *sender) send(batch []pfcp.Datagram, plot func(*pfcp.Datagram) course) (first error) {
	drop := func(err error) {
		if first == nil {
			first = fmt.Errorf("send from %s to %s: %w", batch[0].Src, batch[0].Dst, err)
		}
		batch = batch[1:]
	}
	for len(batch) > 0 {
		fd := s.socket(&batch[0])
		if fd < 0 {
			drop(unix.EINVAL)
			continue
		}
		n := 0
		for ; n < min(len(batch), sendBatch) && s.socket(&batch[n]) == fd; n++ {
			s.slots[n].fill(&s.headers[n].Msghdr, &batch[n], plot(&batch[n]))
		}
		for next := 0; next < n; {
			sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&s.headers[next])), uintptr(n-next), 0, 0, 0)
			if errno != 0 {
				drop(errno)
				next++
			} else {
				batch, next = batch[sent:], next+int(sent)
			}
		}
	}
	return first
}

// socket returns the socket for d, or -1 if no packet can hold it.
func (s *sender) socket(d *pfcp.Datagram) int {
	src, dst := d.Src.Addr(), d.Dst.Addr()
	switch {
	case len(d.Payload) > math.MaxUint16-len(slot{}.head):
	case src.Is4() && dst.Is4():
		return s.v4
	case src.Is6() && dst.Is6():
		return s.v6
	}
	return -1
}

func (s *slot) fill(m *unix.Msghdr, d *pfcp.Datagram, c course) {
	src, dst := c.from.Addr(), d.Dst.Addr()
	length := uint16(udpHeader + len(d.Payload))
	var head []byte
	if src.Is4() {
		// The kernel fills in the total length, the identification and the checksum.
		head = append(s.head[:0], 0x45, c.tos, 0, 0, 0, 0, 0, 0, hopLimit, unix.IPPROTO_UDP, 0, 0)
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&s.to)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: c.next.As4()}
		*(*unix.Inet4Pktinfo)(unsafe.Pointer(&s.control.from)) = unix.Inet4Pktinfo{Ifindex: int32(c.ifindex), Spec_dst: src.As4()}
		s.control.Level, s.control.Type = unix.IPPROTO_IP, unix.IP_PKTINFO
		s.control.SetLen(unix.CmsgLen(unix.SizeofInet4Pktinfo))
	} else {
		head = append(s.head[:0], 0x60|c.tos>>4, c.tos<<4, 0, 0, byte(length>>8), byte(length), unix.IPPROTO_UDP, hopLimit)
		s.to = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: c.next.As16(), Scope_id: uint32(c.ifindex)}
		s.control.from = unix.Inet6Pktinfo{Addr: src.As16(), Ifindex: uint32(c.ifindex)}
		s.control.Level, s.control.Type = unix.IPPROTO_IPV6, unix.IPV6_PKTINFO
		s.control.SetLen(unix.CmsgLen(unix.SizeofInet6Pktinfo))
	}
	addresses := len(head)
	head = appendAddr(appendAddr(head, src), dst)
	head = binary.BigEndian.AppendUint16(head, c.from.Port())
	head = binary.BigEndian.AppendUint16(head, d.Dst.Port())
	head = binary.BigEndian.AppendUint16(head, length)
	head = binary.BigEndian.AppendUint16(head, udpChecksum(head[addresses:], d.Payload))

	s.parts[0].Base, s.parts[1].Base = &head[0], unsafe.SliceData(d.Payload)
	s.parts[0].SetLen(len(head))
	s.parts[1].SetLen(len(d.Payload))
	*m = unix.Msghdr{
		Name: (*byte)(unsafe.Pointer(&s.to)), Namelen: unix.SizeofSockaddrInet6,
		Iov: &s.parts[0], Control: (*byte)(unsafe.Pointer(&s.control.Cmsghdr)),
	}
	m.SetIovlen(len(s.parts))
	m.SetControllen(int(s.control.Len))
	if c.mark != 0 {
		s.control.markHeader, s.control.mark = unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SO_MARK}, c.mark
		s.control.markHeader.SetLen(unix.CmsgLen(4))
		m.Control = (*byte)(unsafe.Pointer(&s.control))
		m.SetControllen(unix.CmsgSpace(4) + int(s.control.Len))
	}
}

func appendAddr(b []byte, a netip.Addr) []byte {
	all := a.As16()
	return append(b, all[16-a.BitLen()/8:]...)
}

// udpChecksum follows RFC 768. head holds both addresses, both ports and the length.
func udpChecksum(head, payload []byte) uint16 {
	sum := uint32(unix.IPPROTO_UDP + udpHeader + len(payload))
	for _, b := range [...][]byte{head, payload} {
		for ; len(b) >= 2; b = b[2:] {
			sum += uint32(binary.BigEndian.Uint16(b))
		}
		if len(b) == 1 {
			sum += uint32(b[0]) << 8
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	if sum == 0xffff {
		return 0xffff // zero would mean that there is none
	}
	return ^uint16(sum)
}

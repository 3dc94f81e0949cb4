package host

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A netlinkSocket reads into one buffer. It serves what is
// polled several times a second, and what the netlink package leaves out.
type netlinkSocket struct {
	fd  int
	buf []byte
}

// dial opens a socket that receives the notifications of groups.
func dial(protocol int, groups ...int) (*netlinkSocket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return nil, os.NewSyscallError("open a netlink socket", err)
	}
	address := unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	for _, g := range groups {
		address.Groups |= 1 << (g - 1)
	}
	if err := unix.Bind(fd, &address); err != nil {
		unix.Close(fd)
		return nil, os.NewSyscallError("subscribe to netlink", err)
	}
	return &netlinkSocket{fd, make([]byte, 64<<10)}, nil
}

func (s *netlinkSocket) close() {
	if s != nil {
		unix.Close(s.fd)
	}
}

func (s *netlinkSocket) receive(flags int) ([]byte, error) {
	for {
		n, _, err := unix.Recvfrom(s.fd, s.buf, flags)
		if !errors.Is(err, unix.EINTR) {
			return s.buf[:max(n, 0)], err
		}
	}
}

// dump asks for all objects of a kind, and hands each message's body to f.
func (s *netlinkSocket) dump(kind uint16, request []byte, f func(body []byte)) error {
	return s.exchange(kind, unix.NLM_F_DUMP, request, f)
}

// get asks for one object, and hands its body to f.
func (s *netlinkSocket) get(kind uint16, request []byte, f func(body []byte)) error {
	return s.exchange(kind, unix.NLM_F_ACK, request, f)
}

func (s *netlinkSocket) exchange(kind, flags uint16, request []byte, f func(body []byte)) error {
	b := binary.NativeEndian.AppendUint32(s.buf[:0], uint32(unix.NLMSG_HDRLEN+len(request)))
	b = binary.NativeEndian.AppendUint16(b, kind)
	b = binary.NativeEndian.AppendUint16(b, unix.NLM_F_REQUEST|flags)
	b = binary.NativeEndian.AppendUint64(b, 0) // sequence number and port
	if _, err := unix.Write(s.fd, append(b, request...)); err != nil {
		return err
	}
	var interrupted error
	for {
		b, err := s.receive(0)
		if err != nil {
			return err
		}
		for header, body := range messages(b) {
			if header.Flags&unix.NLM_F_DUMP_INTR != 0 {
				interrupted = netlink.ErrDumpInterrupted
			}
			switch code := int32(uint32At(body, 0)); {
			case header.Type != unix.NLMSG_DONE && header.Type != unix.NLMSG_ERROR:
				f(body)
			case code < 0:
				return unix.Errno(-code)
			default:
				return interrupted
			}
		}
	}
}

// drain hands the waiting notifications to f, and reports whether it missed any.
func (s *netlinkSocket) drain(f func(kind uint16, body []byte)) (missed bool, err error) {
	const most = 4096 // a flood of them must not keep us from looking at the result
	for range most {
		b, err := s.receive(unix.MSG_DONTWAIT)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return missed, nil
		case errors.Is(err, unix.ENOBUFS):
			missed = true
		case err != nil:
			return true, fmt.Errorf("read netlink notifications: %w", err)
		}
		for header, body := range messages(b) {
			f(header.Type, body)
		}
	}
	return true, nil
}

func messages(b []byte) iter.Seq2[unix.NlMsghdr, []byte] {
	return func(yield func(unix.NlMsghdr, []byte) bool) {
		for len(b) >= unix.NLMSG_HDRLEN {
			h := unix.NlMsghdr{Len: uint32At(b, 0), Type: binary.NativeEndian.Uint16(b[4:]), Flags: binary.NativeEndian.Uint16(b[6:])}
			if h.Len < unix.NLMSG_HDRLEN || int(h.Len) > len(b) || !yield(h, b[unix.NLMSG_HDRLEN:h.Len]) {
				return
			}
			b = skip(b, int(h.Len))
		}
	}
}

// attributes yields the kind and the value of each attribute in b.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.NLA_HDRLEN {
			n := int(binary.NativeEndian.Uint16(b))
			if n < unix.NLA_HDRLEN || n > len(b) || !yield(binary.NativeEndian.Uint16(b[2:])&^unix.NLA_F_NESTED, b[unix.NLA_HDRLEN:n]) {
				return
			}
			b = skip(b, n)
		}
	}
}

// attribute returns the value of the first attribute of a kind in b, or nil.
func attribute(b []byte, kind uint16) []byte {
	for k, value := range attributes(b) {
		if k == kind {
			return value
		}
	}
	return nil
}

// appendAttribute adds an attribute and its padding to b.
func appendAttribute(b []byte, kind uint16, value ...byte) []byte {
	b = binary.NativeEndian.AppendUint16(b, uint16(unix.NLA_HDRLEN+len(value)))
	b = append(binary.NativeEndian.AppendUint16(b, kind), value...)
	return append(b, make([]byte, -len(value)&3)...)
}

func appendUint32Attribute(b []byte, kind uint16, value uint32) []byte {
	var bytes [4]byte
	binary.NativeEndian.PutUint32(bytes[:], value)
	return appendAttribute(b, kind, bytes[:]...)
}

// skip drops n bytes and their padding.
func skip(b []byte, n int) []byte { return b[min((n+3)&^3, len(b)):] }

// uint32At returns zero where b is too short.
func uint32At(b []byte, offset int) uint32 {
	if len(b) < offset+4 {
		return 0
	}
	return binary.NativeEndian.Uint32(b[offset:])
}

// octetAt returns zero where b is too short.
func octetAt(b []byte, offset int) uint8 {
	if len(b) <= offset {
		return 0
	}
	return b[offset]
}

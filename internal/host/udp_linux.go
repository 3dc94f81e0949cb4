package host

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// socketLister lists the UDP sockets of the network namespace that it was opened in.
type socketLister struct {
	diag *netlinkSocket
	// tables are those in /proc. They are slower, and serve where the kernel
	// leaves out the module behind diag.
	tables []*os.File
}

func openSocketLister() (*socketLister, error) {
	l := new(socketLister)
	if diag, err := dial(unix.NETLINK_SOCK_DIAG); err == nil {
		l.diag = diag
		if _, err := l.on(1); err == nil {
			return l, nil
		}
		l.diag.close()
	}
	return openSocketTables()
}

func openSocketTables() (*socketLister, error) {
	l := new(socketLister)
	for _, name := range []string{"udp", "udp6"} {
		f, err := os.Open("/proc/thread-self/net/" + name)
		if err == nil {
			l.tables = append(l.tables, f)
		} else if name == "udp" || !errors.Is(err, fs.ErrNotExist) {
			l.close()
			return nil, fmt.Errorf("list UDP sockets: %w: mount /proc", err)
		}
	}
	return l, nil
}

func (l *socketLister) close() {
	if l != nil {
		l.diag.close()
		for _, f := range l.tables {
			f.Close()
		}
	}
}

// on returns the sockets on some ports, sorted.
func (l *socketLister) on(ports ...uint16) (sockets []udpSocket, err error) {
	add := func(s udpSocket, ok bool) {
		if ok && slices.Contains(ports, s.At.Port()) {
			sockets = append(sockets, s)
		}
	}
	if l.diag != nil {
		err = l.ask(ports, add)
	} else {
		err = l.read(add)
	}
	if err != nil {
		return nil, fmt.Errorf("list UDP sockets: %w", err)
	}
	slices.SortFunc(sockets, func(a, b udpSocket) int { return cmp.Or(a.At.Compare(b.At), cmp.Compare(a.Inode, b.Inode)) })
	return slices.Compact(sockets), nil
}

// The attributes of a socket in linux/inet_diag.h.
const diagTOS, diagClass, diagV6Only, diagMark = 5, 6, 11, 15

func (l *socketLister) ask(ports []uint16, add func(udpSocket, bool)) error {
	for _, port := range ports {
		for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
			// This is struct inet_diag_req_v2, for all states.
			request := [56]byte{family, unix.IPPROTO_UDP, 1<<(diagTOS-1) | 1<<(diagClass-1), 0, 0xff, 0xff, 0xff, 0xff, byte(port >> 8), byte(port)}
			if err := l.diag.dump(unix.SOCK_DIAG_BY_FAMILY, request[:], func(body []byte) { add(parseDiag(body)) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// parseDiag reads struct inet_diag_msg.
func parseDiag(body []byte) (udpSocket, bool) {
	const port, source, device, uid, inode, size = 4, 8, 40, 64, 68, 72
	if len(body) < size {
		return udpSocket{}, false
	}
	addr, attrs := netip.AddrFrom16([16]byte(body[source:])).Unmap(), body[size:]
	if body[0] == unix.AF_INET {
		addr = netip.AddrFrom4([4]byte(body[source:]))
	}
	return udpSocket{
		At:    netip.AddrPortFrom(addr, binary.BigEndian.Uint16(body[port:])),
		Inode: max(uint32At(body, inode), 1), V6Only: octetAt(attribute(attrs, diagV6Only), 0) != 0,
		uid: uint32At(body, uid), mark: uint32At(attribute(attrs, diagMark), 0), device: int(uint32At(body, device)),
		tos: cmp.Or(octetAt(attribute(attrs, diagClass), 0), octetAt(attribute(attrs, diagTOS), 0)),
	}, true
}

func (l *socketLister) read(add func(udpSocket, bool)) error {
	var text bytes.Buffer
	for _, f := range l.tables {
		if _, err := text.ReadFrom(io.NewSectionReader(f, 0, 1<<40)); err != nil {
			return err
		}
	}
	for line := range strings.Lines(text.String()) {
		add(parseSocketLine(line))
	}
	return nil
}

// parseSocketLine reads a line of /proc/net/udp or udp6.
func parseSocketLine(line string) (udpSocket, bool) {
	const local, owner, inode = 1, 7, 9
	fields := strings.Fields(line)
	if len(fields) <= inode {
		return udpSocket{}, false
	}
	var words []byte
	digits, portDigits, _ := strings.Cut(fields[local], ":")
	for ; len(digits) >= 8; digits = digits[8:] { // each was printed as a number
		word, _ := strconv.ParseUint(digits[:8], 16, 32)
		words = binary.NativeEndian.AppendUint32(words, uint32(word))
	}
	addr, ok := netip.AddrFromSlice(words)
	port, err := strconv.ParseUint(portDigits, 16, 16)
	uid, _ := strconv.ParseUint(fields[owner], 10, 32)
	number, _ := strconv.ParseUint(fields[inode], 10, 32)
	return udpSocket{At: netip.AddrPortFrom(addr.Unmap(), uint16(port)), Inode: max(uint32(number), 1), uid: uint32(uid)}, ok && err == nil
}

// BoundTo returns the addresses of this network namespace's UDP sockets on a
// port, as far as they can be listed.
func BoundTo(port uint16) (addrs []netip.Addr) {
	lister, err := openSocketLister()
	if err != nil {
		return nil
	}
	defer lister.close()
	sockets, _ := lister.on(port)
	for _, s := range sockets {
		addrs = append(addrs, s.At.Addr())
	}
	return slices.Compact(addrs)
}

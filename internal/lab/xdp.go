//go:build linux

package lab

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux xdp c/upf.c -- -mcpu=v3 -Wall -Wextra -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"net"
	"unsafe"

	ebpflink "github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// XDP is the user plane of the lab's UPF as an XDP program on N3Link. While it
// runs, no G-PDU from a gNB reaches tc or a socket in the UPF's namespace, and
// its own Downlink and Ping leave without passing them. N4 is as before.
type XDP struct {
	lab     *Lab
	objects xdpObjects
	link    ebpflink.Link
}

// n6Port matches c/upf.c.
const n6Port = 9

// StartXDP loads a new program, and attaches it in the driver or as generic XDP.
// The Lab must have Config.Veth, and IPv4.
func (l *Lab) StartXDP(native bool) (*XDP, error) {
	if !l.config.Veth || l.config.IPv6 {
		return nil, errors.New("the XDP UPF needs a lab with Veth and IPv4")
	}
	x, mode := &XDP{lab: l}, ebpflink.XDPGenericMode
	if native {
		// A veth takes the frames that its peer's program sends only if it has NAPI.
		if err := l.network.far.Do(func() error { return enableGRO(N3Link) }); err != nil {
			return nil, err
		}
		mode = ebpflink.XDPDriverMode
	}
	if err := loadXdpObjects(&x.objects, nil); err != nil {
		return nil, fmt.Errorf("load the XDP UPF: %w", err)
	}
	err := l.network.near.Do(func() error {
		device, err := netlink.LinkByName(N3Link)
		if err == nil {
			x.link, err = ebpflink.AttachXDP(ebpflink.XDPOptions{Program: x.objects.LabUpf, Interface: device.Attrs().Index, Flags: mode})
		}
		return err
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("attach the XDP UPF: %w", err), x.objects.Close())
	}
	return x, nil
}

// Close takes the program off its interface, as the end of a UPF's process does.
func (x *XDP) Close() error { return errors.Join(x.link.Close(), x.objects.Close()) }

// ProgramID returns the kernel's id of the program.
func (x *XDP) ProgramID() (uint32, error) {
	info, err := x.link.Info()
	if err != nil {
		return 0, err
	}
	return uint32(info.Program), nil
}

// Counts returns how many G-PDUs the program has received and sent.
func (x *XDP) Counts() (uplink, downlink int, err error) {
	var c xdpCounts
	err = x.objects.Counts.Lookup(uint32(0), &c)
	return int(c.Uplink), int(c.Downlink), err
}

// Downlink sends one plain packet for each session, which the program wraps.
func (x *XDP) Downlink(ids ...ID) error {
	l := x.lab
	n6 := &net.UDPAddr{IP: l.N3.AsSlice(), Port: n6Port}
	return l.transmit(l.gnbs[0], ids, func(out *batch, id ID, s *session) {
		x.order(out.add(n6, gpdu[gpduHeaderLength:]), id, s)
	})
}

// Ping is the Lab's Uplink with packets that the program answers on the downlink.
func (x *XDP) Ping(ids ...ID) error {
	l := x.lab
	return l.transmit(l.gnbs[0], ids, func(out *batch, id ID, s *session) {
		x.order(l.addUplink(out, id, gpdu)[gpduHeaderLength:], id, s)
	})
}

// order writes the session's downlink tunnel into user data.
func (x *XDP) order(data []byte, id ID, s *session) {
	data[0] = 1
	copy(data[4:], x.lab.GNBs[s.handovers%2].AsSlice())
	be.PutUint32(data[8:], id.downlinkTEID(s.handovers))
}

func enableGRO(name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request := struct { // struct ifreq
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: &[2]uint32{unix.ETHTOOL_SGRO, 1}}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("turn GRO on for %s: %w", name, errno)
	}
	return nil
}

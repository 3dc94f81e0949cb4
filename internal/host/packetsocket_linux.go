package host

import (
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// packetSockets are descriptors of AF_PACKET sockets.
type packetSockets []int

// newPacketSocket returns one that receives nothing until it is bound.
func newPacketSocket() (int, error) {
	return unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
}

func bindPacketSocket(fd, ifindex int, protocol uint16) error {
	return unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: nl.Swap16(protocol)})
}

// close does not wait, since the kernel takes milliseconds for each socket.
func (p packetSockets) close() {
	go func() {
		for _, fd := range p {
			unix.Close(fd)
		}
	}()
}

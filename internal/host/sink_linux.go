package host

import "golang.org/x/sys/unix"

// chatter is what a switch sends unasked, and the inner tag of a frame with two.
var chatter = []uint16{
	unix.ETH_P_LLDP, unix.ETH_P_802_2, unix.ETH_P_SLOW, unix.ETH_P_PAE, unix.ETH_P_1588, unix.ETH_P_LOOPBACK,
	unix.ETH_P_8021Q, unix.ETH_P_8021AD,
}

// A sink is packet sockets that accept an interface's chatter, and keep none of it.
// Linux counts a frame that nobody accepts as dropped, which would look like loss.
type sink struct {
	ifindex int
	sockets packetSockets
}

// moveTo does as much as it may: without CAP_NET_RAW, chatter is a sign of loss.
func (s *sink) moveTo(ifindex int) {
	if ifindex == s.ifindex {
		return
	}
	s.sockets.close()
	*s = sink{ifindex: ifindex}
	if ifindex == 0 {
		return
	}
	nothing := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	for _, protocol := range chatter {
		fd, err := newPacketSocket()
		if err != nil {
			return
		}
		s.sockets = append(s.sockets, fd)
		if err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &nothing); err == nil {
			_ = bindPacketSocket(fd, ifindex, protocol)
		}
	}
}

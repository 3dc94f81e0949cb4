//go:build linux

package lab

import (
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	batchSize    = 256
	maxDatagram  = 2048
	socketBuffer = 64 << 20
)

// socket is a UDP socket that reads and writes in batches.
type socket struct {
	addr *net.UDPAddr
	conn *ipv4.PacketConn // its batch calls serve IPv6 too
}

type datagram struct {
	from    *net.UDPAddr
	payload []byte
}

func listen(addr netip.AddrPort) (*socket, error) {
	s := &socket{addr: net.UDPAddrFromAddrPort(addr)}
	conn, err := net.ListenUDP("udp", s.addr)
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		var refused error
		err = raw.Control(func(fd uintptr) {
			refused = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
		})
		err = errors.Join(err, refused)
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("size the buffer of %s: %w", addr, err)
	}
	s.conn = ipv4.NewPacketConn(conn)
	return s, nil
}

func (s *socket) close() { s.conn.Close() }

// batches yields what arrives until the socket is closed. Each batch is valid
// until the next.
func (s *socket) batches() iter.Seq[[]datagram] {
	return func(yield func([]datagram) bool) {
		messages := make([]ipv4.Message, batchSize)
		for i := range messages {
			messages[i].Buffers = [][]byte{make([]byte, maxDatagram)}
		}
		in := make([]datagram, batchSize)
		for {
			n, err := s.conn.ReadBatch(messages, 0)
			if err != nil {
				return
			}
			for i, m := range messages[:n] {
				in[i] = datagram{from: m.Addr.(*net.UDPAddr), payload: m.Buffers[0][:m.N]}
			}
			if !yield(in[:n]) {
				return
			}
		}
	}
}

// batch is a list of datagrams to send. It keeps its buffers from one use to the next.
type batch struct {
	messages []ipv4.Message
	n        int
}

// add queues a copy of payload, and returns the copy for the caller to fill in.
func (b *batch) add(to *net.UDPAddr, payload []byte) []byte {
	if b.n == len(b.messages) {
		b.messages = append(b.messages, ipv4.Message{Buffers: make([][]byte, 1)})
	}
	m := &b.messages[b.n]
	b.n++
	m.Addr, m.Buffers[0] = to, append(m.Buffers[0][:0], payload...)
	return m.Buffers[0]
}

// send writes the batch and empties it.
func (s *socket) send(b *batch) error {
	left := b.messages[:b.n]
	b.n = 0
	for len(left) > 0 {
		n, err := s.conn.WriteBatch(left, 0)
		if err != nil {
			return err
		}
		left = left[n:]
	}
	return nil
}

// Package relay is a TCP relay on loopback that can be cut, with which the demo
// and the tests take a peer off the network.
package relay

import (
	"io"
	"net"
	"sync"
)

// Relay passes connections on. It is safe for concurrent use.
type Relay struct {
	listener net.Listener

	mu      sync.Mutex
	targets []string
	conns   []net.Conn
}

// Listen returns a relay that leads nowhere yet. It listens in the calling
// thread's network namespace, and dials in the process's.
func Listen() (*Relay, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	r := &Relay{listener: l}
	go func() {
		for near, err := l.Accept(); err == nil; near, err = l.Accept() {
			r.connect(near)
		}
	}()
	return r, nil
}

// Addr returns the address to connect to.
func (r *Relay) Addr() string { return r.listener.Addr().String() }

// Lead has new connections go to the first of these addresses that takes them.
func (r *Relay) Lead(targets ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.targets = targets
}

// Cut drops all connections, and new ones until the next Lead.
func (r *Relay) Cut() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.conns {
		c.Close()
	}
	r.targets, r.conns = nil, nil
}

// Close cuts the relay for good.
func (r *Relay) Close() {
	r.listener.Close()
	r.Cut()
}

func (r *Relay) connect(near net.Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, target := range r.targets {
		far, err := net.Dial("tcp", target)
		if err != nil {
			continue
		}
		r.conns = append(r.conns, near, far)
		pass := func(to, from net.Conn) {
			_, _ = io.Copy(to, from) // it ends when either side does
			to.Close()
		}
		go pass(near, far)
		go pass(far, near)
		return
	}
	near.Close()
}

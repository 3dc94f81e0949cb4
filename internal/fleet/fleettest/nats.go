// Package fleettest holds what the fleet's tests and benchmarks share: real NATS
// servers on loopback, and a session table to put behind an agent. Only tests
// import it, so the server is not linked into the product.
package fleettest

import (
	"io"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// Patience bounds each wait for something that must happen.
const Patience = 90 * time.Second

// Eventually waits until done is true.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("still waiting for %s", what)
		}
	}
}

// Node is a JetStream server that can be stopped, and started again with its data.
type Node struct {
	*server.Server
	tb   testing.TB
	opts *server.Options
}

// StartNode starts a server on a free port of loopback. Options may be set beforehand.
func StartNode(tb testing.TB, opts *server.Options) *Node {
	n := &Node{tb: tb, opts: opts}
	n.opts.Host, n.opts.Port, n.opts.JetStream, n.opts.StoreDir = "127.0.0.1", server.RANDOM_PORT, true, tb.TempDir()
	n.opts.NoSigs, n.opts.NoLog = true, true
	n.Start()
	n.opts.Port = n.Addr().(*net.TCPAddr).Port
	tb.Cleanup(n.Stop)
	return n
}

// Start starts a node that was stopped.
func (n *Node) Start() {
	var err error
	if n.Server, err = server.NewServer(n.opts.Clone()); err != nil {
		n.tb.Fatal(err)
	}
	if n.Server.Start(); !n.ReadyForConnections(Patience) {
		n.tb.Fatal("a NATS server did not start")
	}
}

// ClientAddr returns where the node takes clients whenever it runs.
func (n *Node) ClientAddr() string { return net.JoinHostPort(n.opts.Host, strconv.Itoa(n.opts.Port)) }

// Stop ends the node.
func (n *Node) Stop() {
	n.Shutdown()
	n.WaitForShutdown()
}

// Cluster is the servers of one NATS.
type Cluster []*Node

// StartCluster starts a single server, or a cluster that has elected its leader.
func StartCluster(tb testing.TB, size int) Cluster {
	if size == 1 {
		return Cluster{StartNode(tb, &server.Options{})}
	}
	// Each route has a Wire in front, whose address is known before any server's is.
	var cluster Cluster
	var wires []*Wire
	var routes []*url.URL
	for range size {
		w := NewWire(tb)
		wires, routes = append(wires, w), append(routes, &url.URL{Scheme: "nats", Host: w.Addr()})
	}
	for i, w := range wires {
		n := StartNode(tb, &server.Options{
			ServerName: "node-" + strconv.Itoa(i), Routes: routes,
			// Clients learn no addresses, so they cannot go around a Wire.
			Cluster: server.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: server.RANDOM_PORT, NoAdvertise: true},
		})
		n.opts.Cluster.Port = n.ClusterAddr().Port
		w.Lead(n.ClusterAddr().String())
		cluster = append(cluster, n)
	}
	Eventually(tb, "the cluster to form", func() bool {
		for _, n := range cluster {
			if n.JetStreamIsLeader() && len(n.JetStreamClusterPeers()) == size {
				return true
			}
		}
		return false
	})
	return cluster
}

// URL lists the nodes.
func (c Cluster) URL() string {
	var urls []string
	for _, n := range c {
		urls = append(urls, n.ClientURL())
	}
	return strings.Join(urls, ",")
}

// Wire is a TCP relay that can be cut.
type Wire struct {
	listener net.Listener

	mu      sync.Mutex
	targets []string
	conns   []net.Conn
}

// NewWire returns a wire that leads nowhere yet.
func NewWire(tb testing.TB) *Wire {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	w := &Wire{listener: l}
	tb.Cleanup(func() {
		l.Close()
		w.Cut()
	})
	go func() {
		for near, err := l.Accept(); err == nil; near, err = l.Accept() {
			w.connect(near)
		}
	}()
	return w
}

// Addr returns the address to connect to.
func (w *Wire) Addr() string { return w.listener.Addr().String() }

// Lead has new connections go to the first of these addresses that takes them.
func (w *Wire) Lead(targets ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.targets = targets
}

// Cut drops all connections, and new ones until the next Lead.
func (w *Wire) Cut() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, c := range w.conns {
		c.Close()
	}
	w.targets, w.conns = nil, nil
}

func (w *Wire) connect(near net.Conn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, target := range w.targets {
		far, err := net.Dial("tcp", target)
		if err != nil {
			continue
		}
		w.conns = append(w.conns, near, far)
		relay := func(to, from net.Conn) {
			_, _ = io.Copy(to, from) // it ends when either side does
			to.Close()
		}
		go relay(near, far)
		go relay(far, near)
		return
	}
	near.Close()
}

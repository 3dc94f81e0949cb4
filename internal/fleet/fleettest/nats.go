// Package fleettest holds what the fleet's tests and benchmarks share: real NATS
// servers on loopback, and a session table to put behind an agent. Only tests
// import it, so the server is not linked into the product.
package fleettest

import (
	"net"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/idlewheel/idlewheel/internal/lab/relay"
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
	n.Server, err = server.NewServer(n.opts.Clone())
	if err != nil {
		n.tb.Fatal(err)
	}
	n.Server.Start()
	if !n.ReadyForConnections(Patience) {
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
	// Each route has a relay in front, whose address is known before any server's is.
	var cluster Cluster
	var wires []*relay.Relay
	var routes []*url.URL
	for range size {
		w := NewWire(tb)
		wires, routes = append(wires, w), append(routes, &url.URL{Scheme: "nats", Host: w.Addr()})
	}
	for i, w := range wires {
		n := StartNode(tb, &server.Options{
			ServerName: "node-" + strconv.Itoa(i), Routes: routes,
			// Clients learn no addresses, so they cannot go around a relay.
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

// NewWire returns a relay that leads nowhere yet.
func NewWire(tb testing.TB) *relay.Relay {
	w, err := relay.Listen()
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(w.Close)
	return w
}

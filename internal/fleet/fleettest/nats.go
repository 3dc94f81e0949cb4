// Package fleettest holds what the fleet's tests and benchmarks share: real NATS
// servers on loopback, and a session table to put behind an agent. Only tests
// import it, so the server is not linked into the product.
package fleettest

import (
	"net"
	"net/url"
	"slices"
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
	tb     testing.TB
	opts   *server.Options
	routes []*relay.Relay // to each node of its cluster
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
// Each server also gets these lines of a configuration file.
func StartCluster(tb testing.TB, size int, config ...string) Cluster {
	options := func() *server.Options {
		opts := &server.Options{}
		if err := opts.ProcessConfigString("debug: false\n" + strings.Join(config, "\n")); err != nil {
			tb.Fatal(err)
		}
		return opts
	}
	if size == 1 {
		return Cluster{StartNode(tb, options())}
	}
	// Each route has a relay in front, whose address is known before any server's is.
	cluster := make(Cluster, size)
	for i := range cluster {
		opts, routes := options(), make([]*relay.Relay, size)
		for to := range routes {
			routes[to] = NewWire(tb)
			opts.Routes = append(opts.Routes, &url.URL{Scheme: "nats", Host: routes[to].Addr()})
		}
		// Neither clients nor servers learn an address by which to go around a relay.
		opts.ServerName = "node-" + strconv.Itoa(i)
		opts.Cluster = server.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: server.RANDOM_PORT, NoAdvertise: true, Advertise: routes[i].Addr()}
		cluster[i] = StartNode(tb, opts)
		cluster[i].routes, opts.Cluster.Port = routes, cluster[i].ClusterAddr().Port
	}
	cluster.Heal()
	Eventually(tb, "the cluster to form", func() bool {
		return slices.ContainsFunc(cluster, func(n *Node) bool { return n.JetStreamIsLeader() && len(n.JetStreamClusterPeers()) == size })
	})
	return cluster
}

// Isolate cuts a node off from the others. Its clients stay with it.
func (c Cluster) Isolate(node int) {
	for i, n := range c {
		n.routes[node].Cut()
		c[node].routes[i].Cut()
	}
}

// Heal lets all nodes reach each other.
func (c Cluster) Heal() {
	for _, from := range c {
		for i, to := range c {
			if to != from {
				from.routes[i].Lead(net.JoinHostPort(to.opts.Cluster.Host, strconv.Itoa(to.opts.Cluster.Port)))
			}
		}
	}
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

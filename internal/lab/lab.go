//go:build linux

// Package lab is a small 5G core on real sockets: an SMF, a UPF and two gNBs.
// It knows when each session last carried a packet, and so can judge every
// report that its SMF gets. The demo, the tests and the benchmarks share it.
//
// A Lab changes the network namespace that it is started in, so start it only
// in a sandbox.
package lab

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

const gtpuPort = 2152

// Config shapes a Lab.
type Config struct {
	// Veth puts the SMF and the gNBs in another namespace, behind the
	// interfaces N4Link and N3Link. Otherwise all peers share loopback.
	Veth bool
	// Peers is that namespace. Unless it is set, the Lab makes one.
	Peers *Namespace
	IPv6  bool
	// Timeout is the timer against which reports are judged, for sessions
	// whose Spec names none.
	Timeout time.Duration
}

// Lab is a running core. Its methods may be called from any goroutine.
type Lab struct {
	Addresses

	config  Config
	started time.Time
	network *network
	smf     *smf
	upf     *upf
	gnbs    [2]*socket

	sockets []*socket
	closed  chan struct{}
	workers sync.WaitGroup

	mu       sync.Mutex
	sessions []session // by ID; the first is unused
	reports  []Report
	counts   Counts
}

// Counts are a Lab's totals.
type Counts struct {
	Established      int // sessions, ever
	Uplink, Downlink int // G-PDUs that reached the UPF, and a gNB
	// Reports counts inactivity reports. Resends of one request count once.
	Reports int
	Early   int // reports of a session that had been silent for less than its timer
	Repeats int // reports of a session whose idle spell had an accepted report
	// Strays counts responses that reached the UPF and answered no request of its own.
	Strays int
}

// Start builds the network, opens the peers' sockets and sets up the PFCP
// association. The UPF lives in the calling thread's network namespace.
func Start(config Config) (*Lab, error) {
	l := &Lab{
		Addresses: addresses(config),
		config:    config,
		started:   time.Now(),
		closed:    make(chan struct{}),
		sessions:  make([]session, 1),
	}
	if err := l.start(); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Lab) start() (err error) {
	l.network, err = newNetwork(l.config, l.Addresses)
	if err != nil {
		return err
	}
	open := func(addr netip.Addr, port uint16) *socket {
		s, failure := listen(netip.AddrPortFrom(addr, port))
		if failure == nil {
			l.sockets = append(l.sockets, s)
		}
		err = errors.Join(err, failure)
		return s
	}
	l.upf = newUPF(l, open(l.UPF, pfcp.Port), open(l.N3, gtpuPort))
	entered := l.network.far.Do(func() error {
		l.smf = newSMF(l, open(l.SMF, pfcp.Port), open(l.OtherSMF, pfcp.Port))
		l.gnbs = [2]*socket{open(l.GNBs[0], gtpuPort), open(l.GNBs[1], gtpuPort)}
		return nil
	})
	if err := errors.Join(err, entered); err != nil {
		return err
	}
	l.upf.start()
	l.smf.start()
	for _, gnb := range l.gnbs {
		l.serve(gnb, func(in []datagram, _ *batch) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.counts.Downlink += len(in)
		})
	}
	return l.Associate()
}

// serve hands each batch that s receives to handle, and sends what that adds to out.
func (l *Lab) serve(s *socket, handle func(in []datagram, out *batch)) {
	l.workers.Go(func() {
		var out batch
		for in := range s.batches() {
			handle(in, &out)
			_ = s.send(&out) // as on any network, an answer may be lost
		}
	})
}

// Close stops the peers and removes the network.
func (l *Lab) Close() error {
	close(l.closed)
	for _, s := range l.sockets {
		s.close()
	}
	l.workers.Wait()
	if l.network == nil {
		return nil
	}
	return l.network.close()
}

// Now returns the time since Start, which is the clock of each Report.
func (l *Lab) Now() time.Duration { return time.Since(l.started) }

// Counts returns the totals so far.
func (l *Lab) Counts() Counts {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counts
}

// Near returns the UPF's network namespace.
func (l *Lab) Near() Namespace { return l.network.near }

// Far returns the network namespace of the SMF and the gNBs.
func (l *Lab) Far() Namespace { return l.network.far }

// RecreateN3 deletes N3Link and makes it anew, with another interface index.
func (l *Lab) RecreateN3() error { return l.network.recreate(N3Link) }

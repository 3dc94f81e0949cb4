package host

import (
	"log/slog"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host/hosttest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// rig is an instance on a host with the N3 and N4 interfaces of upfHost.
type rig struct {
	testing.TB
	config  Config
	watcher *Watcher
	n3, n4  *net.UDPConn // the UPF's
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func addVeth(tb testing.TB, name, address string) {
	tb.Helper()
	hosttest.Run(tb, "ip link add name "+name+" type veth peer name "+name+"-peer", "ip addr add "+address+" dev "+name,
		"ip link set "+name+"-peer up", "ip link set "+name+" up")
}

// newInstance returns a rig that is not started, with a state folder of its own.
func newInstance(tb testing.TB, clsact bool) *rig {
	pinDir, err := PinDir(tb.TempDir())
	must(tb, err)
	r := &rig{TB: tb, config: Config{PinDir: pinDir, Clsact: clsact, Log: slog.New(slog.NewTextHandler(tb.Output(), nil))}}
	tb.Cleanup(r.unload)
	return r
}

// onHost runs test in a network namespace of its own.
func onHost(t *testing.T, clsact bool, test func(*rig)) {
	t.Parallel()
	if testenv.Isolate(t) {
		addVeth(t, "n3", "192.0.2.1/24")
		addVeth(t, "n4", "198.51.100.1/24")
		r := newInstance(t, clsact)
		r.n3, r.n4 = listen(t, at("[::]:2152")), listen(t, netip.AddrPortFrom(upfN4, pfcp.Port))
		test(r)
	}
}

func eachMechanism(t *testing.T, test func(*rig)) {
	t.Parallel()
	t.Run("tcx", func(t *testing.T) { onHost(t, false, test) })
	t.Run("clsact", func(t *testing.T) { onHost(t, true, test) })
}

func (r *rig) tryStart() (err error) {
	if r.config.Probe == nil {
		r.config.Probe, err = bpf.OpenWith(bpf.Config{PinDir: r.config.PinDir, MaxSessions: 1000, RingSize: 1 << 20}, bpf.Options{Vantage: r.config.Vantage()})
		must(r, err)
	}
	r.watcher, err = Watch(r.config)
	return err
}

func (r *rig) start() [3]session.Sight {
	r.Helper()
	must(r, r.tryStart())
	return sights(r.view())
}

// stop keeps the programs for the next start, since loading them takes long.
func (r *rig) stop() {
	if r.watcher != nil {
		must(r, r.watcher.Close())
		r.watcher = nil
	}
}

// unload leaves only what a process that has ended does.
func (r *rig) unload() {
	r.stop()
	if r.config.Probe != nil {
		must(r, r.config.Probe.Close())
		r.config.Probe = nil
	}
}

// byHand replaces the Watcher with one that checks only when the test says so.
func (r *rig) byHand() *Watcher {
	r.stop()
	w, err := newWatcher(r.config)
	must(r, err)
	return w
}

// view returns a view that was checked after the call began.
func (r *rig) view() session.Host {
	r.Helper()
	for asked := bpf.Now(); bpf.Now() < asked+30*time.Second; time.Sleep(5 * time.Millisecond) {
		if v, checked := r.watcher.View(); checked > asked {
			return v
		}
		r.watcher.Hurry()
	}
	r.Fatal("the watcher does not check the host")
	return nil
}

func (r *rig) wantBlind(when string, want verdicts) {
	r.Helper()
	if got := blindness(r.view()); got != want {
		r.Fatalf("%s: got %+v, want %+v", when, got, want)
	}
}

// gaps says which of a session's flows may have been unseen.
type gaps struct{ uplink, downlink, n4 bool }

var (
	noGap = gaps{}
	n3Gap = gaps{uplink: true, downlink: true}
)

// wantGaps runs change. All flows must then be seen: those in want since no
// earlier than the change, and the others since when they were before.
func (r *rig) wantGaps(what string, want gaps, change func()) {
	r.Helper()
	before, began := sights(r.view()), bpf.Now()
	change()
	after := sights(r.view())
	for i, gap := range [...]bool{want.uplink, want.downlink, want.n4} {
		if after[i].Blind != session.Watched || gap && after[i].Since < began || !gap && after[i] != before[i] {
			r.Fatalf("%s at %v: the flows went from %+v to %+v, want gaps %+v", what, began, before, after, want)
		}
	}
}

// away returns a change that happens while no Watcher runs.
func (r *rig) away(change func()) func() {
	return func() {
		r.stop()
		change()
		r.start()
	}
}

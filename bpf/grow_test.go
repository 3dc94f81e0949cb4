//go:build linux

package bpf

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/pfcp"
)

const loopback = 1

var localhost = netip.MustParseAddr("127.0.0.1")

//go:embed testdata/format1.o
var format1Programs []byte

// released stands for a process of the first release: it loads the programs of
// format 1, and pins their maps as that did.
func released(t *testing.T, c Config) *Probe {
	t.Helper()
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(format1Programs))
	must(t, err)
	spec.Maps["buckets"].MaxEntries = uint32(c.MaxSessions)
	spec.Maps["cells"].MaxEntries = 4096
	spec.Maps["loss_marks"].MaxEntries = 65536
	spec.Maps["ring"].MaxEntries = uint32(c.RingSize)
	for name, value := range map[string]int{"bucket_count": c.MaxSessions, "cell_count": 65536, "loss_mark_count": 65536, "own_mark": Mark} {
		must(t, spec.Variables[name].Set(uint32(value)))
	}
	p := &Probe{pinDir: c.PinDir, created: Now()}
	p.collection, err = ebpf.NewCollection(spec)
	must(t, err)
	p.programs.Ingress, p.programs.Egress = p.collection.Programs["idlewheel_in"], p.collection.Programs["idlewheel_out"]

	dir, all := filepath.Join(c.PinDir, "maps"), p.collection.Maps
	must(t, os.MkdirAll(dir, 0o700))
	all["label"], err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 32, MaxEntries: 1})
	must(t, err)
	must(t, all["label"].Put(uint32(0), [4]int64{1, int64(c.MaxSessions), int64(c.RingSize), int64(p.created)}))
	for name, m := range all {
		if isState(name) {
			must(t, m.Pin(filepath.Join(dir, name)))
		}
	}

	p.table = *newFakeKernel(0, 0, 0).Table
	p.table.buckets, p.table.cells, p.table.clock = mapArray[probeBucket](&p.mappings, all["buckets"]), mapArray[uint32](&p.mappings, all["cells"]), Now
	must(t, p.tap.open(&pins{}, all["ring"]))
	p.tap.state = &mapArray[probeTapState](&p.mappings, all["tap_state"])[0]
	must(t, p.SetLocal([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.PrefixFrom(v4.upf, 32)}))
	must(t, all["peers"].Put(v4.pathToSMF(), true))
	return p
}

// traffic sends N4 and G-PDUs over loopback, each G-PDU on a tunnel of its own.
type traffic struct {
	conn *net.UDPConn
	sent []time.Duration
}

func (tr *traffic) tunnel(n int) pfcp.Tunnel { return pfcp.Tunnel{Addr: localhost, TEID: pfcp.TEID(n)} }

func (tr *traffic) send() error {
	n := len(tr.sent)
	tr.sent = append(tr.sent, leastStamp())
	_, err1 := tr.conn.WriteToUDPAddrPort(gpdu(pfcp.TEID(n), 20), n3(localhost))
	_, err2 := tr.conn.WriteToUDPAddrPort(fmt.Append(nil, n), n4(localhost))
	return errors.Join(err1, err2)
}

// during keeps sending while a function runs, up to a bound that the rings hold.
func (tr *traffic) during(t *testing.T, do func()) {
	var sender sync.WaitGroup
	done := make(chan struct{})
	sender.Go(func() {
		for n := 0; n < 1000 && !closed(done); n++ {
			if err := tr.send(); err != nil {
				t.Error(err)
			}
			time.Sleep(time.Millisecond)
		}
	})
	do()
	close(done)
	sender.Wait()
	must(t, tr.send())
}

var errKilled = errors.New("killed")

// killAt has Open stop at its nth step from now on.
func killAt(n int) {
	interrupt = func() error {
		n--
		if n == 0 {
			return errKilled
		}
		return nil
	}
}

func TestOtherSizesAndTheFirstFormatLoseNothingWhereverOpenIsKilled(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		first          func(*testing.T, Config) *Probe
		clsact         bool
		sessions, ring int
	}{
		"upgrade":          {released, false, 4000, 1 << 20},
		"upgrade and grow": {released, true, 300_000, 2 << 20},
		"grow":             {func(t *testing.T, c Config) *Probe { return openProbe(t, c) }, false, 300_000, 2 << 20},
		"shrink":           {func(t *testing.T, c Config) *Probe { return openProbe(t, c) }, true, 2000, 1 << 19},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if !testenv.Isolate(t) {
				return
			}
			config := pinnedConfig(t)
			config.MaxSessions, config.RingSize = 4000, 1<<20
			old := c.first(t, config)
			seal := hookLoopback(t, old, c.clsact)
			tr := traffic{conn: listen(t, n4(localhost))}
			const known = 8000
			for n := 0; n < known; n += 2 {
				must(t, old.Tunnels().Add(tr.tunnel(n)))
			}
			for range 10 {
				must(t, tr.send())
			}
			old.Tap().Next()
			stored := old.Tap().Position()
			must(t, old.Close())

			// Each attempt gets one step further than the last, and the sizes change on the way.
			var p *Probe
			for attempt := 1; p == nil; attempt++ {
				config.MaxSessions, config.RingSize = c.sessions, c.ring
				if attempt == 3 && c.sessions != 4000 {
					config.MaxSessions, config.RingSize = 5000, 4<<20
				}
				killAt(attempt)
				tr.during(t, func() {
					var err error
					p, err = Open(config)
					if err != nil && !errors.Is(err, errKilled) {
						t.Fatal(err)
					}
				})
			}
			defer p.Close()

			hooks := p.Hooks(c.clsact)
			defer hooks.Close()
			if _, intact, err := hooks.Keep(loopback, seal); !intact || err != nil || p.Fresh() || p.Created() != old.Created() {
				t.Errorf("intact: %v, %v; fresh: %v; created at %v, then %v", intact, err, p.Fresh(), old.Created(), p.Created())
			}
			for n, at := range tr.sent {
				if !seenSince(p, tr.tunnel(n), at) {
					t.Fatalf("G-PDU %d of %d was missed", n, len(tr.sent))
				}
			}
			if last, seen := p.Tunnels().LastSeen(tr.tunnel(known - 2)); seen && len(tr.sent) < known-2 {
				t.Errorf("a silent tunnel was seen at %v", last)
			}
			must(t, p.Tap().Seek(stored))
			for n, d := range slices.Concat([]pfcp.Datagram{{Payload: []byte("0")}}, drain(p), []pfcp.Datagram{{Payload: fmt.Append(nil, len(tr.sent))}}) {
				if string(d.Payload) != fmt.Sprint(n) {
					t.Fatalf("datagram %d of %d is %q", n, len(tr.sent), d.Payload)
				}
			}
			if p.Tunnels().Cap() != capacity(c.sessions) || p.Tap().Cap() != c.ring {
				t.Errorf("there is room for %d tunnels and %d bytes", p.Tunnels().Cap(), p.Tap().Cap())
			}
			for _, name := range []string{probeMapBuckets, probeMapCells, probeMapLossMarks, mapRing} {
				if left, _ := filepath.Glob(filepath.Join(config.PinDir, mapsDir, name+"*")); len(slices.DeleteFunc(left, isHolder)) != 1 {
					t.Errorf("these pins are left: %v", left)
				}
			}
		})
	}
}

func isHolder(path string) bool { return filepath.Base(path) == probeMapRingHolder }

func hookLoopback(t *testing.T, p *Probe, clsact bool) Seal {
	t.Helper()
	if p.collection.Maps[mapSwaps] == nil {
		var err error
		p.collection.Maps[mapSwaps], err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Hash, KeySize: 4, ValueSize: 8, MaxEntries: 1})
		must(t, err)
	}
	hooks := p.Hooks(clsact)
	seal, _, err := hooks.Keep(loopback, Seal{})
	must(t, errors.Join(err, hooks.Close()))
	return seal
}

func TestEntriesAndLossesOfTheFirstFormatKeepTheirMeaning(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	old := released(t, c)
	early, silent := tunnelNumber(2), tunnelNumber(4)
	when := during(func() { receive(t, old, uplinkOn(early)) })
	for _, tunnel := range []pfcp.Tunnel{early, silent} {
		at, _ := old.table.vacancy(keyOf(tunnel))
		old.table.insert(keyOf(tunnel), at, stampAt(Now())) // as its Add did
	}
	fill(t, old)
	lost := during(func() { receive(t, old, v4.fromSMF(sessionMessage(modificationRequest, 9, 1, 20))) })
	want := Backlog{Len: old.Tap().Len(), Cap: c.RingSize, Lost: 2}
	must(t, old.Close())
	if got, err := PinnedBacklog(c.PinDir); got != want || err != nil {
		t.Errorf("the pinned ring has %+v, want %+v: %v", got, want, err)
	}

	c.MaxSessions = 500_000
	p := openProbe(t, c)
	if last, _ := p.Tunnels().LastSeen(early); !when.holds(p, last) {
		t.Errorf("seen at %v, after a packet in %v", last, when)
	}
	if last, seen := p.Tunnels().LastSeen(silent); seen {
		t.Errorf("a silent tunnel was seen at %v", last)
	}
	at, _ := p.Tap().LastLoss(9)
	if _, other := p.Tap().LastLoss(10); at < lost.from || at > lost.to || other {
		t.Errorf("a loss in %v is marked at %v, and for another session: %v", lost, at, other)
	}
}

func TestAPositionAtTheEndOfAFormerRingStaysGood(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	p := openProbe(t, c)
	receive(t, p, v4.fromSMF([]byte("old")))
	drain(p)
	stored := p.Tap().Position()
	c.RingSize *= 2
	for n := range 3 {
		must(t, p.Close())
		p = openProbe(t, c)
		must(t, p.Tap().Seek(stored))
		receive(t, p, v4.fromSMF([]byte{byte(n)}))
		if got := read(p); len(got) != n+1 || !p.Tap().Drained() {
			t.Fatalf("start %d read %v", n, got)
		}
	}
}

func TestASizeThatIsTooSmallIsRefusedWithTheNumbers(t *testing.T) {
	t.Parallel()
	if !testenv.Isolate(t) {
		return
	}
	c := pinnedConfig(t)
	p := openProbe(t, c)
	for n := range 2000 {
		must(t, p.Tunnels().Add(tunnelNumber(n)))
	}
	c.MaxSessions = 300
	before := pinnedMaps(t, c.PinDir)
	checked := Check(c)
	must(t, p.Close())
	_, err := Open(c)
	const want = "holds 2000 tunnels, and one for 300 sessions has room for 1275: keep --max-sessions 1000, or give at least 472"
	if err == nil || !strings.Contains(err.Error(), want) || checked == nil || checked.Error() != err.Error() {
		t.Errorf("Open: %v\nCheck: %v\nwant %q", err, checked, want)
	}
	c.MaxSessions = 472
	must(t, Check(c))
	if after := pinnedMaps(t, c.PinDir); !maps.Equal(after, before) {
		t.Errorf("the pins went from %v to %v", before, after)
	}
	openProbe(t, c)
}

//go:build linux

package bpf

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"pgregory.net/rapid"

	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	stampStep = 2 << stampShift
	stampWrap = 1 << 32 << stampShift
)

// fakeKernel stamps a Table in plain memory as c/table.h does for forwarded
// packets, on a fake clock.
type fakeKernel struct {
	*Table
	now time.Duration
}

func newFakeKernel(buckets, cells int, now time.Duration) *fakeKernel {
	k := &fakeKernel{now: now}
	k.Table = &Table{
		buckets: make([]probeBucket, buckets), cells: make([]uint32, cells), strays: make([]probeStraySet, 2),
		clock: func() time.Duration { return k.now }, sharers: map[key]uint32{},
	}
	return k
}

// begin looks a packet's tunnel up. The packet is in flight until finish is called.
func (k *fakeKernel) begin(tunnel pfcp.Tunnel) (finish func()) {
	key, now := keyOf(tunnel), uint32(stampAt(k.now)|packetBit)
	at, found := k.find(key)
	return func() {
		if found {
			k.buckets[at.bucket].Stamps[at.slot] = now
		}
		if !found || k.buckets[at.bucket].Keys[at.slot] != uint64(key) {
			*k.cell(key), k.setOf(tunnel.TEID).Forwarded = now, now
			if at, found := k.find(key); found {
				*k.stamp(at) = now
			}
		}
	}
}

// restart forgets what a process holds outside the maps.
func (k *fakeKernel) restart() {
	k.Table = &Table{buckets: k.buckets, cells: k.cells, strays: k.strays, clock: k.clock, sharers: map[key]uint32{}, added: make([]uint8, len(k.buckets))}
}

func tunnelNumber(n int) pfcp.Tunnel {
	return pfcp.Tunnel{Addr: families[n%2].upf, TEID: pfcp.TEID(n / 2)}
}

func TestTableAgreesWithANaiveModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const tunnels = 24
		start := rapid.SampledFrom([]time.Duration{0, time.Hour, stampWrap - 3*time.Second}).Draw(t, "start")
		k := newFakeKernel(4, 16, start)
		var (
			users  [tunnels]int
			packet = map[int]time.Duration{}
			exact  [tunnels]bool // its last packet found the entry that it still has
		)
		pick := rapid.IntRange(0, tunnels-1)
		inUse := func() (n int) {
			for _, u := range users {
				n += min(u, 1)
			}
			return n
		}
		add := func(t *rapid.T, n int) {
			err := k.Add(tunnelNumber(n))
			if full := users[n] == 0 && inUse() == k.Cap(); errors.Is(err, ErrTableFull) != full {
				t.Fatalf("Add with %d of %d in use: %v", inUse(), k.Cap(), err)
			} else if !full {
				users[n]++
			}
		}
		remove := func(n int) {
			k.Remove(tunnelNumber(n))
			users[n] = max(users[n]-1, 0)
			exact[n] = exact[n] && users[n] > 0
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				for _, n := range rapid.SliceOfN(pick, 1, 12).Draw(t, "tunnels") {
					add(t, n)
				}
			},
			"remove": func(t *rapid.T) { remove(pick.Draw(t, "tunnel")) },
			"wait":   func(t *rapid.T) { k.now += time.Duration(rapid.IntRange(1, 2000).Draw(t, "ms")) * time.Millisecond },
			"packet": func(t *rapid.T) {
				n := pick.Draw(t, "tunnel")
				k.begin(tunnelNumber(n))()
				packet[n], exact[n] = k.now, users[n] > 0
			},
			"packet in flight": func(t *rapid.T) {
				n := pick.Draw(t, "tunnel")
				finish := k.begin(tunnelNumber(n))
				for _, adding := range rapid.SliceOfN(rapid.Bool(), 1, 3).Draw(t, "meanwhile") {
					if adding {
						add(t, n)
					} else {
						remove(n)
					}
				}
				finish()
				packet[n], exact[n] = k.now, false
			},
			"restart": func(t *rapid.T) {
				k.restart()
				gone := rapid.SliceOfN(pick, 0, 4).Draw(t, "gone")
				for n := range users {
					if slices.Contains(gone, n) {
						users[n], exact[n] = 0, false
					}
					for range users[n] {
						if err := k.Add(tunnelNumber(n)); err != nil {
							t.Fatal(err)
						}
					}
				}
				k.Sweep()
			},
			"": func(t *rapid.T) {
				if k.Len() != inUse() {
					t.Fatalf("Len is %d, want %d", k.Len(), inUse())
				}
				for n := range users {
					if _, found := k.find(keyOf(tunnelNumber(n))); found != (users[n] > 0) {
						t.Fatalf("tunnel %d has %d users, and an entry: %v", n, users[n], found)
					}
					last, seen := k.LastSeen(tunnelNumber(n))
					at, had := packet[n]
					if had && (!seen || last < at) || exact[n] && last > at+stampStep || last > k.now+stampStep {
						t.Fatalf("tunnel %d: LastSeen is %v, %v; its last packet %v, %v", n, last, seen, at, had)
					}
				}
			},
		})
	})
}

func TestOthersPacketsNeverMoveAnEntry(t *testing.T) {
	for _, earlierPacket := range []bool{false, true} {
		k := newFakeKernel(4, 1, time.Hour)
		silent, stranger := tunnelNumber(0), tunnelNumber(1)
		if earlierPacket {
			k.begin(silent)()
		}
		k.now += time.Minute
		must(t, k.Add(silent))
		k.now += time.Minute
		k.begin(stranger)()
		if last, seen := k.LastSeen(silent); last > time.Hour+stampStep || seen != earlierPacket {
			t.Errorf("another tunnel's packet moved LastSeen to %v, %v", last, seen)
		}
	}
}

func TestAStampNeverSeemsOlderThanItIs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		at := time.Duration(rapid.Int64Range(0, 5*stampWrap).Draw(t, "at"))
		age := time.Duration(rapid.Int64Range(-int64(time.Minute), 3*stampWrap).Draw(t, "age"))
		end := (stampAt(at) | packetBit).end(at + age)
		if end <= at || age < stampWrap-2*time.Hour && end > at+stampStep {
			t.Fatalf("a stamp of %v reads as %v after %v", at, end, age)
		}
	})
}

// probes returns the mean number of buckets that a search for the tunnels reads.
func probes(table *Table, numbers []int) float64 {
	total := 0
	for _, n := range numbers {
		k := keyOf(tunnelNumber(n))
		for path := table.pathOf(k); ; path.next() {
			total++
			if b := &table.buckets[path.bucket()]; slices.Contains(b.Keys[:], uint64(k)) || path.passes(b.Passed) == 0 {
				break
			}
		}
	}
	return float64(total) / float64(len(numbers))
}

func TestChurnLeavesSearchesShortAndNoTrace(t *testing.T) {
	const sessions = 4096
	for _, c := range []struct {
		tunnels       int
		known, absent float64
	}{{2, 1.06, 1.02}, {4, 1.8, 1.5}} {
		k, random := newFakeKernel(sessions, 16, 0), rand.New(rand.NewPCG(1, 2))
		live, absent := make([]int, c.tunnels*sessions), make([]int, sessions)
		for i := range live {
			live[i] = i
			must(t, k.Add(tunnelNumber(i)))
		}
		for next := len(live); next < 50*len(live); next++ {
			i := random.IntN(len(live))
			if err := k.Add(tunnelNumber(next)); err != nil {
				t.Fatal(err)
			}
			k.Remove(tunnelNumber(live[i]))
			live[i] = next
		}
		for i := range absent {
			absent[i] = 1<<30 + i
		}
		known, unknown := probes(k.Table, live), probes(k.Table, absent)
		t.Logf("%d tunnels a session: %.3f buckets to find an entry, %.3f to miss", c.tunnels, known, unknown)
		if known > c.known || unknown > c.absent {
			t.Errorf("want at most %v and %v", c.known, c.absent)
		}
		for _, n := range live {
			k.Remove(tunnelNumber(n))
		}
		for i, b := range k.buckets {
			if b.Keys != [slots]uint64{} || b.Passed != 0 {
				t.Fatalf("bucket %d of an empty table is %+v", i, b)
			}
		}
	}
}

func TestCountsThatOverflowLoseNoTunnelAndSweepMendsThem(t *testing.T) {
	k := newFakeKernel(64, 16, 0)
	var crowd []pfcp.Tunnel // of one bucket and one count
	for n := 0; len(crowd) < slots+stuck+5; n++ {
		if path := k.pathOf(keyOf(tunnelNumber(n))); path.bucket() == 0 && path.shift == 0 {
			crowd = append(crowd, tunnelNumber(n))
			must(t, k.Add(tunnelNumber(n)))
		}
	}
	for _, tunnel := range crowd {
		if _, found := k.find(keyOf(tunnel)); !found {
			t.Fatalf("%v is lost", tunnel)
		}
		k.Remove(tunnel)
	}
	k.restart()
	k.Sweep()
	if k.buckets[0].Passed != 0 {
		t.Errorf("the counts are %#x after Sweep", k.buckets[0].Passed)
	}
}

func uplinkOn(tunnel pfcp.Tunnel) []byte {
	if tunnel.Addr.Is4() {
		return v4.uplink(gpdu(tunnel.TEID, 20))
	}
	return v6.uplink(gpdu(tunnel.TEID, 20))
}

func TestKernelFindsEveryEntryOfAFullTableAndEveryCell(t *testing.T) {
	p := openProbe(t, Config{MaxSessions: 300})
	table := p.Tunnels()
	n := 0
	for table.Add(tunnelNumber(n)) == nil {
		n++
	}
	if n != table.Cap() || n < 4*300 {
		t.Fatalf("%d tunnels fit, and Cap is %d", n, table.Cap())
	}
	const strangers = 200
	for i := range n + strangers {
		tunnel := tunnelNumber(i)
		if _, seen := table.LastSeen(tunnel); seen && i < n {
			t.Fatalf("%v was seen before its packet", tunnel)
		}
		before := Now()
		receive(t, p, uplinkOn(tunnel))
		after := Now()
		if last, _ := table.LastSeen(tunnel); last < before || last > after+stampStep+table.lag {
			t.Fatalf("%v was seen at %v, and its packet came between %v and %v", tunnel, last, before, after)
		}
	}
	if got, want := counters(t, p), (Counters{GPDUs: uint64(n + strangers), Unknown: strangers}); got != want {
		t.Errorf("counted %+v, want %+v", got, want)
	}
}

func TestNoPacketIsMissedWhileItsEntryComesAndGoes(t *testing.T) {
	p := openProbe(t, small)
	table := p.Tunnels()
	for n := range 3000 {
		tunnel := tunnelNumber(n)
		*table.cell(keyOf(tunnel)) = 0
		var sender sync.WaitGroup
		done := make(chan struct{})
		sender.Go(func() {
			defer close(done)
			if _, err := p.programs.Ingress.Run(&ebpf.RunOptions{Data: uplinkOn(tunnel)}); err != nil {
				t.Error(err)
			}
		})
		for turns := 0; turns < 2000 && !closed(done); turns++ {
			must(t, table.Add(tunnel))
			table.Remove(tunnel)
		}
		sender.Wait()
		if _, seen := table.LastSeen(tunnel); !seen {
			t.Fatalf("the packet of %v left no stamp", tunnel)
		}
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestTableAllocatesNothing(t *testing.T) {
	k := newFakeKernel(16, 16, 0)
	if n := testing.AllocsPerRun(100, func() {
		for n := range 2 {
			_ = k.Add(tunnelNumber(n))
			k.LastSeen(tunnelNumber(n))
			k.Remove(tunnelNumber(n))
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

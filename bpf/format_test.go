//go:build linux

package bpf

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// These tests hold still what is pinned in the kernel. A value that has to change
// needs a new format, and a way to it from the old ones.

// layout lists the fields of a struct as name@offset+size.
func layout[T any]() string {
	var fields []string
	for f := range reflect.TypeFor[T]().Fields() {
		if f.Name != "_" {
			fields = append(fields, fmt.Sprintf("%s@%d+%d", f.Name, f.Offset, f.Type.Size()))
		}
	}
	return strings.Join(fields, " ")
}

func TestPinnedValuesKeepTheirLayouts(t *testing.T) {
	for _, c := range [][2]string{
		{layout[label](), "Format@0+8 MaxSessions@8+8 RingSize@16+8 Created@24+8 Tables@32+8 Ring@40+8 Upgraded@48+8 Unsettled@56+8"},
		{layout[probeStraySet](), "Keys@0+64 Stamps@64+32 Writers@96+4 Evicted@100+8 Skipped@108+8 Forwarded@116+4 Removed@120+4 Sent@124+1 Named@125+1 Addresses@128+128"},
		{layout[probeMatch](), "Stamp@0+4 Port@4+4"},
		{layout[probeCopies](), "GpdusToUpf@0+8 GpdusFromUpf@8+8 N4ToUpf@16+8 N4FromUpf@24+8 Truncated@32+8"},
		{layout[probeBucket](), "Keys@0+40 Stamps@40+20 Passed@60+4"},
		{layout[probeCellLine](), "Stamps@0+64"},
		{layout[probeCpuState](), "Jiffies@0+8 Stamp@8+4 Gpdus@16+8 Unknown@24+8 Unparsed@32+8 Tapped@40+8 Taken@48+8"},
		{layout[probeExpectation](), "Upf@0+16 Smf@16+16 Seq@32+8 Until@40+8"},
		{layout[probePath](), "Src@0+16 Dst@16+16"},
		{layout[probePrefix](), "Bits@0+4 Version@4+4 Address@8+16"},
		{layout[probeRecord](), "Time@0+8 Src@8+16 Dst@24+16 SrcPort@40+2 DstPort@42+2 Size@44+2 Origin@46+1 Fragment@47+1"},
		{layout[probeTapState](), "Losses@0+8 Blanket@8+8 Listening@16+8"},
		{fmt.Sprintf("%d %d %d", pfcp.Received, pfcp.Sent, pfcp.Taken), "0 1 2"},
	} {
		if c[0] != c[1] {
			t.Errorf("got  %s\nwant %s", c[0], c[1])
		}
	}
}

func TestPinnedMapsKeepTheirShapes(t *testing.T) {
	spec, err := Config{MaxSessions: 1_000_000, RingSize: 1 << 20}.spec(Options{})
	must(t, err)
	for name, want := range map[string]string{
		"buckets":    "Array 4 64 1000000 0x400",
		"cells":      "Array 4 64 15625 0x400",
		"loss_marks": "Array 4 8 250000 0x400",
		"ring":       "RingBuf 0 0 1048576 0x0",
		"tap_state":  "Array 4 24 1 0x400",
		"expected":   "Array 4 48 65536 0x400",
		"cpus":       "PerCPUArray 4 56 1 0x0",
		"local":      "LPMTrie 24 1 65536 0x1",
		"peers":      "LRUHash 32 1 4096 0x0",
		"n4_paths":   "LRUHash 32 8 4096 0x0",
		// Since format 2.
		"strays":      "Array 4 256 16384 0x400",
		"census":      "Array 4 64 1024 0x400",
		"matches":     "Hash 16 8 65536 0x1",
		"wires":       "LRUHash 32 4 4096 0x0",
		"socket_seen": "Array 4 8 1 0x0",
		"copies":      "PerCPUArray 4 40 1 0x0",
		"recorded":    "PerCPUArray 4 24 1 0x0",
		"ring_holder": "ArrayOfMaps 4 4 1 0x0",
		"swaps":       "LRUHash 4 8 8192 0x0",
	} {
		m := spec.Maps[name]
		if got := fmt.Sprintf("%v %d %d %d %#x", m.Type, m.KeySize, m.ValueSize, m.MaxEntries, m.Flags); got != want {
			t.Errorf("%s is %s, want %s", name, got, want)
		}
	}
}

func TestHashesAndStampsKeepTheirValues(t *testing.T) {
	table := newFakeKernel(1000, 65536, 0).Table
	for addr, want := range map[string]string{
		"192.0.2.1":   "key 0x10200c078563412, buckets 108 455, count 1, cell 38212",
		"2001:db8::1": "key 0x97f11e06fda04efa, buckets 561 868, count 1, cell 6192",
	} {
		k := keyOf(pfcp.Tunnel{Addr: netip.MustParseAddr(addr), TEID: 0x12345678})
		path := table.pathOf(k)
		first := path.bucket()
		path.next()
		*table.cell(k) = 1
		cell := slices.Index(table.cells, 1)
		*table.cell(k) = 0
		if got := fmt.Sprintf("key %#x, buckets %d %d, count %d, cell %d", k, first, path.bucket(), path.shift/4, cell); got != want {
			t.Errorf("%s has %s, want %s", addr, got, want)
		}
	}
	if got := stampAt(time.Hour); got != 858306 || never != 2 || packetBit != 1 {
		t.Errorf("an hour is stamped %d; never is %d, and a packet %d", got, never, packetBit)
	}

	table.strays = make([]probeStraySet, 16384)
	if table.setOf(0x12345678) != &table.strays[16090] || table.removed(1) != &table.strays[1534].Removed || generationShift != 48 {
		t.Error("the sets of strays, or the rings' positions, have moved")
	}

	tap := Tap{state: &probeTapState{Losses: 1}, marks: make([]uint64, 65536)}
	for _, i := range []int{25540, 23916, 56199} {
		tap.marks[i] = 7
	}
	if at, _ := tap.LastLoss(0x3e9); at != 7 {
		t.Error("a SEID's loss marks have moved")
	}
}

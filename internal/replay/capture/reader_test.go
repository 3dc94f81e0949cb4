package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/klauspost/compress/zstd"
)

var epoch = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

// ipv4 returns a packet, or a fragment, of UDP from 192.0.2.from to 192.0.2.to.
func ipv4(from, to byte, fragment uint16, payload []byte) []byte {
	b := be.AppendUint16([]byte{0x45, 0}, uint16(20+len(payload)))
	b = be.AppendUint16(append(b, 0, 1), fragment)
	return append(append(b, 64, 17, 0, 0, 192, 0, 2, from, 192, 0, 2, to), payload...)
}

func udp(port uint16, payload []byte) []byte {
	b := be.AppendUint16(be.AppendUint16(nil, port), port)
	return append(append(be.AppendUint16(b, uint16(8+len(payload))), 0, 0), payload...)
}

func gpdu(teid byte) []byte {
	return ipv4(1, 7, 0, udp(2152, []byte{0x30, 255, 0, 2, 0, 0, 0, teid, 1, 2}))
}

func pfcpMessage(kind byte, size int) []byte {
	b := make([]byte, size)
	b[0], b[1], b[14] = 0x21, kind, 9
	be.PutUint16(b[2:], uint16(size-4))
	return udp(8805, b)
}

var request, response = ipv4(4, 7, 0, pfcpMessage(50, 40)), ipv4(7, 4, 0, pfcpMessage(51, 20))

const linkWiFi LinkType = 105

var linkHeaders = map[LinkType][]byte{
	linkEthernet: append(make([]byte, 12), 8, 0),
	linkCooked:   append(make([]byte, 14), 0x81, 0, 0, 5, 8, 0), // with a VLAN tag
	linkCooked2:  append([]byte{8, 0}, make([]byte, 18)...),
	linkNull:     {2, 0, 0, 0},
	linkLoop:     {0, 0, 0, 2},
	linkRaw:      {},
	linkIPv4:     {},
	linkNFLog:    {2, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 0, 0, 9, 0}, // an empty prefix, then the packet
	linkRawLinux: {},
}

type record struct {
	at time.Duration
	ip []byte
}

var sample = []record{{0, request}, {time.Millisecond, response}, {1500 * time.Millisecond, gpdu(1)}, {4 * time.Second, []byte("noise")}}

var sampleInputs = []string{"0s N4 50 of 40", "1ms N4 51 of 20", "1.5s TEID 1"}

func words(order binary.AppendByteOrder, values ...int) (b []byte) {
	for _, v := range values {
		b = order.AppendUint32(b, uint32(v))
	}
	return b
}

func pcap(order binary.AppendByteOrder, unit time.Duration, link LinkType, records ...record) []byte {
	b := words(order, map[time.Duration]int{time.Microsecond: 0xa1b2c3d4, time.Nanosecond: 0xa1b23c4d}[unit])
	b = append(order.AppendUint16(order.AppendUint16(b, 2), 4), words(order, 0, 0, 65535, int(link))...)
	for _, r := range records {
		at, data := epoch.Add(r.at), slices.Concat(linkHeaders[link], r.ip)
		b = append(append(b, words(order, int(at.Unix()), at.Nanosecond()/int(unit), len(data), len(data))...), data...)
	}
	return b
}

func rawPcap(records ...record) []byte {
	return pcap(le, time.Nanosecond, linkRaw, records...)
}

// modifiedPcap has eight more bytes before each frame.
func modifiedPcap(order binary.AppendByteOrder, records ...record) []byte {
	b := append(words(order, 0xa1b2cd34), pcap(order, time.Microsecond, linkRaw)[4:]...)
	for _, r := range records {
		one := pcap(order, time.Microsecond, linkRaw, r)[pcapHeader:]
		b = slices.Concat(b, one[:16], make([]byte, 8), one[16:])
	}
	return b
}

func padded(b []byte) []byte { return append(slices.Clone(b), make([]byte, -len(b)&3)...) }

func block(order binary.AppendByteOrder, kind int, parts ...[]byte) []byte {
	body := padded(slices.Concat(parts...))
	return slices.Concat(words(order, kind, len(body)+12), body, words(order, len(body)+12))
}

func option(code uint16, value []byte) []byte {
	return padded(append(le.AppendUint16(le.AppendUint16(nil, code), uint16(len(value))), value...))
}

// pcapng gives the records to its interfaces in turn.
func pcapng(order binary.AppendByteOrder, links []LinkType, records ...record) []byte {
	b := block(order, 0x0a0d0d0a, words(order, 0x1a2b3c4d), order.AppendUint16(nil, 1), []byte{0, 0}, words(order, -1, -1))
	for _, link := range links {
		b = append(b, block(order, 1, order.AppendUint16(nil, uint16(link)), make([]byte, 6))...)
	}
	for i, r := range records {
		at, data := int(epoch.Add(r.at).UnixMicro()), slices.Concat(linkHeaders[links[i%len(links)]], r.ip)
		b = append(b, block(order, 6, words(order, i%len(links), at>>32, at, len(data), len(data)), data)...)
	}
	return b
}

// byGopacket is a pcapng file that this package had no part in. It counts nanoseconds.
func byGopacket(records ...record) []byte {
	var file bytes.Buffer
	w, _ := pcapgo.NewNgWriter(&file, layers.LinkTypeRaw) // a Buffer takes every write
	for _, r := range records {
		_ = w.WritePacket(gopacket.CaptureInfo{Timestamp: epoch.Add(r.at), CaptureLength: len(r.ip), Length: len(r.ip)}, r.ip)
	}
	_ = w.Flush()
	return file.Bytes()
}

// inMilliseconds is a pcapng file whose times count from an offset.
func inMilliseconds(records ...record) []byte {
	b := append(pcapng(le, nil), block(le, 1, words(le, int(linkRaw), 0), option(9, []byte{3}), option(14, le.AppendUint64(nil, uint64(epoch.Unix()))))...)
	for _, r := range records {
		b = append(b, block(le, 6, words(le, 0, 0, int(r.at.Milliseconds()), len(r.ip), len(r.ip)), r.ip)...)
	}
	return b
}

func zstded(b []byte) []byte {
	w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest))
	return w.EncodeAll(b, nil)
}

func gzipped(b []byte) []byte {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.NoCompression)
	_, _ = w.Write(b)
	_ = w.Close()
	return out.Bytes()
}

var mixedLinks = []LinkType{linkEthernet, linkCooked2, linkRaw}

func sampleFiles() map[string][]byte {
	files := map[string][]byte{
		"big-endian":                pcap(be, time.Microsecond, linkEthernet, sample...),
		"big-endian nanoseconds":    pcap(be, time.Nanosecond, linkEthernet, sample...),
		"gzip":                      gzipped(rawPcap(sample...)),
		"pcapng":                    pcapng(le, mixedLinks, sample...),
		"pcapng big-endian":         pcapng(be, mixedLinks, sample...),
		"pcapng gzip":               gzipped(pcapng(le, mixedLinks, sample...)),
		"pcapng sections":           slices.Concat(pcapng(le, mixedLinks, sample[:2]...), pcapng(be, mixedLinks[1:], sample[2:]...)),
		"modified":                  modifiedPcap(le, sample...),
		"modified big-endian":       modifiedPcap(be, sample...),
		"zstd":                      zstded(rawPcap(sample...)),
		"zstd of two files":         slices.Concat(zstded(rawPcap(sample[:2]...)), zstded(modifiedPcap(be, sample[2:]...))),
		"pcapng by gopacket":        byGopacket(sample...),
		"pcapng milliseconds":       inMilliseconds(sample...),
		"pcapng with a large block": slices.Concat(pcapng(le, mixedLinks, sample...), block(le, 0xbad, make([]byte, readBuffer))),
		"unordered":                 rawPcap(sample[3], sample[1], sample[2], sample[0]),
	}
	for link := range linkHeaders {
		files[fmt.Sprint("link type ", int(link))] = pcap(le, time.Microsecond, link, sample...)
	}
	return files
}

// readAll fails the test if time goes back or passes the end. Its error is nil at EOF.
func readAll(t *testing.T, file io.Reader) (inputs []string, _ Summary, _ error) {
	t.Helper()
	return readSet(t, Stream(file))
}

func readSet(t *testing.T, files ...Source) (inputs []string, _ Summary, _ error) {
	t.Helper()
	r, err := Open(files, nil)
	if err != nil {
		return nil, Summary{}, err
	}
	defer r.Close()
	var now time.Duration
	for {
		in, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			return inputs, r.Summary(), nil
		case err != nil:
			return inputs, r.Summary(), err
		case in.Time < now || in.Time > r.Summary().Length:
			t.Fatalf("input at %v follows %v, in a capture of %v", in.Time, now, r.Summary().Length)
		case in.N4 == nil:
			inputs = append(inputs, fmt.Sprintf("%v TEID %d", in.Time, in.Tunnel.TEID))
		case len(in.N4.Payload) > 1:
			inputs = append(inputs, fmt.Sprintf("%v N4 %d of %d", in.N4.Time, in.N4.Payload[1], len(in.N4.Payload)))
		}
		now = in.Time
	}
}

func wantInputs(t *testing.T, file []byte, want ...string) Summary {
	t.Helper()
	got, summary, err := readAll(t, iotest.HalfReader(bytes.NewReader(file)))
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Fatalf("error %v; inputs (-want +got):\n%s", err, diff)
	}
	return summary
}

func TestEveryFormatGivesTheSameInputs(t *testing.T) {
	for name, file := range sampleFiles() {
		t.Run(name, func(t *testing.T) {
			want := Summary{Start: epoch, Length: 4 * time.Second, Frames: 4, Datagrams: 2, Establishments: Establishments{Requests: 1, Responses: 1}}
			if diff := cmp.Diff(want, wantInputs(t, file, sampleInputs...)); diff != "" {
				t.Errorf("summary (-want +got):\n%s", diff)
			}
		})
	}
}

func TestFileCutAnywhereGivesWhatItHas(t *testing.T) {
	for name, c := range map[string]struct {
		file              []byte
		header, cleanCuts int
	}{
		"pcap":        {rawPcap(sample...), 24, len(sample)},
		"pcapng":      {pcapng(le, mixedLinks, sample...), 28, len(sample) + len(mixedLinks)},
		"gzip":        {gzipped(rawPcap(sample...)), 15 + 24, 0},
		"pcapng gzip": {gzipped(pcapng(le, mixedLinks, sample...)), 15 + 28, 0},
	} {
		unnoticed, most := 0, 0
		for size := c.header; size < len(c.file); size++ {
			got, summary, err := readAll(t, bytes.NewReader(c.file[:size]))
			if err != nil || !slices.Equal(got, sampleInputs[:len(got)]) {
				t.Fatalf("%s cut to %d bytes: %q, error %v", name, size, got, err)
			}
			most = len(got)
			if len(summary.CutShort) == 0 {
				unnoticed++
			}
		}
		if unnoticed != c.cleanCuts || most != len(sampleInputs) {
			t.Errorf("%s: %d cuts went unnoticed, want the %d between records; the last gave %d inputs", name, unnoticed, c.cleanCuts, most)
		}
	}
}

func TestWrongFilesAreExplained(t *testing.T) {
	damaged := rawPcap(sample...)
	copy(damaged[24+16+len(request)+8:], "\xff\xff\xff\x7f")
	for want, file := range map[string][]byte{
		"it is empty":            nil,
		"not a pcap or pcapng":   []byte("timeout: 3s\n"),
		"convert it":             gzipped([]byte("hi")),
		"within its header":      rawPcap()[:10],
		"xz -dc":                 []byte("\xfd7zXZ..."),
		"zstd --long":            []byte("\x28\xb5\x2f\xfd\x00\xa0\x01\x00\x00"),
		"names interface 0 of 0": append(pcapng(le, nil), block(le, 6, make([]byte, 20))...),
		"no usable timestamp":    append(pcapng(le, mixedLinks), block(le, 3, words(le, 0))...),
		"link type, 105,":        pcap(le, time.Microsecond, linkWiFi, sample...),
		"frame 2 is damaged":     damaged,
	} {
		if _, _, err := readAll(t, bytes.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want one with %q", err, want)
		}
	}
}

func TestUnknownLinkTypeBesideAKnownOneIsCounted(t *testing.T) {
	file := pcapng(le, []LinkType{linkRaw, linkWiFi}, sample...)
	if s := wantInputs(t, file, sampleInputs[0], sampleInputs[2]); s.UnknownLinks != 2 {
		t.Errorf("counted %d unreadable frames, want 2", s.UnknownLinks)
	}
}

func TestSnapLengthKeepsActivityAndIsCounted(t *testing.T) {
	file := rawPcap(record{0, request[:44]}, record{1, gpdu(1)[:36]}, record{2, gpdu(2)[:32]})
	if s := wantInputs(t, file, "0s N4 50 of 16", "1ns TEID 1"); s.CutN4 != 1 || s.CutGTPU != 1 {
		t.Errorf("summary is %+v, want one cut frame of each kind", s)
	}
}

func TestFragmentsAreJoinedOrHandedOverCutShort(t *testing.T) {
	whole := pfcpMessage(50, 2000)
	head, tail := ipv4(4, 7, 0x2000, whole[:1480]), ipv4(4, 7, 1480/8, whole[1480:])
	wantInputs(t, rawPcap(record{0, tail}, record{1, head}, record{2, head}), "1ns N4 50 of 2000")
	if s := wantInputs(t, rawPcap(record{0, head}, record{5, gpdu(1)}), "0s N4 50 of 1472", "5ns TEID 1"); s.CutN4 != 1 {
		t.Errorf("counted %d cut datagrams, want 1", s.CutN4)
	}
}

func TestResponseStampedBeforeItsRequestStillFollowsIt(t *testing.T) {
	wantInputs(t, rawPcap(record{20, request}, record{0, response}, record{30, gpdu(1)}), "20ns N4 50 of 40", "21ns N4 51 of 20", "30ns TEID 1")
}

func TestLongFileIsOrderedInBoundedMemory(t *testing.T) {
	records := make([]record, 2*windowSize)
	frame := gpdu(1)
	for i := range records {
		records[i] = record{time.Duration(i ^ 1023), frame}
	}
	records = append(records, record{5, frame})
	r, err := NewReader(bytes.NewReader(rawPcap(records...)))
	if err != nil {
		t.Fatal(err)
	}
	var now time.Duration
	for range records {
		in, err := r.Next()
		if err != nil || in.Time < now || in.Time > now+1 || len(r.window.inputs) > windowSize {
			t.Fatalf("input at %v follows %v, with %d held; error %v", in.Time, now, len(r.window.inputs), err)
		}
		now = in.Time
	}
	if got := r.Summary().Misplaced; got != 1 {
		t.Errorf("%d inputs were misplaced, want only the last", got)
	}
}

func TestRecordedDropsAreCounted(t *testing.T) {
	count := func(code uint16, n uint64) []byte { return option(code, le.AppendUint64(nil, n)) }
	statistics := func(id int, options ...[]byte) []byte {
		return block(le, 5, words(le, id, 0, 0), slices.Concat(options...))
	}
	dropsBefore := func(n uint64) []byte { return block(le, 6, words(le, 0, 1, 0, 1, 1), padded([]byte{0}), count(4, n)) }
	start := pcapng(le, mixedLinks)
	for want, file := range map[uint64][]byte{
		0:   slices.Concat(start, statistics(0, count(4, 900), count(5, math.MaxUint64))),
		7:   slices.Concat(start, dropsBefore(3), dropsBefore(4), statistics(0, count(5, 7))),
		30:  slices.Concat(start, statistics(0, count(5, 10)), statistics(0, count(5, 10), count(7, 20))),
		600: slices.Concat(start, statistics(0, count(5, 100)), statistics(1, count(5, 200)), start, statistics(0, count(7, 300))),
	} {
		if got := wantInputs(t, file).Dropped; got != want {
			t.Errorf("counted %d drops, want %d", got, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range sampleFiles() {
		if len(file) < readBuffer {
			f.Add(file)
		}
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		// A file beside itself gives each frame twice.
		_, one, err := readAll(t, bytes.NewReader(file))
		_, two, _ := readSet(t, named("a", file), named("b", file))
		if err == nil && (two.Frames != 2*one.Frames || two.Dropped != 2*one.Dropped) {
			t.Fatalf("one file gives %+v, and two give %+v", one, two)
		}
	})
}

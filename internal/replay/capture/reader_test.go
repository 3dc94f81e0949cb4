package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket/layers"
)

var (
	be, le = binary.BigEndian, binary.LittleEndian
	epoch  = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
)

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

func message(kind byte, size int) []byte {
	b := make([]byte, size)
	b[0], b[1], b[14] = 0x21, kind, 9
	return udp(8805, b)
}

var request, response = ipv4(4, 7, 0, message(50, 40)), ipv4(7, 4, 0, message(51, 20))

var linkHeaders = map[layers.LinkType][]byte{
	layers.LinkTypeEthernet:  append(make([]byte, 12), 8, 0),
	layers.LinkTypeLinuxSLL:  append(make([]byte, 14), 0x81, 0, 0, 5, 8, 0), // with a VLAN tag
	layers.LinkTypeLinuxSLL2: append([]byte{8, 0}, make([]byte, 18)...),
	layers.LinkTypeNull:      {2, 0, 0, 0},
	layers.LinkTypeLoop:      {0, 0, 0, 2},
	layers.LinkTypeRaw:       {},
	layers.LinkTypeIPv4:      {},
	linkRawLinux:             {},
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

func pcap(order binary.AppendByteOrder, unit time.Duration, link layers.LinkType, records ...record) []byte {
	b := words(order, map[time.Duration]int{time.Microsecond: 0xa1b2c3d4, time.Nanosecond: 0xa1b23c4d}[unit])
	b = append(order.AppendUint16(order.AppendUint16(b, 2), 4), words(order, 0, 0, 65535, int(link))...)
	for _, r := range records {
		at, data := epoch.Add(r.at), slices.Concat(linkHeaders[link], r.ip)
		b = append(append(b, words(order, int(at.Unix()), at.Nanosecond()/int(unit), len(data), len(data))...), data...)
	}
	return b
}

func rawPcap(records ...record) []byte {
	return pcap(le, time.Nanosecond, layers.LinkTypeRaw, records...)
}

// pcapng gives the records to its interfaces in turn.
func pcapng(order binary.AppendByteOrder, links []layers.LinkType, records ...record) (b []byte) {
	block := func(kind int, parts ...[]byte) {
		body := slices.Concat(parts...)
		body = append(body, make([]byte, -len(body)&3)...)
		b = slices.Concat(b, words(order, kind, len(body)+12), body, words(order, len(body)+12))
	}
	block(0x0a0d0d0a, words(order, 0x1a2b3c4d), order.AppendUint16(nil, 1), []byte{0, 0}, words(order, -1, -1))
	for _, link := range links {
		block(1, order.AppendUint16(nil, uint16(link)), make([]byte, 6))
	}
	for i, r := range records {
		at, data := int(epoch.Add(r.at).UnixMicro()), slices.Concat(linkHeaders[links[i%len(links)]], r.ip)
		block(6, words(order, i%len(links), at>>32, at, len(data), len(data)), data)
	}
	return b
}

func gzipped(b []byte) []byte {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.NoCompression)
	_, _ = w.Write(b)
	_ = w.Close()
	return out.Bytes()
}

var mixedLinks = []layers.LinkType{layers.LinkTypeEthernet, layers.LinkTypeLinuxSLL2, layers.LinkTypeRaw}

func sampleFiles() map[string][]byte {
	files := map[string][]byte{
		"big-endian":             pcap(be, time.Microsecond, layers.LinkTypeEthernet, sample...),
		"big-endian nanoseconds": pcap(be, time.Nanosecond, layers.LinkTypeEthernet, sample...),
		"gzip":                   gzipped(rawPcap(sample...)),
		"pcapng":                 pcapng(le, mixedLinks, sample...),
		"pcapng big-endian":      pcapng(be, mixedLinks, sample...),
		"pcapng gzip":            gzipped(pcapng(le, mixedLinks, sample...)),
		"pcapng sections":        slices.Concat(pcapng(le, mixedLinks, sample[:2]...), pcapng(be, mixedLinks[1:], sample[2:]...)),
		"unordered":              rawPcap(sample[3], sample[1], sample[2], sample[0]),
	}
	for link := range linkHeaders {
		files[fmt.Sprint("link type ", int(link))] = pcap(le, time.Microsecond, link, sample...)
	}
	return files
}

// readAll fails the test if time goes back or passes the end. Its error is nil at EOF.
func readAll(t *testing.T, file io.Reader) (inputs []string, _ Summary, _ error) {
	t.Helper()
	r, err := NewReader(file)
	if err != nil {
		return nil, Summary{}, err
	}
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
			want := Summary{Start: epoch, Length: 4 * time.Second, Frames: 4, Datagrams: 2, GPDUs: 1}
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
			if most = len(got); !summary.CutShort {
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
		"it is empty":          nil,
		"not a pcap or pcapng": []byte("timeout: 3s\n"),
		"convert it":           gzipped([]byte("hi")),
		"within its header":    rawPcap()[:10],
		"zstd -dc":             []byte("\x28\xb5\x2f\xfd...."),
		"link type, 105,":      pcap(le, time.Microsecond, layers.LinkTypeIEEE802_11, sample...),
		"frame 2 is damaged":   damaged,
	} {
		if _, _, err := readAll(t, bytes.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want one with %q", err, want)
		}
	}
}

func TestUnknownLinkTypeBesideAKnownOneIsCounted(t *testing.T) {
	file := pcapng(le, []layers.LinkType{layers.LinkTypeRaw, layers.LinkTypeIEEE802_11}, sample...)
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
	whole := message(50, 2000)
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
	records := make([]record, 2*windowSize/inputSize)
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
		if err != nil || in.Time < now || in.Time > now+1 || len(r.window.inputs) > windowSize/inputSize {
			t.Fatalf("input at %v follows %v, with %d held; error %v", in.Time, now, len(r.window.inputs), err)
		}
		now = in.Time
	}
	if got := r.Summary().Misplaced; got != 1 {
		t.Errorf("%d inputs were misplaced, want only the last", got)
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range sampleFiles() {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		if inputs, s, _ := readAll(t, bytes.NewReader(file)); len(inputs) > s.Datagrams+s.GPDUs {
			t.Fatalf("%d inputs from %+v", len(inputs), s)
		}
	})
}

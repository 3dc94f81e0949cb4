package capture

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

const sec = time.Second

func named(name string, file []byte) Source {
	return Source{Name: name, Open: func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(file)), nil }}
}

type closer struct {
	io.Reader
	close func()
}

func (c closer) Close() error { c.close(); return nil }

// pings has a G-PDU on each tunnel in each second from one time until another.
func pings(from, to time.Duration, teids ...byte) (records []record) {
	for at := from; at < to; at += sec {
		for i, teid := range teids {
			records = append(records, record{at + time.Duration(i)*time.Millisecond, gpdu(teid)})
		}
	}
	return records
}

func TestRotatedSetInAnyOrderReadsAsOneFileWithOneOpenAtATime(t *testing.T) {
	all := pings(0, 50*sec, 1, 2)
	want, _, _ := readAll(t, bytes.NewReader(rawPcap(all...)))
	var files []Source
	open := 0
	for part := range slices.Chunk(all, 7) {
		file := [][]byte{rawPcap(part...), gzipped(rawPcap(part...)), zstded(pcapng(le, mixedLinks, part...))}[len(files)%3]
		files = append(files, Source{Name: fmt.Sprint("upf.pcap", len(files)), Open: func() (io.ReadCloser, error) {
			open++
			if open > 1 {
				t.Errorf("%d files are open", open)
			}
			return closer{bytes.NewReader(file), func() { open-- }}, nil
		}})
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(files), func(i, j int) { files[i], files[j] = files[j], files[i] })
	got, summary, err := readSet(t, files...)
	if diff := cmp.Diff(want, got); err != nil || diff != "" || open != 0 || summary.Frames != len(all) || summary.Gaps != nil {
		t.Fatalf("error %v, %d left open, summary %+v; inputs (-want +got):\n%s", err, open, summary, diff)
	}
}

func TestOverlappingFilesAndAPipeAreMerged(t *testing.T) {
	got, _, err := readSet(t, named("n3", rawPcap(sample[2])), Stream(bytes.NewReader(rawPcap(sample[0], sample[3]))), named("out", rawPcap(sample[1])))
	if err != nil || !slices.Equal(got, sampleInputs) {
		t.Errorf("got %q, error %v", got, err)
	}
}

func TestSetNamesTheFileThatIsAtFault(t *testing.T) {
	whole := rawPcap(sample...)
	_, s, err := readSet(t, named("cut", whole[:len(whole)-1]), named("empty", nil), named("bare", rawPcap()))
	if err != nil || !slices.Equal(s.CutShort, []Cut{{"cut", 3}}) || !slices.Equal(s.Empty, []string{"empty"}) {
		t.Errorf("got %+v, error %v", s, err)
	}
	for want, other := range map[string][]byte{
		"other: it is not a pcap":   []byte("text"),
		"other: frame 5 is damaged": append(slices.Clone(whole), words(le, 0, 0, 2, 1)...),
	} {
		if _, _, err := readSet(t, named("whole", whole), named("other", other)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got error %v, want %q", err, want)
		}
	}
}

// heartbeats has a request each second, whose numbers go up by step.
func heartbeats(from, to time.Duration, step int) (records []record) {
	for at := from; at < to; at += sec {
		records = append(records, record{at, ipv4(4, 7, 0, udp(8805, []byte{0x20, 1, 0, 4, 0, 0, byte(step * int(at/sec)), 0}))})
	}
	return records
}

func TestGapsAreToldFromQuietTimes(t *testing.T) {
	one := func(parts ...[]record) []Source { return []Source{named("f", rawPcap(slices.Concat(parts...)...))} }
	two := func(a, b string, resume time.Duration) []Source {
		return []Source{named(b, rawPcap(pings(resume, resume+5*sec, 1)...)), named(a, rawPcap(pings(0, 5*sec, 1)...))}
	}
	var everyTen, noise []record
	for at := time.Duration(0); at < time.Minute; at += 10 * sec {
		everyTen = append(everyTen, pings(at, at+1, 1, 2, 3, 4)...)
	}
	for at := 5 * sec; at < 15*sec; at += sec {
		noise = append(noise, record{at, []byte("noise")})
	}
	const a, b, c = "x_00001_20260102030405.pcapng", "x_00002_20260102030410.pcapng", "x_00003_20260102030411.pcapng"
	for name, c := range map[string]struct {
		files []Source
		want  []Gap
	}{
		"all tunnels stop and resume": {one(pings(0, 5*sec, 1, 2, 3), pings(15*sec, 20*sec, 1, 2, 3)), []Gap{{From: 4002 * time.Millisecond, To: 15 * sec, Busy: true}}},
		"while the recorder runs":     {one(pings(0, 5*sec, 1, 2, 3), noise, pings(15*sec, 20*sec, 1, 2, 3)), nil},
		"one UE pauses":               {one(pings(0, 5*sec, 1, 2), pings(15*sec, 20*sec, 1, 2)), nil},
		"all send now and then":       {one(everyTen), nil},
		"N4's numbers skip":           {one(heartbeats(0, 9*sec, 1), heartbeats(15*sec, 20*sec, 1)), []Gap{{From: 8 * sec, To: 15 * sec, Skipped: 6}}},
		"they always do":              {one(heartbeats(0, 9*sec, 2), heartbeats(15*sec, 20*sec, 2)), nil},
		"dumpcap's counter skips":     {two(a, c, 5*sec), []Gap{{From: 4 * sec, To: 5 * sec, Before: a, After: c}}},
		"tcpdump's counter skips":     {two("x.pcap", "x.pcap2", 5*sec), []Gap{{From: 4 * sec, To: 5 * sec, Before: "x.pcap", After: "x.pcap2"}}},
		"a pause between neighbours":  {two(a, b, time.Minute), nil},
		"a pause between other files": {two("mon", "wed", time.Minute), []Gap{{From: 4 * sec, To: time.Minute, Before: "mon", After: "wed"}}},
		"a ring starts again":         {two("x.pcap9", "x.pcap0", 5*sec), nil},
	} {
		_, s, err := readSet(t, c.files...)
		if diff := cmp.Diff(c.want, s.Gaps); err != nil || diff != "" {
			t.Errorf("%s: error %v; gaps (-want +got):\n%s", name, err, diff)
		}
	}
}

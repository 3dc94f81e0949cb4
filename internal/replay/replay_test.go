package replay

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
	"pgregory.net/rapid"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	sec = time.Second
	// mostLate is how long after its deadline an event may come.
	mostLate = 100 * time.Millisecond
)

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// timedEvent is an event with its fixed fields as text.
type timedEvent struct {
	time time.Time
	what string
}

// readEvents orders by session first, since one's late event may pass another's.
func readEvents(t *testing.T, lines []byte) (events []timedEvent) {
	t.Helper()
	for line := range bytes.Lines(lines) {
		var e event.Event
		if err := json.Unmarshal(line, &e); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		if n := len(events); n > 0 && e.Time.Before(events[n-1].time) {
			t.Errorf("out of order: %s", line)
		}
		events = append(events, timedEvent{e.Time, fmt.Sprint(e.UPF, e.SMF, e.UPSEID, e.CPSEID, " ", e.Type, " ", e.SUPI, " ", e.SNSSAI, " ", e.DNN)})
	}
	slices.SortStableFunc(events, func(a, b timedEvent) int { return strings.Compare(a.what, b.what) })
	return events
}

func wantEvents(t *testing.T, file, expected []byte) {
	t.Helper()
	var out bytes.Buffer
	opts := options(3 * sec)
	opts.Events = &out
	run(t, file, opts)
	onTime := cmp.Comparer(func(a, b timedEvent) bool { return a.what == b.what && a.time.Sub(b.time).Abs() <= mostLate })
	want, got := readEvents(t, expected), readEvents(t, out.Bytes())
	if diff := cmp.Diff(want, got, onTime); diff != "" {
		t.Fatalf("events (-want +got):\n%s", diff)
	}
	for i := range got {
		if got[i].time.Before(want[i].time) {
			t.Errorf("%s is early by %v", got[i].what, want[i].time.Sub(got[i].time))
		}
	}
}

func TestSampleGivesItsExpectedEvents(t *testing.T) {
	wantEvents(t, sample, readFile(t, "testdata/open5gs-lab.expected.jsonl"))
}

// The captures of other cores have licences of their own, and so lie outside
// the checkout, in the folder that IDLEWHEEL_CAPTURES names: NAME.pcap or
// NAME.pcapng beside NAME.expected.jsonl.
func TestCapturesOfOtherCoresGiveTheirExpectedEvents(t *testing.T) {
	dir := os.Getenv("IDLEWHEEL_CAPTURES")
	if dir == "" {
		t.Skip("IDLEWHEEL_CAPTURES names no folder")
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*.pcap*"))
	if len(files) == 0 {
		t.Fatalf("%s has no captures", dir)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			wantEvents(t, readFile(t, file), readFile(t, strings.TrimSuffix(file, filepath.Ext(file))+".expected.jsonl"))
		})
	}
}

func wantTable(t *testing.T, r *Result, want string) {
	t.Helper()
	var got strings.Builder
	if err := r.WriteTable(&got); err != nil {
		t.Fatal(err)
	}
	if got.String() != strings.TrimPrefix(want, "\n") {
		t.Errorf("got this table:\n%s\nwant:%s", got.String(), want)
	}
}

func TestTableSaysWhyASessionIsOrIsNotReported(t *testing.T) {
	var s script
	s.establish(0, 1, ie.NewAPNDNN("internet"))
	s.packets(1, 20*sec, 40*sec, 60*sec, 80*sec)
	s.establish(0, 2, ie.NewAPNDNN("ims"))
	s.establish(0, 3, ie.NewUserPlaneInactivityTimer(30*sec))
	s.establish(0, 4, ie.NewAPNDNN("\x1b[2J"))
	s.release(5*sec, 4)
	s.establish(0, 5, ie.NewSNSSAI(1, 10))
	s.last(100*sec + sec/2)
	opts := options(10 * sec)
	opts.Timers = []session.TimerValue{{SNSSAI: sbi.NewSNSSAI(1, 10), Timer: time.Minute}}
	wantTable(t, run(t, s.pcap(), opts), `
UE  UPF        SEID  SLICE     DNN       PACKETS  LONGEST SILENCE  TIMER  REPORTED AT (UTC)
-   192.0.2.7  0x1   -         internet  4        20.5s            10s    10:00:10.0, 10:00:30.0, 10:00:50.0, 2 more
-   192.0.2.7  0x2   -         ims       0        1m40s            -      no timer
-   192.0.2.7  0x3   -         -         0        1m40s            30s    10:00:30.0
-   192.0.2.7  0x4   -         \x1b[2j   0        5s               10s    never
-   192.0.2.7  0x5   1-00000a  -         0        1m40s            1m     10:01:00.0

5 sessions and 4 G-PDUs in 1m40s. 3 would have been reported, and 1 of those came back.
`)
}

func TestPacketAheadOfItsTunnelCountsForTheSession(t *testing.T) {
	var s script
	s.establish(0, 1)
	s.packets(9, 4*sec)
	s.modify(4*sec+time.Millisecond, 1, uplinkPDR(2, 9))
	s.last(8 * sec)
	r := run(t, s.pcap(), options(5*sec))
	if got := r.sessions[0]; got.packets != 1 || got.longestSilence() != 4*sec || len(got.idle) != 0 || r.traffic.Strays != 0 {
		t.Errorf("got %+v and %d strays; want one packet between two silences of 4s", got, r.traffic.Strays)
	}
}

func TestAliasJoinsBothSidesOfANAT(t *testing.T) {
	inside := netip.MustParseAddr("10.0.0.7")
	var s script
	s.establish(0, 1)
	s.udp(4*sec, gnb, inside, packet.GTPUPort, gpdu(1))
	s.packets(1, 8*sec)
	s.last(12 * sec)
	opts := options(5 * sec)
	opts.Aliases = map[netip.Addr]netip.Addr{upf: inside}
	if got := run(t, s.pcap(), opts).sessions[0]; got.packets != 2 || len(got.idle) != 0 {
		t.Errorf("got %d packets and reports %v, want 2 and none", got.packets, got.idle)
	}
}

func TestModificationCutBySnapLengthStopsReports(t *testing.T) {
	var s script
	s.establish(0, 1)
	s.modify(sec, 1, uplinkPDR(2, 9))
	s.frames[2].data = s.frames[2].data[:28+20]
	s.packets(9, 3*sec, 6*sec, 9*sec)
	s.release(10*sec, 1)
	if got := run(t, s.pcap(), options(5*sec)).sessions[0]; len(got.idle) != 0 || got.unwatched != session.N4Lost || got.tunable() {
		t.Errorf("a session in use has reports %v, and is unwatched for %q", got.idle, got.unwatched)
	}
}

func TestLastFrameMayEndEverySession(t *testing.T) {
	const sessions = 20_000 // more than one step of the core ends
	var s script
	for n := range sessions {
		s.establish(0, n+1)
	}
	s.exchange(sec, smf, upf, message.NewAssociationReleaseRequest(0, ie.NewNodeID(smf.String(), "", "")),
		message.NewAssociationReleaseResponse(0, ie.NewNodeID(upf.String(), "", ""), accepted()))
	var events bytes.Buffer
	run(t, s.pcap(), Options{MaxSessions: sessions, Events: &events})
	if got := bytes.Count(events.Bytes(), []byte(event.SessionReleased)); got != sessions {
		t.Errorf("%d of %d sessions were released", got, sessions)
	}
}

func TestYearsBetweenFramesCostNothingAndDelayNothing(t *testing.T) {
	const years = 30 * 365 * 24 * time.Hour
	var s script
	s.establish(0, 1)
	s.establish(0, 2, ie.NewUserPlaneInactivityTimer(5*time.Hour))
	s.packets(1, 10*sec, years)
	s.last(2 * years)
	r := run(t, s.pcap(), options(sec))
	for i, want := range [][]time.Duration{{sec, 11 * sec, years + sec}, {5 * time.Hour}} {
		if got := r.sessions[i].idle; !slices.EqualFunc(got, want, func(got span, want time.Duration) bool {
			return got.from >= want && got.from <= want+mostLate
		}) {
			t.Errorf("session %d was reported at %v, want %v", i+1, got, want)
		}
	}
}

// One replay predicts all timeouts. A replay with each must bear that out.
func TestSweepAgreesWithTheCore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// Steps of 1.37 s keep every silence clear of every timeout.
		step := rapid.Map(rapid.IntRange(0, 12), func(n int) time.Duration { return time.Duration(n) * 1370 * time.Millisecond })
		var s script
		for n := range rapid.IntRange(1, 6).Draw(t, "sessions") {
			at := step.Draw(t, "start")
			s.establish(at, n+1)
			for _, pause := range rapid.SliceOfN(step, 0, 5).Draw(t, "pauses") {
				at += pause
				s.packets(n+1, at)
			}
			if rapid.Bool().Draw(t, "released") {
				s.release(at+step.Draw(t, "end"), n+1)
			}
		}
		file := s.pcap()
		untimed := run(t, file, options(0))
		want := rapid.SampledFrom(untimed.ladder.sweep(untimed.sessions)[:5]).Draw(t, "outcome")

		timed := run(t, file, options(want.timeout))
		reported, cameBack := timed.reported()
		var reports int
		var idle, total time.Duration
		for _, s := range timed.sessions {
			reports, total = reports+len(s.idle), total+s.to-s.from
			for _, spell := range s.idle {
				idle += spell.to - spell.from
			}
		}
		freed := time.Duration(want.freed * float64(total))
		if reported != want.reported() || cameBack != want.cameBack || reports != want.reports || (freed-idle).Abs() > time.Duration(reports)*mostLate {
			t.Fatalf("the core reported %d sessions %d times, %d came back, %v freed; the sweep says %+v, %v", reported, reports, cameBack, idle, want, freed)
		}
	})
}

// heapAt notes the live heap when a number of sessions have gone idle.
type heapAt struct {
	idle int
	live uint64
}

func (h *heapAt) Write(events []byte) (int, error) {
	h.idle -= bytes.Count(events, []byte(event.SessionIdle))
	if h.idle == 0 && h.live == 0 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		h.live = stats.HeapAlloc
	}
	return len(events), nil
}

// The session table, which is the same size in both runs, is not counted.
func TestBriefReplayKeepsLittleForASession(t *testing.T) {
	const few, many = 5_000, 25_000
	live := func(sessions int) int {
		var s script
		for n := range sessions {
			s.establish(time.Duration(n), n+1)
			s.packets(n+1, sec)
		}
		s.last(time.Minute)
		file, heap := s.pcap(), &heapAt{idle: sessions}
		run(t, file, Options{MaxSessions: many, Policy: session.Policy{Timeout: 5 * sec}, Events: heap, Brief: true})
		return int(heap.live) - cap(file)
	}
	if each := (live(many) - live(few)) / (many - few); each > 150 {
		t.Errorf("each further session takes %d bytes", each)
	}
}

func TestRunStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, Sample(), options(sec)); !errors.Is(err, context.Canceled) {
		t.Errorf("got error %v, want the context's", err)
	}
}

func TestProgressShowsOnlyForALongRead(t *testing.T) {
	var terminal strings.Builder
	p := NewProgress(4e6, &terminal)
	file, _ := p.Watch(capture.Stream(bytes.NewReader(make([]byte, 4e6)))).Open()
	for _, due := range []time.Time{time.Now().Add(time.Hour), {}} {
		p.due = due
		if _, err := file.Read(make([]byte, 1e6)); err != nil {
			t.Fatal(err)
		}
		p.Clear()
	}
	if got, want := terminal.String(), clearLine+"[===============               ]  50%  2 MB read"+clearLine; got != want {
		t.Errorf("drew %q, want %q", got, want)
	}
}

// Whatever can be read at all can also be shown, and adds up.
func FuzzRun(f *testing.F) {
	var s script
	s.establish(0, 1, ie.NewAPNDNN("internet"))
	s.establish(0, 2, ie.NewUserPlaneInactivityTimer(2*sec))
	s.packets(1, sec, 9*sec)
	s.modify(10*sec, 2, uplinkPDR(2, 1))
	s.packets(1, 11*sec)
	s.release(20*sec, 1)
	f.Add(s.pcap())
	f.Fuzz(func(t *testing.T, file []byte) {
		r, err := Run(t.Context(), bytes.NewReader(file), options(time.Hour))
		if err != nil {
			return
		}
		if err := errors.Join(r.WriteTable(io.Discard), r.WriteHTML(io.Discard, "")); err != nil {
			t.Fatal(err)
		}
		for _, s := range r.sessions {
			if s.Ref == 0 || s.finalSilence() < 0 || s.packets > r.traffic.GPDUs-r.traffic.Strays {
				t.Fatalf("a capture of %+v has the session %+v", r.capture, s)
			}
		}
	})
}

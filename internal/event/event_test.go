package event

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

func idleChange() session.Change {
	return session.Change{
		Kind: session.Idle,
		Time: time.Date(2026, 12, 21, 4, 59, 22, 286_000_999, time.FixedZone("", 3600)),
		Identity: session.Identity{
			UPF: netip.MustParseAddr("192.0.2.7"), SMF: netip.MustParseAddr("192.0.2.4"), UPSEID: 0x906,
			SUPI: "imsi-999700000000007", SNSSAI: sbi.NewSNSSAI(1, 0x010000), DNN: "internet",
		},
		Timer: 1500 * time.Millisecond, TimerSource: session.TimerFromRule,
	}
}

func TestJSONHasMicrosecondsInUTCAndOnlyKnownFields(t *testing.T) {
	change := idleChange()
	e, _ := FromChange(&change)
	want := `{"time":"2026-12-21T03:59:22.286000Z","type":"session.idle","upf":"192.0.2.7","smf":"192.0.2.4","upSeid":"0x906",` +
		`"cpSeid":"0x0","supi":"imsi-999700000000007","snssai":{"sst":1,"sd":"010000"},"dnn":"internet","timer":1.5,"timerSource":"rule"}`
	if got := string(e.AppendJSON(nil)); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	buf := make([]byte, 0, 512)
	if n := testing.AllocsPerRun(100, func() { buf = e.AppendJSON(buf[:0]) }); n != 0 {
		t.Errorf("a session's event allocates %v times", n)
	}
}

func TestModificationHasNoEvent(t *testing.T) {
	for _, kind := range []session.Kind{0, session.Modified, 200} {
		if e, ok := FromChange(&session.Change{Kind: kind}); ok {
			t.Errorf("kind %d gives %s", kind, e.Type)
		}
	}
}

func TestJSONAgreesWithTheStandardEncoder(t *testing.T) {
	type tagged Event // without MarshalJSON
	rapid.Check(t, func(t *rapid.T) {
		text := func(name string) string { return rapid.String().Draw(t, name) }
		e := Event{
			ID: ID(rapid.Uint32().Draw(t, "id")), Time: time.UnixMicro(1797825562286321).UTC(), Type: SessionIdle,
			UPF: netip.MustParseAddr("2001:db8::7"), SMF: netip.MustParseAddr("192.0.2.4"),
			UPSEID: pfcp.SEID(rapid.Uint64Min(1).Draw(t, "seid")), CPSEID: 1,
			SUPI: sbi.SUPI(text("supi")), DNN: text("dnn"), NetworkInstance: text("instance"),
			SNSSAI:    sbi.NewSNSSAI(rapid.Byte().Draw(t, "sst"), rapid.Uint32().Draw(t, "sd")),
			UEAddress: netip.MustParseAddr("10.45.0.2"), UEPrefix: netip.MustParsePrefix("2001:db8:1::/64"),
			Emergency: rapid.Bool().Draw(t, "emergency"), Branch: rapid.Bool().Draw(t, "branch"), WasIdle: rapid.Bool().Draw(t, "idle"),
			Timer: rapid.Float64Range(0, 1<<32).Draw(t, "timer"), TimerSource: session.TimerFromUE,
			Slice: Slice{Cause: sbi.Cause(text("cause"))},
		}
		standard, err := json.Marshal(tagged(e))
		if err != nil {
			t.Fatal(err)
		}
		var got, want map[string]any
		if err := json.Unmarshal(e.AppendJSON(nil), &got); err != nil {
			t.Fatal(err)
		}
		if err := json.Unmarshal(standard, &want); err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Fatal(diff)
		}
		var back Event
		if err := json.Unmarshal(e.AppendJSON(nil), &back); err != nil || !reflect.DeepEqual(back, e) {
			t.Fatalf("read back as %+v, %v", back, err)
		}
	})
}

func TestTextFromTheWireCannotDriveATerminal(t *testing.T) {
	e := Event{Type: SessionIdle, DNN: "a\x1b[2J\n\u009b\u202e\xff\"", SUPI: `","type":"x`}
	line := e.AppendJSON(nil)
	if bytes.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) || !json.Valid(line) {
		t.Errorf("the line is %q", line)
	}
}

func TestChunksGiveBackTheirEventsWithIDs(t *testing.T) {
	var p Packer
	const n = 2*ChunkEvents + 7
	for i := range n {
		p.Add(&Event{Type: SessionIdle, Timer: float64(i + 1), DNN: `,"type":"session.released"`})
	}
	var entries []Entry
	first := ID(1)
	for _, c := range p.Chunks() {
		var err error
		entries, err = Unpack(entries, c.Data, first, 5)
		if err != nil {
			t.Fatal(err)
		}
		first += ID(c.Count)
	}
	if len(entries) != n-5 {
		t.Fatalf("got %d events after the fifth of %d", len(entries), n)
	}
	for i, entry := range entries {
		var e Event
		if err := json.Unmarshal(entry.AppendJSON(nil), &e); err != nil || e.ID != ID(i+6) || e.Timer != float64(e.ID) {
			t.Fatalf("entry %d is %s (%v)", i, entry.AppendJSON(nil), err)
		}
		if !entry.Is(SessionIdle) || entry.Is(SessionReleased) {
			t.Fatalf("the type of %s is mistaken", entry.AppendJSON(nil))
		}
	}
}

func FuzzUnpack(f *testing.F) {
	var p Packer
	p.Add(&Event{Type: SessionIdle})
	f.Add(p.Chunks()[0].Data)
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, _ := Unpack(nil, data, 1, 0)
		for _, e := range entries {
			if line := string(e.AppendJSON(nil)); strings.Contains(line, "\n") || !strings.HasSuffix(line, "}") {
				t.Errorf("%q is not one line with one object", line)
			}
		}
	})
}

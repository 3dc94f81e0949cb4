package slice

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// tb is what testing.T and rapid.T share.
type tb interface {
	Helper()
	Fatalf(format string, args ...any)
}

// noon is where each world's wall clock starts: a Monday.
var noon = time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)

// skipped stands in a world's values for session.TimerValue.Skip.
const skipped time.Duration = -1

// unpaced gives every UE its turn at once.
var unpaced = Pacing{Rate: math.MaxInt32}

// A world is a Machine on a fake clock, with what it has stored and said.
type world struct {
	*Machine
	t      tb
	clock  Now
	behind bool // N4 is not being seen
	stored map[string]string

	events   []event.Event
	values   map[session.TimerValue]time.Duration // as the session loop would hold them
	releases []Release
	dueRefs  []session.Ref
	ordered  map[session.Ref]sbi.Cause // the orders that stand
	lookups  []session.Who
	scans    int
}

func newWorld(t tb, config Config) *world {
	if config.Pacing == (Pacing{}) {
		config.Pacing = unpaced
	}
	w := &world{t: t, clock: Now{Steady: time.Hour, Wall: noon}, stored: map[string]string{}}
	w.boot(config, Generation{Number: 1})
	return w
}

func (w *world) boot(config Config, g Generation) {
	w.t.Helper()
	w.must(config.Validate())
	w.Machine, w.values = New(w.clock, config, g), map[session.TimerValue]time.Duration{}
	w.ordered = map[session.Ref]sbi.Cause{}
	for _, key := range slices.Sorted(maps.Keys(w.stored)) {
		w.must(w.Restore(w.stored[key]))
	}
	w.run()
}

// restart leaves only the records, and lets some time pass with no machine.
func (w *world) restart(away time.Duration) {
	w.t.Helper()
	w.clock.Steady, w.clock.Wall = w.clock.Steady+away, w.clock.Wall.Add(away)
	w.boot(w.config, w.generation)
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatalf("unexpected error: %v", err)
	}
}

// do checks a request's result, and then does what is due.
func (w *world) do(err error) {
	w.t.Helper()
	w.must(err)
	w.run()
}

// refused checks that a request failed in this way, and changed nothing.
func (w *world) refused(kind ErrorKind, err error) Error {
	w.t.Helper()
	refusal, _ := errors.AsType[*Error](err)
	if refusal == nil || refusal.Kind != kind {
		w.t.Fatalf("got error %v, want one of kind %s", err, kind)
	}
	if w.Out.Mark() != (Mark{}) {
		w.t.Fatalf("the refused request left %+v", w.Out)
	}
	return *refusal
}

func (w *world) collect() {
	for _, r := range w.Out.Records {
		if key := string(r.Kind) + r.Name; r.Value == "" {
			delete(w.stored, key)
		} else {
			w.stored[key] = r.Value
		}
	}
	for _, v := range w.Out.Timers {
		if key := (session.TimerValue{Ref: v.Ref, SUPI: v.SUPI, SNSSAI: v.SNSSAI}); v.Remove {
			delete(w.values, key)
		} else {
			w.values[key] = v.Timer
			if v.Skip {
				w.values[key] = skipped
			}
		}
	}
	for _, o := range w.Out.Orders {
		w.ordered[o.Ref] = o.Cause
		if o.Cause == "" {
			delete(w.ordered, o.Ref)
		}
	}
	w.events = append(w.events, w.Out.Events...)
	w.releases = append(w.releases, w.Out.Releases...)
	w.dueRefs = append(w.dueRefs, w.Out.Due...)
	w.lookups = append(w.lookups, w.Out.Lookups...)
	if w.Out.Scan {
		w.scans++
	}
	w.Out.Reset()
}

// run does all that is due now.
func (w *world) run() {
	if !w.behind {
		w.clock.Seen = w.clock.Steady
	}
	w.SetTime(w.clock)
	for w.Advance(); w.Next() <= w.clock.Steady; {
		w.Advance()
	}
	w.collect()
}

// pass lets time go by, waking the machine only when it asks.
func (w *world) pass(d time.Duration) {
	for end := w.clock.Steady + d; w.clock.Steady < end; {
		step := max(min(w.Next(), end)-w.clock.Steady, 0)
		w.clock.Steady, w.clock.Wall = w.clock.Steady+step, w.clock.Wall.Add(step)
		w.run()
	}
}

// step sets the wall clock.
func (w *world) step(by time.Duration) {
	w.clock.Wall = w.clock.Wall.Add(by)
	w.run()
}

func id(text string) sbi.SNSSAI {
	id, err := sbi.ParseSNSSAI(text)
	if err != nil {
		panic(err)
	}
	return id
}

// parse reads JSON in which ' stands for ", #1 for the S-NSSAI of SST 1, and
// T+60 for that many seconds after noon.
func parse[T any](text string) (v T) {
	text = snssaiShorthand.ReplaceAllString(strings.ReplaceAll(text, "'", `"`), `{"sst":$1}`)
	text = timeShorthand.ReplaceAllStringFunc(text, func(s string) string {
		d, _ := time.ParseDuration(s[1:] + "s")
		return `"` + noon.Add(d).Format(time.RFC3339) + `"`
	})
	dec := json.NewDecoder(strings.NewReader(text))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&v); err != nil {
		panic(fmt.Errorf("%s: %w", text, err))
	}
	return v
}

var (
	snssaiShorthand = regexp.MustCompile(`#(\d+)`)
	timeShorthand   = regexp.MustCompile(`T[+-]\d+`)
)

func (w *world) slice(snssai, settings string) {
	w.t.Helper()
	w.do(w.PutSlice(id(snssai), parse[Settings](settings)))
}

func (w *world) ue(supi sbi.SUPI, ue string) {
	w.t.Helper()
	w.do(w.PutUE(supi, new(parse[UE](ue))))
}

// register puts a UE on 3GPP access. Its other fields end with a comma.
func (w *world) register(supi sbi.SUPI, fields, allowed string, state sbi.CMState) {
	w.t.Helper()
	w.ue(supi, fmt.Sprintf(`{%s 'accesses':{'3GPP_ACCESS':{'allowedNssai':[%s],'cmState':'%s'}}}`, fields, allowed, state))
}

// newSession is on 3GPP access unless its fields say otherwise.
func newSession(fields string) *Session {
	return new(parse[Session](`{'accessTypes':['3GPP_ACCESS'],` + fields + `}`))
}

func (w *world) session(supi sbi.SUPI, n sbi.PDUSessionID, fields string) {
	w.t.Helper()
	w.do(w.PutSession(supi, n, newSession(fields)))
}

func (w *world) revoke(supi sbi.SUPI, snssai string) {
	w.t.Helper()
	w.do(w.Revoke(Revocation{SUPI: supi, SNSSAI: id(snssai)}))
}

// onN4 returns a session on the DNN "internet", at 10.0.0.ref. An empty slice is unknown.
func onN4(ref session.Ref, supi sbi.SUPI, snssai string) session.Identity {
	s := session.Identity{
		Ref: ref, SUPI: supi, DNN: "internet", Accesses: []sbi.AccessType{sbi.Access3GPP},
		UPF: netip.MustParseAddr("192.0.2.7"), UPSEID: 0x900, UEAddress: netip.AddrFrom4([4]byte{10, 0, 0, byte(ref)}),
	}
	if snssai != "" {
		s.SNSSAI = id(snssai)
	}
	return s
}

func (w *world) n4(kind session.Kind, s session.Identity) {
	w.change(session.Change{Kind: kind, Identity: s, Releasable: true, TimerSource: session.TimerFromSlice})
}

func (w *world) change(c session.Change) {
	w.Observe(&c)
	w.run()
}

func (w *world) status(supi sbi.SUPI) UEStatus {
	w.t.Helper()
	s, err := w.UE(supi)
	w.must(err)
	return s
}

func (w *world) wantAllowed(supi sbi.SUPI, want string) {
	w.t.Helper()
	w.equal(fmt.Sprint(w.status(supi).Accesses[sbi.Access3GPP].AllowedNSSAI), want)
}

func (w *world) equal(got, want any) {
	w.t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(sbi.SNSSAI{}, netip.Addr{})); diff != "" {
		w.t.Fatalf("at %v (-want +got):\n%s", w.clock.Steady-time.Hour, diff)
	}
}

// want checks the events since the last check, as brief writes them.
func (w *world) want(want ...string) {
	w.t.Helper()
	var got []string
	for _, e := range w.events {
		got = append(got, brief(e))
	}
	w.events = nil
	w.equal(got, want)
}

// wantAfter checks that the events come after exactly d, and none earlier.
func (w *world) wantAfter(d time.Duration, want ...string) {
	w.t.Helper()
	w.pass(d - time.Millisecond)
	w.want()
	w.pass(time.Millisecond)
	w.want(want...)
}

// brief writes the fields of an event that are set, in a line.
func brief(e event.Event) string {
	words := []string{string(e.Type), string(e.SUPI), e.SNSSAI.String(), string(e.AccessType)}
	add := func(when bool, format string, args ...any) {
		if when {
			words = append(words, fmt.Sprintf(format, args...))
		}
	}
	add(e.PDUSessionID != nil, "pdu=%d", valueOf(e.PDUSessionID))
	add(e.UPF.IsValid(), "n4=%s", e.UEAddress)
	words = append(words, strings.TrimPrefix(string(e.Cause), "REL_DUE_TO_SLICE_"), string(e.Procedure),
		string(e.Reason), string(e.Signalling), string(e.RejectCause))
	add(!e.Until.IsZero(), "until=%v", e.Until.Sub(noon))
	add(e.Permanent, "permanent")
	add(e.GracePeriod != 0, "grace=%d", e.GracePeriod)
	add(e.ConfiguredNSSAI != nil, "configured=%v", e.ConfiguredNSSAI)
	for _, t := range accessTypes {
		a, ok := e.Accesses[t]
		add(ok, "%v %s", a.AllowedNSSAI, a.Fallback)
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), " ")
}

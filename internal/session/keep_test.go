package session_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

func TestANameChoosesTheTimerAnew(t *testing.T) {
	policy := tenSeconds
	policy.AwaitNames = true
	policy.Rules = []session.Rule{{SUPI: []session.SUPIPattern{supi}, Timeout: 40 * time.Second}}
	for name, c := range map[sbi.SUPI]struct {
		rule session.RuleNumber
		want float64
	}{supi: {1, 40}, "imsi-001010000000001": {0, 20}, "": {0, 60}} {
		r := newRig(t, policy)
		r.establish()
		r.at(20).Name(r.now, session.Naming{Ref: r.info().Ref, SUPI: name, SNSSAI: sliceA})
		r.expectReports(c.want)
		if r.changes[1].Named != (name != "") {
			t.Errorf("named %q, the session changed to %+v", name, r.changes[1])
		}
		if idle := r.changes[len(r.changes)-1]; idle.SUPI != name || idle.SNSSAI != sliceA || idle.TimerRule != c.rule {
			t.Errorf("named %q, the session went idle as %+v", name, idle)
		}
	}
}

func TestConfirm(t *testing.T) {
	answerFrom := func(up pfcp.SEID, cause uint8) func(*rig) {
		return func(r *rig) {
			answer := r.unanswered[len(r.unanswered)-1]
			binary.BigEndian.PutUint64(answer.Payload[4:], uint64(up))
			answer.Payload[len(answer.Payload)-1] = cause
			r.see(answer)
		}
	}
	for name, c := range map[string]struct {
		then func(*rig)
		want session.Confirmation
	}{
		"accepted":            {answerFrom(1, ie.CauseRequestAccepted), session.Confirmed},
		"refused":             {answerFrom(1, ie.CauseRequestRejected), session.Denied},
		"unknown to the SMF":  {answerFrom(0, ie.CauseSessionContextNotFound), session.Denied},
		"a packet came first": {func(r *rig) { r.packet(uplink) }, session.NotSent},
		"deleted":             {func(r *rig) { r.play(r.Delete(1, 2)) }, session.Ended},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, tenSeconds)
			r.establish()
			var got []session.Confirmation
			r.at(20).silent = true
			r.Confirm(r.now, r.info().Ref, func(how session.Confirmation) { got = append(got, how) })
			c.then(r.at(21))
			r.at(25)
			if !slices.Equal(got, []session.Confirmation{c.want}) || len(r.reports) != 2 {
				t.Errorf("got %v after reports at %v, want %v after two", got, r.reports, c.want)
			}
		})
	}
}

func TestBusySessionIsNeverReportedToConfirmIt(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	r.at(11).packet(uplink)
	got := session.Confirmed
	r.Confirm(r.now, r.info().Ref, func(how session.Confirmation) { got = how })
	if got != session.NotSent {
		t.Errorf("got %v", got)
	}
	r.expectSent(10, 21)
}

func TestForgetEndsOnlyItsSession(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.establish()
	ref := r.info().Ref
	if r.Forget(r.now, ref+1<<32) || !r.Forget(r.now, ref) || r.Forget(r.now, ref) {
		t.Error("it was not forgotten exactly once")
	}
	r.expectReports()
	if last := r.changes[len(r.changes)-1]; last.Ending != pfcp.Forgotten || len(r.users) > 0 {
		t.Errorf("the last change is %+v, and these tunnels are left: %v", last, r.users)
	}
}

func TestExplanationKeepsTheReportAcrossARestartButNotForTheNextSession(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.silent = true
	r.establish()
	r.at(14).silent = false
	r.at(20).restart()
	want := session.ReportStory{Sends: 2, Cause: 1, Last: session.Moment{Happened: true, Ago: 6 * time.Second}}
	if got := r.Explain(r.now, r.info().Ref).Report; got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	r.play(r.Delete(1, 2))
	r.establish()
	if got := r.Explain(r.now, r.info().Ref).Report; got.Sends != 0 {
		t.Errorf("a new session has the story %+v", got)
	}
}

func TestSUPIPatterns(t *testing.T) {
	for text, matches := range map[string]bool{
		supi: true, supi[5:]: true, "imsi-99970*": true, "99970*": true, "imsi-*": true,
		"imsi-999700000000008": false, "imsi-99971*": false, "nai-a*": false,
	} {
		var pattern session.SUPIPattern
		if err := pattern.UnmarshalText([]byte(text)); err != nil {
			t.Fatal(err)
		}
		r := newRig(t, session.Policy{Rules: []session.Rule{{SUPI: []session.SUPIPattern{"imsi-001011", pattern}}}})
		r.establish(n4.IMSI(supi[5:]))
		if got := r.info().TimerRule == 1; got != matches {
			t.Errorf("%s matches: %t", text, got)
		}
	}
	for _, text := range []string{"*", "imsi-9*7", "imsi-9x*", "9997000000000000*", "10.45.*", ""} {
		if err := new(session.SUPIPattern).UnmarshalText([]byte(text)); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
}

func TestParseWho(t *testing.T) {
	for text, want := range map[string]session.Who{
		supi: {SUPI: supi}, supi[5:]: {SUPI: supi}, "nai-a@b": {SUPI: "nai-a@b"},
		"10.45.0.2": {UEAddress: netip.MustParseAddr("10.45.0.2")}, "2001:db8::/64": {UEAddress: netip.MustParseAddr("2001:db8::")},
		"0x3E9": {SEID: 0x3e9}, "0x00000000000003e9": {SEID: 0x3e9}, "session-0000002a-100000000": {Handle: session.HandleOf(42, 1<<32)},
		"": {}, "0x": {}, "0x0": {}, "10.45.0.0/16": {}, "alice": {}, "session-2a-1": {},
	} {
		if got, err := session.ParseWho(text); got != want || (err == nil) == (want == session.Who{}) {
			t.Errorf("%q gave %+v and the error %v, want %+v", text, got, err, want)
		}
	}
}

// A name that is taken must select something, or an order would fall on all sessions.
func FuzzParseWho(f *testing.F) {
	for _, seed := range []string{supi, "::1", "0x1", "session-0000002a-1", "imsi-9*"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if who, err := session.ParseWho(text); err == nil && who == (session.Who{}) {
			t.Errorf("%q was taken, and selects nothing", text)
		}
		var pattern session.SUPIPattern
		if err := pattern.UnmarshalText([]byte(text)); err == nil && strings.TrimSuffix(string(pattern), "*") == "" {
			t.Errorf("%q was taken, and matches sessions with no SUPI", text)
		}
	})
}

package open5gs

import (
	"context"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	standin "github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/release/releasetest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

const supi sbi.SUPI = "imsi-999700000000001"

var n4 = netip.MustParseAddr("192.0.2.4")

// rig runs the steps of one job against the stand-in, with no waits.
type rig struct {
	release.Owner
	*standin.Core
	t      *testing.T
	keeper *releasetest.Keeper
	conf   config.Release
	job    *release.Job
	// stored is the job as a crash would leave it.
	stored             release.Job
	silentUPF, crashed atomic.Bool
	meanwhile          func() // while the UPF is silent
	alarm              string
}

func newRig(t *testing.T, shape standin.Config, s standin.Session) *rig {
	r := &rig{t: t, keeper: releasetest.NewKeeper(), meanwhile: func() {}}
	shape.Delete = func(s standin.Session) error {
		if r.silentUPF.Load() {
			r.meanwhile()
			return io.EOF
		}
		r.keeper.Edit(session.Ref(s.Ref+100*uint32(s.SMF)), releasetest.End)
		return nil
	}
	var err error
	r.Core, err = standin.Start(shape)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		r.Close()
		if err := r.Harm(); err != nil {
			t.Error(err)
		}
	})
	r.conf.NRF = r.NRF
	s.Ref, s.SUPI, s.ID = 7, supi, 3
	r.job = &release.Job{Session: r.establish(session.Ref(7+100*s.SMF), s), Step: identify, HeldBy: event.Everyone(), Owner: r}
	return r
}

func (r *rig) establish(ref session.Ref, s standin.Session) session.Identity {
	id := session.Identity{Ref: ref, SMF: n4, SUPI: s.SUPI, Context: pfcp.TEID(s.Ref)}
	r.Add(s)
	r.keeper.Add(id, time.Minute)
	return id
}

func (r *rig) Begin(_ context.Context, job *release.Job) error {
	job.Begun = time.Now()
	r.stored = *job
	return nil
}

func (r *rig) Look(ctx context.Context, job *release.Job) (session.Standing, error) {
	if r.keeper.Epoch() != 1 {
		return session.Standing{}, release.ErrForgotten
	}
	return r.keeper.Look(ctx, job.Session.Ref)
}

func (r *rig) open() release.Adapter {
	a, err := open(release.Env{Config: r.conf, Keeper: r.keeper, Alarm: func(why string) { r.alarm = why }, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		r.t.Fatal(err)
	}
	go a.Run(r.t.Context())
	return a
}

// run returns the job's last result, or its fourth failure in a row.
func (r *rig) run() (result release.Result) {
	for a, job, restarts := r.open(), r.job, 0; result.Outcome == "" && job.Failures < 4; {
		result = a.Step(r.t.Context(), job)
		switch {
		case r.crashed.Swap(false) && !job.Begun.IsZero():
			*job = r.stored
			job.Resumed, a = true, r.open()
		case result.Next != "":
			job.Step, job.Failures, job.Resumed = result.Next, 0, false
			r.stored = *job
		case result.Outcome != "":
		case result.Err != nil && !job.Begun.IsZero():
			job.Failures++
		default:
			restarts++
			*job = release.Job{Session: job.Session, Step: identify, Failures: restarts, HeldBy: event.Everyone(), Owner: r}
		}
	}
	return result
}

func (r *rig) want(outcome release.Outcome, reason string, holders ...event.Party) {
	r.t.Helper()
	result := r.run()
	if result.Err != nil {
		result.Reason = result.Err.Error()
	}
	if result.Outcome != outcome || !strings.Contains(result.Reason, reason) || !slices.Equal(r.Holders(supi), holders) || len(r.Untripped()) > 0 {
		r.t.Errorf("got %+v, and %v hold the session; the calls were %v", result, r.Holders(supi), r.kinds())
	}
}

func (r *rig) kinds() (kinds []standin.Kind) {
	for _, call := range r.Calls() {
		kinds = append(kinds, call.Kind)
	}
	return kinds
}

// after has act run once a kind of call has taken effect. Its answer is lost.
func (r *rig) after(kind standin.Kind, act func()) {
	r.Arm(standin.Moment{Kind: kind, Answered: true}, act)
}

func TestEachKindOfUEEndsClean(t *testing.T) {
	first := []standin.Kind{standin.Identify, standin.FindAMF, standin.Request, standin.TellUE, standin.Identify}
	all := append(slices.Clone(first), standin.ClearAMF, standin.DropContext)
	for ue, want := range map[standin.Reach][]standin.Kind{standin.Connected: first, standin.Idle: all, standin.Unreachable: all} {
		r := newRig(t, standin.Config{}, standin.Session{UE: ue})
		r.want(release.Completed, "")
		if !slices.Equal(r.kinds(), want) || r.job.PDUSessionID != 3 {
			t.Errorf("UE %d: got %v, and the id %d", ue, r.kinds(), r.job.PDUSessionID)
		}
	}
}

func TestPagingCanBeTurnedOff(t *testing.T) {
	for page, want := range map[bool]int{true: 202, false: 200} {
		r := newRig(t, standin.Config{}, standin.Session{UE: standin.Idle})
		r.conf.Page = &page
		r.want(release.Completed, "")
		if got := r.Calls()[3].Status; got != want {
			t.Errorf("with page %v the AMF answered %d", page, got)
		}
	}
}

func TestAnyRequestOrAnswerMayBeLostWithOrWithoutACrash(t *testing.T) {
	for _, ue := range []standin.Reach{standin.Connected, standin.Idle} {
		for _, kind := range standin.Kinds[:4+2*ue] {
			for i := range 4 {
				r, at, crash := newRig(t, standin.Config{}, standin.Session{UE: ue}), standin.Moment{Kind: kind, Answered: i&1 != 0}, i&2 != 0
				r.Arm(at, func() { r.crashed.Store(crash) })
				r.want(release.Completed, "")
				if t.Failed() {
					t.Fatalf("that was UE %d at %+v, with crash %v", ue, at, crash)
				}
			}
		}
	}
}

func TestTheUEsNextSessionIsLeftAlone(t *testing.T) {
	for name, ref := range map[string]uint32{"in another slot": 8, "in the same slot": 7} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, standin.Config{}, standin.Session{})
			r.after(standin.TellUE, func() { r.establish(8, standin.Session{Ref: ref, SUPI: supi, ID: 3}) })
			r.want(release.Completed, "", event.Everyone()...)
		})
	}
	t.Run("on another UPF", func(t *testing.T) {
		r := newRig(t, standin.Config{}, standin.Session{})
		r.after(standin.TellUE, func() { r.Add(standin.Session{Ref: 8, SUPI: supi, ID: 3}) })
		r.want(release.Failed, "may be a new one", event.Everyone()...)
	})
}

func TestAContextThatIsNotProvedIsNotReleased(t *testing.T) {
	for reason, spoil := range map[string]func(*rig){
		"4G session":         func(r *rig) { r.job.Session.Context = 0 },
		"no SMF holds":       func(r *rig) { r.Add(standin.Session{Ref: 7, SUPI: "imsi-999700000000002", ID: 3}) },
		"a later session":    func(r *rig) { r.establish(8, standin.Session{Ref: 7, SUPI: supi, ID: 3}) },
		"both hold":          func(r *rig) { r.Add(standin.Session{Ref: 7, SMF: 1, SUPI: supi, ID: 4}) },
		"has the n4 address": func(r *rig) { r.conf.SMFs = []config.SMF{{URL: r.SMFs[0], N4: n4.Next()}} },
	} {
		t.Run(reason, func(t *testing.T) {
			r := newRig(t, standin.Config{MoreSMFs: 1}, standin.Session{})
			spoil(r)
			r.want(release.Refused, reason, event.Everyone()...)
		})
	}
}

func TestSeveralSMFsAndAMFs(t *testing.T) {
	r := newRig(t, standin.Config{MoreSMFs: 2, MoreAMFs: 2}, standin.Session{SMF: 1, AMF: 2})
	r.Add(standin.Session{Ref: 7, SUPI: "imsi-999700000000002", ID: 3})
	r.SetDown(r.AMFs[0], true)
	r.want(release.Completed, "")

	r = newRig(t, standin.Config{MoreSMFs: 1}, standin.Session{SMF: 1})
	r.conf = config.Release{SMFs: []config.SMF{{URL: r.SMFs[0]}, {URL: r.SMFs[1] + "/", N4: n4}}, AMFs: r.AMFs, SCP: r.SCP}
	r.SetDown(r.SMFs[0], true)
	r.SetDown(r.NRF, true)
	r.want(release.Completed, "")
}

func TestNothingBeginsWhileAFunctionIsAway(t *testing.T) {
	for _, url := range []func(*rig) string{
		func(r *rig) string { return r.NRF }, func(r *rig) string { return r.SCP },
		func(r *rig) string { return r.SMFs[0] }, func(r *rig) string { return r.AMFs[0] },
	} {
		r := newRig(t, standin.Config{}, standin.Session{})
		r.SetDown(url(r), true)
		r.want("", "", event.Everyone()...)
		if !slices.ContainsFunc(r.open().Check(t.Context()), func(f release.Finding) bool { return f.Severe && f.Remedy != "" }) {
			t.Errorf("the check does not miss %s", url(r))
		}
		r.SetDown(url(r), false)
		if findings := r.open().Check(t.Context()); slices.ContainsFunc(findings, func(f release.Finding) bool { return f.Remedy != "" }) {
			t.Errorf("got %+v", findings)
		}
	}
}

func TestWithNoSCPTheRiskMustBeAccepted(t *testing.T) {
	r := newRig(t, standin.Config{NoSCP: true}, standin.Session{})
	r.want("", "riskSmfCrash", event.Everyone()...)
	r.conf.RiskSMFCrash, r.job.Failures = true, 0
	r.want(release.Completed, "")
	if _, err := open(release.Env{Config: config.Release{AMFs: r.AMFs}}); err == nil {
		t.Error("fixed addresses with no SCP are taken")
	}
}

func TestRestartsInTheMiddle(t *testing.T) {
	t.Run("of the SMF", func(t *testing.T) {
		r := newRig(t, standin.Config{}, standin.Session{})
		r.after(standin.Request, func() { r.Restart(event.SMF) })
		r.want(release.Completed, "")
	})
	t.Run("of the AMF", func(t *testing.T) {
		r := newRig(t, standin.Config{}, standin.Session{})
		r.after(standin.Request, func() { r.Restart(event.AMF) })
		r.want(release.Failed, "the UE was not told", event.UE, event.GNB) // which have lost their AMF, and register anew
	})
	t.Run("of the AMF before", func(t *testing.T) {
		r := newRig(t, standin.Config{}, standin.Session{})
		r.Restart(event.AMF)
		r.want(release.Completed, "", event.UE, event.GNB)
	})
	t.Run("of this host", func(t *testing.T) {
		r := newRig(t, standin.Config{}, standin.Session{})
		r.Arm(standin.Moment{Kind: standin.Request}, r.keeper.Reboot)
		r.want(release.Failed, "in use", event.Everyone()...)
	})
}

func TestASilentUPFIsNamed(t *testing.T) {
	r := newRig(t, standin.Config{}, standin.Session{})
	r.silentUPF.Store(true)
	r.want(release.Failed, "No PFCP session deletion response", event.UPF)
	if !slices.Contains(r.job.HeldBy, event.UPF) || r.alarm != "" {
		t.Errorf("held by %v, with the alarm %q", r.job.HeldBy, r.alarm)
	}
}

func TestASessionThatIsRestoredDuringItsReleaseIsLeftOnTheUPFAndNamed(t *testing.T) {
	r := newRig(t, standin.Config{}, standin.Session{})
	r.meanwhile = func() {
		restored := r.keeper.Edit(7, releasetest.End).Identity
		restored.Ref = 8
		r.keeper.Add(restored, time.Minute)
	}
	r.silentUPF.Store(true)
	r.want(release.Failed, "has not deleted", event.UPF)
}

func TestASessionThatOutlivesItsReleaseRaisesTheAlarm(t *testing.T) {
	r := newRig(t, standin.Config{}, standin.Session{})
	r.keeper.Edit(7, releasetest.End)
	r.job.Session.Ref = 55 // not the one that the SMF deletes
	r.keeper.Add(r.job.Session, time.Minute)
	r.want(release.Failed, "lives on")
	if r.alarm == "" {
		t.Error("no alarm")
	}
}

func FuzzReadOwner(f *testing.F) {
	f.Add(400, `{"error":{"title":"[imsi-999700000000001:1] Invalid hoState [1]","status":400}}`)
	f.Add(400, `{"error":{"title":"[imsi-1:257] Invalid hoState [1]"}}`)
	f.Add(404, `{"title":7}`)
	f.Fuzz(func(t *testing.T, status int, body string) {
		o, err := readOwner(&nf.Response{Status: status, Body: []byte(body)}, nf.Peer{})
		if o != (owner{}) && (err != nil || status != 400 || o.id < 1 || o.id > 15 || o.supi == "") {
			t.Errorf("got %+v, %v", o, err)
		}
	})
}

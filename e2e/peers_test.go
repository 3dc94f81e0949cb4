//go:build linux

package e2e

import (
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/session"
)

// t1 is the wait for a response in these tests.
const t1 = 500 * time.Millisecond

// withSMF starts a daemon whose SMF answers as policy says.
func withSMF(t *testing.T, policy func(lab.Report) lab.Answer) *rig {
	t.Helper()
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.configure("reports: {t1: " + t1.String() + ", n1: 3}")
	r.OnReport(policy)
	r.start()
	return r
}

func always(answer lab.Answer) func(lab.Report) lab.Answer {
	return func(lab.Report) lab.Answer { return answer }
}

// awaitOutcomes waits until the daemon's counts for the first SMF are as wanted.
func (r *rig) awaitOutcomes(what string, want func(session.SMFStats) bool) {
	r.t.Helper()
	r.eventually(what, func() bool {
		return slices.ContainsFunc(r.status().SMFs, func(s session.SMFStats) bool { return s.SMF == r.SMF && want(s) })
	})
}

func TestASilentSMFGetsN1ResendsAndThenAPause(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := withSMF(t, always(lab.Answer{Silent: true}))
	id := r.establish(1, lab.Spec{})[0]
	r.awaitOutcomes("the daemon to give up", func(s session.SMFStats) bool { return s.Unanswered == 1 })
	time.Sleep(2 * t1)

	reports := r.reportsOf(id)
	if len(reports) != 4 || reports[3].Attempt != 4 {
		t.Fatalf("want one request and three resends: %+v", reports)
	}
	for i, report := range reports {
		if report.Late < time.Duration(i)*t1 {
			t.Errorf("copy %d came %v after the deadline", i+1, report.Late)
		}
	}
	if idle := r.events(event.SessionIdle); len(idle) != 1 {
		t.Errorf("want one session.idle, with or without an answer: %+v", idle)
	}
	r.awaitLog(r.SMF.String())
}

func TestTrafficCancelsTheResendsOfAReport(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.configure("reports: {t1: 1s, n1: 10}")
	r.OnReport(always(lab.Answer{Silent: true}))
	r.start()
	ids := r.establish(1, lab.Spec{Timer: timer})
	r.awaitReports(1, ids...)
	stop := r.keepBusy(r.Downlink, ids...)
	r.awaitOutcomes("a cancelled report", func(s session.SMFStats) bool { return s.Cancelled == 1 })

	// Only an answered report spends the SMF's timer.
	r.OnReport(always(lab.Answer{}))
	stop()
	r.awaitReports(2, ids...)
}

func TestSlowLostAndDuplicatedResponsesSettleAReportAndNeverReachTheUPF(t *testing.T) {
	t.Parallel()
	for name, policy := range map[string]func(lab.Report) lab.Answer{
		"slow":       always(lab.Answer{Delay: t1 + t1/2}), // so the resend is answered too
		"duplicated": always(lab.Answer{Twice: true}),
		"lost":       func(report lab.Report) lab.Answer { return lab.Answer{Silent: report.Attempt <= 2} },
	} {
		t.Run(name, func(t *testing.T) {
			if !isolate(t) {
				return
			}
			r := withSMF(t, policy)
			ids := r.establish(100, lab.Spec{})
			r.awaitState(session.StateIdle, ids...)
			r.awaitOutcomes("each report to count once", func(s session.SMFStats) bool { return s.Accepted == 100 })
			time.Sleep(2 * t1) // for the last responses
			r.wantReports(1, ids...)
		})
	}
}

func TestARefusalIsFinalAndIsLogged(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := withSMF(t, always(lab.Answer{Cause: ie.CauseSystemFailure})) // as Open5GS does
	ids := r.establish(10, lab.Spec{})
	r.awaitOutcomes("refusals", func(s session.SMFStats) bool { return s.Refused == 10 && s.LastCause == ie.CauseSystemFailure })
	r.awaitLog(r.SMF.String())
	r.outlast()
	r.wantReports(1, ids...)
	r.awaitState(session.StateIdle, ids...)
}

func TestACongestedSMFIsAskedAgainAfterAPause(t *testing.T) {
	if !isolate(t) {
		return
	}
	congested := true
	r := withSMF(t, func(lab.Report) (answer lab.Answer) {
		if congested {
			answer.Cause, congested = ie.CausePFCPEntityInCongestion, false
		}
		return answer
	})
	id := r.establish(1, lab.Spec{})[0]
	r.awaitOutcomes("an accepted report", func(s session.SMFStats) bool { return s.Accepted == 1 })
	if reports := r.reportsOf(id); len(reports) != 2 || reports[1].Late < 100*time.Millisecond {
		t.Errorf("want two reports with a pause between: %+v", reports)
	}
}

func TestASessionThatItsSMFHasForgottenIsOrphaned(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := withSMF(t, always(lab.Answer{Cause: ie.CauseSessionContextNotFound}))
	ids := r.establish(10, lab.Spec{})
	r.awaitEvents(event.SessionOrphaned, ids...)
	if left := r.sessions(); len(left) > 0 {
		t.Errorf("the daemon still holds %v", left)
	}
}

func TestARedirectedReportGoesToTheOtherSMFOfTheSet(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := withSMF(t, always(lab.Answer{}))
	r.OnReport(func(report lab.Report) (answer lab.Answer) {
		if report.To == r.SMF {
			answer.Cause = ie.CauseRedirectionRequested
		}
		return answer
	})
	ids := r.establish(10, lab.Spec{})
	r.awaitState(session.StateIdle, ids...)
	for _, id := range ids {
		if reports := r.reportsOf(id); len(reports) < 2 || reports[len(reports)-1].To != r.OtherSMF {
			t.Fatalf("want the last report at %s: %+v", r.OtherSMF, reports)
		}
	}
}

func TestARestartOfEitherPeerEndsItsSessions(t *testing.T) {
	t.Parallel()
	for name, restart := range map[string]func(*lab.Lab) error{
		"smf": (*lab.Lab).RestartSMF,
		"upf": (*lab.Lab).RestartUPF,
	} {
		t.Run(name, func(t *testing.T) {
			if !isolate(t) {
				return
			}
			r := withSMF(t, always(lab.Answer{}))
			check(t, r.Heartbeat())
			before := r.establish(100, lab.Spec{})
			check(t, restart(r.Lab))
			after := r.establish(100, lab.Spec{})
			check(t, r.Heartbeat())
			r.awaitEvents(event.SessionReleased, before...)
			r.awaitReports(1, after...)
			r.wantReports(0, before...)
		})
	}
}

func TestAStormOfExpiriesKeepsToTheRate(t *testing.T) {
	if !isolate(t) {
		return
	}
	const rate, n = 1000, 3000
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start("--report-rate", "1000")
	ids := r.establish(n, lab.Spec{})
	// The last in the queue come back to life while they wait.
	r.eventually("the first report", func() bool { return r.Counts().Reports > 0 })
	stop := r.keepBusy(r.Uplink, ids[n-100:]...)
	r.awaitReports(1, ids[:n-100]...)
	stop()

	reports := r.Reports()
	start := reports[0].At - reports[0].Late // the first deadline
	for i, report := range reports {
		// A quarter of a second's worth may go in a burst.
		if allowed := int((report.At - start + time.Second/4) * rate / time.Second); i > allowed {
			t.Fatalf("%d reports within %v", i+1, report.At-start)
		}
	}
}

func TestAStormAtASilentSMFKeepsToTheWindowAndHoldsUpNoOther(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.configure("reports: {t1: 1m, window: 64, rate: 1000000}")
	r.OnReport(func(report lab.Report) lab.Answer { return lab.Answer{Silent: report.To == r.SMF} })
	r.start()
	ids := r.establish(5000, lab.Spec{})
	r.awaitEvents(event.SessionIdle, ids...)
	r.awaitOutcomes("a full window", func(s session.SMFStats) bool { return s.InFlight == 64 })
	r.eventually("a window of reports", func() bool { return r.Counts().Reports >= 64 })
	if got := r.Counts().Reports; got != 64 {
		t.Errorf("%d requests are outstanding, with a window of 64", got)
	}
	r.awaitReports(1, r.establish(200, lab.Spec{Delegated: true})...)
}

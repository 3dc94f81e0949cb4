package slice

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// gap is closed from the first minute to the second, and for good from the third.
	gap        = `'validity':[{'recurTimeWindow':{'endTime':T+60}},{'recurTimeWindow':{'startTime':T+120,'endTime':T+180}}]`
	supporting = `'supportsValidity':true,`
	closed     = "slice.unavailable 1 until=2m0s"
	reopened   = "slice.available 1 until=3m0s"
	rejected   = "NOT_AVAILABLE_IN_REGISTRATION_AREA until=2m0s"
)

// gapWorld has slice 1 with the gap, and UE a on it and on slice 2, with a session.
func gapWorld(t *testing.T, options, ue string, state sbi.CMState) *world {
	w := newWorld(t, Config{})
	w.slice("1", `{`+options+gap+`}`)
	w.register("a", ue+`'configuredNssai':[#1,#2],`, "#1,#2", state)
	w.session("a", 1, `'snssai':#1`)
	return w
}

func TestClosingSaysWhichSignallingIsDue(t *testing.T) {
	for _, c := range []struct {
		ue                    string
		state                 sbi.CMState
		signalling, procedure string
	}{
		{supporting, sbi.Connected, "NONE", "UPDATE_SM_CONTEXT"},
		{supporting, sbi.Idle, "NONE", "RELEASE_SM_CONTEXT"},
		{"", sbi.Connected, "CONFIGURATION_UPDATE", "UPDATE_SM_CONTEXT"},
		{"", sbi.Idle, "CONFIGURATION_UPDATE", "RELEASE_SM_CONTEXT"},
	} {
		w := gapWorld(t, "", c.ue, c.state)
		w.wantAfter(time.Minute, closed,
			"ue.update-due a 1 SLICE_UNAVAILABLE "+c.signalling+" "+rejected+" [2]",
			"session.release-requested a 1 pdu=1 NOT_AVAILABLE "+c.procedure)
		w.equal(w.status("a").RejectedNSSAI, []Rejected{{id("1"), event.RejectedInArea}})
		w.restart(time.Second)
		w.want()
	}
}

func TestReopeningAllowsTheSliceAgainForOtherUEs(t *testing.T) {
	w := gapWorld(t, "", "", sbi.Connected)
	w.register("b", supporting, "#1,#2", sbi.Connected)
	w.pass(time.Minute)
	w.register("a", "", "#2", sbi.Connected) // the AMF has done as it was told
	w.events = nil
	w.wantAfter(time.Minute, reopened, "ue.update-due a 1 SLICE_AVAILABLE CONFIGURATION_UPDATE [1 2]")
	w.wantAllowed("b", "[2]") // it knows the times, and asks if it wants to
	w.equal(w.Slice(id("1")).PendingReleases, 0)
}

func TestClosedSliceIsRefusedWhenRequested(t *testing.T) {
	w := gapWorld(t, "", supporting, sbi.Connected)
	w.pass(time.Minute)
	for _, supi := range []sbi.SUPI{"a", "new"} {
		w.register(supi, "", "#1,#2", sbi.Connected)
		w.wantAllowed(supi, "[2]")
		w.equal(w.status(supi).RejectedNSSAI, []Rejected{{id("1"), event.RejectedInArea}})
		w.equal(w.refused(NotAllowed, w.PutSession(supi, 2, newSession(`'snssai':#1`))).AllowedNSSAI, []sbi.SNSSAI{id("2")})
	}
}

func TestDecommissioningTakesTheSliceOutOfTheConfiguredNSSAI(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", `{'decommissionTime':T+60,'keepSessions':true}`)
	w.register("a", supporting+`'configuredNssai':[#1,#2],`, "#1,#2", sbi.Idle)
	w.session("a", 1, `'snssai':#1`)
	w.register("b", `'configuredNssai':[#1,#2],`, "#2", sbi.Idle)
	w.wantAfter(time.Minute, "slice.unavailable 1 permanent",
		"ue.update-due a 1 SLICE_UNAVAILABLE NONE NOT_AVAILABLE_IN_PLMN permanent configured=[2] [2]",
		"session.release-requested a 1 pdu=1 NOT_AVAILABLE RELEASE_SM_CONTEXT",
		"ue.update-due b 1 SLICE_UNAVAILABLE CONFIGURATION_UPDATE NOT_AVAILABLE_IN_PLMN permanent configured=[2] [2]")
	w.wantAfter(400 * day)
}

func TestWarningComesOnceBeforeEachClosing(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", `{'warnBefore':10,`+gap+`}`)
	w.wantAfter(50*time.Second, "slice.closing 1 until=1m0s")
	w.restart(5 * time.Second)
	w.wantAfter(5*time.Second, closed)
	w.wantAfter(time.Minute, reopened)
	w.wantAfter(50*time.Second, "slice.closing 1 until=3m0s permanent")
}

func TestUELeftWithNothingGetsADefaultOrIsDeregistered(t *testing.T) {
	for name, c := range map[string]struct{ config, options, ue, session, want string }{
		"own default":    {`'defaultNssai':[#3]`, "", supporting + `'defaultNssai':[#2],`, "", "CONFIGURATION_UPDATE " + rejected + " [2] DEFAULT_SLICE"},
		"global default": {`'defaultNssai':[#1,#3]`, "", "", "", "CONFIGURATION_UPDATE " + rejected + " [3] DEFAULT_SLICE"},
		"closed default": {"", "", `'defaultNssai':[#1],`, "", "CONFIGURATION_UPDATE " + rejected + " [] NETWORK_DEREGISTRATION"},
		"supporting":     {"", "", supporting, "", "NONE " + rejected + " [] IMPLICIT_DEREGISTRATION"},
		"draft option":   {"", `'explicitDeregistration':true,`, supporting, "", "NONE " + rejected + " [] NETWORK_DEREGISTRATION"},
		"emergency call": {"", "", supporting, `'snssai':#1,'emergency':true`, "NONE " + rejected + " []"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, parse[Config](`{`+c.config+`}`))
			w.slice("1", `{`+c.options+gap+`}`)
			w.register("a", c.ue, "#1", sbi.Connected)
			if c.session != "" {
				w.session("a", 1, c.session)
			}
			w.wantAfter(time.Minute, closed, "ue.update-due a 1 SLICE_UNAVAILABLE "+c.want)
		})
	}
}

func TestDraftOptionReleasesSilently(t *testing.T) {
	for ue, procedure := range map[string]event.Procedure{supporting: event.ReleaseSMContext, "": event.UpdateSMContext} {
		w := gapWorld(t, `'silentRelease':true,`, ue, sbi.Connected)
		w.pass(time.Minute)
		w.equal(w.events[2].Procedure, procedure)
	}
}

func TestDraftOptionKeepsSessionsUntilTheSliceReturns(t *testing.T) {
	w := gapWorld(t, `'keepSessions':true,`, supporting, sbi.Connected)
	w.register("b", "", "#1,#2", sbi.Connected)
	w.session("b", 1, `'snssai':#1`)
	w.wantAfter(time.Minute, closed,
		"ue.update-due a 1 SLICE_UNAVAILABLE NONE "+rejected+" [2]",
		"ue.update-due b 1 SLICE_UNAVAILABLE CONFIGURATION_UPDATE "+rejected+" [2]",
		"session.release-requested b 1 pdu=1 NOT_AVAILABLE UPDATE_SM_CONTEXT")
	w.do(w.DeleteUE("b"))
	w.wantAfter(time.Minute, reopened, "ue.update-due a 1 SLICE_AVAILABLE NONE [1 2]")
	w.pass(time.Minute)
	w.equal(w.status("a").Sessions[0].ReleaseDue, sbi.CauseSliceNotAvailable) // it will not return again
}

func TestDraftOptionUpdatesTheConfiguredNSSAI(t *testing.T) {
	w := gapWorld(t, `'updateConfiguredNssai':true,`, "", sbi.Connected)
	w.do(w.DeleteSession("a", 1, ""))
	w.wantAfter(time.Minute, closed, "ue.update-due a 1 SLICE_UNAVAILABLE CONFIGURATION_UPDATE "+rejected+" configured=[2] [2]")
	w.register("a", `'configuredNssai':[#2],`, "#2", sbi.Connected) // the AMF has done as it was told
	w.wantAfter(time.Minute, reopened, "ue.update-due a 1 SLICE_AVAILABLE CONFIGURATION_UPDATE configured=[1 2] [2]")
}

func TestHomeSliceClosesTheServingOne(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", `{`+gap+`}`)
	w.register("a", `'roaming':true,'mappingOfNssai':[{'servingSnssai':#7,'homeSnssai':#1}],`, "#7,#2", sbi.Connected)
	w.register("b", "", "#7", sbi.Connected)
	w.equal(w.status("a").ValidityTimes[0].Of, "HOME_SLICE")
	w.wantAfter(time.Minute, closed, "ue.update-due a 7 SLICE_UNAVAILABLE CONFIGURATION_UPDATE "+rejected+" [2]")
}

func TestOneUEHasAValidityOfItsOwn(t *testing.T) {
	w := newWorld(t, Config{})
	w.register("a", `'slices':[{'snssai':#1,'warnBefore':10,`+gap+`}],`, "#1,#2", sbi.Connected)
	w.register("b", "", "#1", sbi.Connected)
	w.wantAfter(50*time.Second, "slice.closing a 1 until=1m0s")
	w.restart(0)
	w.wantAfter(10*time.Second, "slice.unavailable a 1 until=2m0s", "ue.update-due a 1 SLICE_UNAVAILABLE CONFIGURATION_UPDATE "+rejected+" [2]")
	w.wantAfter(time.Minute, "slice.available a 1 until=3m0s", "ue.update-due a 1 SLICE_AVAILABLE CONFIGURATION_UPDATE [1 2]")
}

func TestValidityFollowsASteppingWallClock(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", `{`+gap+`}`)
	w.ue("a", `{'slices':[{'snssai':#2,`+gap+`}]}`)
	w.step(50 * time.Second)
	w.wantAfter(10*time.Second, closed, "slice.unavailable a 2 until=2m0s")
	w.step(-time.Hour)
	w.want("slice.available 1 until=1m0s", "slice.available a 2 until=1m0s")
	w.wantAfter(time.Hour, closed, "slice.unavailable a 2 until=2m0s")
}

func TestClosingWhileAwayIsActedOnAtTheStart(t *testing.T) {
	w := gapWorld(t, "", supporting, sbi.Idle)
	w.restart(90 * time.Second)
	w.want(closed, "ue.update-due a 1 SLICE_UNAVAILABLE NONE "+rejected+" [2]",
		"session.release-requested a 1 pdu=1 NOT_AVAILABLE RELEASE_SM_CONTEXT")
}

func TestClosingStopsTheDeregistrationTimer(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", `{'onDemand':true,'deregInactTimer':70,`+gap+`}`)
	w.register("a", "", "#1,#2", sbi.Connected)
	w.pass(time.Minute)
	w.equal(w.status("a").Timers, []Timer{})
}

func TestClosingReleasesSessionsThatOnlyN4Knows(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", `{`+gap+`}`)
	emergency := onN4(3, "b", "1")
	emergency.Emergency = true
	for _, s := range []session.Identity{onN4(1, "a", "1"), onN4(2, "", "1"), emergency} {
		w.n4(session.Established, s)
	}
	w.wantAfter(time.Minute, closed,
		"session.release-requested a 1 n4=10.0.0.1 NOT_AVAILABLE", "session.release-requested 1 n4=10.0.0.2 NOT_AVAILABLE")
	w.n4(session.Released, onN4(1, "a", "1"))
	w.n4(session.Established, onN4(4, "a", "1"))
	w.want("session.release-requested a 1 n4=10.0.0.4 NOT_AVAILABLE")
	w.equal(w.dueRefs, []session.Ref{1, 2, 4})

	w.dueRefs = nil
	w.n4(session.Released, onN4(2, "", "1"))
	w.restart(0)
	w.equal(w.dueRefs, []session.Ref{4})
	w.equal(w.Stats().UEs, 2)
}

func TestWorkForManyUEsIsPacedInTheConfiguredOrder(t *testing.T) {
	for order, want := range map[Priority]string{
		"": "acbd", IdleFirst: "bdac", SupportingFirst: "cdab", NonSupportingFirst: "abcd",
	} {
		for _, own := range []string{"", `'slices':[{'snssai':#1,'decommissionTime':T+60}],`} {
			w := newWorld(t, Config{Pacing: Pacing{Rate: 2, Order: order}})
			if own == "" {
				w.slice("1", `{'decommissionTime':T+60}`)
			}
			w.register("a", own, "#1", sbi.Connected)
			w.register("b", own, "#1", sbi.Idle)
			w.register("c", own+supporting, "#1", sbi.Connected)
			w.register("d", own+supporting, "#1", sbi.Idle)
			w.pass(time.Minute)
			for _, supi := range []sbi.SUPI{"a", "b", "c", "d"} {
				w.wantAllowed(supi, "[]") // though its turn has not come
			}
			w.pass(time.Minute)
			var got string
			for _, e := range w.events {
				if e.Type == event.UEUpdateDue {
					w.equal(e.Time.Sub(noon), time.Minute+time.Duration(len(got))*time.Second/2)
					got += string(e.SUPI)
				}
			}
			if own != "" { // a wheel's tick has no order of its own
				got, want = sortHalves(got), sortHalves(want)
			}
			w.equal(got, want)
		}
	}
}

func sortHalves(s string) string {
	return string([]byte{min(s[0], s[1]), max(s[0], s[1]), min(s[2], s[3]), max(s[2], s[3])})
}

func TestIdleUEsUpdateCanWaitUntilItConnects(t *testing.T) {
	w := newWorld(t, Config{Pacing: Pacing{WaitForIdle: true}})
	w.slice("1", `{`+gap+`}`)
	w.register("a", "", "#1,#2", sbi.Idle)
	w.wantAfter(time.Minute, closed, "ue.update-due a 1 SLICE_UNAVAILABLE DEFERRED "+rejected+" [2]")
	w.restart(time.Second)
	w.register("a", "", "#2", sbi.Idle)
	w.want()
	w.register("a", "", "#2", sbi.Connected)
	w.register("a", "", "#2", sbi.Connected)
	w.want("ue.update-due a UE_CONNECTED CONFIGURATION_UPDATE [2]")
}

func TestClosingALargeSliceDelaysNoOtherTimer(t *testing.T) {
	const ues = 20_000
	w := newWorld(t, Config{})
	w.slice("1", `{'decommissionTime':T+60}`)
	w.slice("2", onDemand60)
	ue := parse[UE](`{'accesses':{'3GPP_ACCESS':{'allowedNssai':[#1]}}}`)
	for i := range ues {
		w.must(w.PutUE(sbi.SUPI(fmt.Sprint("imsi-", i)), &ue))
	}
	w.pass(tick)
	w.register("last", "", "#2", sbi.Connected)
	w.pass(time.Minute - 2*tick)

	updates := 0
	for step := 0; updates < ues; step++ {
		w.clock.Steady, w.clock.Wall = w.clock.Steady+tick, w.clock.Wall.Add(tick)
		w.clock.Seen = w.clock.Steady
		w.SetTime(w.clock)
		w.Advance()
		if n := len(w.Out.Records); n > stepVisits+1 {
			t.Fatalf("one step changed %d records", n)
		}
		w.collect()
		var others []string
		for _, e := range w.events {
			if e.Type == event.UEUpdateDue {
				updates++
			} else {
				others = append(others, string(e.Type))
			}
		}
		w.events = nil
		w.equal(strings.Join(others, " "), map[int]string{0: "slice.unavailable", 1: "slice.deregistered"}[step])
	}
	w.run()
	w.want()
}

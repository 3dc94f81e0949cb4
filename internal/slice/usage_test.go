package slice

import (
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	onDemand60  = `{'onDemand':true,'deregInactTimer':60}`
	bothAccess  = `{'accesses':{'3GPP_ACCESS':{'allowedNssai':[#1]},'NON_3GPP_ACCESS':{'allowedNssai':[#1]}}}`
	deregisterA = "slice.deregistered a 1 3GPP_ACCESS CONFIGURATION_UPDATE [] NETWORK_DEREGISTRATION"
)

// usageWorld has slice 1 on demand for 60 s, and UE a allowed on it.
func usageWorld(t *testing.T) *world {
	w := newWorld(t, Config{})
	w.slice("1", onDemand60)
	w.register("a", "", "#1", sbi.Connected)
	return w
}

func TestTimerStartsWhenAllowedWithNoSession(t *testing.T) {
	w := usageWorld(t)
	w.wantAfter(time.Minute, deregisterA)
	w.wantAllowed("a", "[]")
	w.wantAfter(time.Hour)
}

func TestTimerStartsWhenPartiallyAllowed(t *testing.T) {
	w := usageWorld(t)
	w.ue("a", `{'accesses':{'3GPP_ACCESS':{'partiallyAllowedNssai':[#1]}}}`)
	w.equal(w.status("a").Accesses[sbi.Access3GPP].PartiallyAllowedNSSAI, []sbi.SNSSAI{id("1")})
	w.wantAfter(time.Minute, deregisterA)
	w.equal(len(w.status("a").Accesses[sbi.Access3GPP].PartiallyAllowedNSSAI), 0)
}

func TestTimerStopsOnASessionAndStartsWhenTheLastGoes(t *testing.T) {
	w := usageWorld(t)
	w.pass(59 * time.Second)
	w.session("a", 1, `'snssai':#1`)
	w.session("a", 2, `'snssai':#1`)
	w.do(w.DeleteSession("a", 1, ""))
	w.wantAfter(time.Hour)
	w.do(w.DeleteSession("a", 2, ""))
	w.wantAfter(time.Minute, deregisterA)
}

func TestTimerStopsOnRemovalAndOnDeregistration(t *testing.T) {
	for name, stop := range map[string]func(*world){
		"removed":      func(w *world) { w.register("a", "", "#2", sbi.Connected) },
		"deregistered": func(w *world) { w.ue("a", `{}`) },
		"deleted":      func(w *world) { w.do(w.DeleteUE("a")) },
		"not onDemand": func(w *world) { w.slice("1", `{'deregInactTimer':60}`) },
	} {
		t.Run(name, func(t *testing.T) {
			w := usageWorld(t)
			w.pass(30 * time.Second)
			stop(w)
			w.wantAfter(time.Hour)
			w.slice("1", onDemand60)
			w.register("a", "", "#1", sbi.Connected)
			w.wantAfter(time.Minute, deregisterA)
		})
	}
}

func TestDeregistrationEndsTheSessionsOfThatAccess(t *testing.T) {
	w := usageWorld(t)
	w.session("a", 1, `'snssai':#1`)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.ue("a", `{}`)
	w.equal(len(w.status("a").Sessions), 0)
	w.n4(session.Modified, onN4(1, "a", "1"))
	w.n4(session.Released, onN4(1, "a", "1"))
	w.wantAfter(time.Hour)
}

func TestRepeatedPutDoesNotRestartTheTimer(t *testing.T) {
	w := usageWorld(t)
	w.pass(40 * time.Second)
	w.register("a", "", "#1", sbi.Idle)
	w.equal(w.status("a").Timers, []Timer{{DeregistrationTimer, id("1"), sbi.Access3GPP, 20, false}})
	w.wantAfter(20*time.Second, deregisterA)
}

func TestEachAccessHasItsOwnTimer(t *testing.T) {
	w := usageWorld(t)
	w.ue("a", bothAccess)
	w.session("a", 1, `'snssai':#1`)
	w.wantAfter(time.Minute, "slice.deregistered a 1 NON_3GPP_ACCESS CONFIGURATION_UPDATE [1] [] NETWORK_DEREGISTRATION")
}

func TestMultiAccessSessionCountsOnBothAccesses(t *testing.T) {
	w := usageWorld(t)
	w.ue("a", bothAccess)
	w.session("a", 1, `'snssai':#1,'accessTypes':['3GPP_ACCESS','NON_3GPP_ACCESS']`)
	w.wantAfter(time.Hour)
	w.do(w.DeleteSession("a", 1, ""))
	w.wantAfter(time.Minute,
		"slice.deregistered a 1 3GPP_ACCESS CONFIGURATION_UPDATE [] NETWORK_DEREGISTRATION [1]",
		"slice.deregistered a 1 NON_3GPP_ACCESS CONFIGURATION_UPDATE [] [] NETWORK_DEREGISTRATION")
}

func TestNewValueAppliesFromTheNextStart(t *testing.T) {
	w := usageWorld(t)
	w.slice("1", `{'onDemand':true,'deregInactTimer':5}`)
	w.wantAfter(time.Minute, deregisterA)
	w.register("a", "", "#1", sbi.Connected)
	w.wantAfter(5*time.Second, deregisterA)
}

func TestSliceThatBecomesOnDemandStartsItsTimers(t *testing.T) {
	w := newWorld(t, Config{})
	w.register("a", "", "#1", sbi.Connected)
	w.pass(time.Hour)
	w.slice("1", onDemand60)
	w.wantAfter(time.Minute, deregisterA)
}

func TestPolicyChoosesWhatFollowsSliceInactivity(t *testing.T) {
	end := func(w *world, cause sbi.Cause) {
		w.register("a", `'supportsUsageControl':true,`, "#1", sbi.Connected)
		w.session("a", 1, `'snssai':#1`)
		w.do(w.DeleteSession("a", 1, cause))
	}
	const byItself = "slice.deregistered a 1 3GPP_ACCESS NONE [] IMPLICIT_DEREGISTRATION"
	w := usageWorld(t)
	end(w, sbi.CauseSliceInactivity)
	w.wantAfter(time.Minute, byItself)

	w.slice("1", `{'onDemand':true,'deregInactTimer':60,'deregisterAtOnce':true}`)
	end(w, "REL_DUE_TO_UNSPECIFIED_REASON")
	w.wantAfter(time.Minute, byItself)
	end(w, sbi.CauseSliceInactivity)
	w.want(deregisterA) // the UE's own timer has only just started

	w.behind = true // the same when the removal has to wait
	w.pass(time.Second)
	end(w, sbi.CauseSliceInactivity)
	w.want()
	w.behind = false
	w.restart(time.Second)
	w.want(deregisterA)

	w.n4(session.Established, onN4(1, "b", "1"))
	w.change(session.Change{Kind: session.Released, Identity: onN4(1, "b", "1"), WasIdle: true})
	w.want("slice.deregistered b 1 3GPP_ACCESS")
}

func TestUDMComesBeforePCFBeforeLocal(t *testing.T) {
	w := newWorld(t, parse[Config](`{'slices':[{'snssai':#1,'onDemand':true,'deregInactTimer':50,'sessInactTimer':5}]}`))
	want := func(dereg, sess time.Duration) {
		t.Helper()
		w.equal(w.values[session.TimerValue{SNSSAI: id("1")}], sess*time.Second)
		w.register("a", "", "#1", sbi.Connected)
		w.wantAfter(dereg*time.Second, deregisterA)
	}
	want(50, 5)
	w.slice("1", `{'source':'UDM','deregInactTimer':10}`)
	w.slice("1", `{'source':'PCF','deregInactTimer':20,'sessInactTimer':2}`)
	w.slice("1", `{'deregInactTimer':30,'sessInactTimer':3}`)
	want(10, 2)
	w.do(w.DeleteSlice(id("1"), SourceUDM))
	want(20, 2)
	w.do(w.DeleteSlice(id("1"), SourcePCF))
	want(30, 3)
	w.do(w.DeleteSlice(id("1"), ""))
	want(50, 5)
	w.refused(NotFound, w.DeleteSlice(id("1"), ""))
}

func TestOwnValuesComeBeforeTheSlicesInTheSameOrder(t *testing.T) {
	w := usageWorld(t)
	w.register("b", `'slices':[{'snssai':#1,'source':'UDM','deregInactTimer':10},{'snssai':#1,'deregInactTimer':30,'sessInactTimer':3},
		{'snssai':#1,'source':'PCF','deregInactTimer':20,'sessInactTimer':2}],`, "#1", sbi.Connected)
	w.equal(w.values, map[session.TimerValue]time.Duration{{SUPI: "b", SNSSAI: id("1")}: 2 * time.Second})
	w.wantAfter(10*time.Second, "slice.deregistered b 1 3GPP_ACCESS CONFIGURATION_UPDATE [] NETWORK_DEREGISTRATION")
	w.restart(0)
	w.equal(len(w.values), 1)
	w.do(w.DeleteUE("b"))
	w.equal(len(w.values), 0)
}

func TestEmergencySlicesAndRoamingUEsAreExempt(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", onDemand60)
	w.slice("2", `{'onDemand':true,'deregInactTimer':60,'emergency':true}`)
	w.register("a", `'roaming':true,`, "#1", sbi.Connected)
	w.register("b", "", "#2", sbi.Connected)
	w.wantAfter(time.Hour)
	w.equal(len(w.status("a").OnDemandNSSAI)+len(w.status("b").OnDemandNSSAI), 0)
}

func TestDraftOptionRunsTheTimerOnlyForSupportingUEs(t *testing.T) {
	w := usageWorld(t)
	w.slice("1", `{'onDemand':true,'deregInactTimer':60,'supportingUesOnly':true}`)
	w.register("b", `'supportsUsageControl':true,`, "#1", sbi.Connected)
	w.wantAfter(time.Minute, "slice.deregistered b 1 3GPP_ACCESS NONE [] IMPLICIT_DEREGISTRATION")
}

func TestOnDemandNSSAIFollowsTheConfiguredNSSAI(t *testing.T) {
	w := usageWorld(t)
	w.register("a", `'configuredNssai':[#1,#2],`, "#1", sbi.Connected)
	w.equal(w.status("a").OnDemandNSSAI, []OnDemand{{id("1"), 60}})
	w.register("a", `'configuredNssai':[#2],`, "#1", sbi.Connected)
	w.equal(w.status("a").OnDemandNSSAI, []OnDemand{})
	w.wantAfter(time.Hour)
}

func TestChangedValueIsDueOnlyToSupportingUEs(t *testing.T) {
	w := usageWorld(t)
	w.register("b", `'supportsUsageControl':true,'configuredNssai':[#1],`, "", sbi.Connected)
	w.register("c", `'supportsValidity':true,'configuredNssai':[#1],`, "", sbi.Connected)
	w.register("d", `'supportsUsageControl':true,'slices':[{'snssai':#1,'deregInactTimer':9}],`, "", sbi.Connected)
	w.slice("1", onDemand60)
	w.want()
	w.slice("1", `{'onDemand':true,'deregInactTimer':90}`)
	w.want("ue.update-due b 1 TIMER_CHANGED CONFIGURATION_UPDATE []")
	w.slice("1", `{'source':'UDM','decommissionTime':T+900}`)
	w.want("ue.update-due c 1 VALIDITY_CHANGED CONFIGURATION_UPDATE []")
	w.restart(0)
	w.want()
}

func TestSessionOnASliceNoLongerAllowedIsRefused(t *testing.T) {
	w := usageWorld(t)
	w.register("a", "", "#1,#2", sbi.Connected)
	w.pass(time.Minute)
	refusal := w.refused(NotAllowed, w.PutSession("a", 1, newSession(`'snssai':#1`)))
	w.equal(refusal.AllowedNSSAI, []sbi.SNSSAI{id("2")})
	w.refused(NotAllowed, w.PutSession("a", 1, newSession(`'snssai':#2,'accessTypes':['NON_3GPP_ACCESS']`)))
	w.refused(NotFound, w.PutSession("b", 1, newSession(`'snssai':#2`)))
	w.session("a", 1, `'snssai':#1,'emergency':true`)
}

func TestTimerIgnoresTheWallClock(t *testing.T) {
	w := usageWorld(t)
	w.step(48 * time.Hour)
	w.pass(30 * time.Second)
	w.step(-96 * time.Hour)
	w.wantAfter(30*time.Second, deregisterA)
}

func TestTimerKeepsItsDeadlineAcrossARestart(t *testing.T) {
	w := usageWorld(t)
	w.pass(10 * time.Second)
	w.restart(20 * time.Second)
	w.wantAfter(30*time.Second, deregisterA)
	w.restart(time.Hour)
	w.want()
}

func TestDeregistrationWaitsUntilN4IsSeen(t *testing.T) {
	w := usageWorld(t)
	w.register("b", "", "#1", sbi.Connected)
	w.behind = true
	w.wantAfter(time.Hour)
	w.equal(w.Stats().Held, 2)
	w.equal(w.status("a").Timers[0].Held, true)
	w.n4(session.Established, onN4(1, "b", "1"))
	w.behind = false
	w.run()
	w.want(deregisterA)
	w.equal(w.Stats().Held, 0)
}

func TestSyncReplacesSessionsAndKeepsTimers(t *testing.T) {
	w := usageWorld(t)
	w.register("b", "", "#1", sbi.Connected)
	w.session("b", 1, `'snssai':#1`)
	w.register("c", "", "#1", sbi.Connected)
	w.pass(30 * time.Second)
	const access = `'accesses':{'3GPP_ACCESS':{'allowedNssai':[#1]}}`
	w.refused(Invalid, w.Sync(new(parse[Batch](`{'delete':['a'],'ues':[{'supi':'b'},{'supi':''}]}`))))
	w.do(w.Sync(new(parse[Batch](`{'delete':['c','nobody'],'ues':[{'supi':'a',` + access + `},{'supi':'b',` + access + `},
		{'supi':'d',` + access + `,'sessions':[{'pduSessionId':5,'snssai':#1,'accessTypes':['3GPP_ACCESS']}]}]}`))))
	w.wantAfter(30*time.Second, deregisterA)
	w.wantAfter(30*time.Second, "slice.deregistered b 1 3GPP_ACCESS CONFIGURATION_UPDATE [] NETWORK_DEREGISTRATION")
	w.wantAfter(time.Hour)
}

func TestDeregistrationOfTheLastSliceFallsBack(t *testing.T) {
	for fields, want := range map[string]string{
		`'defaultNssai':[#2],`:                             "CONFIGURATION_UPDATE [2] DEFAULT_SLICE",
		`'defaultNssai':[#2],'supportsUsageControl':true,`: "CONFIGURATION_UPDATE [2] DEFAULT_SLICE",
		`'defaultNssai':[#1,#3],`:                          "CONFIGURATION_UPDATE [] NETWORK_DEREGISTRATION", // both are on demand
		`'supportsUsageControl':true,`:                     "NONE [] IMPLICIT_DEREGISTRATION",
		`'defaultNssai':[#2],'pendingNssai':[#4],`:         "CONFIGURATION_UPDATE []",
	} {
		w := usageWorld(t)
		w.slice("3", onDemand60)
		w.register("a", fields, "#1", sbi.Connected)
		w.wantAfter(time.Minute, "slice.deregistered a 1 3GPP_ACCESS "+want)
		w.wantAfter(time.Hour)
	}
}

func TestUndoneSettingsLeaveNoPacedWork(t *testing.T) {
	w := usageWorld(t)
	w.must(w.PutSlice(id("1"), Settings{}))
	w.Undo(Mark{})
	w.equal(w.Stats().Pacing, false)
}

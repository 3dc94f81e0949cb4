package slice

import (
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// shifted serves home slice 2 by slice 1, and home slice 3 by slice 2.
	shifted  = `'roaming':true,'mappingOfNssai':[{'servingSnssai':#1,'homeSnssai':#2},{'servingSnssai':#2,'homeSnssai':#3}],`
	twoHomes = `'mappingOfNssai':[{'servingSnssai':#1,'homeSnssai':#2},{'servingSnssai':#1,'homeSnssai':#3}],`
	reversed = `'mappingOfNssai':[{'servingSnssai':#1,'homeSnssai':#3},{'servingSnssai':#1,'homeSnssai':#2}],`
)

func TestRevocationNamesTheHomeSlice(t *testing.T) {
	for _, authorizeBy := range []string{"2", "1"} {
		w := newWorld(t, Config{})
		w.register("a", shifted, "#1,#2", sbi.Connected)
		w.session("a", 1, `'snssai':#1`)
		w.session("a", 2, `'snssai':#2`)
		w.revoke("a", "2")
		w.want(revokedA+"[2]", released1)
		w.restart(0)
		w.register("a", shifted, "#1,#2", sbi.Connected)
		w.equal(w.status("a").RejectedNSSAI, []Rejected{{id("1"), event.RejectedNSSAA}})
		w.do(w.Authorize("a", id(authorizeBy)))
		w.want("ue.update-due a 1 SLICE_AUTHORIZED CONFIGURATION_UPDATE [2]")
	}
}

func TestRevocationReachesEachServingSliceOfTheHomeSliceAndNoOther(t *testing.T) {
	w := newWorld(t, Config{})
	w.register("a", `'mappingOfNssai':[{'servingSnssai':#1,'homeSnssai':#3},{'servingSnssai':#2,'homeSnssai':#3}],`, "#1,#2,#3", sbi.Connected)
	w.revoke("a", "1") // no home slice has this number
	w.wantAllowed("a", "[1 2 3]")
	w.revoke("a", "3")
	w.wantAllowed("a", "[3]")
}

func TestRevocationThatComesBeforeTheMappingFollowsIt(t *testing.T) {
	w := newWorld(t, Config{})
	w.revoke("a", "2")
	w.register("a", shifted, "#1,#2", sbi.Connected)
	w.wantAllowed("a", "[2]")
}

func TestServingSliceLastsWhileOneOfItsHomeSlicesDoes(t *testing.T) {
	for _, mapping := range []string{twoHomes, reversed} {
		w := newWorld(t, Config{})
		w.register("a", mapping, "#1,#9", sbi.Connected)
		w.session("a", 1, `'snssai':#1,'hplmnSnssai':#2`)
		w.session("a", 2, `'snssai':#1,'hplmnSnssai':#3`)
		w.session("a", 3, `'snssai':#1`)
		w.slice("2", closedFor60)
		w.want("slice.unavailable 2 until=1m0s", "session.release-requested a 1 pdu=1 NOT_AVAILABLE UPDATE_SM_CONTEXT")
		w.refused(NotAllowed, w.PutSession("a", 4, newSession(`'snssai':#1,'hplmnSnssai':#2`)))
		w.revoke("a", "3")
		w.want(released2)
		w.wantAllowed("a", "[1 9]")

		w.slice("3", `{'validity':[{'recurTimeWindow':{'startTime':T+90}}]}`)
		w.want("slice.unavailable 3 until=1m30s",
			"ue.update-due a 1 SLICE_UNAVAILABLE CONFIGURATION_UPDATE NOT_AVAILABLE_IN_REGISTRATION_AREA until=1m0s [9]",
			"session.release-requested a 1 pdu=3 NOT_AVAILABLE UPDATE_SM_CONTEXT")
		w.revoke("a", "2")
		w.equal(w.status("a").RejectedNSSAI, []Rejected{{id("1"), event.RejectedNSSAA}})
	}
}

func TestNoSliceTimesRoamersOrEmergencySlices(t *testing.T) {
	const own = `'slices':[{'snssai':#1,'sessInactTimer':5},{'snssai':#2,'sessInactTimer':5}],`
	w := newWorld(t, Config{})
	w.slice("1", `{'sessInactTimer':2}`)
	w.slice("2", `{'sessInactTimer':2,'emergency':true}`)
	w.register("roamer", `'roaming':true,`+own, "#1,#2", sbi.Connected)
	w.session("roamer", 1, `'snssai':#1,'dnn':'internet','ueAddress':'10.0.0.1'`)
	w.n4(session.Established, onN4(1, "", "1"))
	w.register("b", own, "#2", sbi.Connected)
	w.n4(session.Established, onN4(2, "b", "2"))
	w.equal(w.values, map[session.TimerValue]time.Duration{
		{SNSSAI: id("1")}: 2 * time.Second, {SNSSAI: id("2")}: 0,
		{SUPI: "roamer", SNSSAI: id("1")}: skipped, {SUPI: "roamer", SNSSAI: id("2")}: skipped, {Ref: 1}: 0,
		{SUPI: "b", SNSSAI: id("1")}: 5 * time.Second, {SUPI: "b", SNSSAI: id("2")}: 5 * time.Second, {Ref: 2}: 0,
	})
	w.do(w.DeleteUE("b"))
	w.do(w.DeleteUE("roamer"))
	w.n4(session.Released, onN4(2, "b", "2"))
	w.equal(len(w.values), 2)
}

package slice

import (
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	revokedA  = "slice.revoked a 1 CONFIGURATION_UPDATE FAILED_OR_REVOKED_NSSAA "
	released1 = "session.release-requested a 1 pdu=1 NOT_AUTHORIZED UPDATE_SM_CONTEXT"
	released2 = "session.release-requested a 1 pdu=2 NOT_AUTHORIZED UPDATE_SM_CONTEXT"
)

// revocationWorld has UE a with sessions 1 and 2 on slice 1, and 3 on slice 2.
func revocationWorld(t *testing.T, settings string) *world {
	w := newWorld(t, Config{})
	w.slice("1", settings)
	w.register("a", `'gpsi':'msisdn-1',`, "#1,#2", sbi.Connected)
	w.session("a", 1, `'snssai':#1,'smContextUri':'http://smf/1'`)
	w.session("a", 2, `'snssai':#1`)
	w.session("a", 3, `'snssai':#2`)
	return w
}

func TestRevocationRejectsTheSliceAndReleasesItsSessions(t *testing.T) {
	for _, r := range []Revocation{{GPSI: "msisdn-1"}, {SUPI: "a"}, {SUPI: "a", GPSI: "msisdn-9"}} {
		w := revocationWorld(t, `{}`)
		r.SNSSAI = id("1")
		w.do(w.Revoke(r))
		w.want(revokedA+"[2]", released1, released2)
		w.equal(w.status("a").RejectedNSSAI, []Rejected{{id("1"), event.RejectedNSSAA}})
		w.do(w.Revoke(r))
		w.restart(time.Hour)
		w.want()
	}
}

func TestRevocationNeedsAKnownGPSIOrASUPI(t *testing.T) {
	w := revocationWorld(t, `{}`)
	w.register("a", `'gpsi':'msisdn-2',`, "#1", sbi.Connected)
	w.refused(NotFound, w.Revoke(Revocation{GPSI: "msisdn-1", SNSSAI: id("1")}))
	w.refused(NotFound, w.Revoke(Revocation{GPSI: "a", SNSSAI: id("1")}))
	w.refused(Invalid, w.Revoke(Revocation{SNSSAI: id("1")}))
	w.refused(Invalid, w.Revoke(Revocation{SUPI: "a"}))
}

func TestRevocationReachesEachUEWithTheGPSI(t *testing.T) {
	w := newWorld(t, Config{})
	for _, supi := range []sbi.SUPI{"a", "b", "c"} {
		w.ue(supi, `{'gpsi':'msisdn-1'}`)
	}
	w.do(w.DeleteUE("a"))
	w.do(w.Revoke(Revocation{GPSI: "msisdn-1", SNSSAI: id("1")}))
	w.equal(w.Slice(id("1")).Revocations, 2)
}

func TestRevocationCoversBothAccesses(t *testing.T) {
	w := newWorld(t, Config{})
	w.ue("a", bothAccess)
	w.revoke("a", "1")
	w.want(revokedA + "[] NETWORK_DEREGISTRATION [] NETWORK_DEREGISTRATION")
}

func TestRevocationSparesEmergencySessions(t *testing.T) {
	w := revocationWorld(t, `{}`)
	w.session("a", 2, `'snssai':#1,'emergency':true,'dnn':'internet'`)
	w.n4(session.Established, onN4(1, "a", "1")) // either may be the emergency one
	w.n4(session.Established, onN4(2, "a", "1"))
	w.revoke("a", "1")
	w.want(revokedA+"[2]", released1)
}

func TestGracePeriodRunsFromItsEventAndEndsForEachSession(t *testing.T) {
	w := revocationWorld(t, `{'revocationGrace':30}`)
	w.revoke("a", "1")
	w.want(revokedA + "grace=30 [2]")
	w.pass(10 * time.Second)
	w.revoke("a", "1") // does not start it over
	w.step(time.Hour)
	w.do(w.DeleteSession("a", 1, ""))
	w.equal(w.status("a").Timers, []Timer{{Type: GraceTimer, SNSSAI: id("1"), Remaining: 20}})
	w.restart(5 * time.Second)
	w.wantAfter(15*time.Second, released2)
}

func TestRevokedSliceStaysRejectedUntilAuthorised(t *testing.T) {
	w := revocationWorld(t, `{'revocationGrace':30}`)
	w.revoke("a", "1")
	w.register("a", "", "#1,#2", sbi.Connected)
	w.wantAllowed("a", "[2]")
	w.refused(NotAllowed, w.PutSession("a", 4, newSession(`'snssai':#1`)))

	w.events = nil
	w.do(w.Authorize("a", id("1")))
	w.want("ue.update-due a 1 SLICE_AUTHORIZED CONFIGURATION_UPDATE [2]")
	w.wantAfter(time.Hour)
	w.refused(NotFound, w.Authorize("a", id("1")))
	w.register("a", "", "#1,#2", sbi.Connected)
	w.session("a", 4, `'snssai':#1`)
}

func TestAuthorisingCallsOffAPendingRelease(t *testing.T) {
	w := revocationWorld(t, `{}`)
	w.revoke("a", "1")
	_, due := w.Pending(w.releases[0])
	w.equal(due, true)
	w.do(w.Authorize("a", id("1")))
	_, due = w.Pending(w.releases[0])
	w.equal(due, false)
}

func TestReleaseLeavesANewSessionWithTheSameIDAlone(t *testing.T) {
	w := revocationWorld(t, `{}`)
	w.revoke("a", "1")
	w.session("a", 1, `'snssai':#2,'smContextUri':'http://smf/other'`)
	_, due := w.Pending(w.releases[0])
	w.Released(w.releases[0])
	w.equal([]any{due, len(w.status("a").Sessions)}, []any{false, 3})
}

func TestRevocationWorksWithNoAMF(t *testing.T) {
	w := newWorld(t, Config{})
	w.revoke("a", "1")
	w.Found(new(onN4(1, "a", "1")))
	w.run()
	w.want("slice.revoked a 1 FAILED_OR_REVOKED_NSSAA", "session.release-requested a 1 n4=10.0.0.1 NOT_AUTHORIZED")
	w.do(w.Authorize("a", id("1")))
	w.equal(len(w.stored), 0)
}

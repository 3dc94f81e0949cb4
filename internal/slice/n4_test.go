package slice

import (
	"net/netip"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

func TestUsageControlWorksWithNoAMF(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", onDemand60)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.n4(session.Established, onN4(2, "a", "1"))
	w.wantAllowed("a", "[1]")
	w.n4(session.Released, onN4(1, "a", "1"))
	w.wantAfter(time.Hour)
	w.n4(session.Orphaned, onN4(2, "a", "1"))
	w.wantAfter(time.Minute, "slice.deregistered a 1 3GPP_ACCESS")
	_, err := w.UE("a")
	w.refused(NotFound, err)
	w.equal(w.Stats(), Stats{})
	w.equal(len(w.stored), 1) // the slice
}

func TestSessionsAreHeldOnlyWhileTheyMatter(t *testing.T) {
	w := newWorld(t, Config{})
	s := onN4(1, "a", "1")
	w.n4(session.Established, s)
	w.equal(len(w.stored), 0)
	w.slice("1", onDemand60)
	w.equal(w.scans, 1)
	w.Found(&s)
	w.restart(0)
	w.equal(w.scans, 1)
	w.slice("1", `{'onDemand':true,'decommissionTime':T+60}`) // now those with no SUPI matter too
	w.equal(w.scans, 2)
	w.do(w.DeleteSlice(id("1"), ""))
	w.equal(len(w.stored), 0)

	w.register("a", "", "#1", sbi.Connected)
	w.revoke("b", "1")
	w.session("a", 1, `'snssai':#1,'ueAddress':'10.0.0.9'`)
	w.equal(w.lookups, []session.Who{{SUPI: "a"}, {SUPI: "b"}, {UEAddress: netip.MustParseAddr("10.0.0.9")}})
}

func TestSessionThatMovesToAnotherSliceStartsTheTimer(t *testing.T) {
	w := usageWorld(t)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.n4(session.Modified, onN4(1, "a", "2"))
	w.wantAfter(time.Minute, deregisterA)
}

func TestNewSessionOnN4AllowsTheSliceAgain(t *testing.T) {
	w := usageWorld(t)
	w.wantAfter(time.Minute, deregisterA)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.wantAllowed("a", "[1]")
}

func TestSessionOfUnknownSliceKeepsEverySliceInUse(t *testing.T) {
	w := usageWorld(t)
	w.n4(session.Established, onN4(1, "a", ""))
	w.wantAfter(time.Hour)
	w.n4(session.Released, onN4(1, "a", ""))
	w.wantAfter(time.Minute, deregisterA)
}

func TestUEWithMoreSessionsThanAreHeldIsNeverDeregistered(t *testing.T) {
	w := usageWorld(t)
	for ref := range session.Ref(MaxSessions) {
		w.n4(session.Established, onN4(ref+1, "a", "2"))
	}
	w.n4(session.Established, onN4(99, "a", "1"))
	w.wantAfter(time.Hour)
	w.lookups = nil
	w.n4(session.Released, onN4(1, "a", "2"))
	w.equal(w.lookups, []session.Who{{SUPI: "a"}})
}

func TestJoinNeedsAUniqueMatch(t *testing.T) {
	v6 := onN4(1, "", "1")
	v6.UEPrefix = netip.MustParsePrefix("2001:db8:0:7::/64")
	instance := onN4(1, "", "")
	instance.DNN, instance.NetworkInstance = "", "Internet"
	for name, c := range map[string]struct {
		api    []string
		n4     []session.Identity
		joined bool
	}{
		"SUPI and DNN":         {[]string{`'dnn':'Internet.mnc001.mcc001.gprs'`}, []session.Identity{onN4(1, "a", "1")}, true},
		"SUPI and address":     {[]string{`'ueAddress':'10.0.0.1'`}, []session.Identity{onN4(1, "a", "1")}, true},
		"address and DNN":      {[]string{`'dnn':'internet','ueAddress':'10.0.0.1'`}, []session.Identity{onN4(1, "", "")}, true},
		"IPv6 prefix and DNN":  {[]string{`'dnn':'internet','ueAddress':'2001:db8:0:7::42'`}, []session.Identity{v6}, true},
		"Network Instance":     {[]string{`'dnn':'internet','ueAddress':'10.0.0.1'`}, []session.Identity{instance}, true},
		"SUPI alone":           {[]string{`'dnn':''`}, []session.Identity{onN4(1, "a", "1")}, false},
		"address alone":        {[]string{`'ueAddress':'10.0.0.1'`}, []session.Identity{onN4(1, "", "1")}, false},
		"another DNN":          {[]string{`'dnn':'ims','ueAddress':'10.0.0.1'`}, []session.Identity{onN4(1, "a", "1")}, false},
		"another address":      {[]string{`'dnn':'internet','ueAddress':'10.0.0.2'`}, []session.Identity{onN4(1, "a", "1")}, false},
		"another SUPI":         {[]string{`'dnn':'internet','ueAddress':'10.0.0.1'`}, []session.Identity{onN4(1, "b", "1")}, false},
		"another slice":        {[]string{`'dnn':'internet'`}, []session.Identity{onN4(1, "a", "2")}, false},
		"two from the API":     {[]string{`'dnn':'internet'`, `'dnn':'internet'`}, []session.Identity{onN4(1, "a", "1")}, false},
		"two on N4":            {[]string{`'dnn':'internet'`}, []session.Identity{onN4(1, "a", "1"), onN4(2, "a", "1")}, false},
		"told apart by number": {[]string{`'dnn':'internet','ueAddress':'10.0.0.1'`}, []session.Identity{onN4(1, "a", "1"), onN4(2, "a", "1")}, true},
	} {
		t.Run(name, func(t *testing.T) {
			w := usageWorld(t)
			for i, fields := range c.api {
				w.session("a", sbi.PDUSessionID(i+1), `'snssai':#1,`+fields)
			}
			for _, s := range c.n4 {
				w.n4(session.Established, s)
			}
			w.n4(session.Idle, c.n4[0])
			w.n4(session.Released, c.n4[0])
			if c.joined {
				w.want("session.release-requested a 1 pdu=1 n4=10.0.0.1 INACTIVITY UPDATE_SM_CONTEXT")
				w.refused(NotFound, w.DeleteSession("a", 1, ""))
			} else {
				w.want()
				w.do(w.DeleteSession("a", 1, ""))
			}
		})
	}
}

func TestAddressThatTwoUEsClaimJoinsNeither(t *testing.T) {
	w := usageWorld(t)
	w.register("b", "", "#1", sbi.Connected)
	s := onN4(1, "", "1")
	w.session("a", 1, `'snssai':#1,'dnn':'internet','ueAddress':'10.0.0.1'`)
	w.n4(session.Established, s)
	w.session("b", 1, `'snssai':#1,'dnn':'internet','ueAddress':'10.0.0.1'`)
	w.Found(&s) // as the lookup would
	w.n4(session.Idle, s)
	w.n4(session.Released, s)
	w.wantAfter(time.Hour)
}

func TestSessionThatMayBeAnotherUEsIsNotRevoked(t *testing.T) {
	w := usageWorld(t)
	w.session("a", 1, `'snssai':#1,'dnn':'internet','ueAddress':'10.0.0.1'`)
	first, second := onN4(1, "", "1"), onN4(2, "", "1")
	second.UEAddress = first.UEAddress // pools may overlap
	w.n4(session.Established, first)
	w.n4(session.Established, second)
	w.revoke("a", "1")
	w.want(revokedA+"[] NETWORK_DEREGISTRATION", released1)
	w.equal(len(w.dueRefs), 0)

	w.lookups = nil
	w.session("a", 1, `'snssai':#1,'dnn':'internet','ueAddress':'10.0.0.9'`)
	w.equal(len(w.status("a").Sessions), 1)
	w.equal(w.lookups, []session.Who{{UEAddress: first.UEAddress}, {UEAddress: netip.MustParseAddr("10.0.0.9")}})
}

func TestJoinedSessionEndsOnceFromEitherSide(t *testing.T) {
	w := usageWorld(t)
	w.session("a", 1, `'snssai':#1,'dnn':'internet'`)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.equal(w.Slice(id("1")).Sessions, 1)
	w.do(w.DeleteSession("a", 1, ""))
	w.pass(10 * time.Second)
	w.n4(session.Modified, onN4(1, "a", "1"))
	w.n4(session.Released, onN4(1, "a", "1"))
	w.wantAfter(50*time.Second, deregisterA)
}

func TestIdleSessionIsReleasedOnlyIfThatIsOursToAsk(t *testing.T) {
	w := usageWorld(t)
	w.register("a", "", "#1", sbi.Idle)
	w.session("a", 1, `'snssai':#1,'dnn':'internet','smContextUri':'http://smf/1'`)
	s := onN4(7, "a", "1")
	w.n4(session.Established, s)
	w.change(session.Change{Kind: session.Idle, Identity: s, TimerSource: session.TimerFromSlice}) // a branch
	w.change(session.Change{Kind: session.Idle, Identity: s, TimerSource: session.TimerFromSMF, Releasable: true})
	w.want()
	w.n4(session.Idle, s)
	r := Release{SUPI: "a", ID: 1, Cause: sbi.CauseSliceInactivity, Procedure: event.ReleaseSMContext, ContextURI: "http://smf/1", Ref: 7}
	w.equal(w.releases, []Release{r})
	w.equal(len(w.dueRefs), 0)

	w.register("a", "", "#1", sbi.Connected)
	now, due := w.Pending(r)
	w.equal([]any{now.Procedure, due}, []any{event.UpdateSMContext, true})
	w.boot(w.config, Generation{Number: 2})
	_, due = w.Pending(r)
	w.equal(due, false)
}

func TestJoinGivesN4TheTimerThatItCouldNotChoose(t *testing.T) {
	w := usageWorld(t)
	w.slice("1", `{'sessInactTimer':30}`)
	w.session("a", 1, `'snssai':#1,'dnn':'internet','ueAddress':'10.0.0.1'`)
	w.session("a", 2, `'snssai':#1,'dnn':'internet','ueAddress':'10.0.0.2','emergency':true`)
	w.n4(session.Established, onN4(1, "", ""))
	w.n4(session.Established, onN4(2, "a", "1"))
	w.slice("1", `{'sessInactTimer':40}`)
	want := map[session.TimerValue]time.Duration{{SNSSAI: id("1")}: 40 * time.Second, {Ref: 1}: 40 * time.Second, {Ref: 2}: 0}
	w.equal(w.values, want)
	w.restart(0)
	w.equal(w.values, want)
	w.boot(w.config, Generation{Number: 2}) // these Refs now name other sessions
	w.equal(len(w.values), 1)
}

func TestRebootDropsN4Sessions(t *testing.T) {
	w := usageWorld(t)
	w.session("a", 1, `'snssai':#1,'dnn':'internet'`)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.n4(session.Established, onN4(2, "b", "1"))
	w.boot(w.config, Generation{Number: 2})
	w.n4(session.Released, onN4(1, "a", "1")) // another session with the same Ref
	w.wantAfter(time.Minute, "slice.deregistered b 1 3GPP_ACCESS")
	w.equal(w.status("a").Sessions, []SessionStatus{
		{ID: new(sbi.PDUSessionID(1)), SNSSAI: id("1"), AccessTypes: []sbi.AccessType{sbi.Access3GPP}, DNN: "internet"},
	})
}

func TestSessionsThatAreOnlyOutOfSightStartNoTimer(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", onDemand60)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.register("b", "", "#1", sbi.Connected)
	w.n4(session.Established, onN4(2, "b", "1"))
	w.boot(w.config, Generation{Number: 2, Unseen: true})
	w.wantAfter(time.Hour)
	w.equal(w.Stats().UEs, 1)

	w.n4(session.Established, onN4(1, "b", "1"))
	w.n4(session.Released, onN4(1, "b", "1"))
	w.wantAfter(time.Hour) // the first may be alive still
	w.register("b", "", "", sbi.Connected)
	w.register("b", "", "#1", sbi.Connected)
	w.wantAfter(time.Minute, "slice.deregistered b 1 3GPP_ACCESS CONFIGURATION_UPDATE [] NETWORK_DEREGISTRATION")
}

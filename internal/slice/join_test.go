package slice

import (
	"net/netip"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// chain returns one PDU session's parts on an intermediate UPF and on its anchor.
func chain() (entry, anchor session.Identity) {
	entry, anchor = onN4(1, "a", "1"), onN4(2, "a", "1")
	entry.Intermediate, entry.UEAddress = true, netip.Addr{}
	anchor.Branch, anchor.UPF = true, netip.MustParseAddr("192.0.2.8")
	return entry, anchor
}

// joinWorld has the AMF's session 1, and these parts of it.
func joinWorld(t *testing.T, parts ...session.Identity) *world {
	w := usageWorld(t)
	w.session("a", 1, `'snssai':#1,'dnn':'internet'`)
	for _, part := range parts {
		w.n4(session.Established, part)
	}
	w.equal(w.Slice(id("1")).Sessions, 1)
	return w
}

func TestPDUSessionOutlivesWhatProvesNoEnd(t *testing.T) {
	entry, anchor := chain()
	for name, c := range map[string]session.Change{
		"an intermediate UPF's removal": {Identity: entry, WasIdle: true},
		"an anchor's removal":           {Identity: anchor},
		"the UPF's restart":             {Identity: onN4(1, "a", "1"), Ending: pfcp.UPFRestarted},
	} {
		t.Run(name, func(t *testing.T) {
			w := joinWorld(t, c.Identity)
			c.Kind = session.Released
			w.change(c)
			w.wantAfter(time.Hour)
			w.do(w.DeleteSession("a", 1, ""))
			w.wantAfter(time.Minute, deregisterA)
		})
	}
}

func TestPDUSessionOnSeveralUPFsEndsWithItsLastPart(t *testing.T) {
	entry, anchor := chain()
	plain, twin := onN4(1, "a", "1"), onN4(1, "a", "1")
	twin.Ref, twin.UPF = 2, anchor.UPF
	for _, parts := range [][]session.Identity{{entry, anchor}, {anchor, entry}, {plain, twin}} {
		w := joinWorld(t, parts...)
		w.equal(len(w.status("a").Sessions[0].OtherParts), 1)
		w.n4(session.Released, parts[0])
		w.restart(0)
		w.wantAfter(time.Hour)
		w.n4(session.Released, parts[1])
		w.wantAfter(time.Minute, deregisterA)
	}
}

func TestOnlyAPartThatCarriesAllTrafficIsReleasedWhenIdle(t *testing.T) {
	entry, anchor := chain()
	w := joinWorld(t, entry, anchor)
	w.n4(session.Idle, anchor)
	w.want()
	w.n4(session.Idle, entry)
	w.want("session.release-requested a 1 pdu=1 n4=invalid IP INACTIVITY UPDATE_SM_CONTEXT")

	anchor.Branch, entry.UEAddress = false, anchor.UEAddress // a handover has left the entry behind
	w.n4(session.Modified, anchor)
	w.n4(session.Modified, entry)
	w.n4(session.Idle, entry)
	w.want()
}

func TestRevocationAsksOnceAndOrdersEachPart(t *testing.T) {
	entry, anchor := chain()
	entry.UEAddress = anchor.UEAddress
	w := joinWorld(t, anchor, entry)
	w.revoke("a", "1")
	w.want(revokedA+"[] NETWORK_DEREGISTRATION", "session.release-requested a 1 pdu=1 n4=10.0.0.2 NOT_AUTHORIZED UPDATE_SM_CONTEXT")
	w.equal(w.ordered, standing{1: sbi.CauseSliceNotAuthorized, 2: sbi.CauseSliceNotAuthorized})
	w.do(w.DeleteSession("a", 1, ""))
	w.equal(w.Slice(id("1")).Sessions, 0)
	w.equal(w.ordered, standing{})
}

func TestSessionsOnTwoUPFsWithTheirOwnAddressesAreNotParts(t *testing.T) {
	w, other := joinWorld(t, onN4(1, "a", "1")), onN4(2, "a", "1")
	other.UPF = netip.MustParseAddr("192.0.2.8")
	w.n4(session.Established, other)
	w.equal(w.Slice(id("1")).Sessions, 3)
}

func TestSessionThatIsNamedLateAllowsItsSlice(t *testing.T) {
	w := usageWorld(t)
	w.n4(session.Established, onN4(1, "", ""))
	w.wantAfter(time.Minute, deregisterA)
	w.n4(session.Modified, onN4(1, "a", "1"))
	w.wantAllowed("a", "[1]")
}

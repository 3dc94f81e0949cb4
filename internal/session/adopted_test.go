package session_test

import (
	"net/netip"
	"testing"

	"github.com/idlewheel/idlewheel/pfcp"
)

func TestAnAdoptedSessionIsAnnouncedWithNoSMF(t *testing.T) {
	r := newRig(t, tenSeconds)
	r.Adopt(r.now, pfcp.Adoption{UPF: netip.MustParseAddrPort("192.0.2.7:8805"), UPSEID: 2, PDRs: []pfcp.AdoptedPDR{{ID: 1, Tunnel: uplink}}})
	r.at(1)
	if len(r.changes) != 1 || r.changes[0].SMF.IsValid() {
		t.Errorf("the changes are %+v", r.changes)
	}
}

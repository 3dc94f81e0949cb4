package free5gc

import (
	"context"
	"maps"
	"net/netip"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/lab/free5gctest"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// inKernel is UE n's session as gtp5g has it.
func inKernel(n int, downlink pfcp.TEID) pfcp.Adoption {
	return pfcp.Adoption{
		UPSEID: pfcp.SEID(n), UEAddress: ueAddress(n),
		PDRs: []pfcp.AdoptedPDR{{ID: 1, Tunnel: pfcp.Tunnel{Addr: upfN3, TEID: pfcp.TEID(n)}}, {ID: 2}},
		FARs: []pfcp.AdoptedFAR{{ID: 2, Forwards: true, Tunnel: pfcp.Tunnel{Addr: gnbN3, TEID: downlink}}},
	}
}

// dumps has gtp5g give these in turn, and the last from then on. It returns their count so far.
func (r *rig) dumps(all ...[]pfcp.Adoption) *int {
	count := 0
	r.adoption.dump = func() ([]pfcp.Adoption, error) {
		count++
		return all[min(count, len(all))-1], nil
	}
	return &count
}

// wantDownlinks checks all sessions' downlink TEIDs, by their UP SEID.
func (r *rig) wantDownlinks(want map[pfcp.SEID]pfcp.TEID) {
	r.t.Helper()
	got := map[pfcp.SEID]pfcp.TEID{}
	for _, s := range r.keeper.sessions {
		got[s.UPSEID] = s.Peers[0].TEID
	}
	if !maps.Equal(got, want) || len(got) != len(r.keeper.sessions) {
		r.t.Errorf("%d sessions with the downlinks %v, want %v", len(r.keeper.sessions), got, want)
	}
}

func TestAnOlderSessionIsAdoptedOnceAndReleased(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	older := ue{ref: r.atCore(1), n4: r.onUPF(2) + 1}
	dumps := r.dumps([]pfcp.Adoption{inKernel(1, 11), inKernel(2, 22)})
	r.check(r.adopt(t.Context()))
	r.wantDownlinks(map[pfcp.SEID]pfcp.TEID{1: 11, 2: 1})
	before := *dumps
	r.check(r.adopt(t.Context()))
	if *dumps != before {
		t.Error("gtp5g was dumped again")
	}
	r.round()
	r.onN4[supi(1)] = older.n4
	r.wantClean(older)
}

func TestASessionThatChangesDuringItsAdoptionEndsUpAsItIs(t *testing.T) {
	old, now := []pfcp.Adoption{inKernel(1, 11), inKernel(2, 22)}, []pfcp.Adoption{inKernel(1, 12)}
	for _, dumps := range [][][]pfcp.Adoption{{old, now}, {old, old, now}} {
		r := newRig(t, free5gctest.Config{})
		r.dumps(dumps...)
		r.check(r.adopt(t.Context()))
		r.wantDownlinks(map[pfcp.SEID]pfcp.TEID{1: 12})
	}
}

func TestAnAdoptionThatWasCutShortIsDoneAgain(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	stale := inKernel(1, 11)
	stale.UPF = netip.AddrPortFrom(upfN4, pfcp.Port)
	r.check(r.keeper.Adopt(t.Context(), stale))
	r.dumps([]pfcp.Adoption{inKernel(1, 12)})
	r.check(r.adopt(t.Context()))
	r.wantDownlinks(map[pfcp.SEID]pfcp.TEID{1: 12})
}

// full is a keeper with no room.
type full struct{ session.Keeper }

func (full) Adopt(context.Context, ...pfcp.Adoption) error { return nil }

func TestDoctorSaysWhyASessionIsNotAdopted(t *testing.T) {
	for words, r := range map[string]*rig{
		"an N4 address on this host": newRig(t, free5gctest.Config{UserPlane: free5gctest.OneUPF(addr("192.0.2.77"), upfN3)}),
		"raise maxSessions":          newRig(t, free5gctest.Config{}, func(_ *rig, env *release.Env) { env.Keeper = full{env.Keeper} }),
	} {
		r.dumps([]pfcp.Adoption{inKernel(1, 11)})
		r.check(r.adopt(t.Context()))
		r.wantDownlinks(nil)
		if findings := r.Check(t.Context()); !strings.Contains(findings[len(findings)-1].Found, words) {
			t.Errorf("the findings are %+v", findings)
		}
	}
}

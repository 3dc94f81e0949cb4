package free5gc

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab/free5gctest"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

func (r *rig) wantName(ref session.Ref, want sbi.SUPI) {
	r.t.Helper()
	if got := r.keeper.standing(ref).SUPI; got != want {
		r.t.Errorf("the session is named %q, want %q; the reason is %v", got, want, r.roster.why(ref))
	}
}

// plane returns a topology. Each UPF is "name n4 n3 sd pool", and each link "a-b".
func plane(links string, upfs ...string) string {
	nodes := []string{`"gNB":{"type":"AN"}`}
	for _, upf := range upfs {
		f := strings.Fields(upf)
		nodes = append(nodes, fmt.Sprintf(`%q:{"type":"UPF","nodeID":%q,"interfaces":[{"endpoints":[%q]}],"sNssaiUpfInfos":[
			{"sNssai":{"sst":1,"sd":%q},"dnnUpfInfoList":[{"dnn":"Internet","staticPools":[{"Cidr":%q}]}]}]}`, f[0], f[1], f[2], f[3], f[4]))
	}
	var joined []string
	for link := range strings.FieldsSeq(links) {
		a, b, _ := strings.Cut(link, "-")
		joined = append(joined, fmt.Sprintf(`{"A":%q,"B":%q}`, a, b))
	}
	return `{"upNodes":{` + strings.Join(nodes, ",") + `},"links":[` + strings.Join(joined, ",") + `]}`
}

func TestTheJoinAsksNoMoreThanItMust(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	elsewhere, first := r.atCore(9), r.named(1)
	if s := r.keeper.standing(first.n4); s.SUPI != supi(1) || s.SNSSAI != free5gctest.Slice || s.DNN != "internet" {
		t.Errorf("the session is %+v", s.Identity)
	}
	r.round()
	r.wantRequests(listingPath, 1)
	r.wantName(r.named(2).n4, supi(2))
	r.wantRequests(listingPath, 2)
	r.wantRequests(string(elsewhere), 1)
	r.wantRequests(string(first.ref), 1)
}

func TestRunNamesSessionsAndLeavesTheNRF(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	r.joiner.minPause = time.Millisecond
	before, late := r.establish(1), r.onUPF(2)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx) })
	await := func(ref session.Ref) {
		for end := time.Now().Add(10 * time.Second); r.keeper.standing(ref).SUPI == "" && time.Now().Before(end); {
			time.Sleep(time.Millisecond)
		}
	}
	await(before.n4)
	r.atCore(2)
	await(late)
	stop()
	running.Wait()
	r.wantName(before.n4, supi(1))
	r.wantName(late, supi(2))
	if left := r.core.Profiles(); len(left) > 0 {
		t.Errorf("the NRF still has %v", left)
	}
}

func TestAnUnnamedSessionWaits(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.establish(1, func(s *free5gctest.Session) { s.Address = netip.Addr{} })
	r.want(r.job(u.n4), "postponed", string(errNotJoined))
	r.round()
	r.want(r.job(u.n4), "postponed", string(errUnlisted))
	r.core.Change(u.ref, func(s *free5gctest.Session) { s.Address = ueAddress(1) })
	r.round()
	r.wantClean(u)
}

func TestAnOperatorIsNotKeptWaitingByADoubt(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	job := r.job(r.onUPF(1))
	job.Cause = sbi.CauseUnspecified
	r.round()
	r.want(job, "refused", string(errUnlisted))
}

func TestAReleaseUnderAGuessedSliceIsOrderedAnew(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	u := r.establish(1)
	r.keeper.change(u.n4, func(s *session.Standing) { s.SUPI, s.SNSSAI = supi(1), sbi.NewSNSSAI(2, 2) })
	r.want(r.job(u.n4), "postponed", "have just been learnt")
	r.wantClean(u)
}

func TestAReusedAddressNamesItsNewOwner(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	old := r.named(1)
	r.core.Change(old.ref, func(s *free5gctest.Session) { s.Drop(event.SMF) }) // the AMF goes on listing it
	r.keeper.end(old.n4)
	next := r.onUPF(1)
	r.round()
	r.wantName(next, "")
	r.atCore(2, func(s *free5gctest.Session) { s.Address = ueAddress(1) })
	r.round()
	r.wantName(next, supi(2))
}

func TestASessionThatEndsDuringTheJoinPassesItsNameToNoOther(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	old := r.establish(1)
	var next session.Ref
	r.after(string(old.ref), func() {
		r.keeper.end(old.n4)
		r.core.Change(old.ref, func(s *free5gctest.Session) { s.Drop(event.Everyone()...) })
		r.atCore(2, func(s *free5gctest.Session) { s.Address = ueAddress(1) })
		next = r.onUPF(1)
	})
	r.round()
	r.wantName(next, "")
	r.round()
	r.wantName(next, supi(2))
}

func TestASessionThatItsSMFHasDroppedTakesNoOtherContext(t *testing.T) {
	for _, owner := range []int{1, 2} {
		r := newRig(t, free5gctest.Config{})
		orphan := r.named(1)
		r.core.Change(orphan.ref, func(s *free5gctest.Session) { s.Drop(event.SMF, event.AMF) })
		successor := r.atCore(owner, func(s *free5gctest.Session) { s.Address = ueAddress(1) })
		r.want(r.job(orphan.n4), "refused", "no longer has its context")
		r.restart()
		r.keeper.answer = session.Denied
		if result := r.run(r.job(orphan.n4)); result.Outcome == release.Completed {
			t.Error("after a restart it was released")
		}
		r.wantHolders(successor, event.Everyone()...)
	}
}

func TestWhatCannotBeProvedIsNotReleased(t *testing.T) {
	const own, far = "own 127.0.0.8 192.0.2.8 010203 ", "far 192.0.2.90 192.0.2.9 010203 "
	onN4 := func(change func(*session.Standing)) func(*rig, ue) {
		return func(r *rig, u ue) { r.keeper.change(u.n4, change) }
	}
	viaFar := onN4(func(s *session.Standing) { s.Peers = []pfcp.Tunnel{{Addr: addr("192.0.2.9")}} })
	for name, c := range map[string]struct {
		core        free5gctest.Config
		change      func(*rig, ue)
		kind, words string
	}{
		"two SMFs at the NRF": {core: free5gctest.Config{SMFs: 2}, kind: "refused", words: "which SMF has the N4 address 192.0.2.1"},
		"two SMFs on N4": {kind: "refused", words: "release.smfs", change: func(r *rig, _ ue) {
			r.keeper.change(r.onUPF(2), func(s *session.Standing) { s.SMF = addr("192.0.2.2") })
		}},
		"an adopted session of one of two SMFs": {
			core: free5gctest.Config{SMFs: 2}, change: onN4(func(s *session.Standing) { s.SMF = netip.Addr{} }), kind: "postponed", words: "adopted",
		},
		"no address": {change: onN4(func(s *session.Standing) { s.UEAddress = netip.Addr{} }), kind: "refused", words: "no IPv4 address"},
		"no pool":    {core: free5gctest.Config{UserPlane: plane("gNB-own", own+"10.61.0.0/16")}, kind: "refused", words: "in no pool"},
		"two UPFs' pools": {
			core: free5gctest.Config{UserPlane: plane("gNB-own gNB-far", own+"10.60.0.0/16", far+"10.60.0.0/24")}, kind: "refused", words: "more than one",
		},
		"another slice's pool": {
			core: free5gctest.Config{UserPlane: plane("gNB-own", "own 127.0.0.8 192.0.2.8 112233 10.60.0.0/16")}, kind: "refused", words: "more than one",
		},
		"another UPF's pool": {
			core: free5gctest.Config{UserPlane: plane("gNB-own own-far", own+"10.61.0.0/16", far+"10.60.0.0/16")}, kind: "refused", words: `UPF "far"`,
		},
		"an anchor behind another UPF": {
			core: free5gctest.Config{UserPlane: plane("gNB-far far-own", own+"10.60.0.0/16", far+"10.61.0.0/16")}, kind: "refused", words: "a branch",
		},
		"a tunnel to another UPF": {
			core:   free5gctest.Config{UserPlane: plane("gNB-own gNB-far far-own", own+"10.60.0.0/16", far+"10.61.0.0/16")},
			change: viaFar, kind: "refused", words: "a branch",
		},
		"a neighbour with no address": {
			core: free5gctest.Config{UserPlane: plane("gNB-own far-own", own+"10.60.0.0/16", "far 192.0.2.90 !! 010203 10.61.0.0/16")},
			kind: "refused", words: "may be a branch",
		},
		"two contexts": {kind: "postponed", words: string(errTwoRefs), change: func(r *rig, _ ue) {
			r.atCore(2, func(s *free5gctest.Session) { s.Address = ueAddress(1) })
		}},
		"two sessions":      {change: func(r *rig, _ ue) { r.onUPF(1) }, kind: "postponed", words: string(errShared)},
		"lost N4":           {change: onN4(func(s *session.Standing) { s.Unwatched = session.N4Lost }), kind: "postponed", words: string(errN4Lost)},
		"a new association": {change: onN4(func(s *session.Standing) { s.Reassociated = true }), kind: "refused", words: "association again"},
		"a refused report":  {change: func(r *rig, _ ue) { r.keeper.answer = session.Denied }, kind: "refused", words: "did not accept a report"},
		"an AMF that fails": {
			change: func(r *rig, _ ue) { r.core.Answer(listingPath, http.StatusInternalServerError, "") }, kind: "retry", words: "500",
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.core)
			u := r.establish(1)
			if c.change != nil {
				c.change(r, u)
			}
			r.round()
			r.want(r.job(u.n4), c.kind, c.words)
			r.wantRequests(releasePath, 0)
		})
	}
}

func TestTopologiesInWhichASessionIsProvedWhole(t *testing.T) {
	for name, userPlane := range map[string]string{
		"N4 behind NAT":       plane("gNB-own", "own 192.0.2.77 192.0.2.8 010203 10.60.0.0/16"),
		"beside another UPF":  plane("gNB-own gNB-far far-own", "own 127.0.0.8 192.0.2.8 010203 10.60.0.0/16", "far 192.0.2.90 192.0.2.9 010203 10.61.0.0/16"),
		"with no link at all": plane("", "own 127.0.0.8 192.0.2.8 010203 10.60.0.0/16"),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, free5gctest.Config{UserPlane: userPlane})
			r.wantClean(r.named(1))
		})
	}
}

func TestPairedSMFsMayShareAnAddress(t *testing.T) {
	otherN4 := addr("192.0.2.2")
	r := newRig(t, free5gctest.Config{SMFs: 2}, func(r *rig, env *release.Env) {
		env.Config.SMFs = []config.SMF{{URL: r.core.SMFs[0], N4: smfN4}, {URL: r.core.SMFs[1], N4: otherN4}}
	})
	first, second := r.establish(1), r.establish(2, func(s *free5gctest.Session) { s.SMF, s.Address = 1, ueAddress(1) })
	r.keeper.change(second.n4, func(s *session.Standing) { s.SMF, s.UEAddress = otherN4, ueAddress(1) })
	r.round()
	r.wantName(first.n4, supi(1))
	r.wantClean(second)
	r.wantHolders(first.ref, event.Everyone()...)
}

func TestTheRosterTakesChangesThatOvertookItsScan(t *testing.T) {
	r := newRoster()
	change := func(kind session.Kind, ref session.Ref) session.Change {
		return session.Change{Kind: kind, Identity: session.Identity{Ref: ref, SMF: netip.AddrFrom4([4]byte{3: byte(ref)})}}
	}
	r.observe([]session.Change{change(session.Released, 1), change(session.Established, 2), change(session.Established, 3)})
	r.start([]session.Change{change(session.Established, 1), change(session.Established, 2)})
	r.bind(2, "first")
	r.bind(2, "second")
	r.observe([]session.Change{change(session.Modified, 2), change(session.Orphaned, 3)})
	if bound, _ := r.binding(2); bound != "first" || r.size() != 1 || len(r.strangers()) != 0 || len(r.n4Peers()) != 1 {
		t.Errorf("bound to %q, with %v, %v and %v", bound, r.sessions, r.unnamed, r.smfs)
	}
}

func FuzzAnswers(f *testing.F) {
	f.Add(free5gctest.OneUPF(upfN4, upfN3), `{"Supi":"imsi-208930000000003","PDUSessionID":"1","Dnn":"internet","Sst":"1","Sd":"010203","PDUAddress":"10.61.0.1"}`)
	f.Add(`{"upNodes":{"a":null},"links":[null,{"A":"a","B":"a"}]}`, `{"PDUAddress":"<nil>"}`)
	f.Fuzz(func(t *testing.T, userPlane, described string) {
		var nodes userPlaneInfo
		var info sessionInfo
		if json.Unmarshal([]byte(userPlane), &nodes) != nil || json.Unmarshal([]byte(described), &info) != nil {
			return
		}
		c, _ := info.parse()
		home, err := nodes.topology(func(string) []netip.Addr { return nil }).owner(&c)
		if err == nil && !slices.ContainsFunc(home.pools, func(p pool) bool { return p.prefix.Contains(c.Address) && p.slice == c.Slice }) {
			t.Errorf("%s does not own %+v", home.name, c)
		}
	})
}

package fleet

import (
	"context"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

type standing = map[session.Ref]sbi.Cause

func (c *testCoordinator) revoke(supi sbi.SUPI) {
	c.Helper()
	c.send(0, http.MethodPost, "/v1/revocations", `{"notifType":"SLICE_REVOCATION","supi":%q,"snssai":{"sst":1,"sd":"00000a"}}`, supi)
}

func (c *testCoordinator) authorize(supi sbi.SUPI) {
	c.Helper()
	c.send(0, http.MethodDelete, "/v1/ues/"+string(supi)+"/revocations/1-00000a", "")
}

func TestOrdersOutlastAbsencesAndAreCalledOff(t *testing.T) {
	h, c := newSmallFleet(t)
	ues := subscribers(0)[:3]
	refs := append(h.establish(ues[:2]), h.Establish("", sbi.SNSSAI{}))
	h.flush()
	c.awaitSessions(2)
	h.stop()
	for _, supi := range ues {
		c.revoke(supi)
	}
	c.authorize(ues[0])
	c.stop()
	c = h.newCoordinator("next")
	h.start()
	h.Rename(refs[2], ues[2], onDemand) // as from the core's listings
	h.flush()
	h.awaitOrders(standing{refs[1]: sbi.CauseSliceNotAuthorized, refs[2]: sbi.CauseSliceNotAuthorized})
	if got := []sbi.Cause{h.due(refs[0], ues[0]), h.due(refs[1], ues[1])}; !slices.Equal(got, []sbi.Cause{"", sbi.CauseSliceNotAuthorized}) {
		t.Errorf("the causes are %q", got)
	}

	h.Rename(refs[2], ues[2], sbi.NewSNSSAI(2, sbi.NoSD))
	h.flush()
	if cause := h.due(refs[2], ues[2]); cause != "" {
		t.Errorf("a session that has just left the slice is due for %s", cause)
	}
	c.authorize(ues[1])
	h.awaitOrders(standing{})
}

func TestCoordinatorInADryRunOrdersNothing(t *testing.T) {
	r := newRig(t, 1)
	h, supi := r.newHost("a"), fleettest.SUPI(1)
	r.conf.DryRun = true
	c, ref := r.newCoordinator("c"), h.establish([]sbi.SUPI{supi})[0]
	c.revoke(supi)
	c.awaitEvents(event.SessionReleaseRequested, 1)
	if cause := h.due(ref, supi); cause != "" {
		t.Errorf("the session is due for %s", cause)
	}
	time.Sleep(2 * rollEvery)
	h.awaitOrders(standing{})
	conf := *c.conf
	conf.DryRun = false
	must(t, c.Reload(&conf))
	h.awaitOrders(standing{ref: sbi.CauseSliceNotAuthorized})
}

func TestAnNsmfReleaseThatCanNeverActIsANotice(t *testing.T) {
	r, smf := newRig(t, 1), newRecorder(t)
	r.conf.Nsmf.Hosts = []string{smf.Listener.Addr().String()}
	m, logged := r.newMember("first"), make(lines, 100)
	first, err := Start(t.Context(), Options{Config: m.conf, Log: slog.New(slog.NewTextHandler(logged, nil))})
	must(t, err)
	defer first.Close()
	fleettest.Eventually(t, "the warning", func() bool { return len(logged) > 0 && strings.Contains(<-logged, api.NsmfUnfed.Found) })

	noticed := func(s api.Status) bool {
		return slices.ContainsFunc(s.Notices, func(n api.Notice) bool { return n.Check == "nsmf" })
	}
	c, path := r.newCoordinator("second"), "/v1/ues/"+string(fleettest.SUPI(1))
	c.await("the notice", noticed)
	c.send(0, http.MethodPut, path, "{%s}", registered)
	c.send(0, http.MethodPut, path+"/sessions/1", `{"snssai":{"sst":1,"sd":"00000a"},"accessTypes":["3GPP_ACCESS"],"smContextUri":"%s/1"}`, smf.URL)
	c.await("the notice to go", func(s api.Status) bool { return !noticed(s) })
}

func TestOutcomesOfAHostsReleasesReachTheFleetsLogOnce(t *testing.T) {
	h, c := newSmallFleet(t)
	h.establish(subscribers(0))
	conclude := func(kind event.Type) {
		var b store.Batch
		b.Emit(&event.Event{Type: kind, Time: time.Now(), SUPI: fleettest.SUPI(1), Slice: event.Slice{Cause: sbi.CauseSliceInactivity}})
		must(t, h.agent.Store().Commit(t.Context(), &b))
	}
	h.wire.Cut()
	conclude(event.SessionReleaseCompleted)
	h.reconnect()
	c.awaitEvents(event.SessionReleaseCompleted, 1)

	h.stop()
	must(t, store.Cursors{Dir: h.conf.StateDir}.SetCursor(t.Context(), forwardedCursor, 0)) // as after a kill
	h.start()
	conclude(event.SessionReleaseFailed)
	c.awaitEvents(event.SessionReleaseFailed, 1)
	if all := c.events(); len(all) != 2 || all[0].SUPI != fleettest.SUPI(1) || all[0].Cause != sbi.CauseSliceInactivity {
		t.Errorf("the log holds %+v", all)
	}
}

func TestExpiryThatWaitedInTheCoordinatorIsCheckedAgain(t *testing.T) {
	h, c := newSmallFleet(t)
	supi := fleettest.SUPI(1)
	ref := h.establish([]sbi.SUPI{supi})[0]
	c.awaitSessions(1)
	p := c.seats[c.layout.partitionOf([]byte(supi))].held.Load()
	p.mu.RLock()
	q := session.Query{Ref: p.table.ref(1)}
	p.mu.RUnlock()
	p.vouched.set(time.Now().Add(-time.Second))
	for _, idle := range []bool{false, true} {
		h.SetIdle(ref, idle)
		if page, err := (mergedHosts{p}).Sessions(t.Context(), q); err != nil || (len(page.Sessions) == 1) != idle {
			t.Errorf("with idle = %v the engine finds %v (%v)", idle, page.Sessions, err)
		}
	}
}

// The node that is cut off leads the journal, and goes on believing that for many seconds.
func TestCoordinatorThatIsCutOffStopsBeforeAnotherTakesOver(t *testing.T) {
	r, smf := newRig(t, 3), newRecorder(t)
	r.conf.NATS.Partitions, r.conf.Nsmf.Hosts, smf.status = 1, []string{smf.Listener.Addr().String()}, http.StatusServiceUnavailable
	h, old, supi := r.newHost("a"), r.newCoordinator("old"), fleettest.SUPI(1)
	path, ref := "/v1/ues/"+string(supi), h.establish([]sbi.SUPI{supi})[0]
	old.send(0, http.MethodPut, path, "{%s}", registered)
	old.send(0, http.MethodPut, path+"/sessions/1", `{"snssai":{"sst":1,"sd":"00000a"},"accessTypes":["3GPP_ACCESS"],"dnn":"internet","smContextUri":"%s/1"}`, smf.URL)
	leader := slices.IndexFunc(r.nats, func(n *fleettest.Node) bool { return n.JetStreamIsStreamLeader("$G", "idlewheel-state-0") })
	h.moveTo(leader)
	old.moveTo(leader)
	old.revoke(supi)
	if h.due(ref, supi) == "" {
		t.Fatal("the release is not due")
	}
	fleettest.Eventually(t, "a call to the SMF", func() bool { return smf.saw("/1/release") })

	r.nats.Isolate(leader)
	answersNothing := func() {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		asked := make(chan error)
		go func() { asked <- errorOf(h.agent.Due(ctx, ref, supi)) }()
		if read, due := old.Do(ctx, http.MethodGet, path, nil, nil), <-asked; read == nil || due == nil {
			t.Fatalf("the coordinator that is cut off gives %v to a read, and %v to a host", read, due)
		}
	}
	answersNothing()
	calls := smf.count()
	r.conf.Nsmf.Hosts = nil
	next := (&rig{T: t, nats: slices.Delete(slices.Clone(r.nats), leader, leader+1), conf: r.conf}).newCoordinator("next")
	next.authorize(supi)
	answersNothing()
	status, err := old.Status(t.Context())
	if err != nil || status.Fleet.Partitions[0].Owner != "" || !slices.ContainsFunc(status.Notices, func(n api.Notice) bool { return n.Severe }) {
		t.Errorf("its status is %+v, with %v (%v)", status.Fleet, status.Notices, err)
	}

	r.nats.Heal()
	old.awaitOwners(1)
	if cause := h.due(ref, supi); cause != "" || smf.count() != calls {
		t.Errorf("the release is due for %q, and the SMF has had %d calls since the cut", cause, smf.count()-calls)
	}
}

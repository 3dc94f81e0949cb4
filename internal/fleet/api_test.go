package fleet

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

const registered = `"accesses":{"3GPP_ACCESS":{"allowedNssai":[{"sst":1,"sd":"00000a"}],"cmState":"IDLE"}}`

// send makes a request with a JSON text, and checks the status of a refusal, or for zero that there is none.
func (c *testCoordinator) send(want int, method, path, format string, args ...any) {
	c.Helper()
	var body any
	if format != "" {
		body = json.RawMessage(fmt.Sprintf(format, args...))
	}
	if err := c.request(method, path, body, nil); statusOf(err) != want || (err == nil) != (want == 0) {
		c.Fatalf("%s %s gives %v, want the status %d", method, path, err, want)
	}
}

func (c *testCoordinator) awaitEvents(kind event.Type, n int) (found []event.Event) {
	c.Helper()
	fleettest.Eventually(c, string(kind), func() bool {
		found = c.events(kind)
		return len(found) >= n
	})
	if len(found) != n {
		c.Fatalf("there are %d events %s, want %d", len(found), kind, n)
	}
	return found
}

func TestAnyCoordinatorTakesAnyRequest(t *testing.T) {
	r := newRig(t, 1)
	both := []*testCoordinator{r.newCoordinator("c1"), r.newCoordinator("c2")}
	c1, c2, ues := both[0], both[1], subscribers(0)
	c1.awaitOwners(2)
	c1.putOnDemand(time.Hour)

	var entries []string
	for i, supi := range ues {
		entries = append(entries, fmt.Sprintf(`{"supi":%q,"gpsi":"msisdn-4917%07d",%s}`, supi, i, registered))
	}
	twice := `{"pduSessionId":1,"snssai":{"sst":1},"accessTypes":["3GPP_ACCESS"]}`
	c1.send(http.StatusUnprocessableEntity, http.MethodPost, "/v1/ues", `{"ues":[%s,{"supi":"imsi-1","sessions":[%s,%[2]s]}]}`, strings.Join(entries, ","), twice)
	c2.send(http.StatusNotFound, http.MethodGet, "/v1/ues/"+string(ues[0]), "")
	c1.send(0, http.MethodPost, "/v1/ues", `{"ues":[%s]}`, strings.Join(entries, ","))

	var listed []sbi.SUPI
	for page, first := (engine.UEPage{}), true; first || page.Next != 0; first = false {
		path := fmt.Sprintf("/v1/ues?limit=7&cursor=%d", page.Next)
		page = engine.UEPage{}
		must(t, c2.request(http.MethodGet, path, nil, &page))
		for _, ue := range page.UEs {
			listed = append(listed, ue.SUPI)
		}
	}
	slices.Sort(listed)
	if !slices.Equal(listed, ues) {
		t.Errorf("the pages list %v", listed)
	}
	var status slice.Status
	must(t, c2.request(http.MethodGet, "/v1/slices/1-00000a", nil, &status))
	if status.DeregistrationTimers != len(ues) {
		t.Errorf("the slice is %+v", status)
	}
	must(t, c1.request(http.MethodPut, "/v1/slices/1-00000a", status, nil)) // what was read can be put back

	const revocation = `{"notifType":"SLICE_REVOCATION","gpsi":"msisdn-4917%07d","snssai":{"sst":1,"sd":"00000a"}}`
	const aSession = `{"snssai":{"sst":1,"sd":"00000a"},"accessTypes":["3GPP_ACCESS"]}`
	c1.send(http.StatusNotFound, http.MethodPost, "/v1/revocations", revocation, 999)
	for i, supi := range ues[:12] {
		one, other, path := both[i%2], both[1-i%2], "/v1/ues/"+string(supi)
		one.send(0, http.MethodPut, path+"/sessions/5", aSession)
		other.send(0, http.MethodPost, "/v1/revocations", revocation, i)
		one.send(http.StatusForbidden, http.MethodPut, path+"/sessions/6", aSession)
		other.send(0, http.MethodDelete, path+"/sessions/5", "")
		one.send(0, http.MethodDelete, path+"/revocations/1-00000a", "")
		other.send(0, http.MethodPut, path, "{%s}", registered)
		one.send(0, http.MethodDelete, path, "")
		other.send(http.StatusNotFound, http.MethodGet, path, "")
	}
	c2.awaitEvents(event.SliceRevoked, 12)

	c2.send(http.StatusNotFound, http.MethodDelete, "/v1/slices/1-00000a?source=PCF", "")
	c2.send(0, http.MethodDelete, "/v1/slices/1-00000a", "")
	c1.send(http.StatusNotFound, http.MethodGet, "/v1/slices/1-00000a", "")

	owned := 0.0
	for _, c := range both {
		families, err := c.registry.Gather()
		must(t, err)
		for _, f := range families {
			if f.GetName() == "idlewheel_ues" {
				owned += f.GetMetric()[0].GetGauge().GetValue()
			}
		}
	}
	if int(owned) != len(ues)-12 {
		t.Errorf("the coordinators' metrics add up to %v UEs", owned)
	}
}

func TestHostsTakeTimerValuesAndKeepThemWithoutNATS(t *testing.T) {
	h, c := newSmallFleet(t)
	supi := fleettest.SUPI(1)
	ref := h.establish([]sbi.SUPI{supi})[0]
	c.send(0, http.MethodPut, "/v1/slices/1-00000a", `{"sessInactTimer":60}`)
	c.send(0, http.MethodPut, "/v1/ues/"+string(supi), `{"slices":[{"snssai":{"sst":1,"sd":"00000a"},"sessInactTimer":5}],%s}`, registered)
	c.send(0, http.MethodPut, "/v1/ues/"+string(supi)+"/sessions/1",
		`{"snssai":{"sst":1,"sd":"00000a"},"accessTypes":["3GPP_ACCESS"],"dnn":"internet","emergency":true}`)
	want := map[session.TimerValue]time.Duration{{SNSSAI: onDemand}: time.Minute, {SUPI: supi, SNSSAI: onDemand}: 5 * time.Second, {Ref: ref}: 0}
	hasThem := func() bool {
		timers, _, _ := h.Told()
		return maps.Equal(timers, want)
	}
	fleettest.Eventually(t, "the values", hasThem)

	h.wire.Cut()
	h.stop()
	h.start()
	if !hasThem() {
		t.Error("a host that starts without NATS lacks the values")
	}

	c.send(0, http.MethodDelete, "/v1/ues/"+string(supi), "")
	c.stop() // the next owner has never heard of the values that went
	h.newCoordinator("next")
	h.reconnect()
	want = map[session.TimerValue]time.Duration{{SNSSAI: onDemand}: time.Minute}
	fleettest.Eventually(t, "the UE's values to go", hasThem)
}

func TestClosingASliceIsAnnouncedOnceAndOrdersReachEachHost(t *testing.T) {
	r := newRig(t, 1)
	r.conf.PFCP = config.PFCP{ReportDue: true, NodeReports: true, EnterpriseID: 32473}
	a, b, c := r.newHost("a"), r.newHost("b"), r.newCoordinator("c")
	refs := map[*testHost][]session.Ref{a: a.establish(subscribers(0)), b: b.establish(subscribers(1)[:7])}
	c.await("the sessions", func(s api.Status) bool { return s.Fleet.Hosts[0].Sessions+s.Fleet.Hosts[1].Sessions == 47 })
	b.wire.Cut()
	c.send(0, http.MethodPut, "/v1/slices/1-00000a", `{"decommissionTime":"2020-01-01T00:00:00Z"}`)
	c.awaitEvents(event.SessionReleaseRequested, 47)
	c.awaitEvents(event.SliceUnavailable, 1)
	b.reconnect()
	for h, want := range refs {
		fleettest.Eventually(t, "the orders", func() bool {
			_, due, reports := h.Told()
			slices.Sort(due)
			return slices.Equal(slices.Compact(due), want) && len(reports) == 1 && reports[0].Kind == session.SliceUnavailable
		})
	}
}

// recorder is an HTTP peer that gives each request the same answer.
type recorder struct {
	*httptest.Server
	mu     sync.Mutex
	calls  []string
	status int
}

func newRecorder(t *testing.T) *recorder {
	r := &recorder{status: http.StatusNoContent}
	r.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.calls = append(r.calls, req.URL.Path+" "+string(body))
		w.WriteHeader(r.status)
	}))
	r.Config.Protocols = new(http.Protocols)
	r.Config.Protocols.SetHTTP1(true)
	r.Config.Protocols.SetUnencryptedHTTP2(true)
	r.Start()
	t.Cleanup(r.Close)
	return r
}

func (r *recorder) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.calls)
}

func (r *recorder) saw(text string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(r.calls, func(call string) bool { return strings.Contains(call, text) })
}

func TestEachExpiryIsCheckedWithItsHost(t *testing.T) {
	r, smf := newRig(t, 1), newRecorder(t)
	r.conf.Nsmf.Hosts = []string{smf.Listener.Addr().String()}
	h, c := r.newHost("a"), r.newCoordinator("c")
	ues := subscribers(0)[:2]
	refs := h.establish(ues)
	for _, supi := range ues {
		c.send(0, http.MethodPut, "/v1/ues/"+string(supi), "{%s}", registered)
		c.send(0, http.MethodPut, "/v1/ues/"+string(supi)+"/sessions/1",
			`{"snssai":{"sst":1,"sd":"00000a"},"accessTypes":["3GPP_ACCESS"],"dnn":"internet","smContextUri":"%s/%s"}`, smf.URL, supi)
	}
	h.wire.Cut()
	h.SetIdle(refs[0], true)
	h.SetIdle(refs[1], true)
	h.flush()
	h.SetIdle(refs[0], false)
	h.reconnect()

	fleettest.Eventually(t, "the release", func() bool { return smf.saw(string(ues[1]) + "/release") })
	fleettest.Eventually(t, "every doubt to be resolved", func() bool {
		return !slices.ContainsFunc(c.held(), func(p *partition) bool {
			p.mu.RLock()
			defer p.mu.RUnlock()
			return len(p.table.doubts) > 0
		})
	})
	if e := c.awaitEvents(event.SessionReleaseRequested, 1)[0]; e.SUPI != ues[1] || smf.saw(string(ues[0])) {
		t.Error("a session that is in use again was released")
	}
}

func TestWebhookGoesOnFromTheNextCoordinator(t *testing.T) {
	r, receiver := newRig(t, 1), newRecorder(t)
	r.conf.Webhooks = []config.Webhook{{URL: receiver.URL, Secret: "secret"}}
	const revocation = `{"notifType":"SLICE_REVOCATION","gpsi":"msisdn-49170000000","supi":%q,"snssai":{"sst":1}}`
	for i, name := range []string{"first", "second"} {
		c := r.newCoordinator(name)
		c.send(0, http.MethodPost, "/v1/revocations", revocation, fleettest.SUPI(i))
		id := c.awaitEvents(event.SliceRevoked, i+1)[i].ID
		fleettest.Eventually(t, "the delivery", func() bool { return receiver.saw(fmt.Sprintf(`{"id":%d,`, id)) })
		c.stop()
	}
}

func TestCoordinatorRefusesWebhooksThatItCouldNotFeed(t *testing.T) {
	m, hook := newRig(t, 1).newMember("c"), config.Webhook{URL: newRecorder(t).URL, Secret: "secret"}
	m.conf.Webhooks = []config.Webhook{hook, hook}
	c, err := Start(t.Context(), Options{Config: m.conf, Log: m.log})
	if err == nil {
		must(t, c.Close())
	}
	if !strings.Contains(fmt.Sprint(err), "the same url") {
		t.Errorf("two webhooks with one url give %v", err)
	}
}

func TestHostSendsSliceRequestsToTheCoordinators(t *testing.T) {
	h := newRig(t, 1).newHost("a")
	server := api.NewServer(api.Options{Config: h.conf})
	h.agent.Mount(server)
	answer := httptest.NewRecorder()
	server.Handler().ServeHTTP(answer, httptest.NewRequest(http.MethodPut, "/v1/slices/1", strings.NewReader("{}")))
	if answer.Code != http.StatusMisdirectedRequest || !strings.Contains(answer.Body.String(), "coordinators") {
		t.Errorf("got %d %s", answer.Code, answer.Body)
	}
}

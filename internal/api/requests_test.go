package api

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

type timers = engine.Slices

// recorder holds no UE, and notes whom each write is about.
type recorder struct {
	timers
	named chan sbi.SUPI
}

func (recorder) Stats(context.Context) (engine.SliceStats, error) { return engine.SliceStats{}, nil }

func (recorder) UE(context.Context, sbi.SUPI) (slice.UEStatus, error) {
	return slice.UEStatus{}, slice.Errorf(slice.NotFound, "no such UE")
}

func (r recorder) note(supi sbi.SUPI) error {
	r.named <- supi
	return nil
}

func (r recorder) Revoke(_ context.Context, v slice.Revocation) error { return r.note(v.SUPI) }
func (r recorder) Sync(_ context.Context, b slice.Batch) error        { return r.note(b.UEs[0].SUPI) }

func (r recorder) PutSession(_ context.Context, supi sbi.SUPI, _ sbi.PDUSessionID, _ slice.Session) error {
	return r.note(supi)
}

func serveRecorder(t *testing.T) (send func(request string) error, named <-chan sbi.SUPI, c *Client) {
	r := recorder{named: make(chan sbi.SUPI, 10)}
	_, c = startServer(t, &config.Config{Nsmf: config.Nsmf{Hosts: []string{"smf"}}}, func(s *Server) { s.MountSlices(r) })
	return func(request string) error {
		parts := strings.SplitN(request, " ", 3)
		return c.Do(t.Context(), parts[0], parts[1], json.RawMessage(parts[2]), nil)
	}, r.named, c
}

func TestABareIMSINamesItsSubscriberInPathsAndBodies(t *testing.T) {
	send, named, _ := serveRecorder(t)
	for _, request := range []string{
		`POST /v1/revocations {"notifType":"SLICE_REVOCATION","supi":"999700000000004","snssai":{"sst":1}}`,
		`POST /v1/ues {"ues":[{"supi":"IMSI-999700000000004"}]}`,
		`PUT /v1/ues/999700000000004/sessions/1 {"snssai":{"sst":1},"accessTypes":["3GPP_ACCESS"]}`,
	} {
		if err := send(request); err != nil {
			t.Fatal(err)
		}
		if got := <-named; got != "imsi-999700000000004" {
			t.Errorf("%s named %s", request, got)
		}
	}
}

func TestAURIThatCannotBeCalledIsRefusedOrToldOf(t *testing.T) {
	send, _, c := serveRecorder(t)
	const session = `"snssai":{"sst":1},"accessTypes":["3GPP_ACCESS"],`
	wantProblem(t, send(`PUT /v1/ues/a/sessions/1 {`+session+`"smContextUri":"not a uri"}`), http.StatusUnprocessableEntity, "smContextUri")
	wantProblem(t, send(`POST /v1/ues {"ues":[{"supi":"a","sessions":[{`+session+`"pduSessionId":1,"smContextStatusUri":"/status"}]}]}`),
		http.StatusUnprocessableEntity, "smContextStatusUri")

	for _, host := range []string{"smf", "other"} {
		err := send(`PUT /v1/ues/a/sessions/1 {` + session + `"smContextUri":"http://` + host + `/1"}`)
		status, _ := c.Status(t.Context())
		if told := slices.ContainsFunc(status.Notices, func(n Notice) bool { return n.Check == "nsmf" }); err != nil || told != (host == "other") {
			t.Errorf("with the host %s: %v, and the notices %+v", host, err, status.Notices)
		}
	}
}

func TestAWholeNumberMayHaveAPoint(t *testing.T) {
	var body struct{ Timer uint32 }
	if err := unmarshal([]byte(`{"timer":3e2}`), &body); err != nil || body.Timer != 300 {
		t.Errorf("got %d, %v", body.Timer, err)
	}
	if err := unmarshal([]byte(`{"timer":1.5}`), &body); err == nil || strings.Contains(err.Error(), "Go ") {
		t.Errorf("got %v", err)
	}
}

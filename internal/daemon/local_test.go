package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

// served is a Local on a real store, behind the real server.
type served struct {
	*api.Client
	t   *testing.T
	dir string
}

func serveLocal(t *testing.T, host session.Service, nsmfHosts ...string) served {
	t.Helper()
	conf, log, registry := config.Default(), slog.New(slog.DiscardHandler), prometheus.NewPedanticRegistry()
	conf.StateDir, conf.Nsmf.Hosts = t.TempDir(), nsmfHosts
	service, err := OpenLocal(t.Context(), fleet.HostOptions{Dir: conf.StateDir, Config: conf, Service: host, Log: log, Registry: registry})
	if err != nil {
		t.Fatal(err)
	}
	server := api.NewServer(api.Options{Config: conf, Metrics: registry})
	service.Mount(server)
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	s := served{api.NewClient(conf.StateDir), t, conf.StateDir}
	t.Cleanup(func() {
		s.Close()
		server.Close()
		if err := service.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// call sends a request such as "PUT /v1/ues/a {}", and reads the answer into out.
func (s served) call(request string, out any) error {
	method, rest, _ := strings.Cut(request, " ")
	if path, body, ok := strings.Cut(rest, " "); ok {
		return s.Do(s.t.Context(), method, path, json.RawMessage(body), out)
	}
	return s.Do(s.t.Context(), method, rest, nil, out)
}

func (s served) must(request string, out any) {
	s.t.Helper()
	if err := s.call(request, out); err != nil {
		s.t.Fatalf("%.80s: %v", request, err)
	}
}

func (s served) text(path string) string {
	s.t.Helper()
	body, err := s.Stream(s.t.Context(), path)
	if err != nil {
		s.t.Fatal(err)
	}
	defer body.Close()
	text, _ := io.ReadAll(body)
	return string(text)
}

func repeat(n int, item string) string { return strings.TrimSuffix(strings.Repeat(item+",", n), ",") }

func TestRefusedRequestsSayWhyAndChangeNothing(t *testing.T) {
	s := serveLocal(t, fleettest.NewTable())
	s.must(`PUT /v1/slices/1 {"onDemand":true}`, nil)
	s.must(`PUT /v1/ues/a {"accesses":{"3GPP_ACCESS":{"allowedNssai":[{"sst":1}]}}}`, nil)
	state := func() string {
		return s.text("/v1/slices") + s.text("/v1/ues") + s.text("/v1/events?after=0&follow=false")
	}
	before := state()
	const session = `PUT /v1/ues/a/sessions/1 {"snssai":{"sst":1},"accessTypes":["3GPP_ACCESS"]`
	for request, want := range map[string]string{
		`PUT /v1/slices/256 {}`:                            "422 .*SST from 0 to 255",
		`PUT /v1/slices/1-abc {}`:                          "422 .*six hex digits",
		`PUT /v1/slices/1 {"onDemnad":true}`:               "422 .*onDemnad",
		`PUT /v1/slices/1 {"deregInactTimer":-1}`:          "422 .*deregInactTimer",
		`PUT /v1/slices/1 {"sessInactTimer":1.5}`:          "422 .*sessInactTimer",
		`PUT /v1/slices/1 {"sessInactTimer":4294967296}`:   "422 .*sessInactTimer",
		`PUT /v1/slices/1 {"source":"AMF"}`:                "422 .*LOCAL, PCF, UDM",
		`PUT /v1/slices/1 {"timeZone":"Mars/Olympus"}`:     "422 .*IANA",
		`PUT /v1/slices/1 {"decommissionTime":"tomorrow"}`: "422 .*decommissionTime",
		`PUT /v1/slices/1 {"validity":[{"recurTimeWindow":{"endTime":"2027-01-01T00:00:00+24:00"}}]}`: "422 ",
		`PUT /v1/slices/1 {"validity":[` + repeat(17, `{"recurTimeWindow":{}}`) + `]}`:                "422 .*16",
		`DELETE /v1/slices/2`:                    "404 ",
		`GET /v1/slices/2`:                       "404 ",
		`PUT /v1/ues/a {"accesses":{"WIFI":{}}}`: "422 .*3GPP_ACCESS",
		`PUT /v1/ues/a {"accesses":{"3GPP_ACCESS":{"cmState":"idle"}}}`:       "422 .*IDLE",
		`PUT /v1/ues/a {"configuredNssai":[null]}`:                            "422 ",
		`PUT /v1/ues/a {"configuredNssai":[` + repeat(17, `{"sst":1}`) + `]}`: "422 .*16",
		`PUT /v1/ues/a {"gpsi":"` + strings.Repeat("1", 70_000) + `"}`:        "413 ",
		`PUT /v1/ues/%00a {}`:                             "422 .*printable",
		`PUT /v1/ues/%ff {}`:                              "422 .*printable",
		`DELETE /v1/ues/b`:                                "404 ",
		`PUT /v1/ues/a/sessions/1 {"snssai":{"sst":1}}`:   "422 .*accessTypes",
		session + `,"ueAddress":"10.0.0.256"}`:            "422 ",
		strings.Replace(session, "s/1", "s/256", 1) + `}`: "422 .*255",
		strings.Replace(session, ":1", ":2", 1) + `}`:     "403 .*not in the UE's allowed NSSAI",
		`DELETE /v1/ues/a/sessions/1`:                     "404 ",
		`DELETE /v1/ues/a/revocations/1`:                  "404 ",
		`POST /v1/revocations {"notifType":"SLICE_RE_AUTH","supi":"a","snssai":{"sst":1}}`:    "422 .*SLICE_REVOCATION",
		`POST /v1/revocations {"notifType":"SLICE_REVOCATION","snssai":{"sst":1}}`:            "422 .*gpsi or the supi",
		`POST /v1/revocations {"notifType":"SLICE_REVOCATION","gpsi":"x","snssai":{"sst":1}}`: "404 ",
		`POST /v1/ues {"delete":["a"],"ues":[{"supi":"b"},{"supi":""}]}`:                      "422 .*entry 2 of ues",
		`POST /v1/ues {"ues":[` + repeat(1001, `{"supi":"b"}`) + `]}`:                         "400 .*1000",
		`GET /v1/ues?limit=1001`: "422 ",
	} {
		problem, _ := errors.AsType[*api.Problem](s.call(request, nil))
		if problem == nil || !regexp.MustCompile("^"+want).MatchString(fmt.Sprint(problem.Status, " ", problem)) {
			t.Errorf("%.100s: got %#v, want %s", request, problem, want)
		}
	}
	if after := state(); after != before {
		t.Errorf("the state went from\n%s\nto\n%s", before, after)
	}
}

func TestListingsArePaged(t *testing.T) {
	s := serveLocal(t, fleettest.NewTable())
	var batch slice.Batch
	for i := range 25 {
		id := sbi.NewSNSSAI(uint8(i%5), uint32(i/5))
		s.must("PUT /v1/slices/"+id.String()+" {}", nil)
		batch.UEs = append(batch.UEs, slice.Snapshot{SUPI: sbi.SUPI(fmt.Sprint("nai-", i, "@example.org")), UE: slice.UE{
			ConfiguredNSSAI: []sbi.SNSSAI{sbi.NewSNSSAI(uint8(i%2), sbi.NoSD)},
		}})
	}
	if err := s.Do(t.Context(), http.MethodPost, "/v1/ues", batch, nil); err != nil {
		t.Fatal(err)
	}
	ues, slices := map[sbi.SUPI]int{}, map[sbi.SNSSAI]int{}
	for path := "/v1/ues?snssai=1&limit=5"; path != ""; {
		var page engine.UEPage
		s.must("GET "+path, &page)
		for _, ue := range page.UEs {
			ues[ue.SUPI] += len(page.UEs)
		}
		path = ""
		if page.Next != 0 {
			path = fmt.Sprint("/v1/ues?snssai=1&limit=5&cursor=", page.Next)
		}
	}
	for path := "/v1/slices?limit=10"; path != ""; {
		var page api.SlicePage
		s.must("GET "+path, &page)
		for _, slice := range page.Slices {
			slices[slice.SNSSAI] += len(page.Slices)
		}
		path = ""
		if page.Next != "" {
			path = "/v1/slices?limit=10&cursor=" + page.Next
		}
	}
	if len(ues) != 12 || ues["nai-1@example.org"] != 5 || len(slices) != 25 || slices[sbi.NewSNSSAI(2, 0)] != 10 {
		t.Errorf("got UEs %v and slices %v, each with the size of its page", ues, slices)
	}
}

// oneSession answers every query with the same session.
type oneSession struct {
	session.Service
	info session.Info
}

func (o oneSession) Sessions(context.Context, session.Query) (session.Page, error) {
	return session.Page{Sessions: []session.Info{o.info}}, nil
}

func TestReadOfAUEHasTheTimeLeftOnN4(t *testing.T) {
	id := session.Identity{Ref: 1, SUPI: "a", SNSSAI: sbi.NewSNSSAI(1, sbi.NoSD)}
	s := serveLocal(t, oneSession{fleettest.NewTable(), session.Info{Identity: id, Timer: time.Minute, Idle: 15 * time.Second}})
	s.must(`PUT /v1/ues/a {}`, nil)
	if got := s.text("/v1/ues/a"); !strings.Contains(got, `"remaining":45}`) {
		t.Errorf("got %s", got)
	}
}

func TestMetricsAndOpenAPIDescribeTheSlices(t *testing.T) {
	s := serveLocal(t, fleettest.NewTable())
	s.must(`PUT /v1/slices/1-00000A {"onDemand":true,"deregInactTimer":600}`, nil)
	s.must(`PUT /v1/ues/a {"accesses":{"3GPP_ACCESS":{"allowedNssai":[{"sst":1,"sd":"00000a"},{"sst":2}]}}}`, nil)
	s.must(`POST /v1/revocations {"notifType":"SLICE_REVOCATION","supi":"a","snssai":{"sst":2},"laterField":1}`, nil)
	for path, wants := range map[string][]string{
		"/metrics": {
			"idlewheel_ues 1\n", `idlewheel_slice_deregistration_timers{snssai="1-00000a"} 1`,
			`idlewheel_slice_available{snssai="1-00000a"} 1`, `idlewheel_slice_events_total{type="slice.revoked"} 1`,
		},
		"/openapi.json": {`"/v1/ues/{supi}/sessions/{pduSessionId}"`, `"recurTimeWindow"`, `"SliceProblem"`},
	} {
		text := s.text(path)
		for _, want := range wants {
			if !strings.Contains(text, want) {
				t.Errorf("%s lacks %s", path, want)
			}
		}
	}
}

// The manual's console blocks are one session of commands. Where a block shows
// output, that is compared without its white space, and … stands for anything.
func TestManualsCurlCallsGiveWhatItShows(t *testing.T) {
	testenv.Tool(t, "curl")
	manual, err := os.ReadFile("../../docs/slices.md")
	if err != nil {
		t.Fatal(err)
	}
	s := serveLocal(t, fleettest.NewTable())
	squeeze := func(text string) string { return strings.Join(strings.Fields(text), "") }
	command := regexp.MustCompile(`(?s)^((?:[^'\n]|'[^']*')*)\n(.*)`) // up to a line break outside quotes
	var definition string
	ran := 0
	for _, block := range regexp.MustCompile("(?s)```console(\n.*?\n)```").FindAllStringSubmatch(string(manual), -1) {
		for _, step := range strings.Split(block[1], "\n$ ")[1:] {
			parts := command.FindStringSubmatch(step + "\n")
			if strings.HasPrefix(step, "api()") {
				definition = strings.ReplaceAll(parts[1], config.DefaultStateDir, s.dir)
				continue
			}
			got, err := exec.Command("sh", "-c", definition+"\n"+parts[1]).CombinedOutput()
			want := "^" + strings.ReplaceAll(regexp.QuoteMeta(squeeze(parts[2])), "…", ".*") + "$"
			ran++
			if err != nil || !regexp.MustCompile(want).MatchString(squeeze(string(got))) {
				t.Errorf("$ %s\ngave (%v)\n%s\nand the manual shows\n%s", parts[1], err, got, parts[2])
			}
		}
	}
	if ran < 10 {
		t.Errorf("found only %d commands", ran)
	}
}

func TestAnNsmfReleaseThatCanNeverActIsANotice(t *testing.T) {
	s := serveLocal(t, fleettest.NewTable(), "127.0.0.1")
	noticed := func() bool {
		status, err := s.Status(t.Context())
		return err == nil && slices.Contains(status.Notices, api.NsmfUnfed)
	}
	before := noticed()
	s.must(`PUT /v1/ues/imsi-999700000000001 {"accesses": {"3GPP_ACCESS": {"allowedNssai": [{"sst": 1}]}}}`, nil)
	s.must(`PUT /v1/ues/imsi-999700000000001/sessions/1 {"snssai": {"sst": 1}, "accessTypes": ["3GPP_ACCESS"], "smContextUri": "http://127.0.0.1/1"}`, nil)
	if !before || noticed() {
		t.Errorf("the notice is there %v before an AMF names a context, and %v after", before, noticed())
	}
}

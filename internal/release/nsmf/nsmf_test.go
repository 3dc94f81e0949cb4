package nsmf

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

const (
	contextPath = "/nsmf-pdusession/v1/sm-contexts/7"
	requested   = "smf " + contextPath + `/release {"cause":"REL_DUE_TO_SLICE_INACTIVITY"}`
	notified    = `amf /status {"statusInfo":{"cause":"REL_DUE_TO_SLICE_INACTIVITY","resourceStatus":"RELEASED"}}`

	hangUp = 0 // an answer that never comes
)

// trace is what happened to a job, in order.
type trace struct {
	mu     sync.Mutex
	steps  []string
	ending engine.Ending
}

func (tr *trace) add(step string) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.steps = append(tr.steps, step)
}

// peer speaks HTTP/2 only. It gives its answers in turn, and then 204.
type peer struct {
	*httptest.Server
	location string
}

func newPeer(t *testing.T, tr *trace, name string, answers ...int) *peer {
	p := &peer{}
	var mu sync.Mutex
	p.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.ProtoMajor != 2 || r.Method != http.MethodPost || r.Header.Get("Content-Type") != "application/json" {
			t.Errorf("got %s %s with %v", r.Proto, r.Method, r.Header)
		}
		tr.add(fmt.Sprintf("%s %s %s", name, r.URL.Path, body))
		mu.Lock()
		defer mu.Unlock()
		status := http.StatusNoContent
		if len(answers) > 0 {
			status, answers = answers[0], answers[1:]
		}
		if status == hangUp {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Location", p.location+r.URL.Path)
		w.WriteHeader(status)
	}))
	p.Config.Protocols = new(http.Protocols)
	p.Config.Protocols.SetHTTP2(true)
	p.Config.Protocols.SetUnencryptedHTTP2(true)
	p.EnableHTTP2 = true
	t.Cleanup(p.Close)
	return p
}

func (p *peer) host() string { return p.Listener.Addr().String() }

func (p *peer) started() *peer {
	p.Start()
	return p
}

func newReleaser(t *testing.T, conf config.Nsmf) *Releaser {
	if conf.Rate == 0 {
		conf.Rate = 1000
	}
	r, err := New(conf, slog.New(slog.DiscardHandler), nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.Close)
	return r
}

var errNotDue = errors.New("not due")

func counts(r *Releaser) map[outcome]float64 {
	all := map[outcome]float64{}
	for _, o := range []outcome{released, untold, cancelled, unknown, refused} {
		all[o] = testutil.ToFloat64(r.outcomes.WithLabelValues(string(o)))
	}
	return all
}

// submit starts a job whose Due gives these verdicts in turn, and then says yes.
func submit(r *Releaser, tr *trace, job engine.Job, verdicts ...error) <-chan outcome {
	done := make(chan outcome, 1)
	job.Cause, job.OnReleased = sbi.CauseSliceInactivity, func() {}
	if job.NeedsNAS == nil {
		job.NeedsNAS = func() bool { return false }
	}
	before := counts(r)
	job.Done = func(ending engine.Ending) {
		tr.mu.Lock()
		tr.ending = ending
		tr.mu.Unlock()
		for o, n := range counts(r) {
			if n > before[o] {
				done <- o
				return
			}
		}
	}
	job.Due = func(context.Context) (bool, error) {
		tr.add("due?")
		if len(verdicts) == 0 {
			return true, nil
		}
		verdict := verdicts[0]
		verdicts = verdicts[1:]
		if errors.Is(verdict, errNotDue) {
			return false, nil
		}
		return true, verdict
	}
	r.Release(job)
	return done
}

func (tr *trace) want(t *testing.T, done <-chan outcome, want outcome, steps ...string) {
	t.Helper()
	select {
	case got := <-done:
		if got != want {
			t.Errorf("the outcome is %s, want %s", got, want)
		}
	case <-time.After(30 * time.Second):
		t.Error("the job never ends")
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if diff := cmp.Diff(steps, tr.steps); diff != "" {
		t.Error(diff)
	}
}

func TestRelease(t *testing.T) {
	for name, c := range map[string]struct {
		smf, amf []int
		due      []error
		outcome  outcome
		steps    []string
	}{
		"the AMF is told after the SMF": {outcome: released, steps: []string{"due?", requested, notified}},
		"traffic cancels a retry": {
			smf: []int{503}, due: []error{nil, errNotDue}, outcome: cancelled, steps: []string{"due?", requested, "due?"},
		},
		"a check that fails sends nothing": {
			due: []error{io.EOF}, outcome: released, steps: []string{"due?", "due?", requested, notified},
		},
		"a busy AMF is tried again, and the SMF is not": {
			amf: []int{429, 500}, outcome: released, steps: []string{"due?", requested, notified, notified, notified},
		},
		"a refusal is final":               {smf: []int{403}, outcome: refused, steps: []string{"due?", requested}},
		"an unknown context tells nobody":  {smf: []int{404}, outcome: unknown, steps: []string{"due?", requested}},
		"an AMF that refuses stays untold": {amf: []int{400}, outcome: untold, steps: []string{"due?", requested, notified}},
		"a context that is gone after a lost answer was released": {
			smf: []int{hangUp, 404}, outcome: released, steps: []string{"due?", requested, "due?", requested, notified},
		},
		"a loop of redirects ends": {
			smf: []int{307, 308, 307, 307}, outcome: refused,
			steps: []string{"due?", requested, "due?", requested, "due?", requested, "due?", requested},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var tr trace
			smf, amf := newPeer(t, &tr, "smf", c.smf...).started(), newPeer(t, &tr, "amf", c.amf...).started()
			r := newReleaser(t, config.Nsmf{Hosts: []string{smf.host(), amf.host()}})
			tr.want(t, submit(r, &tr, engine.Job{ContextURI: smf.URL + contextPath, StatusURI: amf.URL + "/status"}, c.due...), c.outcome, c.steps...)
		})
	}
}

func TestWhoWasNotToldIsNamed(t *testing.T) {
	for name, c := range map[string]struct {
		connected, noAMF bool
		smf              []int
		due              []error
		step             release.Step
		heldBy           []event.Party
		steps            []string
	}{
		"a connected UE":     {connected: true, step: tellUE, heldBy: []event.Party{event.UE, event.GNB}, steps: []string{"due?", requested, notified}},
		"an AMF with no URI": {noAMF: true, step: tellAMF, heldBy: untoldParties(), steps: []string{"due?", requested}},
		"anyone, after a lost answer": {
			smf: []int{hangUp}, due: []error{nil, errNotDue}, step: releaseContext, heldBy: event.Everyone(), steps: []string{"due?", requested, "due?"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			var tr trace
			smf, amf := newPeer(t, &tr, "smf", c.smf...).started(), newPeer(t, &tr, "amf").started()
			job := engine.Job{ContextURI: smf.URL + contextPath, StatusURI: amf.URL + "/status", NeedsNAS: func() bool { return c.connected }}
			if c.noAMF {
				job.StatusURI = ""
			}
			tr.want(t, submit(newReleaser(t, config.Nsmf{Hosts: []string{smf.host(), amf.host()}}), &tr, job, c.due...), untold, c.steps...)
			if e := tr.ending; e.Completed || e.Step != string(c.step) || !slices.Equal(e.HeldBy, c.heldBy) {
				t.Errorf("it ended as %+v", e)
			}
		})
	}
}

func TestRedirectGoesOnlyToAListedHost(t *testing.T) {
	var tr trace
	first, second := newPeer(t, &tr, "smf", 307, 307), newPeer(t, &tr, "smf").started()
	first.location = second.URL
	job := engine.Job{ContextURI: first.started().URL + contextPath}
	tr.want(t, submit(newReleaser(t, config.Nsmf{Hosts: []string{first.host()}}), &tr, job), refused, "due?", requested)
	tr.steps = nil
	both := newReleaser(t, config.Nsmf{Hosts: []string{first.host(), second.host()}})
	tr.want(t, submit(both, &tr, job), untold, "due?", requested, "due?", requested)
}

func TestTLSIsUsedAndNeverLeft(t *testing.T) {
	var tr trace
	smf, plain := newPeer(t, &tr, "smf", 204, 307), newPeer(t, &tr, "plain").started()
	smf.location = plain.URL
	smf.StartTLS()
	ca := filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: smf.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	r := newReleaser(t, config.Nsmf{Hosts: []string{smf.host(), plain.host()}, TLS: config.ClientTLS{CAFile: ca}})
	job := engine.Job{ContextURI: smf.URL + contextPath}
	tr.want(t, submit(r, &tr, job), untold, "due?", requested)
	tr.want(t, submit(r, &tr, job), refused, "due?", requested, "due?", requested)
}

func TestStuckSMFHoldsUpNoOther(t *testing.T) {
	var stuckTrace, tr trace
	stuck, smf := newPeer(t, &stuckTrace, "stuck"), newPeer(t, &tr, "smf").started() // the first listens, and never reads
	r := newReleaser(t, config.Nsmf{Hosts: []string{stuck.host(), smf.host()}})
	defer stuck.Listener.Close() // or the Releaser would wait for its calls
	for range 20 * maxCalls {
		submit(r, &stuckTrace, engine.Job{ContextURI: "http://" + stuck.host() + contextPath})
	}
	tr.want(t, submit(r, &tr, engine.Job{ContextURI: smf.URL + contextPath}), untold, "due?", requested)
}

func TestCallsArePaced(t *testing.T) {
	var tr trace
	amf := newPeer(t, &tr, "amf").started()
	r, began := newReleaser(t, config.Nsmf{Hosts: []string{amf.host()}, Rate: 50}), time.Now()
	var jobs []<-chan outcome
	for range 11 {
		jobs = append(jobs, submit(r, &tr, engine.Job{Released: true, StatusURI: amf.URL + "/status"}))
	}
	for _, done := range jobs {
		<-done
	}
	if took := time.Since(began); took < 200*time.Millisecond || len(tr.steps) != 11 {
		t.Errorf("%d calls at 50 a second took %v", len(tr.steps), took)
	}
}

// Allows makes no call, so these names are never looked up.
func TestOnlyListedHostsAreAllowed(t *testing.T) {
	r := newReleaser(t, config.Nsmf{Hosts: []string{"SMF.example", "amf.example:443", "2001:db8::1", "[2001:db8::2]:7777"}})
	for uri, want := range map[string]bool{
		"http://smf.EXAMPLE:7777/imsi-1":          true,
		"https://amf.example/imsi-1":              true,
		"http://[2001:db8:0::1]:80/imsi-1":        true,
		"http://[2001:db8::2]:7777/imsi-1":        true,
		"http://amf.example/imsi-1":               false,
		"http://[2001:db8::2]/imsi-1":             false,
		"http://smf.example.other.example/":       false,
		"http://smf.example@other.example/":       false,
		"http://other.example@smf.example/":       false,
		"http://other.example/imsi-1#smf.example": false,
		"ftp://smf.example/imsi-1":                false,
		"/imsi-1":                                 false,
		"":                                        false,
	} {
		if _, err := r.client.resolve(uri); (err == nil) != want || err != nil && strings.Contains(err.Error(), "imsi") {
			t.Errorf("%q gives %v", uri, err)
		}
	}
	for _, host := range []string{"http://smf.example", "smf.example/path", "*.example", "", "smf.example:port"} {
		if _, err := New(config.Nsmf{Hosts: []string{host}}, nil, nil); err == nil {
			t.Errorf("%q is taken as a host", host)
		}
	}
}

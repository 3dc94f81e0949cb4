package output

import (
	"bufio"
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/store"
)

const secret = "a secret of the test"

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newLog(t *testing.T, retention config.Events) *store.Store {
	t.Parallel()
	s, err := store.Open(t.TempDir(), store.Options{Retention: retention, Log: quiet})
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func start(t *testing.T, log event.Log, opts Options) *Outputs {
	opts.Log = quiet
	o, err := Start(log, opts)
	must(t, err)
	t.Cleanup(o.Close)
	return o
}

func emit(t *testing.T, s *store.Store, n int, kind event.Type) {
	var b store.Batch
	for range n {
		b.Emit(&event.Event{Time: time.Now(), Type: kind})
	}
	must(t, s.Commit(t.Context(), &b))
}

// receiver checks signatures as docs/events.md tells receivers to.
type receiver struct {
	config.Webhook
	status   atomic.Int32
	attempts chan struct{}
	ids      chan event.ID
}

func newReceiver(t *testing.T, status int32) *receiver {
	r := &receiver{attempts: make(chan struct{}, 1000), ids: make(chan event.ID, 10_000)}
	r.status.Store(status)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write(append([]byte(req.Header.Get("Idlewheel-Timestamp")+"."), body...))
		var events []event.Event
		if err := json.Unmarshal(body, &events); err != nil || req.URL.Path != "/" ||
			req.Header.Get("Idlewheel-Signature") != "sha256="+hex.EncodeToString(mac.Sum(nil)) {
			t.Errorf("got %s %s with %v (%v)", req.URL, body, req.Header, err)
		}
		status := int(r.status.Load())
		for i := 0; i < len(events) && status == http.StatusNoContent; i++ {
			r.ids <- events[i].ID
		}
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
		r.attempts <- struct{}{}
	}))
	t.Cleanup(server.Close)
	r.Webhook = config.Webhook{URL: server.URL + "/", Secret: secret, Rate: 1_000_000}
	return r
}

func await[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(30 * time.Second):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func wantIDs(t *testing.T, ids <-chan event.ID, first, last event.ID) {
	t.Helper()
	for want := first; want <= last; want++ {
		if got := await(t, ids); got != want {
			t.Fatalf("got event %d in place of %d", got, want)
		}
	}
}

func TestWebhookRepeatsUntilAcceptedAndFollowsNoRedirect(t *testing.T) {
	log, r := newLog(t, config.Default().Events), newReceiver(t, http.StatusTemporaryRedirect)
	start(t, log, Options{Webhooks: []config.Webhook{r.Webhook}})
	emit(t, log, 250, event.SessionIdle)
	for _, status := range []int32{http.StatusBadRequest, http.StatusServiceUnavailable, http.StatusNoContent} {
		await(t, r.attempts)
		r.status.Store(status)
	}
	wantIDs(t, r.ids, 1, 250)
}

func TestUndeliveredEventsOutliveARestart(t *testing.T) {
	log, r := newLog(t, config.Default().Events), newReceiver(t, http.StatusServiceUnavailable)
	emit(t, log, 2, event.SessionIdle) // before the webhook was configured
	opts := Options{Webhooks: []config.Webhook{r.Webhook}}
	o := start(t, log, opts)
	emit(t, log, 3, event.SessionIdle)
	await(t, r.attempts)
	o.Close()
	emit(t, log, 1, event.SessionIdle)
	r.status.Store(http.StatusNoContent)
	start(t, log, opts)
	wantIDs(t, r.ids, 3, 6)
}

func TestDeadReceiverAndBlockedPrinterHoldUpNothing(t *testing.T) {
	log, dead, live := newLog(t, config.Default().Events), newReceiver(t, http.StatusBadGateway), newReceiver(t, http.StatusNoContent)
	unread, blocked := io.Pipe()
	defer unread.Close()
	o := start(t, log, Options{Webhooks: []config.Webhook{dead.Webhook, live.Webhook}, Events: blocked})
	for range 5 {
		emit(t, log, 1000, event.SessionIdle)
	}
	wantIDs(t, live.ids, 1, 5000)
	o.Close() // must return
}

func TestWebhookTakesOnlyItsTypesAtItsRate(t *testing.T) {
	log, r := newLog(t, config.Default().Events), newReceiver(t, http.StatusNoContent)
	r.Types, r.Rate = []string{string(event.SessionIdle)}, 100
	began := time.Now()
	start(t, log, Options{Webhooks: []config.Webhook{r.Webhook}})
	emit(t, log, 5000, event.SessionEstablished)
	emit(t, log, 40, event.SessionIdle)
	wantIDs(t, r.ids, 5001, 5040)
	if took := time.Since(began); took < 300*time.Millisecond {
		t.Errorf("40 events at 100 a second took only %v", took)
	}
}

func TestBadReloadKeepsTheOldWebhooks(t *testing.T) {
	log, r := newLog(t, config.Default().Events), newReceiver(t, http.StatusNoContent)
	o := start(t, log, Options{Webhooks: []config.Webhook{r.Webhook}})
	if err := o.Reload([]config.Webhook{r.Webhook, r.Webhook}); err == nil {
		t.Error("one URL was taken twice")
	}
	emit(t, log, 1, event.SessionIdle)
	wantIDs(t, r.ids, 1, 1)
}

func TestOutputBehindTheRetentionCountsTheGapAndGoesOn(t *testing.T) {
	log := newLog(t, config.Events{Retention: time.Hour, MaxSize: 1})
	must(t, log.SetCursor(t.Context(), PrinterName, 0))
	emit(t, log, 10, event.SessionIdle)
	emit(t, log, 2, event.SessionIdle)
	lines, w := io.Pipe()
	defer lines.Close()
	registry := prometheus.NewRegistry()
	start(t, log, Options{Events: w, Registry: registry})
	line, err := bufio.NewReader(lines).ReadBytes('\n')
	must(t, err)
	var e event.Event
	must(t, json.Unmarshal(line, &e))
	if e.ID != 11 {
		t.Errorf("the first line is %s", line)
	}
	families, err := registry.Gather()
	must(t, err)
	gaps := 0.0
	for _, f := range families {
		if f.GetName() == "idlewheel_output_gaps_total" {
			gaps = f.GetMetric()[0].GetCounter().GetValue()
		}
	}
	if gaps != 1 {
		t.Errorf("%v gaps were counted", gaps)
	}
}

func noticesOf(t *testing.T, o *Outputs) []api.Notice {
	var status api.Status
	must(t, o.AddNotices(t.Context(), &status))
	return status.Notices
}

func TestAFailingWebhookIsANoticeUntilItIsBack(t *testing.T) {
	log, r := newLog(t, config.Default().Events), newReceiver(t, http.StatusBadGateway)
	o := start(t, log, Options{Webhooks: []config.Webhook{r.Webhook}})
	emit(t, log, 1, event.SessionIdle)
	await(t, r.attempts)
	await(t, r.attempts)
	if got := noticesOf(t, o); len(got) != 1 || got[0].Check != "webhook" || !strings.Contains(got[0].Found, "502") {
		t.Errorf("the notices are %+v", got)
	}
	r.status.Store(http.StatusNoContent)
	wantIDs(t, r.ids, 1, 1)
	emit(t, log, 1, event.SessionIdle)
	wantIDs(t, r.ids, 2, 2)
	if got := noticesOf(t, o); len(got) > 0 {
		t.Errorf("the notices are still %+v", got)
	}
}

// cramped takes a few bytes of each write.
type cramped struct{ bytes.Buffer }

func (c *cramped) Write(p []byte) (int, error) {
	n, _ := c.Buffer.Write(p[:min(len(p), 50)])
	if n < len(p) {
		return n, io.ErrShortWrite
	}
	return n, nil
}

func TestAWriteThatStopsHalfwayTearsNoLine(t *testing.T) {
	log := newLog(t, config.Default().Events)
	emit(t, log, 3, event.SessionIdle)
	entries, err := log.Read(t.Context(), 0)
	must(t, err)
	var whole bytes.Buffer
	_, err = (&printer{w: &whole}).Deliver(t.Context(), entries)
	must(t, err)

	var pieces cramped
	p := &printer{w: &pieces}
	for n, tries := 0, 0; n == 0 && tries < 100; tries++ {
		n, _ = p.Deliver(t.Context(), entries)
	}
	if pieces.String() != whole.String() {
		t.Errorf("got\n%s\nwant\n%s", &pieces, &whole)
	}
}

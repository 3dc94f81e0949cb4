package checks

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"io"
	"log/slog"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/daemon"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/output"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

// storeV1 has a state folder of release d191866, and what its API answered
// just before it stopped. The UEs are sorted, as a start leaves them.
const storeV1 = "testdata/store-v1/"

var storeV1Written = time.Date(2026, 12, 24, 17, 15, 57, 400e6, time.UTC)

// sameHost is the session loop that the stored N4 sessions came from.
type sameHost struct{ *fleettest.Table }

func (sameHost) Epoch() session.Epoch { return 5678949194756261179 }

func openStoreV1(t *testing.T, conf *config.Config) *api.Server {
	t.Helper()
	conf.StateDir = t.TempDir()
	packed, err := gzip.NewReader(bytes.NewReader(read(t, storeV1+"store.db.gz")))
	if err != nil {
		t.Fatal(err)
	}
	file, err := io.ReadAll(packed)
	if err := cmp.Or(err, os.WriteFile(filepath.Join(conf.StateDir, "store.db"), file, 0o600)); err != nil {
		t.Fatal(err)
	}
	local, err := daemon.OpenLocal(t.Context(), fleet.HostOptions{
		Dir: conf.StateDir, Config: conf, Service: sameHost{fleettest.NewTable()}, Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { local.Close() })
	server := api.NewServer(api.Options{Config: conf})
	local.Mount(server)
	return server
}

func get(server *api.Server, path string) []byte {
	answer := httptest.NewRecorder()
	server.Handler().ServeHTTP(answer, httptest.NewRequest(http.MethodGet, path, nil))
	return answer.Body.Bytes()
}

func TestStoreV1KeepsItsSlicesUEsAndEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(storeV1Written))
		conf := config.Default()
		conf.DryRun = true // the stored release waits
		server := openStoreV1(t, conf)

		for _, name := range []string{"slices", "ues"} {
			got := leaves(t, get(server, "/v1/"+name))
			for path, want := range leaves(t, read(t, storeV1+name+".json")) {
				left, _ := got[path].(float64)
				if got[path] != want && (!strings.HasSuffix(path, ".remaining") || math.Abs(left-want.(float64)) > 30) {
					t.Errorf("%s is %v, and was %v", path, got[path], want)
				}
			}
		}
		if got := get(server, "/v1/ues/999700000000009"); leaves(t, got)[".supi"] != "999700000000009" {
			t.Errorf("the UE that was put under a bare IMSI is now %s", got)
		}
		if got, want := get(server, "/v1/events?follow=false"), read(t, storeV1+"events.jsonl"); !bytes.Equal(got, want) {
			t.Errorf("the events are\n%s\nand were\n%s", got, want)
		}
	})
}

func TestStoreV1GoesOnWithItsRelease(t *testing.T) {
	const smf = "127.0.87.1:17777"
	listener, err := net.Listen("tcp", smf)
	if err != nil {
		t.Fatal(err)
	}
	calls := make(chan string, 1)
	peer := &http.Server{Protocols: new(http.Protocols), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		select {
		case calls <- r.URL.Path + " " + string(body):
		default:
		}
		w.WriteHeader(http.StatusServiceUnavailable)
	})}
	peer.Protocols.SetUnencryptedHTTP2(true)
	go peer.Serve(listener) //nolint:errcheck // it ends with Close
	defer peer.Close()

	conf := config.Default()
	conf.Nsmf.Hosts, conf.Nsmf.ReleaseConnected = []string{smf}, true
	openStoreV1(t, conf)
	select {
	case call := <-calls:
		if !strings.HasPrefix(call, "/nsmf-pdusession/v1/sm-contexts/42/") || !strings.Contains(call, "REL_DUE_TO_SLICE_NOT_AUTHORIZED") {
			t.Errorf("the SMF got %s", call)
		}
	case <-time.After(30 * time.Second):
		t.Error("the SMF got no call")
	}
}

func TestStoreV1KeepsItsReadersPlaces(t *testing.T) {
	hook, err := output.NewWebhook(config.Webhook{URL: "http://127.0.0.1:9/"})
	if err != nil {
		t.Fatal(err)
	}
	for reader, want := range map[string]event.ID{output.PrinterName: 9, hook.Name(): 0} {
		if at, known, err := (store.Cursors{Dir: storeV1}).Cursor(t.Context(), reader); at != want || !known {
			t.Errorf("%s is at %d (%t, %v), and was at %d", reader, at, known, err, want)
		}
	}
}

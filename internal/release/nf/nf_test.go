package nf

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
)

func newServer(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetHTTP2(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.EnableHTTP2 = true
	t.Cleanup(server.Close)
	return server
}

func newTestClient(t *testing.T, opts Options) *Client {
	c, err := NewClient(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func TestProtocolsAndRouting(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Proto, " ", r.URL.Path, " ", r.UserAgent(), " ", r.Header.Get("3gpp-Sbi-Target-apiRoot"))
	}
	plain, secure := newServer(t, echo), newServer(t, echo)
	plain.Start()
	secure.StartTLS()
	ca := filepath.Join(t.TempDir(), "ca.pem")
	if err := os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		opts Options
		req  Request
		want string
	}{
		{Options{}, Request{To: At(SMF, plain.URL+"/"), Path: "/a"}, "HTTP/2.0 /a AF-idlewheel "},
		{Options{HTTP1: true}, Request{To: At(SMF, plain.URL), Path: "/a"}, "HTTP/1.1 /a AF-idlewheel "},
		{Options{TLS: config.ClientTLS{CAFile: ca}}, Request{To: At(SMF, plain.URL), Via: secure.URL, Path: "/a"}, "HTTP/2.0 /a AF-idlewheel " + plain.URL},
	} {
		if resp, err := newTestClient(t, c.opts).Do(t.Context(), c.req); err != nil || string(resp.Body) != c.want {
			t.Errorf("got %+v, %v; want %q", resp, err, c.want)
		}
	}
}

func TestARejectedTokenIsRenewedOnceAndEachSendingIsChecked(t *testing.T) {
	server := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer SMF+SMF+" || r.URL.Path == "/never" {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	server.Start()
	c := newTestClient(t, Options{Token: func(_ context.Context, target Type, rejected string) (string, error) {
		return string(target) + "+" + rejected, nil
	}})
	for path, want := range map[string]int{"/": 200, "/never": 401} {
		checks := 0
		resp, err := c.Do(t.Context(), Request{To: At(SMF, server.URL), Path: path, Before: func(context.Context) error { checks++; return nil }})
		if err != nil || resp.Status != want || checks != 2 {
			t.Errorf("%s: got %v, %v after %d checks", path, resp, err, checks)
		}
	}
}

func TestAFailureSaysWhetherTheRequestMayHaveTakenEffect(t *testing.T) {
	var served atomic.Int32
	server := newServer(t, func(http.ResponseWriter, *http.Request) { served.Add(1); panic(http.ErrAbortHandler) })
	server.Start()
	c, req := newTestClient(t, Options{}), Request{To: At(SMF, server.URL), Path: "/"}
	if _, err := c.Do(t.Context(), req); !errors.Is(err, ErrInDoubt) {
		t.Errorf("a lost answer gives %v", err)
	}
	refused := req
	refused.Before = func(context.Context) error { return io.EOF }
	if _, err := c.Do(t.Context(), refused); !errors.Is(err, io.EOF) || served.Load() != 1 {
		t.Errorf("got %v, and %d requests", err, served.Load())
	}
	server.Close()
	if _, err := newTestClient(t, Options{}).Do(t.Context(), req); !errors.Is(err, ErrNoAnswer) || errors.Is(err, ErrInDoubt) {
		t.Errorf("a closed port gives %v", err)
	}
}

// profiles are read, and never called.
var profiles = map[string]string{
	`{"nfServices":[{"serviceName":"s","scheme":"http","ipEndPoints":[{"ipv4Address":"192.0.2.4","port":7777}]}]}`:                  "http://192.0.2.4:7777",
	`{"nfServiceList":{"x":{"serviceName":"s","scheme":"http","ipEndPoints":[{"ipv6Address":"2001:db8::4"}],"apiPrefix":"/core"}}}`: "http://[2001:db8::4]:80/core",
	`{"fqdn":"smf.example","ipv4Addresses":["192.0.2.4"],"nfServices":[{"serviceName":"s","scheme":"https"}]}`:                      "https://smf.example:443",
	`{"nfServices":[{"serviceName":"s","scheme":"https","apiPrefix":"http://192.0.2.2:8000"}]}`:                                     "http://192.0.2.2:8000",
	`{"nfStatus":"SUSPENDED","nfServices":[{"serviceName":"s","apiPrefix":"http://192.0.2.2"}]}`:                                    "",
	`{"nfServices":[{"serviceName":"other","apiPrefix":"http://192.0.2.2"}]}`:                                                       "",
	`{"nfServices":[{"serviceName":"s","apiPrefix":"http://192.0.2.2/\u001b[2J"}]}`:                                                 "",
	`{"nfServices":[{"serviceName":"s","scheme":"http"}]}`:                                                                          "",
}

func readProfile(profile string) (root string) {
	peers, _, _ := Search{Target: SMF, Service: "s"}.read(&Response{Body: []byte(`{"nfInstances":[` + profile + `]}`)}, Peer{})
	return first(peers).Root
}

func TestAProfileGivesItsRoot(t *testing.T) {
	for profile, want := range profiles {
		if got := readProfile(profile); got != want {
			t.Errorf("%s gives %q, want %q", profile, got, want)
		}
	}
}

func FuzzProfile(f *testing.F) {
	for profile := range profiles {
		f.Add(profile)
	}
	f.Fuzz(func(t *testing.T, profile string) {
		if root := readProfile(profile); root != "" && !callable(root) {
			t.Errorf("got %q", root)
		}
	})
}

func TestTheNRFsLastAnswerOutlivesIt(t *testing.T) {
	var asked atomic.Int32
	nrf := newServer(t, func(w http.ResponseWriter, _ *http.Request) {
		asked.Add(1)
		fmt.Fprint(w, `{"validityPeriod":30,"nfInstances":[{"ipv4Addresses":["192.0.2.200"],"scpInfo":{"scpPorts":{"http":7777}}}]}`)
	})
	nrf.Start()
	d := NewDirectory(newTestClient(t, Options{}), config.Release{NRF: nrf.URL}, Search{Target: SCP, Requester: AF})
	for i := range 3 {
		if i == 2 {
			nrf.Close()
			d.expires = time.Time{}
		}
		d.asked = time.Time{}
		if peers, err := d.Peers(t.Context()); err != nil || !slices.Equal(peers, []Peer{At(SCP, "http://192.0.2.200:7777")}) || asked.Load() != 1 {
			t.Errorf("got %v, %v after %d questions", peers, err, asked.Load())
		}
	}
	if _, err := d.Fresh(t.Context()); err == nil {
		t.Error("a fresh answer came from an NRF that is away")
	}
}

func TestTheBytesOfARelease(t *testing.T) {
	const want = "--idlewheel\r\nContent-Type: application/json\r\n\r\n" +
		`{"pduSessionId":5,"n1MessageContainer":{"n1MessageClass":"SM","n1MessageContent":{"contentId":"n1"}},"n2InfoContainer":{"n2InformationClass":"SM",` +
		`"smInfo":{"pduSessionId":5,"n2InfoContent":{"ngapIeType":"PDU_RES_REL_CMD","ngapData":{"contentId":"n2"}}}}}` +
		"\r\n--idlewheel\r\nContent-Id: n1\r\nContent-Type: application/vnd.3gpp.5gnas\r\n\r\n\x2e\x05\x00\xd3\x24" +
		"\r\n--idlewheel\r\nContent-Id: n2\r\nContent-Type: application/vnd.3gpp.ngap\r\n\r\n\x10\r\n--idlewheel--\r\n"
	req := ReleaseCommand{SUPI: "nai-a/b", ID: 5, N2: true}.To(Peer{})
	if string(req.Body.Data) != want || req.Path != "/namf-comm/v1/ue-contexts/nai-a%2Fb/n1-n2-messages" {
		t.Errorf("got %s with %q", req.Path, req.Body.Data)
	}
}

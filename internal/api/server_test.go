package api

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/config"
)

const testToken = "0123456789abcdef"

// startServer serves conf from a new state folder, unless it names its own.
func startServer(t *testing.T, conf *config.Config, mount ...func(*Server)) (*Server, *Client) {
	t.Helper()
	if conf.StateDir == "" {
		conf.StateDir = t.TempDir()
	}
	s := NewServer(Options{Config: conf})
	for _, m := range mount {
		m(s)
	}
	if err := s.Start(); err != nil {
		t.Fatal(err)
	}
	c := NewClient(conf.StateDir)
	t.Cleanup(func() {
		c.Close()
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s, c
}

func wantProblem(t *testing.T, err error, status int, says string) {
	t.Helper()
	if p, ok := errors.AsType[*Problem](err); !ok || p.Status != status || !strings.Contains(p.Error(), says) {
		t.Errorf("got %v, want a problem with status %d that says %q", err, status, says)
	}
}

// statusOf returns the status of a GET, or 0 if there was no answer.
func statusOf(t *testing.T, transport *http.Transport, url, authorization string) int {
	t.Helper()
	defer transport.CloseIdleConnections()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	req.Header.Set("Authorization", authorization)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return 0
	}
	resp.Body.Close()
	return resp.StatusCode
}

func TestSocketIsPrivateAndGoesWithTheServer(t *testing.T) {
	conf := &config.Config{}
	s, c := startServer(t, conf)
	if info, err := os.Stat(SocketPath(conf.StateDir)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("socket: %v, %v", info, err)
	}
	wantProblem(t, c.Do(t.Context(), http.MethodGet, "/readyz", nil, nil), http.StatusServiceUnavailable, "starting")
	s.SetReady(true)
	if err := NewServer(Options{Config: conf}).Start(); err == nil || !strings.Contains(err.Error(), "another idlewheel") {
		t.Errorf("a second server on the socket gave %v", err)
	}
	c.Close()
	if err := c.Do(t.Context(), http.MethodGet, "/readyz", nil, nil); err != nil {
		t.Error(err)
	}
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	c.Close()
	if _, err := c.Status(t.Context()); !errors.Is(err, ErrNotRunning) {
		t.Errorf("after Close: %v", err)
	}
	if left, _ := os.ReadDir(conf.StateDir); len(left) > 0 {
		t.Errorf("%s was left behind", left[0].Name())
	}
}

func TestSocketReplacesAStaleOneAtAnyDepth(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux reaches a socket with a long path")
	}
	dir := filepath.Join(t.TempDir(), strings.Repeat("deep/", 30))
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.WriteFile(SocketPath(dir), nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	_, c := startServer(t, &config.Config{StateDir: dir, DryRun: true})
	if status, err := c.Status(t.Context()); err != nil || !status.DryRun {
		t.Errorf("got %+v, %v", status, err)
	}
}

func TestEachRefusalIsAProblem(t *testing.T) {
	called := false
	_, c := startServer(t, &config.Config{}, func(s *Server) {
		huma.Put(s.api, "/note", func(context.Context, *struct{ Body string }) (*struct{}, error) {
			called = true
			return nil, nil
		})
	})
	ctx := t.Context()
	wantProblem(t, c.Do(ctx, http.MethodGet, "/v2/status", nil, nil), http.StatusNotFound, "/openapi.json")
	wantProblem(t, c.Do(ctx, http.MethodPost, "/v1/status", nil, nil), http.StatusMethodNotAllowed, "GET")
	wantProblem(t, c.Do(ctx, http.MethodGet, "/v1/status?verbose=1", nil, nil), http.StatusUnprocessableEntity, "verbose")

	// The answer comes although the body never does.
	conn, err := dialSocket(ctx, c.stateDir)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, "PUT /note HTTP/1.1\r\nHost: x\r\nContent-Length: 2000000\r\n\r\n"); err != nil {
		t.Fatal(err)
	}
	if answer, _ := io.ReadAll(conn); !strings.Contains(string(answer), "split the request") || called {
		t.Errorf("a long body got %q", answer)
	}
}

func TestCloseEndsAStream(t *testing.T) {
	s, c := startServer(t, &config.Config{}, func(s *Server) {
		s.mux.HandleFunc("/stream", func(w http.ResponseWriter, r *http.Request) {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
			_, _ = io.WriteString(w, "end")
		})
	})
	body, err := c.Stream(t.Context(), "/stream")
	if err != nil {
		t.Fatal(err)
	}
	defer body.Close()
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	if got, err := io.ReadAll(body); string(got) != "end" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestTCPNeedsATokenOrMutualTLS(t *testing.T) {
	cert, key := selfSigned(t)
	for _, open := range []config.API{{}, {TLS: config.ServerTLS{CertFile: cert, KeyFile: key}}} {
		open.Listen = "127.0.0.1:0"
		if err := NewServer(Options{Config: &config.Config{StateDir: t.TempDir(), API: open}}).Start(); err == nil {
			t.Errorf("%+v was served", open)
		}
	}
}

func TestTokenGuardsTCP(t *testing.T) {
	s, _ := startServer(t, &config.Config{API: config.API{Listen: "127.0.0.1:0", Token: testToken}})
	url := "http://" + s.listeners[0].Addr + "/v1/status"
	for authorization, want := range map[string]int{
		"": 401, "Bearer": 401, "Bearer " + testToken[1:]: 401, "Basic " + testToken: 401,
		"Bearer " + testToken: 200, "bearer " + testToken: 200,
	} {
		if got := statusOf(t, &http.Transport{}, url, authorization); got != want {
			t.Errorf("%q: got %d, want %d", authorization, got, want)
		}
	}
	h2c := &http.Transport{Protocols: &http.Protocols{}}
	h2c.Protocols.SetUnencryptedHTTP2(true)
	if got := statusOf(t, h2c, url, "Bearer "+testToken); got != http.StatusOK {
		t.Errorf("HTTP/2 without TLS: got %d", got)
	}
}

func TestMutualTLSGuardsTCP(t *testing.T) {
	cert, key := selfSigned(t)
	otherCert, otherKey := selfSigned(t)
	s, _ := startServer(t, &config.Config{API: config.API{
		Listen: "127.0.0.1:0", TLS: config.ServerTLS{CertFile: cert, KeyFile: key, ClientCAFile: cert},
	}})
	for client, want := range map[config.ClientTLS]int{
		{CAFile: cert, CertFile: cert, KeyFile: key}:           http.StatusOK,
		{CAFile: cert, CertFile: otherCert, KeyFile: otherKey}: 0,
		{CAFile: cert}: 0,
	} {
		conf, err := client.Load()
		if err != nil {
			t.Fatal(err)
		}
		if got := statusOf(t, &http.Transport{TLSClientConfig: conf}, "https://"+s.listeners[0].Addr+"/v1/status", ""); got != want {
			t.Errorf("%+v: got %d, want %d", client, got, want)
		}
	}
}

func TestMetricsPortServesOnlyMetricsAndHealth(t *testing.T) {
	s, _ := startServer(t, &config.Config{Metrics: config.Metrics{Listen: "127.0.0.1:0"}})
	s.SetReady(true)
	for path, want := range map[string]int{"/metrics": 200, "/readyz": 200, "/v1/status": 404, "/openapi.json": 404} {
		if got := statusOf(t, &http.Transport{}, "http://"+s.listeners[0].Addr+path, ""); got != want {
			t.Errorf("%s: got %d, want %d", path, got, want)
		}
	}
}

// selfSigned writes a certificate for 127.0.0.1 that is its own authority.
func selfSigned(t *testing.T) (certFile, keyFile string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	certDER, certErr := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	dir := t.TempDir()
	certFile, keyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	if err := errors.Join(certErr, keyErr,
		os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600),
		os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600),
	); err != nil {
		t.Fatal(err)
	}
	return certFile, keyFile
}

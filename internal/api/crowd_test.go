package api

import (
	"io"
	"net/http"
	"testing"

	"github.com/idlewheel/idlewheel/internal/config"
)

func TestAConnectionPastTheLimitNeverWaits(t *testing.T) {
	for _, version := range []string{"HTTP/1", "HTTP/2"} {
		t.Run(version, func(t *testing.T) {
			s, _ := startServer(t, &config.Config{API: config.API{Listen: "127.0.0.1:0", Token: testToken}}, func(s *Server) {
				s.mux.HandleFunc("/stream", func(w http.ResponseWriter, r *http.Request) {
					_ = http.NewResponseController(w).Flush()
					<-r.Context().Done()
				})
			})
			// get makes a request on a new connection, and leaves that open.
			get := func(path string) int {
				transport := &http.Transport{Protocols: new(http.Protocols)}
				transport.Protocols.SetHTTP1(version == "HTTP/1")
				transport.Protocols.SetUnencryptedHTTP2(version == "HTTP/2")
				t.Cleanup(transport.CloseIdleConnections)
				req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+s.listening()[0]+path, nil)
				req.Header.Set("Authorization", "Bearer "+testToken)
				resp, err := transport.RoundTrip(req) //nolint:bodyclose // it ends with the test
				if err != nil {
					t.Fatal(err)
				}
				if path != "/stream" {
					_, _ = io.Copy(io.Discard, resp.Body)
				}
				return resp.StatusCode
			}
			for range maxConnections {
				get("/readyz")
			}
			for served, tries := 0, 0; served < maxConnections; tries++ {
				if get("/stream") == http.StatusOK { // the last to go idle may take a moment
					served++
				} else if tries > 10*maxConnections {
					t.Fatalf("idle connections gave way to only %d", served)
				}
			}
			for range 2 * maxSurplus {
				if got := get("/v1/status"); got != http.StatusServiceUnavailable {
					t.Fatalf("with all connections busy, another got %d", got)
				}
			}
		})
	}
}

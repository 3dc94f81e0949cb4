package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

// writeProblem answers with RFC 9457 problem details, as huma's routes do.
func writeProblem(w http.ResponseWriter, status int, detail string) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(huma.ErrorModel{Title: http.StatusText(status), Status: status, Detail: detail})
}

// withProblems serves mux, with problem details where no route matches.
func withProblems(mux *http.ServeMux) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// curl -d labels any body as a form, and no route takes one.
		if r.Header.Get("Content-Type") == "application/x-www-form-urlencoded" {
			r.Header.Set("Content-Type", "application/json")
		}
		if _, pattern := mux.Handler(r); pattern == "" {
			w = unrouted{w}
		}
		mux.ServeHTTP(w, r)
	})
}

// unrouted replaces the plain text of a ServeMux's own 404 and 405.
type unrouted struct{ http.ResponseWriter }

func (u unrouted) WriteHeader(status int) {
	detail := "no such route on this listener; the API's own are listed at /openapi.json"
	if status == http.StatusMethodNotAllowed {
		detail = "this route takes " + u.Header().Get("Allow")
	}
	writeProblem(u.ResponseWriter, status, detail)
}

func (unrouted) Write(p []byte) (int, error) { return len(p), nil }

// refuseLongBody answers a body that is declared too long without reading it.
func (s *Server) refuseLongBody(ctx huma.Context, next func(huma.Context)) {
	limit := ctx.Operation().MaxBodyBytes
	if length, err := strconv.ParseInt(ctx.Header("Content-Length"), 10, 64); err == nil && limit > 0 && length >= limit {
		_ = huma.WriteErr(s.api, ctx, http.StatusRequestEntityTooLarge,
			fmt.Sprintf("the body has %d bytes, and must have fewer than %d: split the request", length, limit))
		return
	}
	next(ctx)
}

// requireToken lets through only the requests that bear token.
func requireToken(token string, next http.Handler) http.Handler {
	want := sha256.Sum256([]byte(token))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(given))
		if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			w.Header().Set("WWW-Authenticate", `Bearer realm="idlewheel"`)
			writeProblem(w, http.StatusUnauthorized, "send the configured token as Authorization: Bearer TOKEN")
			return
		}
		next.ServeHTTP(w, r)
	})
}

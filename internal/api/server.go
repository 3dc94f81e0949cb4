// Package api is idlewheel's HTTP API: the server, its routes, and the client
// that the commands use.
package api

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"path"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"github.com/danielgtaylor/huma/v2/casing"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/version"
)

// Options configures a Server.
type Options struct {
	// Config gives the state folder and the TCP listeners.
	Config *config.Config
	// Metrics is served at /metrics. It may be nil.
	Metrics prometheus.Gatherer
	// Reloads tells how the configuration fares. It may be nil.
	Reloads *config.Reloads
	Log     *slog.Logger
}

// Server serves the API. Mount the routes first, then Start it.
type Server struct {
	opts Options
	// api is where routes are registered. An operation's body may hold 1 MiB
	// unless its MaxBodyBytes says otherwise.
	api      huma.API
	mux      *http.ServeMux
	uris     *uriGuard
	timers   engine.Slices    // nil until MountSlices
	events   event.Log        // nil until MountEvents
	releases *release.Service // nil until MountReleases

	started time.Time
	ready   atomic.Bool
	status  []func(context.Context, *Status) error

	stopRequests context.CancelFunc
	listeners    []*http.Server
	mu           sync.Mutex
	addresses    []string // of the TCP listeners; under mu
	serving      sync.WaitGroup
}

// snssai is the schema of an sbi.SNSSAI.
type snssai struct {
	SST int    `json:"sst" minimum:"0" maximum:"255"`
	SD  string `json:"sd,omitempty" pattern:"^[0-9A-Fa-f]{6}$" patternDescription:"six hex digits"`
}

// NewServer returns a server with /readyz, /metrics, /openapi.json and /v1/status.
func NewServer(opts Options) *Server {
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	if opts.Metrics == nil {
		opts.Metrics = prometheus.NewRegistry()
	}
	conf := huma.DefaultConfig("idlewheel", version.String())
	conf.DocsPath = ""     // that page loads scripts from the internet
	conf.CreateHooks = nil // no $schema field among 3GPP's
	conf.RejectUnknownQueryParameters = true
	boundRefusals(&conf)
	conf.Components.Schemas = huma.NewMapRegistry("#/components/schemas/", schemaName)
	conf.Components.Schemas.RegisterTypeAlias(reflect.TypeFor[sbi.SNSSAI](), reflect.TypeFor[snssai]())

	s := &Server{opts: opts, mux: http.NewServeMux(), started: time.Now().UTC().Truncate(time.Second)}
	s.uris = newURIGuard(opts.Config.Nsmf, opts.Log)
	s.OnStatus(s.uris.addNotice)
	own := prometheus.NewRegistry()
	own.MustRegister(statusMetrics{s})
	s.opts.Metrics = prometheus.Gatherers{opts.Metrics, own}
	s.api = humago.New(s.mux, conf)
	s.api.UseMiddleware(s.refuseLongBody)
	s.mountHealth(s.mux)
	s.mountStatus()
	return s
}

// schemaName tells the packages' statuses apart: slice.Status is SliceStatus.
func schemaName(t reflect.Type, hint string) string {
	name := huma.DefaultSchemaNamer(t, hint)
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if name == "Status" && t != reflect.TypeFor[Status]() {
		return casing.Camel(path.Base(t.PkgPath())) + name
	}
	return name
}

// Handler returns all routes, without authentication.
func (s *Server) Handler() http.Handler { return withProblems(s.mux) }

// Metrics returns all that /metrics serves.
func (s *Server) Metrics() prometheus.Gatherer { return s.opts.Metrics }

// SetReady sets what /readyz answers: 200 if ready, and 503 until then.
func (s *Server) SetReady(ready bool) { s.ready.Store(ready) }

func (s *Server) mountHealth(mux *http.ServeMux) {
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !s.ready.Load() {
			writeProblem(w, http.StatusServiceUnavailable, "idlewheel is starting or stopping")
			return
		}
		_, _ = io.WriteString(w, "ready\n")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.opts.Metrics, promhttp.HandlerOpts{
		ErrorLog:            &scrapeLog{log: s.opts.Log, sometimes: rate.Sometimes{Interval: time.Minute}},
		ErrorHandling:       promhttp.ContinueOnError,
		MaxRequestsInFlight: 4,
	}))
}

// reply is how huma takes a response that is only a body.
type reply[T any] struct{ Body T }

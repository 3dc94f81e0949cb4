package api

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/release/nsmf"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// uriGuard looks at the URIs that an AMF gives for a session's release. It
// refuses one that nobody could call. One whose host is not listed is taken and
// told of, since a slice would be deregistered under a session that was refused.
type uriGuard struct {
	log      *slog.Logger
	allowed  func(uri string) error // nil if Nsmf is off
	unlisted atomic.Pointer[error]  // the latest
	complain rate.Sometimes
}

func newURIGuard(conf config.Nsmf, log *slog.Logger) *uriGuard {
	g := &uriGuard{log: log, complain: rate.Sometimes{Interval: time.Minute}}
	if allowed, err := nsmf.Allowed(conf); err == nil && len(conf.Hosts) > 0 {
		g.allowed = allowed
	}
	return g
}

func (g *uriGuard) check(s *slice.Session) error {
	for _, field := range [...]struct{ name, uri string }{{"smContextUri", s.ContextURI}, {"smContextStatusUri", s.StatusURI}} {
		if field.uri == "" {
			continue
		}
		if _, ok := sbi.ParseURI(field.uri); !ok {
			return slice.Errorf(slice.Invalid, "%s could never be called: give a whole http or https URI with no user name, or leave it out", field.name)
		}
		if g.allowed == nil {
			continue
		}
		if err := g.allowed(field.uri); err != nil {
			g.unlisted.Store(&err)
			g.complain.Do(func() { g.log.Warn("a session cannot be released over Nsmf", "field", field.name, "error", err) })
		}
	}
	return nil
}

func (g *uriGuard) addNotice(_ context.Context, status *Status) error {
	if err := g.unlisted.Load(); err != nil {
		status.warn("nsmf", "some sessions cannot be released over Nsmf ("+(*err).Error()+")", "list each SMF and AMF under nsmf.hosts, and restart")
	}
	return nil
}

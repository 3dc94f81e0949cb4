package daemon

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

var nsmfCannotAct = api.Notice{
	Check:  "nsmf",
	Found:  "nsmf.hosts is set, but no session has an smContextUri, so nothing can be released over Nsmf",
	Remedy: "have the AMF put its sessions through the API; on Open5GS or free5GC, use --release instead",
}

// nsmfWatch tells of an Nsmf release that is configured, until an AMF has named an SM context.
type nsmfWatch struct {
	timers engine.Slices
	unfed  atomic.Bool
}

func (w *nsmfWatch) start(ctx context.Context, conf *config.Config, timers engine.Slices, log *slog.Logger) {
	w.timers = timers
	w.unfed.Store(len(conf.Nsmf.Hosts) > 0 && conf.Release.Core == "")
	if w.cannotAct(ctx) {
		log.Warn(nsmfCannotAct.Found, "remedy", nsmfCannotAct.Remedy)
	}
}

// cannotAct looks at one page of UEs, which keeps it cheap.
func (w *nsmfWatch) cannotAct(ctx context.Context) bool {
	if !w.unfed.Load() {
		return false
	}
	page, err := w.timers.UEs(ctx, engine.UEQuery{Limit: 1000})
	for _, ue := range page.UEs {
		for _, s := range ue.Sessions {
			if s.ContextURI != "" {
				w.unfed.Store(false)
				return false
			}
		}
	}
	return err == nil
}

func (w *nsmfWatch) notice(ctx context.Context, status *api.Status) error {
	if w.cannotAct(ctx) {
		status.Notices = append(status.Notices, nsmfCannotAct)
	}
	return nil
}

package output

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/text"
)

// trouble is a run of failed attempts.
type trouble struct {
	since time.Time
	last  error
}

// AddNotices tells of each output that fails, or has lost events. It suits api.Server.OnStatus.
func (o *Outputs) AddNotices(_ context.Context, status *api.Status) error {
	for _, r := range *o.running.Load() {
		check, who := "webhook", "the webhook "+r.sink.Name()
		if r == o.printer {
			check, who = "json", "the reader of --json"
		}
		if t := r.trouble.Load(); t != nil {
			found := who + " has taken no events for " + text.Duration(time.Since(t.since)) + " (" + t.last.Error() + ")"
			status.Notices = append(status.Notices, api.Notice{Check: check, Found: found, Remedy: r.remedy(t.last)})
		}
		if r.missed.Load() {
			status.Notices = append(status.Notices, api.Notice{
				Check: check, Found: who + " has missed events that the log no longer had",
				Remedy: "have it read the current state from the API; if it was slow or away, raise events.retention and events.maxSize; a restart clears this",
			})
		}
	}
	return nil
}

func (r *reader) remedy(err error) string {
	const waiting = "; the events wait in the log"
	_, isHook := r.sink.(*Webhook)
	switch {
	case isHook:
		return "bring the receiver back, or correct its entry in webhooks and reload" + waiting
	case errors.Is(err, syscall.EPIPE):
		return "restart idlewheel with a new reader, or run `idlewheel events --follow --json`" + waiting
	}
	return "make standard output writable again" + waiting
}

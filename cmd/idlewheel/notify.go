package main

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// A notifier tells systemd how a service fares. Elsewhere it does nothing.
type notifier struct {
	log    *slog.Logger
	turned atomic.Bool // the service's loop has turned since the last ping
}

// newNotifier returns a notifier that feeds the watchdog until ctx ends, for as
// long as alive is called, and then says that the service is stopping.
func newNotifier(ctx context.Context, log *slog.Logger) *notifier {
	n := &notifier{log: log}
	context.AfterFunc(ctx, func() { n.send(systemd.SdNotifyStopping) })
	limit, err := systemd.SdWatchdogEnabled(false)
	if err != nil {
		log.Warn("systemd's watchdog will not be fed", "error", err)
	}
	if limit > 0 {
		go n.feed(ctx, limit/3)
	}
	return n
}

func (n *notifier) ready() { n.send(systemd.SdNotifyReady) }

// alive is cheap enough for each turn of a loop.
func (n *notifier) alive() { n.turned.Store(true) }

func (n *notifier) feed(ctx context.Context, interval time.Duration) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			if n.turned.Swap(false) {
				n.send(systemd.SdNotifyWatchdog)
			}
		}
	}
}

func (n *notifier) send(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		n.log.Warn("systemd was not notified", "state", state, "error", err)
	}
}

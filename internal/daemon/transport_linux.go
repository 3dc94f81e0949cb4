package daemon

import (
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/pfcp"
)

// maxSendDelay is how old the look behind a report may be when it is sent. An
// older one means that the process was paused in between.
const maxSendDelay = 250 * time.Millisecond

// transport is the pfcp.Transport of a live host.
type transport struct {
	*bpf.Probe // for Expect
	watcher    *host.Watcher
	log        *slog.Logger
	complaints rate.Sometimes
}

func (t *transport) Send(batch []pfcp.Datagram) {
	if bpf.Now()-batch[0].Time > maxSendDelay {
		return // each is sent again after T1, and after a new look
	}
	if err := t.watcher.Send(batch); err != nil {
		t.complaints.Do(func() { t.log.Warn("some reports could not be sent, and will be sent again", "error", err) })
	}
}

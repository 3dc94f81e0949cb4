package demo

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/idlewheel/idlewheel/internal/replay"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Replay says why there is no live demo, and runs the timers on a capture instead.
func Replay(ctx context.Context, out io.Writer, why Unavailable) error {
	const timeout = 3 * time.Second
	fmt.Fprintf(out, `The live demo cannot run: %v.
To see it, run "sudo idlewheel demo" on Linux.

Instead, here are the same timers on a capture of Open5GS, as with
"idlewheel replay open5gs-lab.pcap --timeout %v":

`, why, timeout)
	result, err := replay.Run(ctx, replay.Sample(), replay.Options{MaxSessions: 100, Policy: session.Policy{Timeout: timeout}})
	if err != nil {
		return err
	}
	return result.WriteTable(out)
}

package daemon

import (
	"context"
	"time"
)

// supervise applies reloads and feeds the watchdog until there is reason to stop.
func supervise(ctx context.Context, opts Options, l *loop, svc consumer, failed <-chan error) error {
	pulse := time.NewTicker(time.Second)
	defer pulse.Stop()
	for turns := uint64(0); ; {
		select {
		case <-ctx.Done():
			return nil
		case err := <-failed:
			return err
		case <-pulse.C:
			if now := l.turns.Load(); now != turns && opts.Alive != nil {
				turns = now
				opts.Alive()
			}
		case conf := <-opts.Reloads.Next():
			err := svc.Reload(conf)
			if err == nil {
				err = l.tell(ctx, func(time.Duration) { l.core.SetPolicy(policyOf(conf)) })
			}
			opts.Reloads.Done(conf, err)
		}
	}
}

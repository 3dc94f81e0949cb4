// Package retry spaces the attempts of work that may fail for a while.
package retry

import (
	"context"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"
)

const (
	firstPause = 100 * time.Millisecond
	// maxAsked bounds the pause that a peer can ask for.
	maxAsked = 5 * time.Minute
)

// Pause returns the wait after this many failures in a row. It doubles from
// 100 ms up to limit, less a random quarter so that callers drift apart.
func Pause(failures int, limit time.Duration) time.Duration {
	pause := min(firstPause<<min(max(failures-1, 0), 20), limit)
	return pause - rand.N(pause/4+1)
}

// Asked returns the wait that a Retry-After header asks for, or zero.
func Asked(h http.Header) time.Duration {
	text := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil {
		return min(time.Duration(seconds)*time.Second, maxAsked)
	}
	if at, err := http.ParseTime(text); err == nil {
		return min(max(time.Until(at), 0), maxAsked)
	}
	return 0
}

// Sleep waits for d, and returns false if the context ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Until calls try until it succeeds or the context ends, with pauses of up to
// limit, and reports whether it succeeded. It gives each error to failed.
func Until(ctx context.Context, limit time.Duration, try func() error, failed func(error)) bool {
	for failures := 1; ; failures++ {
		err := try()
		if err == nil {
			return true
		}
		if ctx.Err() != nil {
			return false
		}
		failed(err)
		if !Sleep(ctx, Pause(failures, limit)) {
			return false
		}
	}
}

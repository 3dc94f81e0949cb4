package api

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// maxConnections bounds each TCP listener, so that its clients cannot use
	// up the descriptors that the daemon needs.
	maxConnections = 256
	// maxSurplus is how many more may be open while they are refused.
	maxSurplus = 16
)

// A crowd keeps a listener's connections within their bound, and never makes a
// newcomer wait: the one that has been idle longest gives up its place, and if
// all are busy the newcomer is refused.
type crowd struct {
	log      *slog.Logger
	complain rate.Sometimes

	mu sync.Mutex
	// idleSince has the connections that are served, with zero for a busy one.
	idleSince map[net.Conn]time.Time
	surplus   []net.Conn // the latest, which may have ended
}

type surplusKey struct{}

// limitConnections puts a server that has not started under a crowd.
func limitConnections(server *http.Server, log *slog.Logger) {
	c := &crowd{log: log, complain: rate.Sometimes{Interval: time.Minute}, idleSince: make(map[net.Conn]time.Time)}
	next := server.Handler
	server.ConnContext, server.ConnState = c.admit, c.track
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Context().Value(surplusKey{}) == nil {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Connection", "close")
		w.Header().Set("Retry-After", "1")
		writeProblem(w, http.StatusServiceUnavailable, fmt.Sprintf("%d connections to this port are busy: try again, or use fewer", maxConnections))
	})
}

func (c *crowd) admit(ctx context.Context, conn net.Conn) context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.idleSince) < maxConnections || c.evict() {
		c.idleSince[conn] = time.Now()
		return ctx
	}
	c.complain.Do(func() {
		c.log.Warn("all connections to a port are busy, so more are refused", "address", conn.LocalAddr().String(), "limit", maxConnections)
	})
	if len(c.surplus) == maxSurplus {
		drop(c.surplus[0])
		c.surplus = c.surplus[1:]
	}
	c.surplus = append(c.surplus, conn)
	return context.WithValue(ctx, surplusKey{}, true)
}

// evict closes the connection that has been idle longest, if any is idle.
func (c *crowd) evict() bool {
	var oldest net.Conn
	for conn, since := range c.idleSince {
		if !since.IsZero() && (oldest == nil || since.Before(c.idleSince[oldest])) {
			oldest = conn
		}
	}
	if oldest != nil {
		drop(oldest)
		delete(c.idleSince, oldest)
	}
	return oldest != nil
}

// drop closes a connection without TLS's farewell, which could block.
func drop(conn net.Conn) {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	conn.Close()
}

func (c *crowd) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, served := c.idleSince[conn]; !served {
		return
	}
	switch state {
	case http.StateActive:
		c.idleSince[conn] = time.Time{}
	case http.StateNew, http.StateIdle:
		c.idleSince[conn] = time.Now()
	default:
		delete(c.idleSince, conn)
	}
}

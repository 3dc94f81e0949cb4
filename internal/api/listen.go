package api

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"time"
)

const (
	socketName = "api.sock"
	// maxSocketPath is what a sockaddr_un holds on every system.
	maxSocketPath = 103
	closeGrace    = 2 * time.Second
)

// SocketPath returns the API socket of the instance in stateDir.
func SocketPath(stateDir string) string { return filepath.Join(stateDir, socketName) }

// Start opens the Unix socket and the configured TCP ports, and serves them
// until Close. The caller holds the state folder's lock.
func (s *Server) Start() error {
	var ctx context.Context
	ctx, s.stopRequests = context.WithCancel(context.Background())
	for _, start := range []func(context.Context) error{s.startMetrics, s.startTCP, s.startSocket} {
		if err := start(ctx); err != nil {
			return errors.Join(err, s.Close())
		}
	}
	return nil
}

// Close ends the requests in progress, streams included, and removes the socket.
func (s *Server) Close() error {
	if s.stopRequests == nil {
		return nil
	}
	s.SetReady(false)
	s.stopRequests()
	ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
	defer cancel()
	var err error
	for _, server := range s.listeners {
		if server.Shutdown(ctx) != nil {
			err = errors.Join(err, server.Close())
		}
	}
	s.serving.Wait()
	s.listeners = nil
	return err
}

func (s *Server) startSocket(ctx context.Context) error {
	dir := s.opts.Config.StateDir
	if conn, err := dialSocket(ctx, dir); err == nil {
		conn.Close()
		return fmt.Errorf("another idlewheel serves %s: stop it, or choose another --state-dir", SocketPath(dir))
	}
	path := SocketPath(dir)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("remove the old API socket: %w", err)
	}
	l, err := atSocket(dir, func(addr string) (*net.UnixListener, error) {
		return net.ListenUnix("unix", &net.UnixAddr{Name: addr})
	})
	if err != nil {
		return fmt.Errorf("open the API socket in %s: %w", dir, err)
	}
	l.SetUnlinkOnClose(false) // it may know the socket only by a passing name
	socket := socketListener{l, path}
	if err := os.Chmod(path, 0o600); err != nil {
		socket.Close()
		return fmt.Errorf("make the API socket private: %w", err)
	}
	s.serve(ctx, socket, s.Handler(), nil)
	return nil
}

// socketListener removes its socket when it is closed.
type socketListener struct {
	net.Listener
	path string
}

func (l socketListener) Close() error {
	_ = os.Remove(l.path) // the next start replaces one that stays
	return l.Listener.Close()
}

func dialSocket(ctx context.Context, stateDir string) (net.Conn, error) {
	return atSocket(stateDir, func(addr string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", addr)
	})
}

// atSocket calls use with an address of stateDir's socket. Where the path is
// too long for an address, Linux can reach it through a descriptor of the folder.
func atSocket[T any](stateDir string, use func(addr string) (T, error)) (T, error) {
	path := SocketPath(stateDir)
	if len(path) <= maxSocketPath || runtime.GOOS != "linux" {
		return use(path)
	}
	dir, err := os.Open(stateDir)
	if err != nil {
		var none T
		return none, err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))
}

func (s *Server) startTCP(ctx context.Context) error {
	conf := s.opts.Config.API
	if conf.Listen == "" {
		return nil
	}
	if err := conf.Validate(); err != nil {
		return fmt.Errorf("api: %w", err)
	}
	tlsConf, err := conf.TLS.Load()
	if err != nil {
		return fmt.Errorf("api.tls: %w", err)
	}
	// A browser presents its client certificate whichever page asks it to.
	handler := http.NewCrossOriginProtection().Handler(s.Handler())
	if conf.Token != "" {
		handler = requireToken(conf.Token, handler)
	}
	l, err := listen("api.listen", conf.Listen)
	if err != nil {
		return err
	}
	s.opts.Log.Info("serving the API", "address", l.Addr().String(), "tls", tlsConf != nil)
	if tlsConf == nil && !l.Addr().(*net.TCPAddr).IP.IsLoopback() {
		s.opts.Log.Warn("the API's token and subscriber data cross the network in clear: set api.tls")
	}
	s.serve(ctx, l, handler, tlsConf)
	return nil
}

func (s *Server) startMetrics(ctx context.Context) error {
	addr := s.opts.Config.Metrics.Listen
	if addr == "" {
		return nil
	}
	l, err := listen("metrics.listen", addr)
	if err != nil {
		return err
	}
	s.opts.Log.Info("serving metrics and health", "address", l.Addr().String())
	mux := http.NewServeMux()
	s.mountHealth(mux)
	s.serve(ctx, l, withProblems(mux), nil)
	return nil
}

func (s *Server) listening() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return append([]string{}, s.addresses...)
}

func (s *Server) serve(ctx context.Context, l net.Listener, handler http.Handler, tlsConf *tls.Config) {
	// 3GPP's clients speak HTTP/2 only, often without TLS (TS 29.500 5.2).
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	server := &http.Server{
		Addr:              l.Addr().String(),
		Handler:           handler,
		TLSConfig:         tlsConf,
		Protocols:         &protocols,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ErrorLog:          slog.NewLogLogger(s.opts.Log.Handler(), slog.LevelDebug),
	}
	if l.Addr().Network() == "tcp" {
		limitConnections(server, s.opts.Log)
		s.mu.Lock()
		s.addresses = append(s.addresses, server.Addr)
		s.mu.Unlock()
	}
	s.listeners = append(s.listeners, server)
	s.serving.Go(func() {
		var err error
		if tlsConf != nil {
			err = server.ServeTLS(l, "", "")
		} else {
			err = server.Serve(l)
		}
		if !errors.Is(err, http.ErrServerClosed) {
			s.opts.Log.Error("a listener of the API has stopped: restart idlewheel", "address", l.Addr().String(), "error", err)
		}
	})
}

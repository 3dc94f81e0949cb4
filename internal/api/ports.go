package api

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"

	"github.com/idlewheel/idlewheel/internal/config"
)

// listen opens the TCP port that a key of the configuration names.
func listen(key, addr string) (net.Listener, error) {
	l, err := net.Listen("tcp", addr)
	switch {
	case err == nil:
		return l, nil
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return nil, fmt.Errorf("%s: %w; give an address of this host, or only :PORT for all of them, also those that come later", key, err)
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%s: %w; choose another port, or stop what `ss -ltnp` shows on it", key, err)
	case errors.Is(err, syscall.EACCES):
		return nil, fmt.Errorf("%s: %w; choose a port above 1023", key, err)
	}
	return nil, fmt.Errorf("%s: %w", key, err)
}

// CheckListeners returns the error that Start would for conf's TCP ports, once
// the running instance had given up its own. That may be nil.
func CheckListeners(conf *config.Config, running *Status) error {
	var wanted []string
	for _, port := range [][2]string{{"metrics.listen", conf.Metrics.Listen}, {"api.listen", conf.API.Listen}} {
		key, addr := port[0], port[1]
		if addr == "" {
			continue
		}
		if collides(addr, wanted) {
			return errors.New("api.listen and metrics.listen have the same port: change one, or remove metrics.listen, since the API serves /metrics too")
		}
		wanted = append(wanted, addr)
		l, err := listen(key, addr)
		switch {
		case err == nil:
			l.Close()
		case !errors.Is(err, syscall.EADDRINUSE) || running == nil:
			return err
		case running.Listeners != nil && !collides(addr, running.Listeners): // an earlier release names none
			return err
		}
	}
	return nil
}

// collides reports whether addr cannot be bound beside one of the others.
func collides(addr string, others []string) bool {
	a, err := net.ResolveTCPAddr("tcp", addr)
	everywhere := func(ip net.IP) bool { return ip == nil || ip.IsUnspecified() }
	return err == nil && a.Port != 0 && slices.ContainsFunc(others, func(other string) bool {
		b, err := net.ResolveTCPAddr("tcp", other)
		return err == nil && a.Port == b.Port && (a.IP.Equal(b.IP) || everywhere(a.IP) || everywhere(b.IP))
	})
}

package daemon

import (
	"errors"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/pfcp"
)

// watching is the daemon's hold on its host: the hooks, and the way out for reports.
type watching struct {
	*host.Watcher
	sender  *host.Sender
	carrier pfcp.Transport // nil where no report is sent
}

func watch(conf *config.Config, s *state, log *slog.Logger) (_ *watching, err error) {
	w := new(watching)
	if !conf.DryRun && conf.Release.Report {
		w.sender, err = host.NewSender()
		if err != nil {
			return nil, err
		}
		w.carrier = &transport{Probe: s.probe, sender: w.sender, log: log, complaints: rate.Sometimes{Interval: time.Minute}}
	}
	w.Watcher, err = host.Watch(host.Config{
		Probe: s.probe, PinDir: s.pinDir, Interfaces: conf.Interfaces, TrustXDP: conf.TrustXDP, Aliases: conf.Aliases, Clsact: conf.Clsact, Log: log,
	})
	if err != nil {
		return nil, errors.Join(err, w.close())
	}
	return w, nil
}

func (w *watching) close() (err error) {
	if w.Watcher != nil {
		err = w.Close()
	}
	if w.sender != nil {
		err = errors.Join(err, w.sender.Close())
	}
	return err
}

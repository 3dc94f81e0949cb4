package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/idlewheel/idlewheel/internal/config"
)

// reloads offers the configuration again at each SIGHUP, until ctx ends.
func (s *settings) reloads(ctx context.Context, running *config.Config, log *slog.Logger) *config.Reloads {
	if s.fileIsEmpty() {
		log.Warn("the configuration file is empty, so the defaults hold, and this is no dry run unless a flag says so", "file", s.file)
	}
	reloads, hangups := config.NewReloads(running, log), make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	go func() {
		for {
			select {
			case <-hangups:
				s.reload(ctx, reloads, log)
			case <-ctx.Done():
				return
			}
		}
	}()
	return reloads
}

func (s *settings) reload(ctx context.Context, reloads *config.Reloads, log *slog.Logger) {
	if s.file == "" {
		log.Warn("nothing to reload: idlewheel was started without --config")
		return
	}
	conf, err := s.load()
	if s.fileIsEmpty() {
		err = fmt.Errorf("%s is empty, as a failed write leaves it: write {} to go back to the defaults", s.file)
	}
	if err != nil {
		reloads.Done(nil, err)
		return
	}
	reloads.Offer(ctx, conf)
}

package config

import (
	"context"
	"log/slog"
	"sync"
)

// Reloads carries new configurations to the goroutine that applies them. It logs
// and remembers how each fared. It is safe for concurrent use.
type Reloads struct {
	first *Config
	log   *slog.Logger
	next  chan *Config

	mu    sync.Mutex
	state ReloadState
}

// ReloadState is how the configuration in force stands to its file.
type ReloadState struct {
	// Refusal is why the last reload failed, if it did.
	Refusal error
	// Waiting lists the keys whose new values need a restart.
	Waiting  []string
	Warnings []Warning
}

// NewReloads starts from the configuration of the process's start.
func NewReloads(first *Config, log *slog.Logger) *Reloads {
	r := &Reloads{first: first, log: log, next: make(chan *Config)}
	r.adopt(first)
	return r
}

// Offer waits until conf has been taken from Next. The settings that need a
// restart keep their first values.
func (r *Reloads) Offer(ctx context.Context, conf *Config) {
	waiting := conf.KeepFixed(r.first)
	if len(waiting) > 0 {
		r.log.Warn("some changes take effect only at a restart", "keys", waiting)
	}
	r.change(func(s *ReloadState) { s.Waiting = waiting })
	select {
	case r.next <- conf:
	case <-ctx.Done():
	}
}

// Next yields the configurations to apply. Answer each with Done.
func (r *Reloads) Next() <-chan *Config { return r.next }

// Done records that conf is in force, or why there is no new configuration.
func (r *Reloads) Done(conf *Config, err error) {
	r.change(func(s *ReloadState) { s.Refusal = err })
	if err != nil {
		r.log.Error("the configuration was not reloaded, and the old one stays in force", "error", err)
		return
	}
	r.adopt(conf)
	r.log.Info("the new configuration is in force")
}

func (r *Reloads) adopt(conf *Config) {
	const mostLogged = 20
	warnings := conf.Warnings()
	r.change(func(s *ReloadState) { s.Warnings = warnings })
	for _, w := range warnings[:min(len(warnings), mostLogged)] {
		r.log.Warn("a setting has no effect", "key", w.Key, "why", w.Found, "remedy", w.Remedy)
	}
}

func (r *Reloads) change(fn func(*ReloadState)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn(&r.state)
}

// State returns how things stand now.
func (r *Reloads) State() ReloadState {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state
}

package release

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
	"github.com/idlewheel/idlewheel/internal/text"
)

const (
	// maxWitnesses is how many of the silent sessions are watched for traffic.
	maxWitnesses = 128
	// Traffic has returned when one in this many of them has carried a packet.
	returnedOneIn = 4
)

// Hold says why releases are held back.
type Hold struct {
	Since  time.Time `json:"since"`
	Reason string    `json:"reason"`
	// Alarm holds releases of all causes, and only an operator ends it. Otherwise
	// it is the breaker, which holds those for inactivity until traffic returns.
	Alarm bool `json:"alarm,omitempty"`
}

// hold is a Hold as it is stored.
type hold struct {
	Hold
	Epoch session.Epoch `json:"epoch"`
	// Witnesses are some of the sessions that fell silent together, within Window.
	Witnesses []session.Ref `json:"witnesses,omitempty"`
	Window    time.Duration `json:"window,omitempty"`

	returned time.Time // when traffic was seen again
}

// wave is the busy sessions whose timers have run out together. In a steady
// state, those of a quarter of a timer are at most a fifth of all that count.
type wave struct {
	fallen []fall
	window time.Duration
	// excusedUntil keeps the rest of a wave from tripping the breaker again.
	excusedUntil time.Time
}

type fall struct {
	ref session.Ref
	at  time.Time
}

func (w *wave) add(c *session.Change) {
	if c.Time.Before(w.excusedUntil) {
		return
	}
	window := min(c.Timer/4, time.Minute)
	for len(w.fallen) > 0 && c.Time.Sub(w.fallen[0].at) > max(window, w.window) {
		w.fallen = w.fallen[1:]
	}
	if len(w.fallen) == 0 || window > w.window {
		w.window = window
	}
	w.fallen = append(w.fallen, fall{c.Ref, c.Time})
}

// witnesses returns an even sample of the wave.
func (w *wave) witnesses() []session.Ref {
	refs := make([]session.Ref, min(len(w.fallen), maxWitnesses))
	for i := range refs {
		refs[i] = w.fallen[i*len(w.fallen)/len(refs)].ref
	}
	return refs
}

// weigh trips the breaker if the wave is large enough. It is called after each
// batch of changes, before any of their sessions may be released.
func (s *Service) weigh(ctx context.Context) {
	bounds := s.conf.Breaker
	s.mu.Lock()
	fallen, held := len(s.wave.fallen), s.hold != nil
	if held && !s.hold.Alarm && time.Since(s.hold.Since) <= s.hold.Window && fallen > 0 {
		s.hold.Witnesses = s.wave.witnesses() // the wave is still coming in
	}
	s.mu.Unlock()
	if held || bounds.Percent == 0 || fallen < bounds.Sessions {
		return
	}
	stats, err := s.opts.Keeper.Stats(ctx)
	all := fallen + stats.Sessions[session.StateWatched]
	if err != nil || 100*fallen < bounds.Percent*all {
		return
	}
	s.mu.Lock()
	tripped := &hold{Epoch: s.epoch, Witnesses: s.wave.witnesses(), Window: s.wave.window}
	s.mu.Unlock()
	tripped.Reason = fmt.Sprintf("%s of %s sessions fell silent together, which looks like a fault in the network", text.Count(fallen), text.Count(all))
	s.holdBack(tripped)
}

func (s *Service) alarm(reason string) {
	s.holdBack(&hold{Hold: Hold{Reason: printable(reason), Alarm: true}})
}

func (s *Service) holdBack(h *hold) {
	h.Since = time.Now().UTC()
	s.mu.Lock()
	if s.hold != nil && s.hold.Alarm {
		s.mu.Unlock()
		return
	}
	s.hold = h
	s.ledger.stage(func(b *store.Batch) { putJSON(b, []byte(holdKey), h) })
	s.mu.Unlock()
	s.opts.Log.Error("RELEASES ARE HELD: "+h.Reason, "remedy", h.Remedy())
	s.commit()
}

// Remedy says how the hold ends.
func (h *Hold) Remedy() string {
	if h.Alarm {
		return "check that the release settings name this UPF's own core, and then run `idlewheel resume`"
	}
	return "check N3 and N6: releases go on when traffic returns; if the silence is real, run `idlewheel resume`"
}

// awaitTraffic ends the breaker's hold a while after traffic has returned, so
// that the other sessions have had the time to show theirs.
func (s *Service) awaitTraffic(ctx context.Context) {
	s.mu.Lock()
	h := s.hold
	var witnesses []session.Ref
	if h != nil && h.Epoch == s.epoch {
		witnesses = slices.Clone(h.Witnesses)
	}
	s.mu.Unlock()
	if h == nil || h.Alarm {
		return
	}
	if h.returned.IsZero() && s.trafficReturned(ctx, witnesses) {
		h.returned = time.Now()
	}
	if !h.returned.IsZero() && time.Since(h.returned) >= h.Window {
		s.lift(h, "traffic has returned")
	}
}

// trafficReturned is true too once all the witnesses have ended.
func (s *Service) trafficReturned(ctx context.Context, witnesses []session.Ref) bool {
	alive, busy := 0, 0
	for _, ref := range witnesses {
		page, err := s.opts.Keeper.Sessions(ctx, session.Query{Ref: ref})
		if err != nil {
			return false
		}
		for _, info := range page.Sessions {
			alive++
			if info.State == session.StateWatched {
				busy++
			}
		}
	}
	return busy*returnedOneIn >= alive
}

// Resume ends a hold on the operator's word, and returns it, or nil if there was none.
func (s *Service) Resume() *Hold {
	s.mu.Lock()
	h := s.hold
	s.mu.Unlock()
	if h == nil || !s.lift(h, "the operator said so") {
		return nil
	}
	return &h.Hold
}

func (s *Service) lift(h *hold, why string) bool {
	s.mu.Lock()
	if s.hold != h {
		s.mu.Unlock()
		return false
	}
	s.hold, s.wave = nil, wave{excusedUntil: h.Since.Add(h.Window)}
	s.ledger.stage(func(b *store.Batch) { b.Delete([]byte(holdKey)) })
	for _, t := range s.tasks {
		if t.stage == Held {
			s.schedule(0, "", t)
		}
	}
	s.mu.Unlock()
	s.opts.Log.Info("releases go on, since " + why)
	s.commit()
	return true
}

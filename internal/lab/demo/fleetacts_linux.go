package demo

import (
	"errors"
	"fmt"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

var fleetSlice = sbi.NewSNSSAI(1, 0x0a)

var fleetActs = []struct {
	title string
	play  func(*fleetStage) error
}{
	{"A slice that is in use on any host stays.", (*fleetStage).twoHosts},
	{"A silent host is not taken to have no sessions.", (*fleetStage).hostCutOff},
	{"A coordinator dies, and the other goes on with its timers.", (*fleetStage).takeover},
}

// rider is a UE whose sessions may be on either host.
type rider struct {
	name     string
	supi     sbi.SUPI
	sessions map[*fleetHost]lab.ID
	lastEnd  time.Time
	// lost counts its deregistrations, and early those that came too soon.
	lost, early int
}

func (s *fleetStage) rider(name string) *rider {
	for _, r := range s.riders {
		if r.name == name {
			return r
		}
	}
	r := &rider{name: name, supi: lab.ID(len(s.riders) + 1).SUPI(), sessions: map[*fleetHost]lab.ID{}}
	s.riders = append(s.riders, r)
	return r
}

func (s *fleetStage) open(name string, h *fleetHost) error {
	r := s.rider(name)
	ids, err := h.core.Establish(1, lab.Spec{SUPI: r.supi, SNSSAI: fleetSlice})
	if err != nil {
		return err
	}
	r.sessions[h] = ids[0]
	s.say(h.name, "%s opens a session", name)
	return nil
}

func (s *fleetStage) end(name string, h *fleetHost) error {
	r := s.rider(name)
	id := r.sessions[h]
	delete(r.sessions, h)
	r.lastEnd = time.Now()
	s.say(h.name, "%s ends its session", name)
	return h.core.Release(id)
}

// hear takes the surviving coordinator's new events, which are the whole fleet's.
func (s *fleetStage) hear() {
	if len(s.riders) == 0 {
		return
	}
	for _, e := range s.survivor().Printed()[s.events:] {
		s.events++
		for _, r := range s.riders {
			if e.Type != event.SliceDeregistered || e.SUPI != r.supi {
				continue
			}
			s.sayAt(e.Time, "fleet", "%s  %s, %.1fs after its last session", e.Type, r.name, e.Time.Sub(r.lastEnd).Seconds())
			r.lost++
			if len(r.sessions) > 0 || e.Time.Sub(r.lastEnd) < timeout {
				r.early++
			}
		}
	}
}

func (s *fleetStage) awaitLoss(name string) error {
	return s.poll("the deregistration of "+name, func() bool { return s.rider(name).lost > 0 })
}

func (s *fleetStage) twoHosts() error {
	err := errors.Join(s.open("van", s.a), s.open("van", s.b), s.open("meter", s.a), s.end("van", s.a), s.end("meter", s.a))
	if err != nil {
		return err
	}
	if err := s.awaitLoss("meter"); err != nil {
		return err
	}
	s.say("fleet", "van keeps the slice, which it still uses on UPF B")
	s.flush(time.Now())
	return nil
}

func (s *fleetStage) hostCutOff() error {
	s.b.wire.Cut()
	s.say(s.b.name, "is cut off from NATS")
	if err := errors.Join(s.open("drone", s.a), s.open("drone", s.b), s.end("drone", s.a)); err != nil {
		return err
	}
	if err := s.await("the holding of a deregistration", func(status api.Status) bool { return status.Slices.Held == 1 }); err != nil {
		return err
	}
	s.say("fleet", "drone's timer has run out, but waits for UPF B")
	s.b.wire.Lead(natsAddr)
	s.say(s.b.name, "is back, and catches up from its store")
	if err := s.await("the catching up", func(status api.Status) bool { return status.Slices.Total.Sessions == 2 }); err != nil {
		return err
	}
	s.say("fleet", "drone keeps the slice")
	s.flush(time.Now())
	return nil
}

func (s *fleetStage) takeover() error {
	if err := errors.Join(s.end("van", s.b), s.end("drone", s.b)); err != nil {
		return err
	}
	if err := s.await("the start of the timers", func(status api.Status) bool { return status.Slices.Total.Sessions == 0 }); err != nil {
		return err
	}
	s.coordinators[0].Kill()
	s.say("fleet", "coordinator 1 gets kill -9")
	var partitions int
	err := s.await("the takeover", func(status api.Status) bool {
		partitions = len(status.Fleet.Partitions)
		return shares(status)[status.Fleet.ID] == partitions
	})
	if err != nil {
		return err
	}
	s.say("fleet", "coordinator 2 owns all %d partitions", partitions)
	return errors.Join(s.awaitLoss("van"), s.awaitLoss("drone"))
}

// verdict checks the promises.
func (s *fleetStage) verdict() error {
	var lost, early int
	for _, r := range s.riders {
		lost, early = lost+r.lost, early+r.early
	}
	doubled := lost - len(s.riders)
	fmt.Fprintf(s.out, "\nDeregistrations: %d. Early: %d. Doubled: %d.\n", lost, early, doubled)
	if early+doubled > 0 {
		return fmt.Errorf("idlewheel broke a promise; a coordinator's log:\n%s", s.survivor().Log())
	}
	fmt.Fprintln(s.out, "The fleet is gone now. docs/fleet.md shows how to set up a real one.")
	return nil
}

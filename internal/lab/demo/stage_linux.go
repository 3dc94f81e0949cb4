package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/text"
)

const (
	// beat is how often a busy device sends, and one column of the last picture.
	beat = 200 * time.Millisecond
	// lag is how long a line is held back, so that lines from different
	// witnesses come out in order.
	lag = 150 * time.Millisecond
	// patience bounds the wait for each thing that an act needs to happen.
	patience = 30 * time.Second
)

// stage drives the devices, and prints what the daemon and the peers witness.
type stage struct {
	ctx      context.Context
	out      io.Writer
	core     *lab.Lab
	services *lab.Open5GS
	daemon   *lab.Daemon
	began    time.Time

	devices []*device
	beats   int
	lines   []line
	// How many of the daemon's events and the SMF's reports and calls have been told.
	events, reports, calls int
}

// device is a UE with one session.
type device struct {
	name string
	id   lab.ID
	send func(...lab.ID) error // nil while it is silent
	fate string
	// released is set once the SMF has been asked to release it.
	released bool
	// strip has a mark for each beat since the start, until the release.
	strip []rune
	seen  []event.Type
}

func (d *device) saw(kind event.Type) func() bool {
	return func() bool { return slices.Contains(d.seen, kind) }
}

type line struct {
	at        time.Time
	who, what string
}

func (s *stage) say(who, format string, args ...any) { s.sayAt(time.Now(), who, format, args...) }

func (s *stage) sayAt(at time.Time, who, format string, args ...any) {
	s.lines = append(s.lines, line{at, who, fmt.Sprintf(format, args...)})
}

// flush prints the lines up to a time.
func (s *stage) flush(until time.Time) {
	slices.SortStableFunc(s.lines, func(a, b line) int { return a.at.Compare(b.at) })
	for ; len(s.lines) > 0 && !s.lines[0].at.After(until); s.lines = s.lines[1:] {
		l := s.lines[0]
		fmt.Fprintf(s.out, "  %5.2fs  %-9s  %s\n", l.at.Sub(s.began).Seconds(), l.who, l.what)
	}
}

// connect establishes a device's session.
func (s *stage) connect(name string, spec lab.Spec, ue open5gs.Reach, send func(...lab.ID) error) (*device, error) {
	ids, err := s.services.Establish(1, spec, ue)
	if err != nil {
		return nil, err
	}
	d := &device{name: name, id: ids[0], send: send, strip: slices.Repeat([]rune{' '}, s.beats)}
	s.devices = append(s.devices, d)
	return d, nil
}

func (s *stage) device(supi sbi.SUPI) *device {
	for _, d := range s.devices {
		if d.id.SUPI() == supi {
			return d
		}
	}
	return &device{}
}

// until lets the play run until all that is awaited has happened.
func (s *stage) until(what string, awaited ...func() bool) error {
	deadline := time.Now().Add(patience)
	for slices.ContainsFunc(awaited, func(done func() bool) bool { return !done() }) {
		select {
		case <-s.ctx.Done():
			return context.Cause(s.ctx)
		case <-time.After(10 * time.Millisecond):
		}
		if s.daemon.Exited() || time.Now().After(deadline) {
			s.flush(time.Now())
			return fmt.Errorf("%s did not happen; the daemon's log:\n%s", what, s.daemon.Log())
		}
		for ; time.Since(s.began) >= time.Duration(s.beats)*beat; s.beats++ {
			if err := s.carry(); err != nil {
				return err
			}
		}
		s.witness()
		s.flush(time.Now().Add(-lag))
	}
	s.flush(time.Now())
	return nil
}

// carry has each busy device send a packet.
func (s *stage) carry() error {
	for _, d := range s.devices {
		switch {
		case !s.core.Live(d.id):
		case d.send == nil:
			d.strip = append(d.strip, '·')
		default:
			d.strip = append(d.strip, '█')
			if err := d.send(d.id); err != nil {
				return err
			}
		}
	}
	return nil
}

// witness turns what has happened since the last call into lines.
func (s *stage) witness() {
	for _, e := range s.daemon.Printed()[s.events:] {
		s.events++
		d := s.device(e.SUPI)
		d.seen = append(d.seen, e.Type)
		if detail := describe(e, d.name); detail != "" {
			s.sayAt(e.Time, "idlewheel", "%-26s %s", e.Type, detail)
		}
	}
	for _, r := range s.core.Reports()[s.reports:] {
		s.reports++
		s.sayAt(time.Now().Add(r.At-s.core.Now()), "SMF", "gets a PFCP report on %s, %s after the deadline, and refuses it",
			s.device(r.Session.SUPI()).name, text.Duration(r.Late))
	}
	for _, c := range s.services.Calls()[s.calls:] {
		s.calls++
		d := s.device(c.SUPI)
		if who, what := narrate(c, d.released); who != "" {
			s.sayAt(c.At, who, what, d.name)
		}
		d.released = d.released || c.Kind == open5gs.Request
	}
}

// narrate puts a call into words that take the device's name. It leaves out those that do no more than ask.
func narrate(c open5gs.Call, released bool) (who, what string) {
	switch {
	case c.Kind == open5gs.Identify && !released && c.SUPI != "":
		return "SMF", "confirms that the context which N4 named belongs to %s"
	case c.Kind == open5gs.Request:
		return "SMF", "gets an Nsmf release for %s, and deletes the session on the UPF"
	case c.Kind == open5gs.TellUE && c.Status == http.StatusAccepted:
		return "AMF", "pages %s, and gives it the release command"
	case c.Kind == open5gs.TellUE:
		return "AMF", "gives %s and its gNB the release command; both confirm"
	case c.Kind == open5gs.ClearAMF:
		return "AMF", "drops what it kept of the session of %s"
	case c.Kind == open5gs.DropContext:
		return "SMF", "drops what it kept of the session of %s"
	}
	return "", ""
}

// curtain draws each session's life, and checks the promises.
func (s *stage) curtain() error {
	fmt.Fprintf(s.out, "\nThe sessions, over %s: █ packets  · silence  ✕ released\n\n", text.Duration(time.Since(s.began)))
	for _, d := range s.devices {
		strip := string(d.strip)
		if !s.core.Live(d.id) {
			if holders := s.services.Holders(d.id.SUPI()); len(holders) > 0 {
				return fmt.Errorf("%v still hold the session of %s; the daemon's log:\n%s", holders, d.name, s.daemon.Log())
			}
			strip += "✕"
		}
		fmt.Fprintf(s.out, "  %-8s %s\n", d.name, strings.TrimRight(strip+" "+d.fate, " "))
	}
	counts := s.core.Counts()
	fmt.Fprintf(s.out, "\nPFCP reports: %d. Sent early: %d. Responses that strayed to the UPF: %d.\n", counts.Reports, counts.Early, counts.Strays)
	if err := errors.Join(s.core.Faults(), s.services.Harm()); err != nil {
		return fmt.Errorf("idlewheel broke a promise: %w; its log:\n%s", err, s.daemon.Log())
	}
	fmt.Fprintln(s.out, "No UE, gNB, AMF, SMF or UPF holds anything of a released session.")
	fmt.Fprintln(s.out, "The lab is gone now. On a real UPF's host, begin with: idlewheel run --timeout 10m --dry-run")
	return nil
}

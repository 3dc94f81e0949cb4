//go:build linux

package lab

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"
)

// Churn is a day in the life of a population of sessions. Busy ones carry
// packets in turn and are handed over. At a steady rate some are replaced, and
// then are released or fall quiet. Once a quiet one is reported, it is released
// or carries one more packet.
type Churn struct {
	lab    *Lab
	spec   Spec
	random *rand.Rand

	busy    []ID
	next    int         // in busy, the next to carry a packet
	quiet   map[ID]bool // sessions that are owed a report
	reports int         // how many of the Lab's have been acted on
}

// NewChurn takes over a population, whose newcomers will be like spec.
func NewChurn(l *Lab, population []ID, spec Spec) *Churn {
	c := &Churn{lab: l, spec: spec, random: rand.New(rand.NewPCG(1, 2)), busy: population, quiet: make(map[ID]bool)}
	c.random.Shuffle(len(c.busy), func(i, j int) { c.busy[i], c.busy[j] = c.busy[j], c.busy[i] })
	return c
}

// Run gives each busy session a packet every period, and replaces and hands
// over rate sessions a second, until ctx ends.
func (c *Churn) Run(ctx context.Context, period time.Duration, rate int) error {
	const step = 10 * time.Millisecond
	began, packets, turns := c.lab.Now(), 0, 0
	for tick := time.Tick(step); ctx.Err() == nil; <-tick {
		elapsed := (c.lab.Now() - began).Seconds()
		duePackets := int(elapsed/period.Seconds()*float64(len(c.busy))) - packets
		dueTurns := int(elapsed*float64(rate)) - turns
		packets, turns = packets+duePackets, turns+dueTurns
		c.carry(duePackets)
		if err := errors.Join(c.turnOver(dueTurns), c.followReports()); err != nil {
			return err
		}
	}
	return nil
}

// carry ignores a failure to send, which an outage causes, and which is no activity.
func (c *Churn) carry(packets int) {
	for packets > 0 {
		ids := c.busy[c.next:min(c.next+packets, len(c.busy))]
		packets, c.next = packets-len(ids), (c.next+len(ids))%len(c.busy)
		_, _ = c.lab.Uplink(ids[:len(ids)/2]...), c.lab.Downlink(ids[len(ids)/2:]...)
	}
}

func (c *Churn) turnOver(n int) error {
	if n == 0 {
		return nil
	}
	newcomers, err := c.lab.Establish(n, c.spec)
	if err != nil {
		return err
	}
	var moved, released []ID
	for _, newcomer := range newcomers {
		moved = append(moved, c.busy[c.random.IntN(len(c.busy))])
		place := &c.busy[c.random.IntN(len(c.busy))]
		if c.random.IntN(4) == 0 {
			released = append(released, *place)
		} else {
			c.quiet[*place] = true
		}
		*place = newcomer
	}
	return errors.Join(c.lab.Handover(moved...), c.lab.Release(released...))
}

func (c *Churn) followReports() error {
	var woken, released []ID
	reports := c.lab.Reports()
	for _, report := range reports[c.reports:] {
		switch id := report.Session; {
		case !c.quiet[id] || report.Attempt > 1:
		case c.random.IntN(4) == 0:
			woken = append(woken, id)
		default:
			released = append(released, id)
			delete(c.quiet, id)
		}
	}
	c.reports = len(reports)
	if err := c.lab.Uplink(woken...); err != nil {
		released = append(released, woken...)
	}
	return c.lab.Release(released...)
}

// Unreported counts the live sessions whose present silence has had no accepted report.
func (l *Lab) Unreported() (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.sessions {
		if s := &l.sessions[i]; s.live && !s.accepted {
			n++
		}
	}
	return n
}

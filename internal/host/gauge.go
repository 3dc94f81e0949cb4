package host

import (
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// lossMemory is how long sessions stay unwatched after a sign of loss.
	lossMemory = 3 * time.Second
	// longestSilence is how long a mirror may show nothing if its heartbeats are unknown.
	longestSilence = time.Minute
	// A mirror has also stopped once it owes this many frames, at its last rate.
	framesOwed = 20
	// G-PDUs that came at this rate a second do not all end at once.
	busyRate = 1000
	// settling is how long the first frame after a silence proves nothing, so that
	// what follows it can show whether the silence was real.
	settling = 300 * time.Millisecond
)

// The directions of a mirror's copies.
const toUPF, fromUPF = 0, 1

// A reading is a mirror's counters at one moment.
type reading struct {
	at            time.Duration
	gpdus, frames [2]uint64 // by direction; frames are G-PDUs and N4
	findings
}

// A gauge judges from its readings whether a mirror still shows everything. A
// switch tells nobody when it stops, so silence counts only up to the last copy.
type gauge struct {
	// Stopped and Stalled outlive the process. They are the count of frames, and
	// of G-PDUs, at which a direction fell silent.
	Stopped [2]uint64 `json:"stopped"`
	Stalled [2]uint64 `json:"stalled"`

	gpdus, frames [2]meter
	// vouched is the time up to which both directions are known to have been copied.
	vouched time.Duration
}

// A meter follows a counter.
type meter struct {
	count uint64
	read  time.Duration // when it was last read
	// It last moved after notBefore, and by moved. resumed is when it ended a silence.
	notBefore, moved, resumed time.Duration
	// rate is how fast it moved in a second, up to mark.
	rate      float64
	mark      time.Duration
	markCount uint64
}

func (m *meter) update(count uint64, now time.Duration) {
	switch {
	case m.read == 0:
		m.moved, m.mark, m.markCount = now, now, count
	case count != m.count:
		if now-m.moved > time.Second {
			m.resumed = now
		}
		m.notBefore, m.moved = m.read, now
		if span := now - m.mark; span >= time.Second {
			m.rate, m.mark, m.markCount = float64(count-m.markCount)/span.Seconds(), now, count
		}
	}
	m.count, m.read = count, now
}

// patience returns how long the frames may pause.
func (m *meter) patience(beat time.Duration) time.Duration {
	longest := longestSilence
	if beat > 0 {
		longest = overdue(beat)
	}
	owed := time.Duration(min(framesOwed/m.rate, longest.Seconds()) * float64(time.Second))
	// Where heartbeats are quick, it costs little to wait for one.
	return max(owed, time.Second, min(3*beat/2, 3*time.Second))
}

// judge takes the next reading, and returns why the mirror cannot be believed.
func (g *gauge) judge(r reading) (tunnels, n4 session.Reason) {
	vouched, stopped, stalled := r.at, 0, 0
	for d := range g.frames {
		frames, gpdus := &g.frames[d], &g.gpdus[d]
		frames.update(r.frames[d], r.at)
		gpdus.update(r.gpdus[d], r.at)
		if r.at-frames.moved > frames.patience(r.beat) {
			g.Stopped[d] = frames.count
		}
		if r.at-gpdus.moved > time.Second && gpdus.rate >= busyRate {
			g.Stalled[d] = gpdus.count
		}
		if frames.count == g.Stopped[d] {
			stopped++
		}
		if gpdus.count == g.Stalled[d] {
			stalled++
		}
		vouched = min(vouched, frames.notBefore)
		if r.at-frames.resumed < settling {
			vouched = min(vouched, g.vouched)
		}
	}
	g.vouched = vouched

	switch {
	case stopped > 0 && (g.Stopped[toUPF] > 0 || g.Stopped[fromUPF] > 0):
		n4 = session.MirrorStopped
	case r.beat > 0 && r.at-r.latest > overdue(r.beat):
		return session.MirrorLoss, session.MirrorLoss
	}
	switch {
	case stopped == 2 || stalled == 2 && g.Stalled[toUPF] > 0:
		tunnels = session.MirrorStopped
	case stopped == 1 || stalled == 1:
		tunnels = session.MirrorOneWay
	case stalled == 2:
		tunnels = session.NotMirrored
	}
	if n4 != session.Watched {
		n4 = tunnels
	}
	return tunnels, n4
}

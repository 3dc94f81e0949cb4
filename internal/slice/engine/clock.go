package engine

import (
	"os"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
)

// A clock is the machine's view of time.
type clock struct {
	boot      string // names the run of the monotonic clock; empty if that is not known
	monotonic func() time.Duration
	wall      func() time.Time
}

func systemClock() clock {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, each start counts as a reboot
	return clock{boot: strings.TrimSpace(string(boot)), monotonic: bpf.Now, wall: time.Now}
}

// An anchor ties the steady clock, which deadlines are stored on, to the others.
// Within a boot the steady clock is the monotonic one plus a constant, so no step
// of the wall clock moves a deadline, even while the process is away. Only across
// a reboot, or to another machine, does the wall clock measure the gap.
type anchor struct {
	Boot   string        `json:"boot"`
	Offset time.Duration `json:"offset"` // steady minus monotonic
	Origin time.Time     `json:"origin"` // the wall clock's time at steady zero
	Steady time.Duration `json:"steady"` // at the last commit
}

// resume carries the steady clock over to c. It reports whether the boot is the same.
func (a *anchor) resume(c clock) bool {
	if a.Boot == c.boot && c.boot != "" && c.monotonic()+a.Offset >= a.Steady {
		return true
	}
	if a.Origin.IsZero() {
		a.Origin = c.wall().UTC()
	}
	a.Boot, a.Offset = c.boot, max(c.wall().Sub(a.Origin), a.Steady)-c.monotonic()
	return false
}

// read returns the time, and follows a step of the wall clock.
func (a *anchor) read(c clock) (steady time.Duration, wall time.Time) {
	const step = 50 * time.Millisecond
	wall, steady = c.wall().UTC(), c.monotonic()+a.Offset
	if origin := wall.Add(-steady); origin.Sub(a.Origin).Abs() > step {
		a.Origin = origin
	}
	return steady, wall
}

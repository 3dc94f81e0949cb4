package session

import (
	"fmt"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/pfcp"
)

// phase is where a session stands in its current idle spell.
type phase uint8

const (
	counting phase = iota // its timer runs
	untimed               // it has no timer
	// In the rest, the timer has run out and no packet has been seen since.
	due    // a report is owed
	unsent // none is owed under the present settings: a dry run, or a branch
	spent  // the SMF has answered, or the UPF has reported by itself
)

func (p phase) idle() bool { return p >= due }

type timerFlags uint8

const (
	hasIE       timerFlags = 1 << iota // the SMF has given a timer
	ieSpent                            // and it has had its one report
	missedN4                           // a message about the session may have been lost
	unlisted                           // its tunnels found no room in the table
	forced                             // a report is owed even if it is busy
	unseenUsage                        // the UPF has reported traffic that left no stamp, and none has come since
)

// timer is what the Core stores for a session. Traffic does not change it: a
// busy session dirties no page.
type timer struct {
	born time.Duration
	// floor is the earliest that the idle time may be counted from. In an idle
	// phase it is the last activity, so any later stamp starts a new spell.
	floor  time.Duration
	ie     uint32 // seconds
	phase  phase
	flags  timerFlags
	reason Reason
	sum    uint8
}

func (t *timer) checksum() uint8 {
	x := uint64(t.born)*0x9e3779b97f4a7c15 ^ uint64(t.floor)
	x = x*0xd6e8feb86659fd93 ^ (uint64(t.ie)<<24 | uint64(t.phase)<<16 | uint64(t.flags)<<8 | uint64(t.reason))
	return uint8(x*0x9e3779b97f4a7c15>>56) ^ 0xa5
}

func (t *timer) sound() bool {
	return t.sum == t.checksum() && t.phase <= spent && t.reason < NumReasons
}

func damagedTimer(id pfcp.SessionID) error {
	return fmt.Errorf("%w: the timer of session %d fails its checksum", arena.ErrDamaged, id)
}

// active notes activity at a time, which ends an idle spell.
func (t *timer) active(at time.Duration) {
	if at > t.floor {
		t.floor = at
		if t.phase.idle() {
			t.phase = counting
		}
	}
}

func (c *Core) store(id pfcp.SessionID, t timer) {
	t.sum = t.checksum()
	if old := &c.timers[id]; *old != t {
		c.census.add(old, -1)
		c.census.add(&t, 1)
		*arena.Edit(c.mem, old) = t
	}
}

func (t *timer) spendIE() {
	if t.flags&hasIE != 0 {
		t.flags |= ieSpent
	}
}

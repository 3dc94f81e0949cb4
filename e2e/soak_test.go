//go:build linux

package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// The defaults make a brief soak. scripts/soak makes the long one.
var (
	soakSessions = flag.Int("soak.sessions", 2000, "busy sessions in TestSoak")
	soakKills    = flag.Int("soak.kills", 10, "how often TestSoak kills the daemon")
	soakCalm     = flag.Duration("soak.calm", 2*time.Second, "how long TestSoak then leaves it alive, to measure its memory")
	soakFaults   = flag.Int("soak.faults", len(hostFaults), "how many faults of the host TestSoak causes")
	soakTimer    = flag.Duration("soak.timer", 3*time.Second, "the inactivity timer in TestSoak")
)

// TestSoak kills the daemon at random moments under traffic and churn, and then
// has the host's network fail in turn. Then all traffic stops, and each session
// that is left must be reported.
func TestSoak(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: *soakTimer})
	launch := func() {
		r.daemon = r.launch(r.command("--report-rate", "50000", "--max-sessions", strconv.Itoa(2**soakSessions)), r.stateDir)
	}
	launch()
	check(t, r.daemon.Ready())
	spec := lab.Spec{SNSSAI: sbi.NewSNSSAI(1, 1)}
	population, err := r.daemon.Fill(r.Lab, *soakSessions, spec)
	check(t, err)
	ctx, stopChurn := context.WithCancel(t.Context())
	churned := make(chan error, 1)
	go func() { churned <- lab.NewChurn(r.Lab, population, spec).Run(ctx, *soakTimer/3, *soakSessions/50) }()

	for kill := range *soakKills {
		life := time.Second
		if kill%4 == 3 { // this one dies while it starts
			life /= 4
		} else {
			check(t, r.daemon.Ready())
		}
		time.Sleep(rand.N(life))
		if r.daemon.Exited() {
			t.Fatalf("the daemon died by itself: %v", r.daemon.Wait())
		}
		r.daemon.Kill()
		time.Sleep(rand.N(200 * time.Millisecond))
		launch()
	}
	check(t, r.daemon.Ready())
	unwatched := r.sufferFaults(*soakFaults)
	var memory [2]lab.Memory
	for i := range memory {
		time.Sleep(*soakCalm / 2)
		memory[i], err = r.daemon.Memory()
		check(t, err)
	}
	stopChurn()
	check(t, <-churned)

	for deadline := time.Now().Add(*soakTimer + patience); r.Unreported() > 0 && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond)
	}
	counts, missed := r.Counts(), r.Unreported()
	t.Logf("%d kills and %d faults in %v; %d sessions, %d packets, %d reports", *soakKills, *soakFaults, r.Now().Round(time.Second),
		counts.Established, counts.Uplink+counts.Downlink, counts.Reports)
	t.Logf("false reports:   %d", counts.Early)
	t.Logf("lost sessions:   %d", missed)
	t.Logf("unwatched:       %s", unwatched)
	t.Logf("duplicates:      %d", counts.Repeats)
	t.Logf("stray responses: %d", counts.Strays)
	t.Logf("memory growth:   %+d KiB in %v, to %d KiB", (memory[1].Total()-memory[0].Total())>>10, *soakCalm/2, memory[1].Total()>>10)
	if missed > 0 {
		t.Errorf("%d sessions were never reported; the daemon has %+v", missed, r.status())
	}
	r.wantEachLifeLoggedOnce()
}

// storedEvents returns the daemon's event log.
func (r *rig) storedEvents() (events []event.Event) {
	r.t.Helper()
	for line, err := range r.daemon.Events(r.t.Context(), api.EventQuery{}) {
		check(r.t, err)
		var e event.Event
		check(r.t, json.Unmarshal(line, &e))
		events = append(events, e)
	}
	return events
}

// wantEachLifeLoggedOnce fails unless the event log has each session's
// establishment once, and its release once if it has ended.
func (r *rig) wantEachLifeLoggedOnce() {
	r.t.Helper()
	logged := map[event.Type]map[lab.ID]int{event.SessionEstablished: {}, event.SessionReleased: {}}
	for _, e := range r.storedEvents() {
		if counts, ok := logged[e.Type]; ok {
			counts[lab.IDOf(e.UPSEID)]++
		}
	}
	for id := lab.ID(1); int(id) <= r.Counts().Established; id++ {
		established, released := logged[event.SessionEstablished][id], logged[event.SessionReleased][id]
		if established != 1 || released > 1 || (released == 0) != r.Live(id) {
			r.t.Fatalf("session %d (live: %v) is logged as established %d times and released %d times", id, r.Live(id), established, released)
		}
	}
}

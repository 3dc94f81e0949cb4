//go:build linux

package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/free5gctest"
)

func TestFree5GCSessionsAreNamedAndReleasedAcrossAKill(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Timeout: time.Second})
	core := r.ServeFree5GC()
	const connected, busy, exempt, idle lab.ID = 1, 2, 3, 4
	r.configure("release: {delay: 0s}\nrules: [{supi: " + string(exempt.SUPI()) + ", timeout: 1h}]")
	flags := []string{"--release", "free5gc", "--nrf", core.NRF}
	r.start(flags...)

	killed, first := make(chan struct{}), r.daemon
	core.HangUp("/n1-n2-messages", false, func() {
		first.Kill()
		close(killed)
	})
	refs := map[lab.ID]free5gctest.Ref{}
	establish := func(ids ...lab.ID) {
		for _, id := range ids {
			_, ref, err := core.Establish(lab.Spec{}, id == idle)
			check(t, err)
			refs[id] = ref
		}
	}
	establish(connected, busy, exempt)
	defer r.keepBusy(r.Ping, busy)()
	r.eventually("the kill", func() bool {
		select {
		case <-killed:
			return true
		default:
			return false
		}
	})
	r.start(flags...)
	establish(idle)
	r.awaitEvents(event.SessionReleaseCompleted, connected, idle)
	r.awaitEvents(event.SessionNamed, connected, idle, busy, exempt)

	for id, want := range map[lab.ID][]event.Party{connected: nil, idle: nil, busy: event.Everyone(), exempt: event.Everyone()} {
		if got := core.Session(refs[id]).Holders; !slices.Equal(got, want) || r.Live(id) != (want != nil) {
			t.Errorf("session %d is held by %v, want %v", id, got, want)
		}
	}
	for _, e := range r.events(event.SessionReleaseCompleted) {
		if e.SUPI != lab.IDOf(e.UPSEID).SUPI() || e.SNSSAI != free5gctest.Slice || e.DNN != "internet" || e.PDUSessionID == nil {
			t.Errorf("a release ended with %+v", e)
		}
	}
	if out, _ := r.cli("doctor"); !strings.Contains(out, "2 of 2 sessions have their subscriber and slice") {
		t.Errorf("doctor says:\n%s", out)
	}
	check(t, r.daemon.Stop())
	stored, err := os.ReadFile(r.stateDir + "/store.db")
	check(t, err)
	for _, token := range core.Tokens() {
		if strings.Contains(first.Log()+r.daemon.Log()+string(stored), token) {
			t.Error("a token was logged or stored")
		}
	}
	if len(core.Faults())+len(core.Profiles()) > 0 {
		t.Errorf("the core saw %q, and its NRF keeps %v", core.Faults(), core.Profiles())
	}
}

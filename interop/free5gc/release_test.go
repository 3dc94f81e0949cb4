//go:build interop && linux

package free5gc

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/pfcp"
)

var quietUEs = flag.Int("ues", 40, "how many UEs fall silent in each round")

const (
	busyUEs = 4
	timeout = 15 * time.Second
)

// trial is a core, the daemon beside its UPF, and the count of what has gone wrong.
type trial struct {
	*core
	busy, quiet []ue
	sessions    map[ue]session // the latest of each UE
	seen        int            // events that earlier rounds have judged

	connected, idle, kills int // releases of each kind, and kills of the daemon
	wrong, dead            int
}

// session is the truth about one, as the core gave it.
type session struct {
	ref, address string
	idle         bool
	gnbReleases  int // of its UE, before it
}

func TestReleases(t *testing.T) {
	all := ue(busyUEs + *quietUEs)
	tr := &trial{
		core: startCore(t, int(all)+1, map[string]string{
			"no-paging.yaml": "release: {page: false}",
			"direct.yaml":    fmt.Sprintf("release: {smfs: [{url: %q, n4: %s}], amfs: [%q]}", smf.root(), smfOnN4, amf.root()),
		}),
		busy: ues(1, busyUEs), quiet: ues(busyUEs+1, all), sessions: map[ue]session{},
	}
	for _, u := range ues(1, all) {
		tr.register(u, false)
	}
	tr.establish(tr.busy, func(u ue) { tr.note(u, false) })
	stopPings := tr.keepBusy()

	tr.open()
	tr.startDaemon()
	tr.guest.start("events", "idlewheel", "events", "--follow", "--json")
	tr.judge("older than the first start, and due at once")
	t.Log("doctor says:\n", tr.guest.run("idlewheel", "doctor"))

	tr.open()
	tr.judge("due one by one")

	tr.restartDaemon("--config", "config/direct.yaml")
	tr.open()
	tr.judge("due one by one, at fixed addresses and with no relay")

	tr.restartDaemon()
	for range 2 {
		tr.openWithKills()
		tr.judge("with kills")
	}

	tr.restartDaemon("--config", "config/no-paging.yaml")
	tr.withoutPaging()
	tr.alwaysOn(all + 1)

	sent, lost := stopPings()
	crashed := tr.crashed()
	t.Logf("%d releases (%d connected, %d idle) and %d kills: %d wrong releases, %d UEs with a dead session, %d of %d pings lost, %d crashed functions %v",
		tr.connected+tr.idle, tr.connected, tr.idle, tr.kills, tr.wrong, tr.dead, lost, sent, len(crashed), crashed)
	if lost != 0 || len(crashed) > 0 {
		t.Fail()
	}
}

func daemon(args ...string) Program {
	return Program{"idlewheel", append([]string{
		"idlewheel", "run", "--timeout", timeout.String(), "--release", "free5gc", "--nrf", "http://" + nrf.registered() + ":8000",
	}, args...)}
}

func (tr *trial) startDaemon(args ...string) {
	tr.guest.start("idlewheel", daemon(args...).Args...)
	await(tr.t, 2*time.Minute, "the daemon", func() bool {
		return tr.guest.rpc.Call("Machine.Run", Program{Args: []string{"idlewheel", "status"}}, new(string)) == nil
	})
}

func (tr *trial) restartDaemon(args ...string) {
	tr.guest.stop("idlewheel", syscall.SIGTERM)
	tr.startDaemon(args...)
}

// keepBusy pings through the busy UEs' sessions until it is stopped.
func (tr *trial) keepBusy() (stop func() (sent, lost int64)) {
	ctx, cancel := context.WithCancel(tr.t.Context())
	var pinging sync.WaitGroup
	var pingers []*pinger
	for _, u := range tr.busy {
		p := tr.pinger(u)
		pingers = append(pingers, p)
		pinging.Go(func() {
			for retry.Sleep(ctx, 500*time.Millisecond) {
				p.ping()
			}
		})
	}
	return func() (sent, lost int64) {
		cancel()
		pinging.Wait()
		for _, p := range pingers {
			sent, lost = sent+p.sent.Load(), lost+p.lost()
			for number, at := range p.unanswered.Range {
				tr.t.Logf("ping %s from %s, sent at %v, was lost", number, p.conn.LocalAddr(), at)
			}
		}
		return sent, lost
	}
}

// note records a UE's new session, once it has carried a packet.
func (tr *trial) note(u ue, idle bool) {
	await(tr.t, 30*time.Second, "an answer to "+u.name(), func() bool {
		p := tr.pinger(u)
		p.ping()
		return eventually(time.Second, func() bool { return p.answered.Load() > 0 })
	})
	held := tr.amfHolds(u).PduSessions
	if len(held) != 1 {
		tr.t.Fatalf("the AMF has %v for %s", held, u.name())
	}
	tr.sessions[u] = session{held[0].SmContextRef, tr.smfHolds(held[0].SmContextRef), idle, tr.gnbReleases(u)}
	if idle {
		tr.makeIdle(u)
	}
}

// open gives each quiet UE a session, and makes every other UE idle.
func (tr *trial) open() {
	tr.establish(tr.quiet, func(u ue) { tr.note(u, u%2 == 0) })
}

// openWithKills opens a round, and kills the daemon at each harmful call, once before and once after
// the call takes effect.
func (tr *trial) openWithKills() {
	killed := make(chan error)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for _, path := range []string{"/release", "/n1-n2-messages", "/smContextStatus/"} {
			for _, delivered := range []bool{false, true} {
				tr.trap.Store(&trap{path, delivered, func() { killed <- tr.guest.rpc.Call("Machine.Stop", Ending{"idlewheel", syscall.SIGKILL}, nil) }})
				select {
				case err := <-killed:
					tr.kills++
					if err := errors.Join(err, tr.guest.rpc.Call("Machine.Start", daemon(), nil)); err != nil {
						tr.t.Error(err)
					}
				case <-time.After(3 * time.Minute):
					tr.t.Errorf("no call of %s came", path)
					return
				}
			}
		}
	}()
	tr.open()
	<-done
}

// events returns those since the last round.
func (tr *trial) events() (all []event.Event) {
	for line := range strings.Lines(tr.guest.log("events")) {
		var e event.Event
		if json.Unmarshal([]byte(line), &e) == nil { // it also says when it has lost the daemon
			all = append(all, e)
		}
	}
	return all[tr.seen:]
}

// awaitReleases waits until the release of each of these UEs has ended, and returns the round's events.
func (tr *trial) awaitReleases(of []ue) (events []event.Event) {
	eventually(4*time.Minute, func() bool {
		events = tr.events()
		return !slices.ContainsFunc(of, func(u ue) bool {
			return last(events, event.SessionReleaseCompleted, u).Type == "" && last(events, event.SessionReleaseFailed, u).Type == ""
		})
	})
	tr.seen += len(events)
	return events
}

func last(events []event.Event, kind event.Type, u ue) event.Event {
	for _, e := range slices.Backward(events) {
		if e.Type == kind && string(e.SUPI) == u.supi() {
			return e
		}
	}
	return event.Event{}
}

// holders returns the parties that have a UE's latest session.
func (tr *trial) holders(u ue, inKernel []pfcp.Adoption) (parties []event.Party) {
	s := tr.sessions[u]
	for party, holds := range map[event.Party]bool{
		event.UE:  tr.ueHolds(u),
		event.GNB: !s.idle && tr.gnbReleases(u) == s.gnbReleases,
		event.AMF: len(tr.amfHolds(u).PduSessions) > 0,
		event.SMF: tr.smfHolds(s.ref) != "",
		event.UPF: slices.ContainsFunc(inKernel, func(a pfcp.Adoption) bool { return a.UEAddress.String() == s.address }),
	} {
		if holds {
			parties = append(parties, party)
		}
	}
	return parties
}

// judge waits for a round's releases, and asks each party what it has left.
func (tr *trial) judge(round string) {
	events := tr.awaitReleases(tr.quiet)
	inKernel := tr.guest.sessions()
	for _, u := range tr.busy {
		if held := tr.holders(u, inKernel); len(held) != len(event.Everyone()) {
			tr.wrong++
			tr.t.Errorf("%s: only %v have the session of the busy %s", round, held, u.name())
		}
	}
	var took []time.Duration
	var deadlines, ends []time.Time
	for _, u := range tr.quiet {
		s, done := tr.sessions[u], last(events, event.SessionReleaseCompleted, u)
		var held []event.Party
		eventually(20*time.Second, func() bool {
			held = tr.holders(u, inKernel)
			return held == nil
		})
		if held != nil {
			tr.dead++
			tr.t.Errorf("%s: %v still have the session of %s", round, held, u.name())
		}
		if done.UEAddress.String() != s.address || done.SNSSAI.String() != "1-"+u.sd() || done.DNN != "internet" {
			tr.wrong++
			tr.t.Errorf("%s: %s had %s, and its release ended with %+v", round, u.name(), s.address, done)
			continue
		}
		if s.idle {
			tr.idle++
		} else {
			tr.connected++
		}
		due := events[slices.IndexFunc(events, func(e event.Event) bool { return e.Type == event.SessionIdle && e.UEAddress == done.UEAddress })].Time
		took, deadlines, ends = append(took, done.Time.Sub(due)), append(deadlines, due), append(ends, done.Time)
	}
	if tr.t.Failed() {
		tr.t.FailNow()
	}
	slices.Sort(took)
	span := slices.MaxFunc(ends, time.Time.Compare).Sub(slices.MinFunc(deadlines, time.Time.Compare))
	tr.t.Logf("%d sessions %s: from deadline to completion %v at the median and %v at most; %.1f a second from the first deadline to the last completion",
		len(took), round, took[len(took)/2].Round(time.Millisecond), took[len(took)-1].Round(time.Millisecond), float64(len(took))/span.Seconds())
}

// withoutPaging shows that an idle UE which is not paged keeps its session until its next packet.
func (tr *trial) withoutPaging() {
	some := tr.quiet[:min(4, len(tr.quiet))]
	tr.establish(some, func(u ue) { tr.note(u, true) })
	tr.awaitReleases(some)
	for _, u := range some {
		before := tr.holders(u, tr.guest.sessions())
		if !slices.Equal(before, []event.Party{event.UE}) {
			tr.t.Errorf("without paging %v have the session of %s, want only the UE", before, u.name())
			continue
		}
		tr.pinger(u).ping()
		await(tr.t, 30*time.Second, u.name()+" to drop its session", func() bool { return !tr.ueHolds(u) })
	}
}

// alwaysOn rehearses the release of an always-on UE's session, and then releases
// it twice. The UE asks for the same id again while the release is under way.
func (tr *trial) alwaysOn(u ue) {
	tr.restartDaemon("--dry-run")
	tr.register(u, true)
	await(tr.t, time.Minute, "a session of "+u.name(), func() bool { return u.device() != "" })
	tr.note(u, false)
	await(tr.t, time.Minute, "the dry run", func() bool { return last(tr.events(), event.SessionReleaseRehearsed, u).Type != "" })
	if held := tr.holders(u, tr.guest.sessions()); len(held) != len(event.Everyone()) {
		tr.t.Errorf("after a dry run only %v have the session", held)
	}
	tr.t.Log("sessions says:\n", tr.guest.run("idlewheel", "sessions"))
	tr.restartDaemon()
	for range 2 {
		old := tr.sessions[u]
		tr.awaitReleases([]ue{u})
		released := time.Now()
		await(tr.t, time.Minute, "a new session of "+u.name(), func() bool {
			held := tr.amfHolds(u).PduSessions
			return len(held) == 1 && held[0].SmContextRef != old.ref && tr.ueHolds(u) && u.device() != ""
		})
		tr.note(u, false)
		tr.t.Logf("the always-on UE carried traffic again %v after its release", time.Since(released).Round(100*time.Millisecond))
		if tr.smfHolds(old.ref) != "" {
			tr.t.Error("the SMF keeps its old session")
		}
	}
	tr.t.Log("explain says:\n", tr.guest.run("idlewheel", "explain", tr.sessions[u].address))
}

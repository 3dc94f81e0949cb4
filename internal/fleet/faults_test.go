package fleet

import (
	"errors"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// scene is two hosts and two coordinators on a cluster of three.
type scene struct {
	*rig
	a, b   *testHost
	c1, c2 *testCoordinator
	due    ledger
	// Each of these UEs has a session on b throughout. Its other one has ended.
	stayers []sbi.SUPI
	staying []session.Ref
}

func newScene(t *testing.T) *scene {
	s := &scene{rig: newRig(t, 3), due: ledger{}, stayers: subscribers(0)}
	s.c1, s.c2 = s.newCoordinator("c1"), s.newCoordinator("c2")
	s.a, s.b = s.newHost("a"), s.newHost("b")
	s.c1.awaitOwners(2)
	s.c1.putOnDemand(deregAfter)
	s.staying = s.b.establish(s.stayers)
	s.a.release(s.a.establish(s.stayers))
	return s
}

// visit gives a group of UEs a short session on a host, so that their timers start.
func (s *scene) visit(h *testHost, group int) {
	ues := subscribers(group)
	s.due.add(ues, h.release(h.establish(ues)))
}

// finish ends the stayers' last sessions, which shows that they were never lost from view.
func (s *scene) finish(c *testCoordinator) {
	s.Helper()
	s.due.await(c)
	s.due.add(s.stayers, s.b.release(s.staying))
	s.due.await(c)
	c.await("the fleet to be empty", func(status api.Status) bool { return status.Slices.UEs == 0 })
	s.due.check(c)
}

func hostsBehind(s api.Status) (ids []string) {
	for _, h := range s.Fleet.Hosts {
		if h.State == api.HostBehind {
			ids = append(ids, h.ID)
		}
	}
	return ids
}

func TestCoordinatorDiesAndWakesAgain(t *testing.T) {
	s := newScene(t)
	s.visit(s.a, 1)
	s.due.await(s.c1)
	before := s.c1.events()
	s.visit(s.a, 2)
	s.c1.await("timers to run", func(status api.Status) bool {
		return status.Slices.Total.DeregistrationTimers > 0 || s.due.check(s.c1)
	})

	s.c1.wire.Cut() // its timers run out, and it still believes that it owns them
	s.visit(s.a, 3)
	s.due.await(s.c2)
	s.c2.awaitOwners(1)
	s.c1.reconnect()
	s.visit(s.b, 4)
	s.c2.awaitOwners(2)
	s.finish(s.c1)

	sameEvent := func(a, b event.Event) bool { return a.ID == b.ID && a.SUPI == b.SUPI }
	if after := s.c2.events(); !slices.EqualFunc(before, after[:len(before)], sameEvent) {
		t.Error("the events have other ids after the takeover")
	}
}

func TestNATSNodeDies(t *testing.T) {
	s := newScene(t)
	s.visit(s.a, 1)
	leader := slices.IndexFunc(s.nats, func(n *fleettest.Node) bool { return n.JetStreamIsStreamLeader("$G", "idlewheel-state-0") })
	victim := s.nats[max(leader, 0)]
	victim.Stop()
	s.visit(s.b, 2)
	s.due.await(s.c1)
	victim.Start()
	s.visit(s.a, 3)
	s.finish(s.c2)
}

func TestHostIsCutOff(t *testing.T) {
	s := newScene(t)
	movers, leavers := subscribers(1), subscribers(2)
	onA := s.a.establish(slices.Concat(movers, leavers))
	s.c1.awaitSessions(len(s.stayers) + len(onA))

	s.b.wire.Cut()
	onB := s.b.establish(movers) // which no coordinator can know
	ended := s.a.release(onA)
	s.c1.await("the deregistrations to be held", func(status api.Status) bool {
		return status.Slices.Held == len(onA) && slices.Equal(hostsBehind(status), []string{s.b.agent.host.String()})
	})
	s.due.check(s.c1)
	if backlog := s.b.agent.status().Backlog; backlog < uint64(len(movers)) {
		t.Errorf("the host shows a backlog of %d", backlog)
	}
	s.b.stop() // what waits is in its store, not in its memory
	s.b.start()

	s.b.reconnect()
	s.due.add(leavers, ended)
	s.due.await(s.c2)
	s.due.add(movers, s.b.release(onB))
	s.finish(s.c2)
}

func TestHostRestartsAndReboots(t *testing.T) {
	s := newScene(t)
	returners, lost := subscribers(1), subscribers(2)
	s.a.establish(slices.Concat(returners, lost))
	s.b.stop()
	s.visit(s.b, 3) // while the daemon is away, the kernel keeps N4 for it
	s.b.start()
	s.due.await(s.c1)

	s.a.stop()
	s.a.Table, s.a.boot = fleettest.NewTable(), 2
	s.due.add(lost, time.Now())
	again := s.a.establish(returners) // with the Refs of the last boot's sessions
	s.a.start()
	s.due.await(s.c1)
	s.c1.awaitSessions(len(s.stayers) + len(returners))
	s.due.add(returners, s.a.release(again))
	s.finish(s.c2)
}

// newSmallFleet is one host and one coordinator on a single server.
func newSmallFleet(t *testing.T) (*testHost, *testCoordinator) {
	r := newRig(t, 1)
	h, c := r.newHost("a"), r.newCoordinator("c")
	c.putOnDemand(deregAfter)
	return h, c
}

func TestFreshCoordinatorKeepsTheDeadlines(t *testing.T) {
	h, old := newSmallFleet(t)
	old.putOnDemand(time.Hour)
	ues := subscribers(0)
	h.release(h.establish(ues))
	old.await("the timers", func(s api.Status) bool { return s.Slices.Total.DeregistrationTimers == len(ues) })
	// The deadline lies between the times that the request began and ended, plus what remains.
	deadline := func(c *testCoordinator, supi sbi.SUPI) (earliest, latest time.Time) {
		var ue slice.UEStatus
		began := time.Now()
		must(t, c.request(http.MethodGet, "/v1/ues/"+string(supi), nil, &ue))
		left := time.Duration(ue.Timers[0].Remaining * float64(time.Second))
		return began.Add(left - time.Millisecond), time.Now().Add(left + 2*time.Millisecond)
	}
	earliest, latest := deadline(old, ues[0])
	old.wire.Cut()
	fresh := h.newCoordinator("fresh")
	fresh.await("the takeover", func(s api.Status) bool { return s.Slices.Total.DeregistrationTimers == len(ues) })
	if from, to := deadline(fresh, ues[0]); from.After(latest) || to.Before(earliest) {
		t.Errorf("the deadline has moved by about %v", from.Sub(earliest))
	}
}

func TestRetiredHostHoldsNothingAndMayReturn(t *testing.T) {
	h, c := newSmallFleet(t)
	ues, due := subscribers(0), ledger{}
	h.establish(ues)
	c.awaitSessions(len(ues))
	path := "/v1/hosts/" + h.agent.host.String()
	if err := c.request(http.MethodDelete, "/v1/hosts/0123456789abcdef", nil, nil); statusOf(err) != http.StatusNotFound {
		t.Errorf("retiring an unknown host gives %v", err)
	}
	if err := c.request(http.MethodDelete, path, nil, nil); statusOf(err) != http.StatusUnprocessableEntity {
		t.Errorf("retiring a live host gives %v", err)
	}
	h.wire.Cut()
	due.add(ues, time.Now())
	must(t, c.request(http.MethodDelete, path, nil, nil))
	due.await(c)
	c.await("the host to go", func(s api.Status) bool { return len(s.Fleet.Hosts) == 0 })
	h.reconnect()
	c.awaitSessions(len(ues))
}

func TestSessionsThatADetachHidesStayInUse(t *testing.T) {
	h, c := newSmallFleet(t)
	h.establish(subscribers(0))
	c.awaitSessions(len(subscribers(0)))
	h.stop()
	h.Table = fleettest.NewTable()
	h.start()
	due := ledger{}
	due.add(subscribers(1), h.release(h.establish(subscribers(1))))
	due.await(c)
	c.awaitSessions(len(subscribers(0)))
}

func TestHostThatMissedChangesStatesItsSessionsAgain(t *testing.T) {
	for name, thenAChange := range map[string]bool{"a gap": true, "silence": false} {
		t.Run(name, func(t *testing.T) {
			h, c := newSmallFleet(t)
			gone, due := h.establish(subscribers(0)), ledger{}
			c.awaitSessions(len(gone))
			h.stop()
			due.add(subscribers(0), h.release(gone))
			h.establish(subscribers(1))
			h.Changes() // a run without --nats took them
			h.start()
			want := len(subscribers(1))
			if thenAChange {
				want += len(h.establish(subscribers(2)))
			}
			due.await(c)
			c.awaitSessions(want)
			if !thenAChange {
				return
			}
			_, err := h.agent.store.Read(t.Context(), event.ID(len(gone)))
			if _, told := errors.AsType[*event.GoneError](err); !told {
				t.Errorf("a reader of the host's events gets %v at the gap", err)
			}
		})
	}
}

func TestSingleServerRestartLosesNothing(t *testing.T) {
	h, c := newSmallFleet(t)
	refs, due := h.establish(subscribers(0)), ledger{}
	c.awaitSessions(len(refs))
	h.nats[0].Stop()
	due.add(subscribers(0), h.release(refs))
	h.nats[0].Start()
	due.await(c)
}

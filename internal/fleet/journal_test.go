package fleet

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/store"
)

// journals is a fleet's streams with no members, for claiming partition 0 directly.
type journals struct {
	member
	link   *link
	layout *layout
}

func newJournals(t *testing.T) *journals {
	js := &journals{member: newRig(t, 1).newMember("journals")}
	var err error
	js.link, err = dial(js.conf, "test", js.log)
	must(t, err)
	t.Cleanup(js.link.nc.Close)
	must(t, js.link.insist(t.Context(), "set up", func() error {
		js.layout, err = js.link.setUp(t.Context())
		return err
	}))
	return js
}

func (js *journals) tryClaim() (*journal, error) {
	ctx, resign := context.WithCancelCause(js.Context())
	return claim(ctx, resign, js.link, js.layout, 0)
}

func (js *journals) claim() *journal {
	js.Helper()
	j, err := js.tryClaim()
	must(js, err)
	return j
}

// stored returns what a new owner finds.
func (js *journals) stored() map[string]string {
	js.Helper()
	state := map[string]string{}
	must(js, js.claim().Load("", func(key, value []byte) error {
		state[string(key)] = string(value)
		return nil
	}))
	return state
}

func (js *journals) published() uint64 {
	state, err := js.layout.events.state(js.Context())
	must(js, err)
	return state.Msgs
}

// noise returns bytes that do not compress.
func noise(n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rand.Uint32())
	}
	return string(b)
}

func decide(j *journal, key, value string) error {
	var b store.Batch
	b.Put([]byte(key), []byte(value))
	b.Emit(&event.Event{Type: event.SliceDeregistered})
	return j.Commit(j.ctx, &b)
}

func TestFormerOwnerCanNeitherWriteNorAnswer(t *testing.T) {
	js := newJournals(t)
	writer, large := js.claim(), noise(3*maxMessage)
	must(t, decide(writer, "ue", large))
	reader := js.claim()
	js.claim()
	if err := decide(writer, "ue", "stale"); !errors.Is(err, errFenced) || writer.ctx.Err() == nil {
		t.Errorf("a former owner's commit gives %v", err)
	}
	if err := reader.ownedSince(reader.mark()); !errors.Is(err, errFenced) {
		t.Errorf("a former owner's read gives %v", err)
	}
	if js.stored()["ue"] != large || js.published() != 1 {
		t.Errorf("the state has changed, or there are %d events", js.published())
	}
}

func TestCommitWhoseAnswerWasLostCountsOnce(t *testing.T) {
	js := newJournals(t)
	j, msg := js.claim(), append(appendUints(nil, partFirst|partLast, 7), commit{base: 1}.pack()...)
	_, err := js.link.publish(t.Context(), j.subject, msg)
	must(t, err)
	must(t, j.append(msg))
	if j.last != 2 {
		t.Errorf("the journal ends at %d, want the claim and one commit", j.last)
	}
}

func TestOwnerThatDiesMidCommitLeavesAllOrNothing(t *testing.T) {
	js := newJournals(t)
	var b store.Batch
	b.Put([]byte("ue"), []byte("decided"))
	b.Emit(&event.Event{Type: event.SliceDeregistered})
	body := commit{base: 1, chunks: b.Chunks(), writes: b.Writes()}.pack()

	must(t, js.claim().append(append(appendUints(nil, partFirst, 7), body...)))
	if state := js.stored(); len(state) != 0 || js.published() != 0 {
		t.Fatalf("half a commit leaves %v, and %d events", state, js.published())
	}

	old := js.claim()
	must(t, old.append(append(appendUints(nil, partFirst|partLast, 7), body...)))
	js.claim()
	must(t, old.events.publish(t.Context(), old.last, b.Chunks())) // it wakes, and goes on
	if state := js.stored(); state["ue"] != "decided" || js.published() != 1 {
		t.Fatalf("a commit whose events were not published leaves %v, and %d events", state, js.published())
	}

	must(t, js.claim().ownedSince(0))
	must(t, js.layout.events.Purge(t.Context())) // as the retention does
	js.claim()
	if js.published() != 0 {
		t.Error("an old event was published again")
	}
}

func TestCompactionKeepsTheStateAndDropsItsHistory(t *testing.T) {
	js := newJournals(t)
	j, model, random := js.claim(), map[string]string{}, rand.New(rand.NewPCG(1, 2))
	done := make(chan error)
	go func() {
		for range 300 {
			var b store.Batch
			for range 100 {
				key := fmt.Sprint("ue-", random.IntN(2000))
				model[key] = noise(300)
				if random.IntN(3) == 0 {
					delete(model, key)
					b.Delete([]byte(key))
				} else {
					b.Put([]byte(key), []byte(model[key]))
				}
			}
			if err := j.Commit(j.ctx, &b); err != nil {
				done <- err
			}
		}
		close(done)
	}()
	for writing := true; writing; {
		select {
		case err := <-done:
			must(t, err)
			writing = false
		default:
		}
		must(t, j.compact(func(growth) bool { return true }))
	}
	state, err := j.stream.state(t.Context())
	must(t, err)
	if state.Bytes > uint64(2*310*len(model)) {
		t.Errorf("%d records take %d bytes", len(model), state.Bytes)
	}
	if !maps.Equal(js.stored(), model) {
		t.Error("the state differs from the model's")
	}

	must(t, j.stream.dropUpTo(t.Context(), state.FirstSeq))
	if _, err := js.tryClaim(); err == nil || !strings.Contains(err.Error(), "backup") {
		t.Errorf("a journal that lacks its start gives %v", err)
	}
}

func TestStorageFollowsTheLiveUEs(t *testing.T) {
	h, c := newSmallFleet(t)
	c.send(0, "DELETE", "/v1/slices/1-00000a", "")
	for range 20 {
		refs := h.establish(slices.Repeat(subscribers(0), 50))
		h.release(refs)
	}
	c.await("the changes to be applied", func(s api.Status) bool {
		return h.agent.status().Backlog == 0 && s.Fleet.Hosts[0].Sessions == 0
	})
	fleettest.Eventually(t, "the history to go", func() bool {
		var stored uint64
		for _, s := range slices.Concat(c.layout.changes, c.layout.journals) {
			state, err := s.state(t.Context())
			must(t, err)
			stored += state.Bytes
		}
		parcels := 0
		must(t, h.agent.store.Load(parcelPrefix, func(_, _ []byte) error { parcels++; return nil }))
		return stored < testPartitions*2*slack && parcels == 0
	})
}

func TestIncompatibleFleetIsRefusedAndLeftUntouched(t *testing.T) {
	js := newJournals(t)
	start := func() error {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := Start(ctx, Options{Config: js.conf, Log: js.log})
		return err
	}
	js.conf.NATS.Partitions++
	if err := start(); err == nil || !strings.Contains(err.Error(), "created with 4 partitions") {
		t.Errorf("another number of partitions gives %v", err)
	}
	js.conf.NATS.Partitions--
	conf := js.layout.journals[1].CachedInfo().Config
	conf.Metadata[formatKey] = "2"
	_, err := js.link.js.UpdateStream(t.Context(), conf)
	must(t, err)
	if err := start(); err == nil || !strings.Contains(err.Error(), `format "2"`) {
		t.Errorf("a newer format gives %v", err)
	}
	for _, s := range js.layout.journals {
		if _, err := s.GetMsg(t.Context(), 1); !errors.Is(err, jetstream.ErrMsgNotFound) {
			t.Errorf("%s was written to (%v)", s.name, err)
		}
	}
}

func TestHostJoinsAgainAfterTheStreamsWereDeleted(t *testing.T) {
	h, c := newSmallFleet(t)
	c.awaitSessions(len(h.establish(subscribers(0))))
	h.wire.Cut()
	y := c.layout
	for _, s := range slices.Concat(y.changes, y.journals, []stream{y.members, y.events, y.cursors, y.orders, y.registry}) {
		must(t, c.link.js.DeleteStream(t.Context(), s.name))
	}
	select {
	case <-c.Done():
	case <-time.After(fleettest.Patience):
		t.Fatal("the coordinator goes on with streams that it does not know")
	}
	c.stop()
	next := h.newCoordinator("next")
	next.putOnDemand(time.Hour)
	h.reconnect()
	next.awaitSessions(len(subscribers(0)))
}

package fleet

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
	"github.com/idlewheel/idlewheel/pfcp"
)

// owner is a table with a map for its journal, and a consumer that checks its changes.
type owner struct {
	t      rapid.TB
	table  *table
	stored map[string][]byte
	stream uint64

	seq  uint64
	live map[session.Ref]session.Identity
}

func newOwner(t rapid.TB) *owner {
	o := &owner{t: t, stored: map[string][]byte{}, live: map[session.Ref]session.Identity{}}
	o.takeOver()
	return o
}

func (o *owner) takeOver() {
	var state snapshot
	for key, value := range o.stored {
		state = append(state, write{[]byte(key), value})
	}
	var err error
	o.table, err = loadTable(state.load, func(origin) {})
	if err != nil {
		o.t.Fatal(err)
	}
	o.consume(o.commit())
}

func (o *owner) commit() []session.Change {
	changes, writes := o.table.take()
	err := writes.Each(func(key, value []byte) {
		o.stored[string(key)] = slices.Clone(value)
		if value == nil {
			delete(o.stored, string(key))
		}
	})
	if err != nil {
		o.t.Fatal(err)
	}
	return changes
}

func (o *owner) consume(changes []session.Change) {
	for _, c := range changes {
		if c.Seq <= o.seq {
			continue
		}
		if _, known := o.live[c.Ref]; c.Seq != o.seq+1 || known == (c.Kind == session.Established) {
			o.t.Fatalf("after change %d comes %+v", o.seq, c)
		}
		o.seq, o.live[c.Ref] = c.Seq, c.Identity
		if c.Kind == session.Released {
			delete(o.live, c.Ref)
		}
	}
}

// receive applies a message. With crash, the owner dies between each commit and its consumer.
func (o *owner) receive(data []byte, crash bool) {
	o.stream++
	for done := false; !done; {
		var err error
		done, err = o.table.apply(o.stream, data, time.Now())
		if err != nil {
			o.t.Fatal(err)
		}
		if changes := o.commit(); crash {
			o.takeOver()
		} else {
			o.consume(changes)
		}
	}
}

// modelHost is a host that keeps its sessions in a map.
type modelHost struct {
	head     header
	seq      uint64
	sessions map[session.Ref]session.Identity
	sent     [][]byte
}

func (h *modelHost) message(kind messageKind, changes ...session.Change) []byte {
	h.head.kind = kind
	data := h.head.append(nil)
	for _, c := range changes {
		r := recordOf(&c, nil)
		data = r.append(data)
	}
	h.sent = append(h.sent, data)
	return data
}

func (h *modelHost) change(kind session.Kind, id session.Identity) []byte {
	h.sessions[id.Ref] = id
	if kind == session.Released {
		delete(h.sessions, id.Ref)
	}
	h.seq++
	return h.message(changesMessage, session.Change{Seq: h.seq, Kind: kind, Time: time.Now(), Identity: id})
}

func (h *modelHost) restate(o *owner, crash bool) {
	h.head.life++
	var present []session.Change
	for _, id := range h.sessions {
		present = append(present, session.Change{Kind: session.Established, Identity: id})
	}
	o.receive(h.message(presentMessage, present...), crash)
	o.receive(h.message(completeMessage), crash)
}

func (h *modelHost) reboot() {
	h.head.boot++
	h.head.epoch++
	h.seq, h.sessions = 0, map[session.Ref]session.Identity{}
}

func (o *owner) wantSessionsOf(hosts []*modelHost) {
	name := func(id session.Identity) string { return fmt.Sprint(id.SUPI, id.UPSEID, id.DNN) }
	var got, want, found []string
	for _, h := range hosts {
		for _, id := range h.sessions {
			want = append(want, name(id))
		}
	}
	supis := map[sbi.SUPI]bool{}
	for _, id := range o.live {
		got, supis[id.SUPI] = append(got, name(id)), true
	}
	for supi := range supis {
		for _, s := range o.table.page(session.Query{SUPI: supi}).Sessions {
			found = append(found, name(o.live[s.Ref]))
		}
	}
	for _, list := range [][]string{got, want, found} {
		slices.Sort(list)
	}
	if !slices.Equal(got, want) || !slices.Equal(found, want) {
		o.t.Fatalf("the consumer has %v and look-ups find %v, but the hosts have %v", got, found, want)
	}
}

func TestTableFollowsItsHostsThroughRepeatsRebootsAndTakeovers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		o := newOwner(t)
		hosts := []*modelHost{{head: header{host: 1}}, {head: header{host: 2}}}
		for _, h := range hosts {
			h.reboot()
			h.restate(o, false)
		}
		for range 60 {
			h, crash := rapid.SampledFrom(hosts).Draw(t, "host"), rapid.Bool().Draw(t, "crash")
			refs := slices.Sorted(maps.Keys(h.sessions))
			switch op := rapid.IntRange(0, 9).Draw(t, "op"); {
			case op < 3 || len(refs) == 0:
				supi := fleettest.SUPI(rapid.IntRange(0, 3).Draw(t, "ue"))
				o.receive(h.change(session.Established, fleettest.Identity(session.Ref(h.seq+1), supi, onDemand)), crash)
			case op < 6:
				id := h.sessions[rapid.SampledFrom(refs).Draw(t, "ref")]
				id.DNN += "x"
				o.receive(h.change([]session.Kind{session.Modified, session.Idle, session.Released}[op-3], id), crash)
			case op == 6:
				o.receive(rapid.SampledFrom(h.sent).Draw(t, "repeat"), crash)
			case op == 7:
				h.change(session.Released, h.sessions[refs[0]]) // and the message is lost
				h.restate(o, crash)
			case op == 8:
				h.reboot()
				h.restate(o, crash)
			}
			o.wantSessionsOf(hosts)
		}
	})
}

func TestRebootOfManySessionsSpansBatches(t *testing.T) {
	for _, crash := range []bool{false, true} {
		o, h := newOwner(t), &modelHost{head: header{host: 1}}
		h.reboot()
		for ref := range session.Ref(2*maxChanges + 5) {
			h.sessions[ref+1] = fleettest.Identity(ref+1, fleettest.SUPI(int(ref)), onDemand)
		}
		h.restate(o, crash)
		o.wantSessionsOf([]*modelHost{h})
		h.reboot()
		h.restate(o, crash)
		o.wantSessionsOf([]*modelHost{h})
	}
}

func TestHorizonWaitsForEveryHostsPromise(t *testing.T) {
	at := func(seconds int64) time.Time { return time.Unix(seconds, 0) }
	h, v := newHorizon(), &view{readAt: at(100), hosts: map[hostID]hostEntry{1: {life: 1}, 2: {life: 2}}}
	for _, step := range []struct {
		why     string
		latest  map[hostID]promise
		applied uint64
		want    time.Time
	}{
		{"a host has never answered", map[hostID]promise{1: {1, 0, at(10)}}, 0, time.Time{}},
		{"its answer is from an earlier life", map[hostID]promise{2: {1, 0, at(10)}}, 0, time.Time{}},
		{"its messages are not applied", map[hostID]promise{2: {2, 5, at(11)}}, 4, time.Time{}},
		{"the partition lags, but gets on", map[hostID]promise{1: {1, 0, at(20)}, 2: {2, 9, at(20)}}, 5, at(11)},
		{"the slowest host counts", map[hostID]promise{2: {2, 9, at(30)}}, 9, at(20)},
		{"a new host could have registered", map[hostID]promise{1: {1, 0, at(200)}, 2: {2, 9, at(200)}}, 9, at(100)},
	} {
		if got := h.advance(v, step.latest, step.applied); !got.Equal(step.want) {
			t.Errorf("%s: the horizon is %v, want %v", step.why, got, step.want)
		}
	}
}

func TestPartitionsAreSharedEvenly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := rapid.SliceOfNDistinct(rapid.StringMatching("[0-9a-f]{8}"), 1, 20, rapid.ID).Draw(t, "members")
		partitions, load := rapid.IntRange(1, 64).Draw(t, "partitions"), map[string]int{}
		for _, id := range assign(members, partitions) {
			load[id]++
		}
		for _, id := range members {
			if spare := load[id] - partitions/len(members); spare < 0 || spare > 1 || load[""] > 0 {
				t.Fatalf("the shares are %v", load)
			}
		}
	})
}

func sampleChange() session.Change {
	id := fleettest.Identity(1<<40|7, "nai-"+sbi.SUPI(strings.Repeat("x", 200)), sbi.NewSNSSAI(0, 0))
	id.UPF, id.UEPrefix, id.NetworkInstance = netip.MustParseAddr("2001:db8::7"), netip.MustParsePrefix("2001:db8:1::/128"), "n6"
	id.Accesses, id.Emergency, id.Branch, id.Intermediate = []sbi.AccessType{sbi.Access3GPP, sbi.AccessNon3GPP}, true, true, true
	return session.Change{
		Seq: 9, Kind: session.Idle, Time: time.UnixMicro(1797825562286321), Identity: id,
		Timer: time.Minute, TimerSource: session.TimerFromSlice, Releasable: true, WasIdle: true, Ending: pfcp.UPFRestarted,
	}
}

func TestChangeSurvivesTheWire(t *testing.T) {
	want := sampleChange()
	anonymous := session.Change{Seq: 10, Kind: session.Established}
	p, err := parseParcel(packParcel(3, []session.Change{want, anonymous}))
	must(t, err)
	d := decoder{rest: p.records}
	r := d.record()
	id, err := parseIdentity(r.identity, r.ref)
	if got := r.change(id); err != nil || d.more() || p.last != 10 || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v (%v), want %+v", got, err, want)
	}
}

// FuzzMessages gives any bytes to each reader of what NATS holds.
func FuzzMessages(f *testing.F) {
	h := &modelHost{head: header{host: 1, life: 1}}
	f.Add(h.message(changesMessage, sampleChange()), h.message(completeMessage))
	body := commit{base: 1, writes: store.Writes{}.Put([]byte("key"), []byte("value"))}.pack()
	f.Add(append(appendUints(nil, partFirst, 7), body[:4]...), append(appendUints(nil, partLast, 7), body[4:]...))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		o, journal := newOwner(t), replayed{}
		for i, data := range [][]byte{first, second} {
			for done := false; !done; {
				done, _ = o.table.apply(uint64(i+1), data, time.UnixMicro(1797825562286321))
				o.consume(o.commit())
			}
			_ = journal.add(uint64(i+1), data)
			_, _ = parseEventMessage(data)
			_, _ = parseParcel(data)
			_, _ = unpack[rollAnswer](data)
		}
		o.takeOver() // whatever was taken can be loaded again
	})
}

package fleet

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/store"
)

// These tests hold what the first release stored. A failure means a new format.

// storedFleet is every stream of a fleet, and its one host's part of the store.
type storedFleet struct {
	HostID    string
	HostStore []struct{ Key, Value []byte }
	Streams   []struct {
		Config   jetstream.StreamConfig
		LastSeq  uint64
		Messages []struct {
			Seq     uint64
			Subject string
			Data    []byte
		}
	}
}

// restore puts the streams on the member's NATS, and the host's part in its state folder.
func (f *storedFleet) restore(m member) {
	l, err := dial(m.conf, "restore", m.log)
	must(m, err)
	defer l.nc.Close()
	for _, s := range f.Streams {
		s.Config.FirstSeq = s.LastSeq + 1 - uint64(len(s.Messages))
		must(m, errorOf(l.js.CreateStream(m.Context(), s.Config)))
		for _, msg := range s.Messages {
			if seq, err := l.publish(m.Context(), msg.Subject, msg.Data); seq != msg.Seq {
				m.Fatalf("message %d of %s has become %d (%v)", msg.Seq, s.Config.Name, seq, err)
			}
		}
	}
	must(m, os.WriteFile(filepath.Join(m.conf.StateDir, "host-id"), []byte(f.HostID), 0o600))
	st, err := store.Open(m.conf.StateDir, store.Options{Retention: m.conf.Events, Log: m.log})
	must(m, err)
	defer st.Close()
	var b store.Batch
	for _, w := range f.HostStore {
		b.Put(w.Key, w.Value)
	}
	must(m, st.Commit(m.Context(), &b))
	must(m, st.SetCursor(m.Context(), ordersCursor, 0))
}

// In the stored fleet, UEs 1 to 4 had a session each. An AMF put UE 1, and UE 2
// was revoked. Then the coordinator died, UE 3's session ended, and UE 1's went
// idle. At last the host was cut off, and UE 5 made a session.
func TestFleetOfTheFirstReleaseGoesOn(t *testing.T) {
	text, err := os.ReadFile("testdata/format-1.json")
	must(t, err)
	var stored storedFleet
	must(t, json.Unmarshal(text, &stored))
	r, ue := newRig(t, 1), fleettest.SUPI
	r.conf.NATS.Partitions = 0
	h := &testHost{member: r.newMember("a"), Table: fleettest.NewTableOf(4265826136730051928), boot: 1}
	stored.restore(h.member)
	for n := 1; n <= 4; n++ {
		h.Establish(ue(n), onDemand)
	}
	h.Release(3)
	h.SetIdle(1, true)
	h.Establish(ue(5), onDemand)
	h.Changes()
	check := func(what string, got, want any) {
		t.Helper()
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", what, got, want)
		}
	}

	h.start()
	t.Cleanup(h.stop)
	timers, _, _ := h.Told()
	check("the host's timer values", timers, map[session.TimerValue]time.Duration{{SNSSAI: onDemand}: 10 * time.Minute, {SUPI: ue(1), SNSSAI: onDemand}: 5 * time.Second})
	fleettest.Eventually(t, "the stored orders", func() bool { _, _, reports := h.Told(); return len(reports) > 0 })
	_, due, reports := h.Told()
	check("the due sessions", due, []session.Ref{2})
	check("the Node Reports", reports, []session.SliceReport{{EnterpriseID: 32473, Kind: session.SliceRevoked, SNSSAI: onDemand, SUPI: ue(2)}})

	c := r.newCoordinator("c")
	check("the dead coordinator's heartbeat", stored.Streams[4].Messages[0].Subject, c.link.subject("members", "b52c4353"))
	c.awaitEvents(event.SessionReleaseRequested, 2)
	want := slice.Counts{UEs: 4, Sessions: 4, DeregistrationTimers: 1, PendingReleases: 1, Revocations: 1}
	c.await("the changes that waited", func(s api.Status) bool { return s.Slices.Total == want })
	h.awaitOrders(standing{2: sbi.CauseSliceNotAuthorized})
	progress := h.agent.publisher.current()
	check("the host's life", progress.Life, life(1))
	check("the hosts", slices.Collect(maps.Keys(c.Coordinator.registry.view.Load().hosts)), []hostID{0x0720e521280e8412})
	cursor, _, _ := c.outputs.Cursor(t.Context(), "webhook-21ad8111c295")
	check("the webhook's place", cursor, event.ID(1000))

	var log []string
	for _, e := range c.events() {
		log = append(log, fmt.Sprint(e.ID, " ", e.Type, " ", e.SUPI, " ", e.SNSSAI, " ", e.Cause))
	}
	check("the events", log, []string{
		"999 slice.revoked imsi-999700000000002 1-00000a ",
		"1000 session.release-requested imsi-999700000000002 1-00000a REL_DUE_TO_SLICE_NOT_AUTHORIZED",
		"2000 session.release-requested imsi-999700000000001 1-00000a REL_DUE_TO_SLICE_INACTIVITY",
	})
	var status slice.Status
	must(t, c.request(http.MethodGet, "/v1/slices/1-00000a", nil, &status))
	check("the slice", status.Terms, slice.Terms{OnDemand: new(true), DeregInactTimer: new(slice.Seconds(3600)), SessInactTimer: new(slice.Seconds(600))})
	var first slice.UEStatus
	must(t, c.request(http.MethodGet, "/v1/ues/"+string(ue(1)), nil, &first))
	s := first.Sessions[0]
	check("UE 1", fmt.Sprint(first.GPSI, " ", *s.ID, " ", s.DNN, " ", s.UEAddress, " ", s.N4.UPF, " ", uint64(s.N4.UPSEID)), "msisdn-491700000001 5 internet 10.0.0.1 192.0.2.7 1")
}

func TestEachFieldOfAHostsMessageKeepsItsPlace(t *testing.T) {
	message := func(recordFlags, identityFlags string) string {
		return "\x01\xa2\"\x03\x04\x05" +
			"\t\x03\x87\x80\x80\x80\x80 \xf1\xb1\x88\x90\xce\xe3\x98\x03" + recordFlags + "\x80\xb0\x9d\xc2\xdf\x01\x05slice" +
			"V\x11nai-x@example.net\x80\x80\x80\x80\x10\xd5\x88\x01\xb3D" + identityFlags + "\binternet\x02n6" +
			"\x10 \x01\r\xb8\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\a\x04\xc0\x00\x02\x04\x04\n\x00\x00\a" +
			"\x10 \x01\r\xb8\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80"
	}
	head, want := header{kind: changesMessage, host: 0x1122, life: 3, boot: 4, epoch: 5}, sampleChange()
	want.SUPI, want.UPSEID, want.CPSEID = "nai-x@example.net", 0x4455, 0x2233
	if got := (&modelHost{head: head}).message(changesMessage, want); string(got) != message("\xc7\x01", "\x1f") {
		t.Errorf("version 2 is written as %q", got)
	}

	want.Intermediate, want.Ending = false, 0
	d := decoder{rest: []byte(message("\x03", "\x0f"))}
	gotHead, r := d.header(), d.record()
	id, err := parseIdentity(r.identity, r.ref)
	if got := r.change(id); err != nil || d.more() || gotHead != head || !reflect.DeepEqual(got, want) {
		t.Errorf("version 1 is read as %+v and %+v (%v)", gotHead, got, err)
	}
}

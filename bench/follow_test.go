package bench

import (
	"encoding/binary"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/replay"
	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/pfcp"
)

// establishment is the first one in the Open5GS capture, with the places of all
// that differs between subscribers.
type establishment struct {
	request, response pfcp.Datagram
	fields            [][]byte // each takes four bytes that vary
	seq               uint32
}

func newEstablishment(b *testing.B) *establishment {
	reader, err := capture.NewReader(replay.Sample())
	e := new(establishment)
	for err == nil && e.response.Payload == nil {
		var in capture.Input
		in, err = reader.Next()
		if in.N4 == nil {
			continue
		}
		switch in.N4.Payload[1] {
		case message.MsgTypeSessionEstablishmentRequest:
			e.request = *in.N4
		case message.MsgTypeSessionEstablishmentResponse:
			e.response = *in.N4
		}
	}
	if err != nil {
		b.Fatal(err)
	}
	e.findFields(e.request.Payload[16:])
	e.findFields(e.response.Payload[16:])
	e.fields = append(e.fields, e.response.Payload[8:12]) // the header has the CP SEID
	return e
}

func (e *establishment) findFields(ies []byte) {
	for len(ies) > 0 {
		value := ies[4:][:binary.BigEndian.Uint16(ies[2:])]
		switch typ := binary.BigEndian.Uint16(ies); {
		case slices.Contains([]uint16{ie.CreatePDR, ie.PDI, ie.CreatedPDR}, typ):
			e.findFields(value)
		case typ == ie.FSEID, typ == ie.UserID:
			e.fields = append(e.fields, value[5:9])
		case typ == ie.UEIPAddress, typ == ie.FTEID && len(value) > 4:
			e.fields = append(e.fields, value[1:5])
		}
		ies = ies[4+len(value):]
	}
}

// restate makes the messages those of subscriber n, in a new transaction.
func (e *establishment) restate(n uint32) {
	// As decimal digits, a nibble each, so that it suits the IMSI too.
	var digits uint32
	for shift := 0; n > 0; shift, n = shift+4, n/10 {
		digits |= n % 10 << shift
	}
	for _, field := range e.fields {
		binary.LittleEndian.PutUint32(field, digits|1<<28)
	}
	e.seq++
	for _, d := range []*pfcp.Datagram{&e.request, &e.response} {
		binary.BigEndian.PutUint32(d.Payload[12:], e.seq<<8)
		d.Time += time.Millisecond
	}
}

// release ends the session that the messages are about.
func (e *establishment) release(f *pfcp.Follower, peers *n4test.Pair) {
	body := e.response.Payload[16:]
	for binary.BigEndian.Uint16(body) != ie.FSEID {
		body = body[4+binary.BigEndian.Uint16(body[2:]):]
	}
	x := peers.Delete(pfcp.SEID(binary.BigEndian.Uint64(body[5:])), 0)
	f.Observe(x.Request)
	f.Observe(x.Response)
}

// fullTable is a Follower with all its sessions, but for those that await their turn.
type fullTable struct {
	*pfcp.Follower
	*establishment
	subscribers, absent []uint32
	followed, announced int
}

func newFullTable(b *testing.B, sessions int) *fullTable {
	t := &fullTable{establishment: newEstablishment(b)}
	var err error
	t.Follower, err = pfcp.NewFollower(pfcp.FollowerConfig{MaxSessions: sessions, OnChange: func(c pfcp.Change) {
		if c.Kind == pfcp.Established && c.Session.Gap() == pfcp.NoGap {
			t.announced++
		}
	}})
	if err != nil {
		b.Fatal(err)
	}
	for n := range uint32(sessions) {
		t.subscribers = append(t.subscribers, n)
	}
	for t.absent = t.subscribers; len(t.absent) > 0; {
		t.follow()
	}
	return t
}

func (t *fullTable) follow() {
	t.restate(t.absent[0])
	t.Observe(t.request)
	t.Observe(t.response)
	t.absent, t.followed = t.absent[1:], t.followed+1
}

// makeRoom releases a random tenth of the sessions, which is enough that the first have left the cache.
func (t *fullTable) makeRoom() {
	all := t.subscribers
	rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	t.absent = all[:len(all)/10]
	peers := &n4test.Pair{SMF: t.request.Src.Addr(), UPF: t.request.Dst.Addr()}
	for _, n := range t.absent {
		t.restate(n)
		t.release(t.Follower, peers)
	}
}

// BenchmarkFollow takes one real establishment, request and response. The
// Follower enters it into a full table of a million sessions, at a random place
// that a release has freed. go-pfcp only parses it. The two take short turns, in
// pairs, which keeps the machine's moods out of the ratio. Each figure is a median.
func BenchmarkFollow(b *testing.B) {
	const followsATurn, parsesATurn = 2_000, 250
	sessions, pairs := 1_000_000, 300
	if testing.Short() {
		sessions, pairs = 10*followsATurn, 3
	}
	table, e := newFullTable(b, sessions), newEstablishment(b)
	parse := func() {
		e.restate(rand.Uint32N(uint32(sessions)))
		for _, payload := range [...][]byte{e.request.Payload, e.response.Payload} {
			if _, err := message.Parse(payload); err != nil {
				b.Fatal(err)
			}
		}
	}
	// Beside so large a table, go-pfcp's garbage would otherwise outgrow the cache.
	defer debug.SetGCPercent(debug.SetGCPercent(2))
	turn := func(n int, do func()) float64 {
		began := time.Now()
		for range n {
			do()
		}
		return float64(time.Since(began)) / float64(n)
	}
	var follows, parses, ratios []float64
	for i := range pairs {
		if len(table.absent) == 0 {
			table.makeRoom()
		}
		follows, parses = append(follows, turn(followsATurn, table.follow)), append(parses, turn(parsesATurn, parse))
		ratios = append(ratios, parses[i]/follows[i])
	}
	if len(table.absent) == 0 {
		table.makeRoom()
	}
	followAllocs, parseAllocs := testing.AllocsPerRun(100, table.follow), testing.AllocsPerRun(100, parse)
	if stats := table.Stats(); table.announced != table.followed || stats.Sessions.Used != sessions-len(table.absent) {
		b.Fatalf("followed %d of %d establishments: %+v", table.announced, table.followed, stats)
	}
	b.Run("impl=follower", func(b *testing.B) {
		b.ReportMetric(median(follows), "ns/op")
		b.ReportMetric(followAllocs, "allocs/op")
		b.ReportMetric(median(ratios), "times-faster")
	})
	b.Run("impl=gopfcp", func(b *testing.B) {
		b.ReportMetric(median(parses), "ns/op")
		b.ReportMetric(parseAllocs, "allocs/op")
	})
}

func median(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }

// keptMemory is a pfcp.Memory that a second Follower can start on.
type keptMemory struct {
	arena.Heap
	regions map[string][]byte
}

func (m keptMemory) Region(name string, size int) (b []byte, err error) {
	if m.regions[name] == nil {
		m.regions[name], err = m.Heap.Region(name, size)
	}
	return m.regions[name], err
}

// BenchmarkFollowerRestart checks and indexes a million stored sessions of Open5GS.
func BenchmarkFollowerRestart(b *testing.B) {
	cfg := pfcp.FollowerConfig{MaxSessions: 1_000_000, Memory: keptMemory{regions: map[string][]byte{}}}
	if testing.Short() {
		cfg.MaxSessions = 20_000
	}
	f, err := pfcp.NewFollower(cfg)
	e := newEstablishment(b)
	for n := 0; err == nil && n < cfg.MaxSessions; n++ {
		e.restate(uint32(n))
		f.Observe(e.request)
		f.Observe(e.response)
	}
	for b.Loop() {
		f, err = pfcp.NewFollower(cfg)
		if err != nil || f.Stats().Sessions.Used != cfg.MaxSessions {
			b.Fatalf("the sessions were not restored: %v", err)
		}
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*cfg.MaxSessions), "ns/session")
}

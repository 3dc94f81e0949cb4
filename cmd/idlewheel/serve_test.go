package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/daemon"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
	"github.com/idlewheel/idlewheel/pfcp"
)

func init() {
	scriptCommands["serve"] = serve
	scriptCommands["await"] = await
}

// listService answers from a list, so that scripts can show the commands states
// that a kernel would take long to reach.
type listService struct {
	session.Service
	count int
	at    func(i int) session.Info
	stats session.Stats
}

func (*listService) Epoch() session.Epoch                                   { return 1 }
func (*listService) Barrier(context.Context) (uint64, error)                { return 0, nil }
func (*listService) SetTimers(context.Context, ...session.TimerValue) error { return nil }
func (p *listService) Stats(context.Context) (session.Stats, error)         { return p.stats, nil }

func (p *listService) Sessions(_ context.Context, q session.Query) (session.Page, error) {
	var page session.Page
	end := min(int(q.From)+cmp.Or(q.Limit, session.MaxPage), p.count)
	for i := int(q.From); i < end; i++ {
		s := p.at(i)
		if is(q.SUPI, s.SUPI) && is(q.UEAddress, s.UEAddress) && is(q.SNSSAI, s.SNSSAI) && is(q.DNN, s.DNN) && is(q.State, s.State) && s.Idle >= q.MinIdle {
			page.Sessions = append(page.Sessions, s)
		}
	}
	if end < p.count {
		page.Next = session.Cursor(end)
	}
	return page, nil
}

func is[T comparable](filter, value T) bool {
	var all T
	return filter == all || filter == value
}

var sampleSMF = netip.MustParseAddr("192.0.2.4")

func sampleSession(i int) session.Info {
	return session.Info{
		Identity: session.Identity{
			Ref: session.Ref(i + 1), UPF: netip.MustParseAddr("192.0.2.7"), SMF: sampleSMF, UPSEID: pfcp.SEID(i + 1), CPSEID: pfcp.SEID(i + 0x101),
			SUPI: sbi.SUPI(fmt.Sprintf("imsi-99970%010d", i)), SNSSAI: sbi.NewSNSSAI(1, uint32(i%2+9)), DNN: "internet",
			UEAddress: netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}), Accesses: []sbi.AccessType{sbi.Access3GPP},
		},
		State: session.StateWatched, Timer: 10 * time.Minute, TimerSource: session.TimerFromDefault,
		Idle: time.Duration(i*7919%500) * time.Second, Age: time.Hour,
	}
}

// troubledService has something to say of each kind.
func troubledService() *listService {
	sessions := []session.Info{sampleSession(0), sampleSession(1), sampleSession(2), sampleSession(3)}
	sessions[2].State, sessions[2].Unwatched = session.StateUnwatched, session.XDP
	sessions[3].State, sessions[3].Timer, sessions[3].TimerSource = session.StateNoTimer, 0, ""
	sessions[3].SUPI, sessions[3].SNSSAI, sessions[3].DNN = "", sbi.SNSSAI{}, "x\x1b[2J\ny"
	stats := session.Stats{
		Sessions: map[session.State]int{session.StateWatched: 2, session.StateUnwatched: 1, session.StateNoTimer: 1},
		Tables:   []session.TableUse{{Name: "sessions", Used: 4, Capacity: 4}, {Name: "tunnels", Used: 8, Capacity: 2000}},
		Messages: 12345, Idle: 3,
		SMFs: []session.SMFStats{{SMF: sampleSMF, Sent: 3, Refused: 3, LastCause: 77}},
	}
	stats.Unwatched[session.XDP] = 1
	return &listService{count: len(sessions), at: func(i int) session.Info { return sessions[i] }, stats: stats}
}

// logEvents adds events, one JSON object a line, to the log in dir. The line
// "gap" says that some were lost before them.
func logEvents(dir, events string) error {
	log, err := store.Open(dir, store.Options{Retention: config.Default().Events})
	if err != nil {
		return err
	}
	defer log.Close()
	var batch store.Batch
	for line := range strings.Lines(events) {
		if line == "gap\n" {
			batch.MarkGap()
			continue
		}
		var e event.Event
		if err := json.Unmarshal([]byte(line), &e); err != nil {
			return err
		}
		batch.Emit(&e)
	}
	return log.Commit(context.Background(), &batch)
}

// serveOver serves the real API and slice timers in dir, over a service.
func serveOver(dir string, conf *config.Config, service session.Service, packets api.PacketCounts) (stop func(), err error) {
	conf.StateDir = dir
	local, err := daemon.OpenLocal(context.Background(), fleet.HostOptions{Dir: dir, Config: conf, Service: service, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	server := api.NewServer(api.Options{Config: conf})
	server.MountSessions(service, func() (api.PacketCounts, error) { return packets, nil })
	local.Mount(server)
	server.SetReady(true)
	return func() { server.Close(); local.Close() }, server.Start()
}

// stopServer holds each script's running server.
type stopServer struct{}

// serve is the script command "serve empty|troubled [EVENTS.json|CONFIG.yaml]".
// It serves the folder "state", in place of the script's earlier server.
func serve(ts *testscript.TestScript, _ bool, args []string) {
	running, dir := ts.Value(stopServer{}).(*func()), ts.MkAbs("state")
	(*running)()
	*running = func() {}
	ts.Check(os.MkdirAll(dir, 0o700))

	conf, service, packets := config.Default(), &listService{}, api.PacketCounts{}
	if args[0] == "troubled" {
		service, packets = troubledService(), api.PacketCounts{GPDUs: 1234567, Tapped: 12345}
	}
	for _, file := range args[1:] {
		var err error
		if strings.HasSuffix(file, ".json") {
			err = logEvents(dir, ts.ReadFile(file))
		} else {
			conf, err = config.Load(ts.MkAbs(file))
		}
		ts.Check(err)
	}
	stop, err := serveOver(dir, conf, service, packets)
	ts.Check(err)
	*running = stop
}

// await is the script command "await FILE TEXT".
func await(ts *testscript.TestScript, _ bool, args []string) {
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		data, _ := os.ReadFile(ts.MkAbs(args[0]))
		if strings.Contains(string(data), args[1]) {
			return
		}
		if time.Now().After(deadline) {
			ts.Fatalf("%s never came to hold %q:\n%s", args[0], args[1], data)
		}
	}
}

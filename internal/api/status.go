package api

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
	"github.com/idlewheel/idlewheel/internal/version"
)

// Status is an instance's state in brief. Totals count from Started.
type Status struct {
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Ready   bool      `json:"ready"`
	DryRun  bool      `json:"dryRun"`
	// ReleaseCore is the kind of core that sessions are released through, if any.
	ReleaseCore string `json:"releaseCore,omitempty"`
	// Listeners are the TCP addresses that it serves.
	Listeners []string `json:"listeners,omitzero"`
	Way       Way      `json:"way,omitzero"`
	// Host is absent on a coordinator.
	Host *HostStatus `json:"host,omitempty"`
	// Slices is absent on a host of a fleet.
	Slices *engine.SliceStats `json:"slices,omitempty"`
	// Releases is absent unless a core is configured.
	Releases *release.Stats `json:"releases,omitempty"`
	// Fleet is absent without NATS.
	Fleet *FleetStatus `json:"fleet,omitempty"`
	// Notices are what any part of the instance wants its operator to know.
	Notices []Notice `json:"notices,omitempty"`
}

// IsCoordinator reports whether s, which may be nil, is that of a coordinator that is ready.
func (s *Status) IsCoordinator() bool { return s != nil && s.Ready && s.Host == nil }

// HostStatus is the state of the sessions on a UPF's host.
type HostStatus struct {
	Sessions   map[session.State]int `json:"sessions" doc:"Sessions by state"`
	Unwatched  []Unwatched           `json:"unwatched"`
	Tables     []session.TableUse    `json:"tables"`
	N4Messages uint64                `json:"n4Messages"`
	Malformed  uint64                `json:"n4Malformed" doc:"N4 messages skipped as malformed or unknown"`
	Refused    uint64                `json:"sessionsRefused" doc:"Sessions not followed, because a table was full"`
	Idle       uint64                `json:"idleTotal" doc:"Timers that ran out"`
	Packets    PacketCounts          `json:"packets"`
	SMFs       []session.SMFStats    `json:"smfs" doc:"Reports to each SMF, by outcome"`
	SwappedSD  sbi.SNSSAI            `json:"swappedSd,omitzero" doc:"A configured slice that N4 names only with its SD reversed"`
}

// Unwatched counts the sessions that are unwatched for one reason.
type Unwatched struct {
	Reason   string `json:"reason"`
	Sessions int    `json:"sessions"`
	Remedy   string `json:"remedy"`
}

// OnStatus adds a function that fills in its part of each Status. Each scrape of
// the metrics calls it too.
func (s *Server) OnStatus(fill func(context.Context, *Status) error) {
	s.status = append(s.status, fill)
}

// readStatus asks every part, and returns the first error with what the others said.
func (s *Server) readStatus(ctx context.Context) (status Status, err error) {
	conf := s.opts.Config
	status = Status{
		Version: version.String(), Started: s.started, Ready: s.ready.Load(),
		DryRun: conf.DryRun, ReleaseCore: conf.Release.Core, Listeners: s.listening(),
	}
	for _, fill := range s.status {
		err = cmp.Or(err, fill(ctx, &status))
	}
	s.addNotices(&status)
	return status, err
}

func (s *Server) mountStatus() {
	huma.Register(s.api, huma.Operation{
		OperationID: "getStatus", Method: http.MethodGet, Path: "/v1/status",
		Summary: "Read the instance's state in brief",
	}, func(ctx context.Context, _ *struct{}) (*reply[Status], error) {
		status, err := s.readStatus(ctx)
		if err != nil {
			return nil, huma.Error503ServiceUnavailable("the status cannot be read now", err)
		}
		return &reply[Status]{status}, nil
	})
}

func hostStatus(stats session.Stats, packets PacketCounts) *HostStatus {
	host := &HostStatus{
		Sessions:   make(map[session.State]int),
		Unwatched:  []Unwatched{},
		Tables:     append([]session.TableUse{}, stats.Tables...),
		N4Messages: stats.Messages,
		Malformed:  stats.Malformed,
		Refused:    stats.Refused,
		Idle:       stats.Idle,
		Packets:    packets,
		SMFs:       append([]session.SMFStats{}, stats.SMFs...),
		SwappedSD:  stats.SwappedSD,
	}
	for _, state := range session.States {
		host.Sessions[state] = stats.Sessions[state]
	}
	for reason := session.Watched + 1; reason < session.NumReasons; reason++ {
		if n := stats.Unwatched[reason]; n > 0 {
			host.Unwatched = append(host.Unwatched, Unwatched{Reason: reason.String(), Sessions: n, Remedy: reason.Remedy()})
		}
	}
	return host
}

// Status reads the instance's state in brief.
func (c *Client) Status(ctx context.Context) (Status, error) {
	var status Status
	err := c.Do(ctx, http.MethodGet, "/v1/status", nil, &status)
	return status, err
}

// Way says how an instance watches its UPF. Its zero value is hooks in its own network namespace.
type Way struct {
	UPFNetns string `json:"upfNetns,omitempty" doc:"The path of the UPF's network namespace"`
	TraceXDP bool   `json:"traceXdp,omitempty" doc:"XDP programs are traced"`
	Mirror   string `json:"mirror,omitempty" doc:"The interface on which copies arrive"`
}

package api

import (
	"context"
	"net/http"
)

// FleetStatus is an instance's view of its fleet.
type FleetStatus struct {
	Name      string `json:"name"`
	ID        string `json:"id" doc:"Of this host or this coordinator"`
	Connected bool   `json:"connected" doc:"Whether NATS is reached"`

	// Agent is set on a host, and the others on a coordinator.
	Agent      *AgentStatus     `json:"agent,omitempty"`
	Hosts      []FleetHost      `json:"hosts,omitzero"`
	Partitions []FleetPartition `json:"partitions,omitempty"`
}

// AgentStatus is how far a host has told the fleet of its sessions.
type AgentStatus struct {
	Joined  bool   `json:"joined" doc:"False until it has stated all of its sessions"`
	Backlog uint64 `json:"backlog" doc:"Changes that wait for NATS"`
}

// HostState says whether deregistrations wait for a host.
type HostState string

// The states of a host.
const (
	HostCurrent HostState = "current"
	HostBehind  HostState = "behind" // silent or lagging, which look the same from afar
)

// FleetHost is a UPF's host as a coordinator knows it.
type FleetHost struct {
	ID       string    `json:"id"`
	Name     string    `json:"name"`
	State    HostState `json:"state" enum:"current,behind" doc:"Deregistrations wait for a host that is behind"`
	Lag      float64   `json:"lag" doc:"Seconds since all of its changes were last known to be published"`
	Sessions int       `json:"sessions"`
}

// FleetPartition is a share of the UEs.
type FleetPartition struct {
	Number   int     `json:"number"`
	Owner    string  `json:"owner,omitempty" doc:"The coordinator's id; absent if none answers for it"`
	UEs      int     `json:"ues"`
	Sessions int     `json:"sessions"`
	Unread   uint64  `json:"unread" doc:"Messages from hosts that are not applied yet"`
	Lag      float64 `json:"lag" doc:"Seconds since all hosts' changes were last known to be applied. A deregistration is this much late"`
}

// MountAgent answers the slice timers' routes on a host of a fleet, which has none.
func MountAgent(s *Server) {
	for _, path := range []string{"/v1/slices", "/v1/slices/", "/v1/ues", "/v1/ues/", "/v1/revocations"} {
		s.mux.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
			writeProblem(w, http.StatusMisdirectedRequest, "this host is part of a fleet: slices and UEs are served by any of its coordinators")
		})
	}
}

// MountHosts serves the retirement of a host. A refusal is a *slice.Error.
func MountHosts(s *Server, retire func(ctx context.Context, id string) error) {
	acknowledge(s, operation("retireHost", http.MethodDelete, "/v1/hosts/{id}", "End the sessions of a host that is gone, and wait for it no longer"),
		func(ctx context.Context, r *struct {
			ID string `path:"id" doc:"As /v1/status lists it"`
		}) error {
			return retire(ctx, r.ID)
		})
}

package api

// Way says how an instance watches its UPF. Its zero value is hooks in its own network namespace.
type Way struct {
	UPFNetns string `json:"upfNetns,omitempty" doc:"The path of the UPF's network namespace"`
	TraceXDP bool   `json:"traceXdp,omitempty" doc:"XDP programs are traced"`
	Mirror   string `json:"mirror,omitempty" doc:"The interface on which copies arrive"`
}

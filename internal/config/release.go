package config

import (
	"errors"
	"net/netip"
	"time"
)

// Release configures the releases that idlewheel makes through a core's own interfaces.
type Release struct {
	// Core names the kind of core, such as "open5gs". Empty turns releases off.
	Core string
	// NRF finds the SMFs, the AMFs and the SCP. Those that are given below are not looked for.
	NRF  string   `format:"http"`
	SMFs []SMF    `yaml:"smfs"`
	AMFs []string `yaml:"amfs" format:"http"`
	SCP  string   `format:"http"`
	TLS  ClientTLS
	// RiskSMFCrash allows releases with no SCP on a core whose SMF aborts if its caller dies.
	RiskSMFCrash bool `yaml:"riskSmfCrash"`
	// Adopt brings in the sessions that are older than the first start, where the core's UPF shows them.
	Adopt bool

	// Report sends the PFCP report first, and Delay is how long the SMF then has to act on it.
	Report bool
	Delay  time.Duration `max:"1h"`
	// Page has idle UEs paged, so that they learn of a release at once. Nil leaves it to the adapter.
	Page *bool
	// Rate is in releases a second, and Calls is the most calls under way. Both are for each SMF.
	Rate    int `min:"1" max:"100000"`
	Calls   int `min:"1" max:"1024"`
	Breaker Breaker
}

// SMF is an SMF at a fixed address.
type SMF struct {
	URL string `required:"true" format:"http"`
	// N4 is its address on N4, which no NRF gives.
	N4 netip.Addr `yaml:"n4"`
}

// Breaker says when so many sessions have fallen silent together that a fault
// is likelier than idleness. Both bounds must be reached.
type Breaker struct {
	// Percent is of the sessions whose timers were running. Zero turns the breaker off.
	Percent  int `min:"0" max:"100"`
	Sessions int `min:"1"`
}

func defaultRelease() Release {
	return Release{Adopt: true, Report: true, Delay: time.Second, Rate: 50, Calls: 16, Breaker: Breaker{Percent: 30, Sessions: 100}}
}

// Complete returns what is missing once the file and the flags have both been read.
func (r *Release) Complete() error {
	addressed := r.NRF != "" || len(r.SMFs) > 0 && len(r.AMFs) > 0
	if r.Core != "" && !addressed {
		return errors.New("releasing needs the core's address: give --nrf, or both release.smfs and release.amfs")
	}
	return nil
}

// Pages reports whether idle UEs are paged, given the core's own default.
func (r *Release) Pages(usually bool) bool {
	if r.Page == nil {
		return usually
	}
	return *r.Page
}

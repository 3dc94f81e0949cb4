// Package doctor says why idlewheel would not work on a host, and what to do.
// Examine gathers the facts and changes nothing. Diagnose is pure.
package doctor

import (
	"net/netip"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/text"
)

// Level says how much a Finding matters.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Warn Level = "warn" // it may be meant, or may pass
	Fail Level = "fail" // idlewheel cannot start, or cannot watch some sessions
)

// Finding is the result of one check. Each that is not OK has a remedy.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Found  string `json:"found"`
	Remedy string `json:"remedy,omitempty"`
}

// Facts are what Examine found.
type Facts struct {
	Kernel string // its release, as uname gives it
	Clsact bool   // the configuration forces it

	// Lacks names the capabilities that idlewheel needs and this process has not.
	Lacks    []string
	MayMount bool
	// LoadErr is why the kernel refused the programs. They are tried unless Lacks is set.
	LoadErr error

	BPFFS  string // the mounted one that would hold the pins, if any
	Pinned bool
	// RingFull says that the pinned N4 ring has lost datagrams, and has not been read since.
	RingFull bool
	// PinsErr is why the pins cannot be reached.
	PinsErr error

	// Way is the configured way of watching, or else the running instance's. The
	// rest is about the network namespace in which it has the UPF.
	Way           api.Way
	Interfaces    []host.Interface
	Absent        []string // listed, but not there
	InterfacesErr error
	Policies      []host.Policy
	PoliciesErr   error
	// N4Sockets and GTPUSockets are the addresses bound to UDP ports 8805 and 2152.
	N4Sockets, GTPUSockets []netip.Addr
	// Containers are the namespaces behind its veth pairs that speak N4.
	Containers []host.Container

	// Daemon is the running instance's status, or nil with the reason in DaemonErr.
	Daemon    *api.Status
	DaemonErr error
	// Core is what the instance found when it asked its core whether releases can work.
	Core []release.Finding
}

type diagnosis struct {
	*Facts
	findings []Finding
}

// Diagnose returns the findings, from the kernel up to the SMFs.
func Diagnose(facts *Facts) []Finding {
	d := diagnosis{Facts: facts}
	if !d.Daemon.IsCoordinator() {
		d.kernel()
		d.privileges()
		d.bpffs()
		d.interfaces()
		d.ipsec()
		d.way()
	}
	d.daemon()
	d.notices()
	return d.findings
}

func (d *diagnosis) ok(check, found string) { d.add(check, OK, found, "") }

func (d *diagnosis) add(check string, level Level, found, remedy string) {
	d.findings = append(d.findings, Finding{check, level, found, remedy})
}

// unlessRunning is the level of what would keep an instance from starting as
// this process is. One that runs evidently has other privileges or settings.
func (d *diagnosis) unlessRunning() Level {
	if d.Daemon != nil {
		return Warn
	}
	return Fail
}

func few[T any](items []T) string { return text.Few(items, 6) }

package doctor

import (
	"errors"
	"fmt"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

const findTheUPF = "start the UPF, or run idlewheel in its network namespace"

func (d *diagnosis) daemon() {
	switch {
	case errors.Is(d.DaemonErr, api.ErrNotRunning) && d.RingFull:
		d.add("daemon", Warn, "not running, and the N4 ring has overflowed, so the sessions concerned will be unwatched",
			"start `idlewheel run` now, with a larger ringSize if it is often away this long")
	case errors.Is(d.DaemonErr, api.ErrNotRunning) && d.Pinned:
		d.add("daemon", Warn, "not running, but its hooks are in place and fill the N4 ring",
			"start `idlewheel run` before the ring overflows, or remove the hooks with `idlewheel detach`")
	case errors.Is(d.DaemonErr, api.ErrNotRunning):
		d.add("daemon", Warn, "not running, so packets and reports cannot be checked",
			"start `idlewheel run --dry-run`, which sends nothing, or name its folder with --state-dir")
	case d.DaemonErr != nil:
		d.add("daemon", Fail, d.DaemonErr.Error(), "run doctor as the daemon's user; if it still gets no answer, read the daemon's log")
	case d.Daemon.IsCoordinator():
		d.ok("daemon", "coordinator "+d.Daemon.Version+" is ready, and needs nothing of this host")
		return
	case !d.Daemon.Ready:
		d.add("daemon", Warn, d.Daemon.Version+" is not ready", "wait for it to start, or read its log")
	default:
		d.ok("daemon", d.Daemon.Version+" is ready")
		d.traffic(d.Daemon.Host)
		d.sessions(d.Daemon.Host)
		d.reports()
		d.releases()
		return
	}
	d.sockets()
}

// notices passes on what the daemon itself has found.
func (d *diagnosis) notices() {
	if d.Daemon == nil {
		return
	}
	for _, n := range d.Daemon.Notices {
		level := Warn
		if n.Severe {
			level = Fail
		}
		d.add(n.Check, level, n.Found, n.Remedy)
	}
}

// sockets is all that can be said of the traffic without hooks.
func (d *diagnosis) sockets() {
	if len(d.N4Sockets) > 0 {
		d.ok("n4", "UDP port 8805 is open on "+few(d.N4Sockets))
	} else {
		d.add("n4", Warn, "nothing in this network namespace has UDP port 8805 open", findTheUPF)
	}
	if len(d.GTPUSockets) > 0 {
		d.ok("g-pdus", "UDP port 2152 is open on "+few(d.GTPUSockets))
	} else {
		d.add("g-pdus", Warn, "nothing in this network namespace has UDP port 2152 open", findTheUPF)
	}
}

func (d *diagnosis) traffic(h *api.HostStatus) {
	switch {
	case h.Packets.Tapped+h.N4Messages > 0:
		d.ok("n4", fmt.Sprintf("%s messages since the daemon started", text.Count(h.N4Messages)))
	case len(d.N4Sockets) == 0:
		d.add("n4", Warn, "none seen, and nothing in this network namespace has UDP port 8805 open", findTheUPF)
	default:
		d.add("n4", Warn, "none seen, though UDP port 8805 is open on "+few(d.N4Sockets),
			"wait for a heartbeat, and check that the SMF reaches the UPF; with --interface, list N4's, which is lo for an SMF on this host")
	}
	if h.Malformed > 0 {
		d.add("n4", Warn, text.Count(h.Malformed)+" messages were skipped as malformed or unknown",
			"read the samples in the daemon's log; `idlewheel replay` on a capture shows whether sessions suffer")
	}
	if h.Packets.Lost > 0 {
		d.add("n4", Warn, "the ring had no room for "+text.Count(h.Packets.Lost)+" datagrams", "raise ringSize and restart, which keeps every session, and keep the daemon's absences short")
	}

	switch p := h.Packets; p.GPDUs {
	case 0:
		d.add("g-pdus", Warn, "none seen",
			"send traffic from a UE; if none shows then, the UPF's packets pass the hooks by, and its sessions would all look idle: keep to --dry-run")
	case p.Unknown:
		d.add("g-pdus", Warn, text.Count(p.GPDUs)+" seen, but none on a known session's tunnel",
			"sessions older than idlewheel's first start are unknown: establish a new one; if N3 is behind NAT, list its address under aliases")
	default:
		d.ok("g-pdus", fmt.Sprintf("%s seen, %s of them on known tunnels", text.Count(p.GPDUs), text.Count(p.GPDUs-p.Unknown)))
	}
}

func (d *diagnosis) sessions(h *api.HostStatus) {
	total := 0
	for _, n := range h.Sessions {
		total += n
	}
	switch noTimer := h.Sessions[session.StateNoTimer]; {
	case total == 0:
		d.add("sessions", Warn, "none is known", "sessions older than idlewheel's first start are not seen: have a UE establish a new one")
	case noTimer == total:
		d.add("sessions", Warn, "none of "+text.Count(total)+" has a timer", "set --timeout, or a rule in the configuration")
	default:
		d.ok("sessions", fmt.Sprintf("%s known, %s of them without a timer", text.Count(total), text.Count(noTimer)))
	}
	for _, u := range h.Unwatched {
		level := Fail
		if u.Reason == session.NoTunnel.String() { // a stage in a session's normal life
			level = Warn
		}
		d.add("sessions", level, text.Count(u.Sessions)+" unwatched: "+u.Reason, u.Remedy)
	}
	if !h.SwappedSD.IsZero() {
		d.add("slices", Warn, fmt.Sprintf("N4 names slice %s only with the bytes of its SD reversed, as Open5GS does", h.SwappedSD), "set swapSD")
	}
}

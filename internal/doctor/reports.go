package doctor

import (
	"fmt"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

const otherWays = "release through the core itself, with --release open5gs or free5gc and --nrf; on another core, act on session.idle events, or release over Nsmf"

// Reports says how a host's reports to one SMF fare.
func Reports(status *api.Status, smf session.SMFStats) Finding {
	f := Finding{Check: "reports", Level: Warn, Remedy: otherWays}
	f.Found = fmt.Sprintf("SMF %s: %s accepted, %s refused, %s unanswered", smf.SMF, text.Count(smf.Accepted), text.Count(smf.Refused), text.Count(smf.Unanswered))
	switch idle := status.Host.Sessions[session.StateIdle]; {
	case status.ReleaseCore != "": // whose own notices tell whether sessions go
		f.Level, f.Found, f.Remedy = OK, f.Found+"; releases do not depend on that", ""
	case smf.Refused > smf.Accepted:
		f.Found += fmt.Sprintf("; the last refusal had cause %d", smf.LastCause)
	case smf.Unanswered > smf.Accepted:
		f.Remedy = "check that no firewall drops them; some SMFs never answer: then " + otherWays
	case smf.Accepted > 0 && idle > 0:
		f.Found += fmt.Sprintf("; yet %s idle sessions have not been released", text.Count(idle))
		f.Remedy = "an SMF may accept a report and do nothing: " + otherWays
	default:
		f.Level, f.Remedy = OK, ""
	}
	return f
}

func (d *diagnosis) reports() {
	if d.Daemon.DryRun {
		d.add("reports", Warn, "this is a dry run, so none is sent", "when the events look right, turn dryRun off and restart")
		return
	}
	smfs := d.Daemon.Host.SMFs
	switch idle := d.Daemon.Host.Sessions[session.StateIdle]; {
	case len(smfs) > 0:
	case idle == 0:
		d.ok("reports", "none has been due yet")
	case d.Daemon.ReleaseCore == "":
		d.add("reports", Warn, text.Count(idle)+" idle sessions have not been released, and no report has been sent since the daemon started",
			"`idlewheel explain` tells why for each; if they were reported earlier, "+otherWays)
	}
	for _, smf := range smfs {
		d.findings = append(d.findings, Reports(d.Daemon, smf))
		if smf.Orphaned > 0 {
			d.add("reports", Warn, fmt.Sprintf("SMF %s had forgotten %s sessions that the UPF still holds", smf.SMF, text.Count(smf.Orphaned)),
				"session.orphaned events name them: clear them on the UPF")
		}
	}
}

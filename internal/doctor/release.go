package doctor

import (
	"fmt"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/text"
)

// releases gives what is well. The faults come as the daemon's notices.
func (d *diagnosis) releases() {
	stats := d.Daemon.Releases
	if stats == nil {
		return
	}
	for _, f := range d.Core {
		if f.Remedy == "" {
			d.ok(f.Check, f.Found)
		}
	}
	done, undone := stats.Outcomes[release.Completed], stats.Outcomes[release.Failed]+stats.Outcomes[release.Refused]
	found := fmt.Sprintf("on %s: %s completed, %s failed or refused, %s pending", stats.Core, text.Count(done), text.Count(undone), text.Count(stats.Pending))
	if d.Daemon.DryRun {
		found += ", " + text.Count(stats.Outcomes[release.Rehearsed]) + " that would have begun"
	}
	if undone > done+stats.Outcomes[release.Rehearsed] {
		d.add("releases", Warn, found, "read the reasons with `idlewheel events --type session.release-failed`")
	} else {
		d.ok("releases", found)
	}
}

package api

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/text"
)

// Notice is a fault that lasts. The status and doctor commands both show it.
type Notice struct {
	Check  string `json:"check" doc:"A short name for the part at fault" example:"webhook"`
	Severe bool   `json:"severe,omitempty" doc:"Something is being lost, or left undone"`
	Found  string `json:"found"`
	Remedy string `json:"remedy"`
}

const (
	// nearlyFull is the share of a table, in percent, that leaves time to grow it.
	nearlyFull = 80
	// lowSpace is about what the events of a minute's storm need.
	lowSpace = 8 << 20
	// maxWarnings keeps one mistake in many rules from hiding other notices.
	maxWarnings = 5

	raiseMaxSessions = "raise maxSessions, or --max-sessions, and restart, which keeps every session"
)

func (s *Status) warn(check, found, remedy string) {
	s.Notices = append(s.Notices, Notice{Check: check, Found: found, Remedy: remedy})
}

func (s *Status) alarm(check, found, remedy string) {
	s.Notices = append(s.Notices, Notice{Check: check, Severe: true, Found: found, Remedy: remedy})
}

// addNotices draws the conclusions from what the parts have filled in.
func (s *Server) addNotices(status *Status) {
	status.noteReloads(s.reloadState())
	status.noteDisk(s.opts.Config.StateDir)
	if status.Host != nil {
		status.noteTables()
		status.noteOlderSessions()
	}
}

func (s *Server) reloadState() config.ReloadState {
	if s.opts.Reloads == nil {
		return config.ReloadState{}
	}
	return s.opts.Reloads.State()
}

func (s *Status) noteReloads(state config.ReloadState) {
	if state.Refusal != nil {
		s.alarm("reload", "the last reload failed, and the old configuration is in force: "+state.Refusal.Error(),
			"mend the file until `idlewheel check` passes it, and reload again")
	}
	if len(state.Waiting) > 0 {
		s.warn("reload", "a reload cannot change "+strings.Join(state.Waiting, ", "), "restart idlewheel, which keeps every session")
	}
	for i, w := range state.Warnings {
		if i == maxWarnings {
			s.warn("config", text.Count(len(state.Warnings)-i)+" more settings have no effect", "`idlewheel check` lists them")
			break
		}
		s.warn("config", w.Fault(), w.Remedy)
	}
}

func (s *Status) noteDisk(dir string) {
	remedy := "free some space on the disk of " + dir + "; no restart is needed"
	local := s.Slices != nil && s.Fleet == nil // a coordinator's state is in NATS
	switch free, known := freeSpace(dir); {
	case local && s.Slices.DiskFull:
		s.alarm("disk", "the disk is full, so API writes are refused, and slice timers, releases and events wait", remedy)
	case known && free < lowSpace:
		s.warn("disk", fmt.Sprintf("the disk is full, or nearly: %s KiB are free", text.Count(free>>10)), remedy)
	}
	if s.Slices != nil && s.Slices.EventsDropped > 0 {
		s.warn("disk", text.Count(s.Slices.EventsDropped)+" events are missing from the log, because the disk stayed full or store.db was replaced",
			"have their receivers read the current state from the API; a restart clears this count")
	}
}

func freeSpace(dir string) (bytes uint64, known bool) {
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil || fs.Blocks == 0 {
		return 0, false
	}
	if os.Geteuid() == 0 {
		return fs.Bfree * uint64(fs.Bsize), true
	}
	return fs.Bavail * uint64(fs.Bsize), true
}

// tableRemedies covers the tables that maxSessions does not size.
var tableRemedies = map[string]string{
	"ring":  "N4 comes faster than it is followed: give idlewheel a core of its own, or raise ringSize and restart",
	"peers": "its size is fixed, and sessions with further peers will not be followed: give each UPF an instance of its own",
	"names": "its size is fixed, and sessions with further DNNs will not be followed: give each UPF an instance of its own",
}

func (s *Status) noteTables() {
	fullest, most := raiseMaxSessions, 0
	for _, t := range s.Host.Tables {
		percent, remedy := 100*t.Used/max(t.Capacity, 1), cmp.Or(tableRemedies[t.Name], raiseMaxSessions)
		if percent >= nearlyFull {
			s.warn("tables", fmt.Sprintf("the %s table is %d%% full", t.Name, percent), remedy)
			if percent > most && t.Name != "ring" {
				fullest, most = remedy, percent
			}
		}
	}
	if s.Host.Refused > 0 {
		s.alarm("tables", text.Count(s.Host.Refused)+" sessions were not followed, because a table was full", fullest)
	}
}

func (s *Status) noteOlderSessions() {
	n := s.Host.Packets.UnknownSessions
	if n == 0 {
		return
	}
	found := fmt.Sprintf("about %s sessions are older than idlewheel's first start, and have no timer: so many unknown tunnels carried uplink in the last %s, and silent ones come on top",
		text.Count(n), text.Duration(unknownWindow))
	s.warn("sessions", found, "on Open5GS restart the UPF once, which stops all traffic for up to about 20 s; on free5GC start with --release free5gc, "+
		"which adopts them; on other cores each comes in when its UE sets up a new session")
}

// NsmfUnfed is the notice for while engine.SliceStats.NsmfUnfed holds.
var NsmfUnfed = Notice{
	Check:  "nsmf",
	Found:  "nsmf.hosts is set, but no session has an smContextUri, so nothing can be released over Nsmf",
	Remedy: "have the AMF put its sessions through the API; on Open5GS or free5GC, use --release instead",
}

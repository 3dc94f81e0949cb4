package replay

import (
	"fmt"
	"slices"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

// Notes returns a sentence or two on each thing that makes the result emptier or
// less certain than it looks, with the remedy.
func (r *Result) Notes() []string {
	return slices.Concat(r.fileNotes(), r.coverageNotes(), r.sessionNotes())
}

func (r *Result) fileNotes() (notes []string) {
	c := r.capture
	if c.CutShort {
		notes = append(notes, fmt.Sprintf("The file is cut short after %s. The result covers only those.", plural(c.Frames, "frame")))
	}
	if c.UnknownLinks > 0 {
		notes = append(notes, fmt.Sprintf("Skipped %s of link type %d, which cannot be read. "+
			"Record Ethernet, Linux cooked, raw IP or loopback frames.", plural(c.UnknownLinks, "frame"), c.UnknownLink))
	}
	if c.CutN4 > 0 {
		notes = append(notes, fmt.Sprintf("The snap length or a missing fragment cut off %s, so sessions may be missing or unwatched. "+
			"Record whole packets (tcpdump -s 0), and filter by host or by udp: a filter by port drops fragments.", plural(c.CutN4, "PFCP datagram")))
	}
	if c.CutGTPU > 0 {
		notes = append(notes, fmt.Sprintf("The snap length cut off a GTP-U header in %s, so a session in use may look idle. "+
			"Record whole packets (tcpdump -s 0).", plural(c.CutGTPU, "frame")))
	}
	if c.Misplaced > 0 {
		notes = append(notes, fmt.Sprintf("The file has %s far out of time order, so a session in use may look idle. "+
			"Sort it with reordercap.", plural(c.Misplaced, "packet")))
	}
	if r.stats.Malformed > 0 && c.CutN4 == 0 {
		notes = append(notes, fmt.Sprintf("Skipped %s as malformed or unknown.", plural(int(r.stats.Malformed), "PFCP message")))
	}
	return notes
}

// coverageNotes say which of N4 and N3 the capture lacks.
func (r *Result) coverageNotes() []string {
	const recordBoth = "Record both on the UPF's host: tcpdump -i any -w FILE udp"
	c := r.capture
	var note string
	switch none := len(r.sessions) == 0; {
	case c.Frames == 0:
		note = "No session was found, because the capture holds no frame. Check the interface and the filter that it was recorded with."
	case c.Datagrams == 0 && c.GPDUs == 0:
		note = "No session was found, because the capture holds neither N4 (PFCP, UDP port 8805) nor N3 (GTP-U, UDP port 2152), " +
			"or has them inside another tunnel. " + recordBoth
	case c.Datagrams == 0:
		note = "No session was found, because the capture holds G-PDUs but no N4 (PFCP, UDP port 8805), " +
			"and only N4 says which tunnels make up a session. " + recordBoth
	case none && c.CutN4 > 0:
		note = "No session was found, because too little is left of each Session Establishment."
	case none:
		note = "No session was found: the capture holds PFCP, but no whole Session Establishment Request with a response that accepts it. " +
			"Start recording before the UEs connect, and record both directions."
	case c.GPDUs == 0:
		note = "The capture holds sessions but no G-PDU, so they all look idle. Either no UE sent anything, " +
			"or N3 (GTP-U, UDP port 2152) was not recorded. " + recordBoth
	case r.strays == c.GPDUs:
		note = "No G-PDU is on a tunnel that N4 names, so all sessions look idle. Either the traffic is that of older sessions, " +
			"or NAT changes the N3 addresses: list those under aliases in the configuration."
	case r.strays > c.GPDUs/10:
		note = fmt.Sprintf("No known session carries %s of the %s. Sessions that are older than the capture are left out.",
			text.Count(r.strays), plural(c.GPDUs, "G-PDU"))
	default:
		return nil
	}
	return []string{note}
}

func (r *Result) sessionNotes() (notes []string) {
	var unwatched [session.NumReasons]int
	for _, s := range r.sessions {
		unwatched[s.unwatched]++
	}
	for reason, n := range unwatched {
		if reason := session.Reason(reason); n > 0 && reason != session.Watched {
			why := reason.Remedy()
			if reason == session.N4Lost {
				why = "the capture lacks all or part of an N4 message that may have changed the tunnels"
			}
			notes = append(notes, fmt.Sprintf("%s ended unwatched (%s): %s.", plural(n, "session"), reason, why))
		}
	}
	if r.stats.Refused > 0 {
		notes = append(notes, fmt.Sprintf("The session table had no room for %s. Raise --max-sessions.", plural(int(r.stats.Refused), "session")))
	}
	if s := r.stats.SwappedSD; !s.IsZero() {
		notes = append(notes, fmt.Sprintf("N4 names the configured slice %s only with its SD reversed, as Open5GS does. Set swapSD in the configuration.", s))
	}
	timed := func(s *life) bool { return s.timer > 0 || len(s.idle) > 0 }
	if r.timeout == 0 && len(r.sessions) > 0 && !slices.ContainsFunc(r.sessions, timed) {
		notes = append(notes, "No session has a timer, so none is reported. Try one with --timeout, or compare many with --html.")
	}
	return notes
}

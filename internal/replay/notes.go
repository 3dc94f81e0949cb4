package replay

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	recordBoth  = "Record both on the UPF's host: tcpdump -i any -w FILE udp"
	mayLookIdle = "a session in use may look idle"
	// maxOfAKind is how many files, gaps or addresses the notes name.
	maxOfAKind = 3
)

type notes []string

func (n *notes) add(format string, args ...any) { *n = append(*n, fmt.Sprintf(format, args...)) }

// Notes returns a sentence or two on each thing that makes the result emptier or
// less certain than it looks, with the remedy.
func (r *Result) Notes() []string {
	return slices.Concat(r.fileNotes(), r.frameNotes(), r.gapNotes(), r.n4Notes(), r.trafficNotes(), r.sessionNotes())
}

// Untimed reports whether there are sessions, and none of them had a timer.
func (r *Result) Untimed() bool { return r.timeout == 0 && r.totals.sessions > 0 && !r.totals.timed }

func (r *Result) fileNotes() (n notes) {
	c := r.capture
	for _, cut := range c.CutShort[:min(len(c.CutShort), maxOfAKind)] {
		n.add("%s is cut short after %s. The result covers only those.", cmp.Or(cut.Name, "The file"), plural(cut.Frames, "frame"))
	}
	if more := len(c.CutShort) - maxOfAKind; more > 0 {
		n.add("So are %s.", plural(more, "other file"))
	}
	if len(c.Empty) > 0 {
		n.add("Skipped %s: %s.", plural(len(c.Empty), "empty file"), text.Few(c.Empty, maxOfAKind))
	}
	if c.Dropped > 0 {
		n.add("The capture itself says that its recorder dropped %s, so %s. "+
			"Record with a larger buffer (-B), or to a faster disk.", plural(c.Dropped, "packet"), mayLookIdle)
	}
	return n
}

func (r *Result) frameNotes() (n notes) {
	c := r.capture
	if c.UnknownLinks > 0 {
		n.add("Skipped %s of link type %d, which cannot be read. "+
			"Record Ethernet, Linux cooked, raw IP or loopback frames.", plural(c.UnknownLinks, "frame"), c.UnknownLink)
	}
	if c.Wrapped > 0 {
		n.add("Skipped %s with GTP-U inside a wrapping that is not read (%s), so %s. "+
			"Record on the device that takes the wrapping off.", plural(c.Wrapped, "frame"), c.Wrapping, mayLookIdle)
	}
	if r.encrypted() {
		n.add("The capture holds IPsec packets (ESP), which may hide N3 or N4, so %s. "+
			"Record where they are in the clear, such as on an xfrm interface.", mayLookIdle)
	}
	if c.CutN4 > 0 {
		n.add("The snap length or a missing fragment cut off %s, so sessions may be missing or unwatched. "+
			"Record whole packets (tcpdump -s 0), and filter by host or by udp: a filter by port drops fragments.", plural(c.CutN4, "PFCP datagram"))
	}
	if c.CutGTPU > 0 {
		n.add("The snap length cut off a GTP-U header in %s, so %s. Record whole packets (tcpdump -s 0).", plural(c.CutGTPU, "frame"), mayLookIdle)
	}
	if c.Misplaced > 0 {
		n.add("The capture has %s far out of time order, so %s. Sort it with reordercap.", plural(c.Misplaced, "packet"), mayLookIdle)
	}
	if r.stats.Malformed > 0 && c.CutN4 == 0 {
		n.add("Skipped %s as malformed or unknown.", plural(r.stats.Malformed, "PFCP message"))
	}
	return n
}

// encrypted reports whether IPsec may hide the core's own packets. Subscribers
// use it too, so it must be a peer's, or something must be missing.
func (r *Result) encrypted() bool {
	return r.totals.encrypted > 0 || len(r.capture.Encrypted) > 0 && (r.traffic.GPDUs == 0 || r.capture.Datagrams == 0)
}

// hidden reports whether another note already says why G-PDUs are missing.
func (r *Result) hidden() bool {
	return r.capture.Wrapped > 0 || r.capture.CutGTPU > 0 || r.encrypted()
}

func (r *Result) gapNotes() (n notes) {
	gaps := r.capture.Gaps
	for _, g := range gaps[:min(len(gaps), maxOfAKind)] {
		var signs []string
		if g.Before != "" {
			signs = append(signs, fmt.Sprintf("it lies between %s and %s", g.Before, g.After))
		}
		if g.Skipped > 0 {
			signs = append(signs, "N4's sequence numbers skip "+plural(g.Skipped, "request"))
		}
		if g.Busy {
			signs = append(signs, "several tunnels were busy just before and just after")
		}
		n.add("The capture seems to have a gap of %s from %s UTC: %s. Across it %s. Check for a missing file, or a pause in the recording.",
			text.Duration(g.To-g.From), r.clock(g.From), strings.Join(signs, ", and "), mayLookIdle)
	}
	if more := len(gaps) - maxOfAKind; more > 0 {
		n.add("It has %s like these.", plural(more, "more gap"))
	}
	return n
}

// n4Notes say why sessions are missing.
func (r *Result) n4Notes() (n notes) {
	c, e := r.capture, r.capture.Establishments
	if e.Refused > 0 {
		n.add("The UPF refused %s, the last with cause %s. A refused session does not exist: see the UPF's log for why.",
			plural(e.Refused, "Session Establishment"), causeText(e.Cause))
	}
	switch {
	case e.Requests == 0 && e.Responses > 0:
		n.add("The capture holds Session Establishment Responses but no request, so no session can be judged. Record both directions of N4.")
	case r.totals.sessions > 0 || e.Refused > 0 || r.stats.Refused > 0:
	case c.Frames == 0:
		n.add("No session was found, because the capture holds no frame. Check the interface and the filter that it was recorded with.")
	case c.Datagrams == 0 && r.traffic.GPDUs == 0 && r.hidden():
		n.add("No session was found, because no N4 (PFCP, UDP port 8805) could be read.")
	case c.Datagrams == 0 && r.traffic.GPDUs == 0:
		n.add("No session was found, because the capture holds neither N4 (PFCP, UDP port 8805) nor N3 (GTP-U). " + recordBoth)
	case c.Datagrams == 0:
		n.add("No session was found, because the capture holds G-PDUs but no N4 (PFCP, UDP port 8805), " +
			"and only N4 says which tunnels make up a session. " + recordBoth)
	case c.CutN4 > 0:
		n.add("No session was found, because too little is left of each Session Establishment.")
	case e.Requests > 0 && e.Responses == 0:
		n.add("No session was found, because the capture holds Session Establishment Requests but no response. " +
			"Either the UPF did not answer, or only one direction of N4 was recorded.")
	case e.Requests == 0:
		n.add("No session was found: the capture holds PFCP, but no whole Session Establishment. Start recording before the UEs connect.")
	default:
		n.add("No session was found, because no Session Establishment Response accepts a request of the capture. " +
			"If NAT changes N4's addresses on the way, list them under aliases in the configuration.")
	}
	return n
}

// refusals names the causes that a UPF gives for an establishment (TS 29.244 8.2.1).
var refusals = map[pfcp.Cause]string{
	64: "no reason given", 66: "a mandatory IE is missing", 67: "a conditional IE is missing", 68: "an invalid length",
	69: "a mandatory IE is incorrect", 70: "an invalid forwarding policy", 71: "an invalid F-TEID allocation option",
	72: "no PFCP association", 73: "a rule could not be created", 74: "congestion", 75: "no resources available",
	76: "service not supported", 77: "system failure", 78: "redirection requested", 79: "all dynamic addresses are occupied",
}

func causeText(cause pfcp.Cause) string {
	if name, ok := refusals[cause]; ok {
		return fmt.Sprintf("%d (%s)", cause, name)
	}
	return fmt.Sprintf("%d", cause)
}

// trafficNotes say which of the sessions' G-PDUs the capture lacks.
func (r *Result) trafficNotes() (n notes) {
	const oneWay = "The capture holds %s G-PDUs but no %s ones. Unless the traffic really went one way, " +
		"a direction is missing and %s. Record or mirror both directions of N3."
	switch t := r.traffic; {
	case r.totals.sessions == 0 || r.totals.doubts[session.Stray]+r.totals.doubts[session.N4Lost] > 0: // the sessions' note has the cause
	case t.GPDUs > 0 && t.Strays == t.GPDUs:
		n.add("No G-PDU is on a tunnel that N4 names. Either the traffic is that of older sessions, " +
			"or NAT changes the N3 addresses: list those under aliases in the configuration.")
	case t.Strays > t.GPDUs/10:
		n.add("No known session carries %s of the %s. They may be those of sessions that are older than the capture, which are left out.",
			text.Count(t.Strays), plural(t.GPDUs, "G-PDU"))
	}
	switch t := r.traffic; {
	case r.totals.sessions == 0 || r.hidden():
	case t.GPDUs == 0:
		n.add("The capture holds sessions but no G-PDU, so they all look idle. Either no UE sent anything, " +
			"or N3 (GTP-U) was not recorded. " + recordBoth)
	case t.Strays == t.GPDUs:
	case t.Received == 0 && t.Roles&capture.Local != 0:
		n.add(oneWay, "downlink", "uplink", mayLookIdle)
	case t.Sent == 0 && t.Roles&capture.Peer != 0:
		n.add(oneWay, "uplink", "downlink", mayLookIdle)
	case len(t.Unanswered) > 0:
		n.add("The capture holds G-PDUs from %s, but none the other way. Unless the traffic really went one way, "+
			"that direction is missing or NAT changes its address, and %s.", text.Few(t.Unanswered, maxOfAKind), mayLookIdle)
	}
	return n
}

// inCapture says what a reason means where there is no host to mend.
var inCapture = [session.NumReasons]string{
	session.N4Lost: "the capture lacks all or part of an N4 message that may have changed the tunnels",
	session.Stray: "G-PDUs carry the session's TEID but match none of its tunnels. " +
		"If NAT changes an address, list it under aliases in the configuration",
	session.UsageUnseen: "the UPF reports traffic that the capture does not hold. Record every interface that N3 and N9 use",
}

func (r *Result) sessionNotes() (n notes) {
	for reason := session.Watched + 1; reason < session.NumReasons; reason++ {
		why := cmp.Or(inCapture[reason], reason.Remedy())
		if ended := r.totals.unwatched[reason]; ended > 0 {
			n.add("%s ended unwatched (%s): %s.", plural(ended, "session"), reason, why)
		} else if times := r.totals.doubts[reason]; times > 0 && reason != session.NoTunnel {
			n.add("Sessions had %s of being unwatched (%s): %s.", plural(times, "spell"), reason, why)
		}
	}
	if r.stats.Refused > 0 {
		n.add("The session table had no room for %s. Raise --max-sessions.", plural(r.stats.Refused, "session"))
	}
	if s := r.stats.SwappedSD; !s.IsZero() {
		n.add("N4 names the configured slice %s only with its SD reversed, as Open5GS does. Set swapSD in the configuration.", s)
	}
	return n
}

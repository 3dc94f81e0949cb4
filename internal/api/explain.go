package api

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
	"github.com/idlewheel/idlewheel/pfcp"
)

// ExplainedSession is a session with the reasons for its state. Durations are in
// seconds, and the texts are for people: their wording may change.
type ExplainedSession struct {
	N4Session
	Filter string `json:"filter" doc:"A Wireshark display filter for its N4 and its G-PDUs"`

	Activity string   `json:"activity" doc:"Its last packet"`
	Why      string   `json:"why" doc:"Its timer, and the rule or the exemption that gave it"`
	Evidence []string `json:"evidence" doc:"Why it is watched, or is not"`
	Sent     []string `json:"sent" doc:"What was sent about it, and the answers"`
	Next     string   `json:"next" doc:"What happens next, and when"`
}

func (s *Server) explained(epoch session.Epoch, e *session.Explanation) ExplainedSession {
	x := ExplainedSession{
		N4Session: n4Session(epoch, e.Info), Filter: wiresharkFilter(e),
		Activity: activity(e), Why: timerReason(e), Evidence: evidence(e), Sent: reportStory(e),
		Next: whatComesNext(e, s.releasing(), s.opts.Config.DryRun),
	}
	if s.releases != nil {
		x.Sent = append(x.Sent, releaseStory(s.releases, e.Ref)...)
	}
	x.Tunnels = nil
	for _, t := range e.Tunnels {
		tunnel := n4Tunnel(t.Tunnel, t.Local)
		if t.OnWire != t.Addr {
			tunnel.OnWire = t.OnWire
		}
		if t.LastPacket.Happened {
			tunnel.LastPacket = new(inSeconds(t.LastPacket.Ago))
		}
		x.Tunnels = append(x.Tunnels, tunnel)
	}
	return x
}

func wiresharkFilter(e *session.Explanation) string {
	terms := []string{fmt.Sprintf("pfcp.seid == %s", e.UPSEID)}
	if e.CPSEID != e.UPSEID {
		terms = append(terms, fmt.Sprintf("pfcp.seid == %s", e.CPSEID))
	}
	for _, t := range e.Tunnels {
		field := "ip.dst"
		if t.OnWire.Is6() {
			field = "ipv6.dst"
		}
		terms = append(terms, fmt.Sprintf("(%s == %s && gtp.teid == %#x)", field, t.OnWire, uint32(t.TEID)))
	}
	return strings.Join(terms, " || ")
}

func ago(d time.Duration) string { return text.Duration(d) + " ago" }

func activity(e *session.Explanation) string {
	var last session.Moment
	for _, t := range e.Tunnels {
		if t.LastPacket.Happened && (!last.Happened || t.LastPacket.Ago < last.Ago) {
			last = t.LastPacket
		}
	}
	sentence := "No packet has been seen on its present tunnels."
	if last.Happened {
		sentence = "Its last packet was seen " + ago(last.Ago) + "."
	}
	if e.State != session.StateUnwatched && (!last.Happened || last.Ago-e.Idle > time.Second) {
		sentence += " Its idle time counts from " + ago(e.Idle) + "."
	}
	return sentence
}

func timerReason(e *session.Explanation) string {
	var source string
	switch e.TimerSource {
	case session.TimerExempt:
		if e.Emergency {
			return "It has no timer, because it is an emergency session."
		}
		return "It has no timer, because the exempt setting lists its data network."
	case session.TimerFromSMF:
		if e.TimerSpent && e.Timer == 0 {
			return "It has no timer: the one that its SMF sent on N4 has had its one report."
		}
		source = "its SMF, which sent the value on N4"
	case session.TimerFromUE:
		source = "a value that was put for this UE or session through the API"
	case session.TimerFromSlice:
		source = "the sessInactTimer of its slice, " + e.SNSSAI.String()
	case session.TimerFromRule:
		source = fmt.Sprintf("entry %d of rules (%s)", e.TimerRule, e.Rule.Conditions())
	default:
		source = "the timeout setting, since no slice and no rule gives it another"
	}
	if e.Timer == 0 {
		return "Its timer is off. That comes from " + source + "."
	}
	return "Its timer is " + text.Duration(e.Timer) + ". That comes from " + source + "."
}

func sightOf(t session.TunnelSight) string {
	switch {
	case t.Blind != session.Watched:
		return fmt.Sprintf("Packets to %s would not be seen (%s).", t.Addr, t.Blind)
	case t.Matched:
		return fmt.Sprintf("Packets to %s pass the hooks, and have matched tunnels there.", t.Addr)
	case t.Local:
		return fmt.Sprintf("Packets to %s would pass the hooks on their way to the UPF, though none has come yet.", t.Addr)
	}
	return fmt.Sprintf("Packets to %s have a way out past the hooks, though none has gone yet.", t.Addr)
}

func evidence(e *session.Explanation) (facts []string) {
	if e.State == session.StateUnwatched {
		facts = append(facts, fmt.Sprintf("It is unwatched (%s): %s.", e.Unwatched, e.Unwatched.Remedy()))
	} else {
		facts = append(facts, "It is watched, and no N4 message about it is missing.")
	}
	for _, t := range e.Tunnels {
		if fact := sightOf(t); !slices.Contains(facts, fact) { // tunnels share addresses
			facts = append(facts, fact)
		}
	}
	if len(e.Tunnels) == 0 && e.State != session.StateUnwatched {
		facts = append(facts, "It has no tunnel left, so it can carry nothing.")
	}
	if e.Stray.Happened {
		to := "an address that is not known"
		if e.StrayTo.IsValid() {
			to = e.StrayTo.String()
		}
		facts = append(facts, fmt.Sprintf("A packet with its TEID went to %s %s, and matched no tunnel.", to, ago(e.Stray.Ago)))
	}
	if e.UPFHeard.Happened {
		facts = append(facts, "Its UPF last spoke on N4 "+ago(e.UPFHeard.Ago)+".")
	}
	return facts
}

func reportStory(e *session.Explanation) []string {
	const accepted pfcp.Cause = 1
	r := e.Report
	when := "about " + ago(max(r.Last.Ago.Truncate(time.Second), time.Second))
	switch {
	case r.Cause == accepted:
		return []string{fmt.Sprintf("An inactivity report went to the SMF at %s, which accepted it %s (cause 1).", e.SMF, when)}
	case r.Cause != 0:
		return []string{fmt.Sprintf("An inactivity report went to the SMF at %s, which refused it %s with cause %d.", e.SMF, when, r.Cause)}
	case r.Sends == 1:
		return []string{fmt.Sprintf("An inactivity report went to the SMF at %s %s, and has had no answer.", e.SMF, when)}
	case r.Sends > 1:
		return []string{fmt.Sprintf("An inactivity report went to the SMF at %s %d times, last %s, and has had no answer.", e.SMF, r.Sends, when)}
	}
	return []string{"No inactivity report has been sent."}
}

func whatComesNext(e *session.Explanation, releases, dryRun bool) string {
	switch e.State {
	case session.StateUnwatched:
		next := "It is neither reported nor released while it is unwatched. Afterwards it gets a whole timer."
		if e.ForgottenIn > 0 {
			next += " With no sign of life, it is forgotten in " + text.Duration(e.ForgottenIn) + "."
		}
		return next
	case session.StateNoTimer:
		return "Nothing happens to it until it gets a timer."
	case session.StateWatched:
		return fmt.Sprintf("If it stays silent, its timer runs out in %s. %s", text.Duration(max(e.Timer-e.Idle, 0)), consequence(e, releases, dryRun))
	case session.StateReporting:
		return "Its timer has run out. The report is sent until the SMF answers or a packet comes."
	}
	next := "Its timer has run out, and a packet would start it again."
	switch {
	case !e.Releasable || dryRun:
		return next + " " + consequence(e, releases, dryRun)
	case !releases:
		return next + " Releasing it is up to its SMF, since no core is configured with --release."
	}
	return next
}

// consequence says what follows when a session's timer runs out.
func consequence(e *session.Explanation, releases, dryRun bool) string {
	switch {
	case dryRun:
		return "In this dry run, that gives only events."
	case !e.Releasable:
		return "That gives only an event, because it is a branch: another UPF may carry the session's traffic."
	case e.Reports && releases:
		return "It is then reported to its SMF, and released."
	case releases:
		return "It is then released."
	case e.Reports:
		return "It is then reported to its SMF. No core is configured with --release, so releasing it is up to the SMF."
	}
	return "That gives only an event, since reports and releases are off."
}

var causeWords = map[sbi.Cause]string{
	sbi.CauseSliceInactivity:    "for inactivity",
	sbi.CauseSliceNotAvailable:  "for its slice's closing",
	sbi.CauseSliceNotAuthorized: "for its slice's revocation",
	sbi.CauseUnspecified:        "on an operator's order",
}

var outcomeWords = map[release.Outcome]string{
	release.Completed: "was completed",
	release.Failed:    "was given up",
	release.Refused:   "was not begun",
	release.Cancelled: "was called off",
	release.Rehearsed: "would have begun",
}

// releaseStory tells, in whole sentences, what has been done to release a session and what comes next.
func releaseStory(releases *release.Service, ref session.Ref) (sentences []string) {
	const clock = "15:04:05 UTC"
	say := func(format string, args ...any) { sentences = append(sentences, fmt.Sprintf(format, args...)) }
	story, ok := releases.Story(ref)
	if !ok {
		if stats := releases.Stats(); stats != nil {
			say("No release through %s is due.", stats.Core)
		}
		return sentences
	}
	for _, call := range story.Calls {
		say("At %s, step %s sent %s, and got: %s.", call.Time.UTC().Format(clock), call.Step, call.Request, call.Answer)
	}
	var state string
	switch story.Stage {
	case release.Over:
		state = outcomeWords[story.Outcome] + " at " + story.Ended.UTC().Format(clock)
	case release.UnderWay:
		state = "is at step " + string(story.Step)
	default:
		state = "is " + string(story.Stage)
	}
	say("Its release %s %s.", causeWords[story.Cause], strings.TrimSuffix(state+": "+story.Reason, ": "))
	if len(story.HeldBy) > 0 {
		say("These may still hold it: %s.", strings.ToUpper(strings.Trim(fmt.Sprint(story.HeldBy), "[]")))
	}
	if !story.Next.IsZero() {
		say("It goes on at %s, in %v.", story.Next.UTC().Format(clock), time.Until(story.Next).Round(100*time.Millisecond))
	}
	return sentences
}

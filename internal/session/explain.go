package session

import (
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

// Explanation is all that the Core knows of a session, for a person to read.
type Explanation struct {
	Standing
	Tunnels []TunnelSight
	// Rule is the one that TimerRule numbers.
	Rule Rule
	// TimerSpent says that the SMF's own timer has had its one report.
	TimerSpent bool
	// Stray is the last G-PDU that matched no tunnel and may have been its own.
	Stray   Moment
	StrayTo netip.Addr
	// UPFHeard is the UPF's last word on N4.
	UPFHeard Moment
	// Reports says whether a report goes to the SMF when the timer runs out.
	Reports bool
	Report  ReportStory
	// ForgottenIn is how soon it ages out, or zero if it does not.
	ForgottenIn time.Duration
}

// Moment says how long ago something happened, if it did.
type Moment struct {
	Happened bool
	Ago      time.Duration
}

func momentOf(at, now time.Duration) Moment { return Moment{Happened: at > 0, Ago: max(now-at, 0)} }

// TunnelSight is one tunnel, and the evidence that its packets would be seen.
type TunnelSight struct {
	pfcp.Tunnel
	Local bool
	// OnWire is the address that its packets carry on this host.
	OnWire     netip.Addr
	LastPacket Moment
	Blind      Reason
	// Matched says that packets to its address have matched some tunnel.
	Matched bool
}

// ReportStory tells of a session's latest report.
type ReportStory struct {
	Sends int
	Cause pfcp.Cause // zero if there has been no answer
	// Last is the answer, or else the last send, to the second.
	Last Moment
}

// Explain tells all that is known of a session. It changes nothing.
func (c *Core) Explain(now time.Duration, ref Ref) Explanation {
	s := &c.session
	if !c.find(ref, s) {
		return Explanation{}
	}
	v, note := c.judge(s, c.timers[s.ID], now), c.noteOf(s)
	heard, _ := c.follower.LastHeard(s.UPF.Addr())
	e := Explanation{
		Standing: c.standing(s, &v, now), TimerSpent: v.flags&ieSpent != 0,
		Stray: momentOf(v.stray.at, now), StrayTo: v.stray.to, UPFHeard: momentOf(heard, now), Reports: v.sends,
		Report: ReportStory{Sends: int(note.sends), Cause: note.cause, Last: momentOf(time.Duration(note.second)*time.Second, now)},
	}
	if v.rule > 0 {
		e.Rule = c.policy.Rules[v.rule-1]
	}
	if v.reason == N4Lost && c.policy.ForgetAfter > 0 {
		e.ForgottenIn = max(v.alive+c.policy.ForgetAfter-now, Tick)
	}
	for tunnel, local := range s.Tunnels() {
		alias := c.alias(tunnel)
		seen, _ := c.table.LastSeen(tunnel)
		seenBehindNAT, _ := c.table.LastSeen(alias)
		sight := TunnelSight{Tunnel: tunnel, Local: local, OnWire: alias.Addr, LastPacket: momentOf(max(seen, seenBehindNAT), now), Matched: c.matched(tunnel)}
		if c.cfg.Host != nil {
			sight.Blind = c.tunnelSight(s, tunnel, local).Blind
		}
		e.Tunnels = append(e.Tunnels, sight)
	}
	return e
}

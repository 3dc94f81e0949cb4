package session

import (
	"cmp"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// This file chooses a session's slice and its timer.

// emergencyDNN is the DNN of emergency sessions.
const emergencyDNN = "sos"

// skipSlice is the value of a TimerValue with Skip.
const skipSlice time.Duration = -1

// policy is a Policy with its names made canonical, and the values that the
// slice timers have set.
type policy struct {
	Policy
	subscribers []*subscribers // of each rule

	bySlice   map[sbi.SNSSAI]time.Duration
	byUE      map[sbi.SUPI]map[sbi.SNSSAI]time.Duration
	bySession map[Ref]time.Duration
}

func newPolicy(p Policy) policy {
	return policy{
		Policy:      p.canonical(),
		subscribers: subscribersOf(p.Rules),
		bySlice:     map[sbi.SNSSAI]time.Duration{},
		byUE:        map[sbi.SUPI]map[sbi.SNSSAI]time.Duration{},
		bySession:   map[Ref]time.Duration{},
	}
}

func (p Policy) canonical() Policy {
	p.Rules, p.SliceRules, p.Exempt = slices.Clone(p.Rules), slices.Clone(p.SliceRules), slices.Clone(p.Exempt)
	for i := range p.Rules {
		p.Rules[i].canonicalize()
	}
	for i := range p.SliceRules {
		p.SliceRules[i].canonicalize()
	}
	for i := range p.Exempt {
		p.Exempt[i] = sbi.CanonicalDNN(p.Exempt[i])
	}
	return p
}

func (m *Match) canonicalize() {
	m.DNN, m.NetworkInstance = sbi.CanonicalDNN(m.DNN), sbi.CanonicalDNN(m.NetworkInstance)
}

func instanceOf(s *pfcp.Session) string { return cmp.Or(s.CoreInstance, s.AccessInstance) }

func (m *Match) matches(s *pfcp.Session, slice sbi.SNSSAI) bool {
	return (m.SNSSAI.IsZero() || m.SNSSAI == slice) &&
		(m.DNN == "" || m.DNN == cmp.Or(s.DNN, instanceOf(s))) &&
		(m.NetworkInstance == "" || m.NetworkInstance == s.CoreInstance || m.NetworkInstance == s.AccessInstance) &&
		(!m.UERange.IsValid() || m.UERange.Contains(s.UEAddress) || m.UERange.Overlaps(s.UEPrefix))
}

func (p *Policy) sliceOf(s *pfcp.Session) sbi.SNSSAI {
	if s.HasSlice {
		slice := sbi.NewSNSSAI(s.SST, s.SD)
		if p.SwapSD {
			return slice.SwapSD()
		}
		return slice
	}
	for i := range p.SliceRules {
		if p.SliceRules[i].matches(s, sbi.SNSSAI{}) {
			return p.SliceRules[i].Slice
		}
	}
	return sbi.SNSSAI{}
}

func (p *Policy) exempts(s *pfcp.Session) bool {
	for _, name := range p.Exempt {
		if name != "" && (name == s.DNN || name == s.CoreInstance || name == s.AccessInstance) {
			return true
		}
	}
	return isEmergency(s)
}

func isEmergency(s *pfcp.Session) bool { return cmp.Or(s.DNN, instanceOf(s)) == emergencyDNN }

// choice is a timer's value, and where it came from.
type choice struct {
	value  time.Duration
	source TimerSource
	rule   RuleNumber
}

// choose returns a session's timer: the first value that applies to it.
func (c *Core) choose(s *pfcp.Session, t *timer) choice {
	p := &c.policy
	if t.flags&hasIE != 0 {
		return choice{value: time.Duration(t.ie) * time.Second, source: TimerFromSMF}
	}
	if p.exempts(s) {
		return choice{source: TimerExempt}
	}
	if value, ok := p.bySession[refOf(s)]; ok {
		return choice{value: value, source: TimerFromUE}
	}
	slice := p.sliceOf(s)
	value, source := c.sliceValue(s, slice)
	if source == TimerFromUE {
		return choice{value: value, source: source}
	}
	for i := range p.Rules {
		// Only a rule for named subscribers comes before their slice's value.
		if (source == "" || p.subscribers[i] != nil) && p.Rules[i].matches(s, slice) && p.subscribers[i].admit(s) {
			return choice{value: min(p.Rules[i].Timeout, MaxTimer), source: TimerFromRule, rule: RuleNumber(i + 1)}
		}
	}
	if source != "" {
		return choice{value: value, source: source}
	}
	return choice{value: min(p.Timeout, MaxTimer), source: TimerFromDefault}
}

// sliceValue returns the value for a session's UE on its slice, or else the slice's, if there is one.
func (c *Core) sliceValue(s *pfcp.Session, slice sbi.SNSSAI) (time.Duration, TimerSource) {
	p := &c.policy
	if len(p.byUE) > 0 {
		c.supi = s.AppendSUPI(c.supi[:0])
		switch value, ok := p.byUE[sbi.SUPI(c.supi)][slice]; {
		case value == skipSlice:
			return 0, ""
		case ok:
			return value, TimerFromUE
		}
	}
	if value, ok := p.bySlice[slice]; ok {
		return value, TimerFromSlice
	}
	return 0, ""
}

// awaitsName reports whether a name may yet come that gives a session another timer.
func (c *Core) awaitsName(s *pfcp.Session) bool {
	p := &c.policy
	return p.AwaitNames && len(p.Rules)+len(p.bySlice)+len(p.byUE) > 0 && !hasSUPI(s)
}

func hasSUPI(s *pfcp.Session) bool {
	var supi [supiRoom]byte
	return len(s.AppendSUPI(supi[:0])) > 0
}

// SetPolicy replaces the policy. Running timers keep their idle time.
func (c *Core) SetPolicy(p Policy) {
	c.follower.SetUPFs(p.UPFs)
	c.startSweep(urgent)
	if c.sweep.left > 0 {
		c.sweep.earlier = append(c.sweep.earlier, c.policy.Policy)
	}
	c.policy.Policy, c.policy.subscribers, c.stats.SwappedSD = p.canonical(), subscribersOf(p.Rules), sbi.SNSSAI{}
}

// SetTimers installs or removes the values of slices, UEs and sessions.
// Running timers keep their idle time.
func (c *Core) SetTimers(now time.Duration, values ...TimerValue) {
	p, s := &c.policy, &c.session
	review := func() {
		if !c.restoring {
			c.review(s, c.timers[s.ID], now)
			c.mem.Commit()
		}
	}
	for _, v := range values {
		switch {
		case v.Ref != 0:
			if c.find(v.Ref, s) && setValue(p.bySession, v.Ref, v) {
				review()
			}
		case v.SUPI != "":
			if p.byUE[v.SUPI] == nil {
				p.byUE[v.SUPI] = map[sbi.SNSSAI]time.Duration{}
			}
			changed := setValue(p.byUE[v.SUPI], v.SNSSAI, v)
			if len(p.byUE[v.SUPI]) == 0 {
				delete(p.byUE, v.SUPI)
			}
			for id := range c.follower.WithSUPI(string(v.SUPI)) {
				if changed && c.follower.Session(id, s) {
					review()
				}
			}
		case !v.SNSSAI.IsZero() && setValue(p.bySlice, v.SNSSAI, v):
			c.startSweep(urgent)
		}
	}
}

// setValue reports whether v changed anything.
func setValue[K comparable](values map[K]time.Duration, key K, v TimerValue) bool {
	old, had := values[key]
	if v.Remove {
		delete(values, key)
		return had
	}
	values[key] = min(v.Timer, MaxTimer)
	if v.Skip {
		values[key] = skipSlice
	}
	return !had || old != values[key]
}

// checkSD gives a hint, once, if a new session's slice is unknown to the
// configuration but would be known with its SD reversed.
func (c *Core) checkSD(s *pfcp.Session) {
	if !s.HasSlice || !c.stats.SwappedSD.IsZero() {
		return
	}
	slice := c.policy.sliceOf(s)
	if swapped := slice.SwapSD(); swapped != slice && c.policy.names(swapped) && !c.policy.names(slice) {
		c.stats.SwappedSD = swapped
		c.cfg.Log.Warn("N4 names a configured slice with the bytes of its SD reversed, as Open5GS does: check the swapSD setting",
			"configured", swapped.String(), "seen", slice.String(), "swapSD", c.policy.SwapSD)
	}
}

func (p *policy) names(slice sbi.SNSSAI) bool {
	_, ok := p.bySlice[slice]
	return ok || slices.ContainsFunc(p.Rules, func(r Rule) bool { return r.SNSSAI == slice })
}

package pfcp

import "slices"

// maxRules bounds the entries kept for one session.
const maxRules = 256

// maxRefused bounds the tunnels kept from Modifications that the UPF refused.
const maxRefused = 8

// side is where a FAR leads, or where a PDR takes packets from.
type side uint8

const (
	sideAccess side = iota
	sideCore
	sideControl // the CP function
	sideOther
	sideUnsaid
)

// ruleState says whether a rule's tunnel carries the session's packets.
type ruleState uint8

const (
	inUse ruleState = iota
	// unknown is a rule that takes packets which no known tunnel would show.
	unknown
	// parked is a FAR that does not forward. Any TEID in it is stale: the gNB
	// may have handed it to another UE.
	parked
	// dormant is a FAR that was given its tunnel and not told to forward.
	dormant
	// yielded is a FAR whose tunnel has gone to another UE.
	yielded
	// refused is what a Modification would have made, had the UPF accepted it.
	refused
)

// rule is one tunnel of a PDR, a FAR or a traffic endpoint. A rule with two
// addresses, or a redundant tunnel, has an entry for each. A FAR has one even
// without a tunnel, unless it forwards to the core, and any other rule then has
// none. A FAR to the CP function keeps its TEID alone.
type rule struct {
	ruleKey
	addr      address
	addrID    uint32 // in the table's pool, once the rule is stored
	teid      TEID
	redundant bool
	state     ruleState
	side      side // of a FAR
}

// carries reports whether the entry is one of the session's tunnels now.
func (r *rule) carries() bool { return r.state == inUse && !r.addr.none() }

func (r *rule) asleep() bool { return (r.state == dormant || r.state == refused) && !r.addr.none() }

func (r *rule) local() bool { return r.kind != kindFAR }

func (r *rule) downlink() bool { return r.kind == kindFAR && r.side == sideAccess }

func (r *rule) sameTunnel(other *rule) bool {
	return r.teid == other.teid && r.addr == other.addr && r.local() == other.local()
}

type rules []rule

// first returns the first entry that match accepts, or nil.
func (rs rules) first(match func(*rule) bool) *rule {
	for i := range rs {
		if match(&rs[i]) {
			return &rs[i]
		}
	}
	return nil
}

func (rs rules) any(match func(*rule) bool) bool { return rs.first(match) != nil }

// hasTunnelOf reports whether an entry in one of the states has other's tunnel.
func (rs rules) hasTunnelOf(other *rule, states ...ruleState) bool {
	return rs.any(func(r *rule) bool { return r.sameTunnel(other) && slices.Contains(states, r.state) })
}

// apply makes the edits that the UPF accepted. Removals go first, so that one
// message can remove a rule and create another with its ID.
func (rs rules) apply(c *content) rules {
	c.resolveChoices()
	for i := range c.edits {
		if e := &c.edits[i]; e.op == opRemove && !slices.Contains(c.failed, e.ruleKey) {
			rs = slices.DeleteFunc(rs, func(r rule) bool { return r.ruleKey == e.ruleKey })
		}
	}
	for i := range c.edits {
		e := &c.edits[i]
		switch {
		case e.op == opRemove || slices.Contains(c.failed, e.ruleKey):
		case len(rs) > maxRules:
			return rs
		case e.kind == kindFAR:
			rs = rs.applyFAR(e)
		default:
			rs = rs.applyDetection(e)
		}
	}
	return rs
}

// resolveChoices moves the F-TEIDs in the response to the request's edits that
// asked for them, directly or through a Choose ID.
func (c *content) resolveChoices() {
	for i := range c.edits {
		given := &c.edits[i]
		if given.op != opAssign {
			continue
		}
		j := slices.IndexFunc(c.edits[:i], func(e ruleEdit) bool { return e.ruleKey == given.ruleKey && e.op <= opUpdate })
		if j < 0 {
			continue
		}
		asked := &c.edits[j]
		if !asked.tunnels[0].choose && asked.tunnels[1].choose && !given.tunnels[1].present {
			given.tunnels = [2]fteid{1: given.tunnels[0]}
		}
		for k, tunnel := range given.tunnels {
			if !tunnel.present || tunnel.choose {
				continue
			}
			if share := asked.tunnels[k].shareID; share != 0 {
				for n := range c.edits[:i] {
					if t := &c.edits[n].tunnels[k]; t.shareID == share {
						*t = tunnel
					}
				}
			}
			asked.tunnels[k], given.tunnels[k] = tunnel, fteid{}
		}
	}
}

// applyDetection edits a PDR or a traffic endpoint.
//
// By 7.5.4.2 a new PDI replaces the old one whole, but a UPF may well keep an
// F-TEID that the new one leaves out. So do we: a tunnel too many can delay a
// report, and one too few can cause a false one.
func (rs rules) applyDetection(e *ruleEdit) rules {
	if e.op == opCreate && e.side == sideAccess && !e.tunnels[0].present && e.endpoint == 0 {
		return append(rs.without(e.ruleKey, false), rule{ruleKey: e.ruleKey, state: unknown})
	}
	for k, tunnel := range e.tunnels {
		if !tunnel.present {
			continue
		}
		r := rule{ruleKey: e.ruleKey, redundant: k == 1}
		rs = rs.without(r.ruleKey, r.redundant)
		if tunnel.dualAddress == (dualAddress{}) {
			r.state = unknown
			rs = append(rs, r)
		}
		rs = rs.with(r, tunnel)
	}
	return rs
}

// applyFAR edits a FAR, and fills in the edit's side where it had none.
func (rs rules) applyFAR(e *ruleEdit) rules {
	ours := func(r *rule) bool { return r.ruleKey == e.ruleKey && r.state != refused }
	old := rs.first(ours)
	forwards := e.forwards || !e.hasAction && (old == nil || old.state == inUse || old.state == yielded)
	switch {
	case e.side != sideUnsaid:
	case old != nil:
		e.side = old.side
	case e.op == opUpdate && e.link != linkAccess && rs.any((*rule).downlink):
		e.side = sideCore // no other FAR goes without an entry
	default:
		e.side = sideAccess
	}
	if e.hasAction {
		rs = rs.setAction(e.ruleKey, forwards)
	}
	for k := range e.tunnels {
		if e.tunnels[k].present {
			rs = rs.setTarget(rule{ruleKey: e.ruleKey, redundant: k == 1, side: e.side}, &e.tunnels[k], forwards)
		}
	}
	rs = slices.DeleteFunc(rs, func(r rule) bool { return ours(&r) && r.addr.none() && r.teid == 0 })
	found := false
	for i := range rs {
		if ours(&rs[i]) {
			rs[i].side, found = e.side, true
		}
	}
	switch {
	case found:
	case !forwards:
		rs = append(rs, rule{ruleKey: e.ruleKey, side: e.side, state: parked})
	case e.side != sideCore:
		rs = append(rs, rule{ruleKey: e.ruleKey, side: e.side})
	}
	return rs
}

func (rs rules) setAction(key ruleKey, forwards bool) rules {
	for i := range rs {
		switch r := &rs[i]; {
		case r.ruleKey != key || r.state == refused:
		case forwards:
			r.state = inUse
		case r.state != dormant:
			r.state = parked
		}
	}
	return rs
}

// setTarget gives a FAR the tunnel of an Outer Header Creation.
func (rs rules) setTarget(r rule, tunnel *fteid, forwards bool) rules {
	stale := func(old *rule) bool {
		return old.ruleKey == r.ruleKey && old.state == parked && old.teid == tunnel.teid && tunnel.has(old.addr)
	}
	switch {
	case forwards:
	case rs.any(stale):
		r.state = parked
	default:
		r.state = dormant
	}
	rs = rs.without(r.ruleKey, r.redundant)
	if r.side == sideControl {
		r.teid = tunnel.teid
		return append(rs, r)
	}
	return rs.with(r, *tunnel)
}

// withRefused adds the tunnels that only the rules of a refused Modification
// have, and reports whether there are any. A UPF may stop halfway through a
// request, and refuse it without undoing the first half.
func (rs rules) withRefused(wanted rules) (_ rules, added bool) {
	for _, r := range wanted {
		if (r.carries() || r.asleep()) && !rs.hasTunnelOf(&r, inUse, dormant, yielded, refused) {
			r.state = refused
			rs, added = append(rs, r), true
		}
	}
	kept := 0
	for i := len(rs) - 1; i >= 0; i-- {
		if rs[i].state != refused {
			continue
		}
		kept++
		if kept > maxRefused {
			rs = slices.Delete(rs, i, i+1)
		}
	}
	return rs, added
}

func (rs rules) without(key ruleKey, redundant bool) rules {
	return slices.DeleteFunc(rs, func(r rule) bool { return r.ruleKey == key && r.redundant == redundant })
}

// with adds r once for each address of the tunnel.
func (rs rules) with(r rule, tunnel fteid) rules {
	r.teid = tunnel.teid
	for _, r.addr = range [...]address{tunnel.v4, tunnel.v6} {
		if !r.addr.none() {
			rs = append(rs, r)
		}
	}
	return rs
}

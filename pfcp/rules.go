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

func (r *rule) agreedDownlink() bool { return r.downlink() && r.state != refused }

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

// drop removes the entries that match accepts.
func (rs rules) drop(match func(*rule) bool) rules {
	kept := 0
	for i := range rs {
		if !match(&rs[i]) {
			if kept < i {
				rs[kept] = rs[i]
			}
			kept++
		}
	}
	return rs[:kept]
}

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
			rs = rs.drop(func(r *rule) bool { return r.ruleKey == e.ruleKey })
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
		asked := c.request(given.ruleKey)
		if asked == nil {
			continue
		}
		if !asked.tunnels[0].choose && asked.tunnels[1].choose && !given.tunnels[1].present {
			given.tunnels = [2]fteid{1: given.tunnels[0]}
		}
		for k := range given.tunnels {
			tunnel := &given.tunnels[k]
			if !tunnel.present || tunnel.choose {
				continue
			}
			if share := asked.tunnels[k].shareID; share != 0 {
				for n := range c.edits[:i] {
					if t := &c.edits[n].tunnels[k]; t.shareID == share {
						*t = *tunnel
					}
				}
			}
			asked.tunnels[k], *tunnel = *tunnel, fteid{}
		}
	}
}

// request returns the first edit that creates or updates a rule, or nil.
func (c *content) request(key ruleKey) *ruleEdit {
	for i := range c.edits {
		if e := &c.edits[i]; e.ruleKey == key && e.op <= opUpdate {
			return e
		}
	}
	return nil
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
	for k := range e.tunnels {
		tunnel := &e.tunnels[k]
		if !tunnel.present {
			continue
		}
		rs = rs.without(e.ruleKey, k == 1)
		if tunnel.dualAddress == (dualAddress{}) {
			rs = append(rs, rule{ruleKey: e.ruleKey, redundant: k == 1, state: unknown})
		}
		rs = rs.with(e, k, inUse)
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
	case e.op == opUpdate && e.link != linkAccess && rs.any((*rule).agreedDownlink):
		e.side = sideCore // no other FAR goes without an entry
	default:
		e.side = sideAccess
	}
	if e.hasAction {
		rs = rs.setAction(e.ruleKey, forwards)
	}
	for k := range e.tunnels {
		if e.tunnels[k].present {
			rs = rs.setTarget(e, k, forwards)
		}
	}
	rs = rs.drop(func(r *rule) bool { return ours(r) && r.addr.none() && r.teid == 0 })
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

// setTarget gives a FAR the kth tunnel of its edit.
func (rs rules) setTarget(e *ruleEdit, k int, forwards bool) rules {
	tunnel := &e.tunnels[k]
	stale := func(old *rule) bool {
		return old.ruleKey == e.ruleKey && old.state == parked && old.teid == tunnel.teid && tunnel.has(old.addr)
	}
	state := dormant
	if forwards {
		state = inUse
	} else if rs.any(stale) {
		state = parked
	}
	rs = rs.without(e.ruleKey, k == 1)
	if e.side == sideControl {
		return append(rs, rule{ruleKey: e.ruleKey, redundant: k == 1, side: sideControl, state: state, teid: tunnel.teid})
	}
	return rs.with(e, k, state)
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
	return rs.drop(func(r *rule) bool { return r.ruleKey == key && r.redundant == redundant })
}

// with adds an entry for each address of an edit's kth tunnel.
func (rs rules) with(e *ruleEdit, k int, state ruleState) rules {
	tunnel := &e.tunnels[k]
	for _, addr := range [...]*address{&tunnel.v4, &tunnel.v6} {
		if !addr.none() {
			r := grow(&rs)
			r.ruleKey, r.addr, r.teid, r.redundant, r.state, r.side = e.ruleKey, *addr, tunnel.teid, k == 1, state, flagIf(e.kind == kindFAR, e.side)
		}
	}
	return rs
}

package pfcp

import "slices"

// maxRules bounds the entries kept for one session.
const maxRules = 256

// rule is one tunnel of a PDR, a FAR or a traffic endpoint. A rule with two
// addresses, or a redundant tunnel, has an entry for each. A FAR that does not
// forward has one even without a tunnel, and any other rule then has none.
type rule struct {
	ruleKey
	addr      address
	addrID    uint32 // in the table's pool, once the rule is stored
	teid      TEID
	redundant bool
	// dormant is set while a FAR does not forward. Its TEID is stale then: the
	// gNB may have handed it to another UE.
	dormant bool
	// unknown is set if the rule takes packets that no known tunnel would show.
	unknown bool
}

// carries reports whether the entry is one of the session's tunnels now.
func (r *rule) carries() bool { return !r.dormant && !r.addr.none() }

type rules []rule

func (rs rules) hasTunnelOf(other *rule) bool {
	for i := range rs {
		if r := &rs[i]; r.teid == other.teid && r.addr == other.addr && !r.dormant && (r.kind == kindFAR) == (other.kind == kindFAR) {
			return true
		}
	}
	return false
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
	if e.op == opCreate && e.fromAccess && !e.tunnels[0].present && e.endpoint == 0 {
		return append(rs.without(e.ruleKey, false), rule{ruleKey: e.ruleKey, unknown: true})
	}
	for k, tunnel := range e.tunnels {
		if !tunnel.present {
			continue
		}
		r := rule{ruleKey: e.ruleKey, redundant: k == 1}
		rs = rs.without(r.ruleKey, r.redundant)
		if tunnel.dualAddress == (dualAddress{}) {
			r.unknown = true
			rs = append(rs, r)
		}
		rs = rs.with(r, tunnel)
	}
	return rs
}

func (rs rules) applyFAR(e *ruleEdit) rules {
	dormant := e.hasAction && !e.forwards
	if !e.hasAction {
		dormant = slices.ContainsFunc(rs, func(r rule) bool { return r.ruleKey == e.ruleKey && r.dormant })
	}
	for k, tunnel := range e.tunnels {
		if tunnel.present {
			rs = rs.without(e.ruleKey, k == 1).with(rule{ruleKey: e.ruleKey, redundant: k == 1}, tunnel)
		}
	}
	rs = slices.DeleteFunc(rs, func(r rule) bool { return r.ruleKey == e.ruleKey && r.addr.none() })
	found := false
	for i := range rs {
		if rs[i].ruleKey == e.ruleKey {
			rs[i].dormant, found = dormant, true
		}
	}
	if dormant && !found {
		rs = append(rs, rule{ruleKey: e.ruleKey, dormant: true})
	}
	return rs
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

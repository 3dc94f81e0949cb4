package pfcp

import (
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// This file follows the node procedures of TS 29.244 6.2 that end or move sessions.

// nodeAnswered takes a node-level exchange, which either side may have begun.
func (f *Follower) nodeAnswered(x *exchange) {
	typ, request, response := x.response.typ, x.known(), x.response.body
	if x.again || typ != message.MsgTypeHeartbeatResponse && !x.cause.accepted() {
		return
	}
	x.asker.id, x.answerer.id = readNodeID(request.first(ie.NodeID)), readNodeID(response.first(ie.NodeID))
	asker, answerer := x.asker, x.answerer
	switch typ {
	case message.MsgTypeHeartbeatResponse:
		f.heedStamps(x, f.heartbeat(asker, answerer, request, inRequest, x.Time), f.heartbeat(answerer, asker, response, inResponse, x.Time))
	case message.MsgTypeAssociationSetupResponse:
		ofAsker, ofAnswerer := f.setup(asker, answerer, request, x.Time), f.setup(answerer, asker, response, x.Time)
		f.nodes.add(asker, answerer, request, response, x.Time)
		f.nodes.add(answerer, asker, response, request, x.Time)
		f.heedStamps(x, ofAsker, ofAnswerer)
	case message.MsgTypeAssociationReleaseResponse:
		f.release(x)
	case message.MsgTypeSessionSetDeletionResponse:
		labels := selectors(request)
		f.editGroups(func(g *group) {
			// A CSID names the node that chose it, so one end is enough to tell.
			if (g.isUPF(asker) || g.isUPF(answerer)) && g.hasAnyLabel(labels) {
				g.end(SetDeleted, x.Time)
			}
		})
	case msgSessionSetModificationRequest + 1:
		for typ, change := range request.all() {
			if typ == ieSessionChangeInfo {
				f.redirectGroups(answerer.addr, change)
			}
		}
	}
}

// heedStamps applies what the stamps of an exchange say of its two nodes.
func (f *Follower) heedStamps(x *exchange, ofAsker, ofAnswerer finding) {
	proved := x.response.typ == message.MsgTypeAssociationSetupResponse
	if ofAsker == noNews && ofAnswerer == noNews && !proved {
		return
	}
	// A heartbeat does not say which of the SMFs behind one address sent it.
	shared := !proved && f.sharesAddress(x.asker, x.answerer)
	ended := f.editGroups(func(g *group) {
		for _, n := range [...]struct {
			self, other node
			found       finding
		}{{x.asker, x.answerer, ofAsker}, {x.answerer, x.asker, ofAnswerer}} {
			role := g.roleOf(n.self, n.other)
			g.reassociated = g.reassociated || proved && role != 0
			struck := n.found == restarted && role != 0 && (proved || g.doubted&role != 0)
			switch {
			case n.found == doubtful:
				g.doubted |= role
			case struck && role == roleUPF:
				g.end(UPFRestarted, x.Time)
			case struck && !g.ended() && !shared && !retained(g, x.known(), x.response.body) && f.nodes.heir(node{id: g.smfNode}, n.other).none():
				g.end(SMFRestarted, x.Time)
			case n.found != noNews:
				g.doubted &^= role
			}
		}
	})
	if ofAsker >= restarted || ofAnswerer >= restarted {
		f.requests.forget(x.tx)
	}
	if ended.sessions > 0 {
		peer, addr := "an SMF", ended.last.smf
		if ended.last.ending == UPFRestarted {
			peer, addr = "a UPF", ended.last.upf
		}
		f.log.Warn(peer+" has restarted, which ends its sessions", "address", addr.addr(), "sessions", ended.sessions)
	}
}

// sharesAddress reports whether the sessions between two nodes have several SMFs.
func (f *Follower) sharesAddress(a, b node) bool {
	var first nodeKey
	for _, g := range f.table.groups.used() {
		if g.ended() || g.smfNode == 0 || g.roleOf(a, b) == 0 {
			continue
		}
		if first != 0 && first != g.smfNode {
			return true
		}
		first = g.smfNode
	}
	return false
}

// release follows 6.2.8.3: the sessions of an association end with it, unless
// another SMF of the same set still has one. Their reports go to that SMF then.
func (f *Follower) release(x *exchange) {
	a, b := x.asker, x.answerer
	heirOfA, heirOfB := f.nodes.heir(a, b), f.nodes.heir(b, a)
	f.nodes.release(a, b)
	f.nodes.release(b, a)
	if heirOfA.none() && heirOfB.none() {
		f.requests.forget(x.tx)
	}
	f.editGroups(func(g *group) {
		smf, upf, heir := a, b, heirOfA
		if g.isUPF(a) {
			smf, upf, heir = b, a, heirOfB
		}
		switch {
		case !g.isUPF(upf):
		case !g.redirect.none() && g.redirect != smf.addr, g.redirect.none() && !g.isSMF(smf):
		case heir.none():
			g.end(AssociationReleased, x.Time)
		default:
			g.redirect = heir
		}
	})
}

// retained follows 6.2.6.2.2: a new association keeps the sessions that the SMF
// asks it to keep, if the UPF confirms.
func retained(g *group, request, response ies) bool {
	const confirmed = 0x01
	if response.first(ie.PFCPASRspFlags).octet()&confirmed == 0 {
		return false
	}
	listed := false
	for typ, value := range request.first(ie.PFCPSessionRetentionInformation).all() {
		if typ == ie.CPPFCPEntityIPAddress {
			listed = true
			if readAddresses(value).has(g.smf) {
				return true
			}
		}
	}
	return !listed
}

// selectors returns the CSIDs and Group Ids among the IEs.
func selectors(list ies) (labels []label) {
	for typ, value := range list.all() {
		switch typ {
		case ie.FQCSID:
			labels = appendCSIDs(labels, value)
		case ieGroupID:
			labels = append(labels, groupLabel(value))
		}
	}
	return labels
}

// massEnd tells of the groups that have just ended.
type massEnd struct {
	sessions int
	last     *group
}

// editGroups lets change work on each group that has not ended. Advance announces
// the sessions of those that it ends. The journal has room for one call.
func (f *Follower) editGroups(change func(*group)) (ended massEnd) {
	groups := f.table.groups
	for id, g := range groups.used() {
		if g.ended() {
			continue
		}
		edited := *g
		change(&edited)
		if edited != *g {
			groups.replace(id, edited)
		}
		if g.ended() {
			ended = massEnd{ended.sessions + int(groups.users[id]), g}
			f.sweepEnd = f.Limit()
		}
	}
	return ended
}

// redirectGroups follows 5.22.4: later reports go to another SMF of the set.
func (f *Follower) redirectGroups(upf address, change ies) {
	labels, target := selectors(change), readAddresses(change.first(ie.AlternativeSMFIPAddress))
	var smfs []dualAddress
	for typ, value := range change.all() {
		if typ == ieCPIPAddress {
			smfs = append(smfs, readAddresses(value))
		}
	}
	for id, g := range f.table.groups.used() {
		selected := g.hasAnyLabel(labels) || slices.ContainsFunc(smfs, func(d dualAddress) bool { return d.has(g.smf) })
		if to := target.like(g.upf.addr()); selected && g.hasUPF(upf) && !to.none() && to != g.redirect {
			moved := *g
			moved.redirect = to
			f.table.groups.replace(id, moved)
			f.mem.Commit() // one request can move each group many times, which no journal would hold
		}
	}
}

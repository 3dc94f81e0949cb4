package pfcp

import (
	"iter"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// This file follows the node procedures of TS 29.244 6.2 that end or move sessions.

// nodeAnswered takes a node-level exchange, which either side may have begun.
func (f *Follower) nodeAnswered(x *exchange) {
	if x.again {
		return
	}
	request, response := x.request, x.response.body
	if !x.complete {
		request = nil
	}
	asker := node{addressOf(x.Dst.Addr()), readNodeID(request.first(ie.NodeID))}
	answerer := node{addressOf(x.Src.Addr()), readNodeID(response.first(ie.NodeID))}
	all := func(g *group) bool { return g.between(asker, answerer) }

	typ := x.response.typ
	if typ == message.MsgTypeHeartbeatResponse {
		askerRestarted := f.stamps.heartbeatRequest(x.Dst.Addr(), x.Src.Addr(), request, x.Time)
		if f.stamps.heartbeatResponse(x.Src.Addr(), x.Dst.Addr(), response, x.Time) || askerRestarted {
			f.endGroups(x, all)
		}
		return
	}
	if !x.cause.accepted() {
		return
	}
	switch typ {
	case message.MsgTypeAssociationSetupResponse:
		f.stamps.set(x.Dst.Addr(), x.Src.Addr(), request, x.Time)
		f.stamps.set(x.Src.Addr(), x.Dst.Addr(), response, x.Time)
		f.endGroups(x, func(g *group) bool { return all(g) && !retained(g, request, response) })
	case message.MsgTypeAssociationReleaseResponse:
		f.endGroups(x, all)
	case message.MsgTypeSessionSetDeletionResponse:
		labels := selectors(request)
		f.endGroups(x, func(g *group) bool {
			// A CSID names the node that chose it, so one end is enough to tell.
			return (g.hasUPF(asker.addr) || g.hasUPF(answerer.addr) || all(g)) && g.hasAnyLabel(labels)
		})
	case msgSessionSetModificationRequest + 1:
		for typ, change := range request.all() {
			if typ == ieSessionChangeInfo {
				f.redirectGroups(answerer.addr, change)
			}
		}
	}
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
			if listed = true; readAddresses(value).has(g.smf) {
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

// groups yields the groups that have sessions.
func (f *Follower) groups() iter.Seq2[uint32, *group] {
	return func(yield func(uint32, *group) bool) {
		for id, users := range f.table.groups.users {
			if users > 0 && !yield(uint32(id), f.table.groups.get(uint32(id))) {
				return
			}
		}
	}
}

// endGroups ends the sessions of each group that matches. Advance announces them.
func (f *Follower) endGroups(x *exchange, match func(*group) bool) {
	for id, g := range f.groups() {
		if !g.ended() && match(g) {
			ended := *g
			ended.endedAt = x.Time + 1
			f.table.groups.replace(id, ended)
			f.sweepEnd = f.Limit()
		}
	}
	if x.tx != nil && x.response.typ != message.MsgTypeSessionSetDeletionResponse {
		f.requests.forget(x.tx)
	}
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
	for id, g := range f.groups() {
		selected := g.hasAnyLabel(labels) || slices.ContainsFunc(smfs, func(d dualAddress) bool { return d.has(g.smf) })
		if to := target.like(g.upf.addr()); selected && g.hasUPF(upf) && !to.none() && to != g.redirect {
			moved := *g
			moved.redirect = to
			f.table.groups.replace(id, moved)
			f.mem.Commit() // one request can move each group many times, which no journal would hold
		}
	}
}

package pfcp

import (
	"slices"
	"time"
)

type groupID uint16

// group is all that node-level messages select sessions by. Sessions that are
// alike in it share one, so that ending a million of them is one write, however
// long it then takes to announce.
type group struct {
	// endedAt is when its sessions ended, plus one. Zero while they live.
	endedAt time.Duration

	smfNode nodeKey
	// The labels are the CSIDs and the Group Id that each side has given.
	cpLabels [4]label
	upLabels [2]label

	upf      address     // the source of the Establishment Response
	upfFSEID dualAddress // where the SMF sends its later requests
	smf      address     // where reports go: of the CP F-SEID
	smfFSEID dualAddress
	smfVia   address // the source of the SMF's request
	// redirect is the SMF that a Session Set Modification named for reports.
	redirect address
	// formerSMF is where the UPF still sends its own reports, if another SMF
	// has taken the sessions over by its answer to one of ours.
	formerSMF address

	upfPort    uint16
	upfNodeLen uint16
	upfNodeID  [124]byte // as on the wire; absent if it is longer

	smfPort uint16 // only of an SMF that shares the UPF's address
	ending  Ending
	// doubted holds the peers that may have restarted since its sessions began.
	doubted      role
	reassociated bool
	_            [3]byte
}

// role is a set of the two ends of N4.
type role uint8

const (
	roleSMF role = 1 << iota
	roleUPF
)

func (g *group) ended() bool { return g.endedAt != 0 }

func (g *group) hasUPF(a address) bool { return g.upf == a || g.upfFSEID.has(a) }

func (g *group) hasSMF(a address) bool { return g.smf == a || g.smfVia == a || g.smfFSEID.has(a) }

func (g *group) upfNode() ies { return g.upfNodeID[:g.upfNodeLen] }

func (g *group) hasAnyLabel(labels []label) bool {
	return slices.ContainsFunc(labels, func(l label) bool {
		return slices.Contains(g.cpLabels[:], l) || slices.Contains(g.upLabels[:], l)
	})
}

func (g *group) end(ending Ending, now time.Duration) { g.ending, g.endedAt = ending, now+1 }

// sameUPF and sameSMF report whether two groups have that peer in common.
func (g *group) sameUPF(other *group) bool {
	return g.hasUPF(other.upf) || other.hasUPF(g.upf) || g.upfFSEID == other.upfFSEID && g.upfFSEID != dualAddress{}
}

func (g *group) sameSMF(other *group) bool {
	if g.smfNode != 0 && other.smfNode != 0 {
		return g.smfNode == other.smfNode
	}
	return g.smf.none() || g.hasSMF(other.smf) || g.hasSMF(other.smfVia)
}

// node is one end of a node-level exchange.
type node struct {
	addr address
	port uint16 // only where both ends have one address
	id   nodeKey
}

func (g *group) isUPF(n node) bool {
	return g.hasUPF(n.addr) && (n.port == 0 || n.port == g.upfPort) || n.id != 0 && n.id == readNodeID(g.upfNode())
}

// isSMF goes by the Node ID where it can, since SMFs may share an address.
func (g *group) isSMF(n node) bool {
	if n.id != 0 && g.smfNode != 0 {
		return n.id == g.smfNode
	}
	return g.hasSMF(n.addr) && (n.port == 0 || n.port != g.upfPort)
}

// roleOf returns what n is to the group's sessions, if they run between n and other.
func (g *group) roleOf(n, other node) role {
	switch {
	case g.isUPF(n) && (g.isSMF(other) || g.smf.none()):
		return roleUPF
	case g.isSMF(n) && g.isUPF(other):
		return roleSMF
	}
	return 0
}

// setCP points the group at a CP F-SEID that came in a message from sender.
func (g *group) setCP(cp fseid, sender node) {
	g.smf, g.smfFSEID, g.redirect = cp.like(g.upf.addr()), cp.dualAddress, address{}
	g.smfVia, g.smfPort = sender.addr, sender.port
	if g.smf.none() {
		g.smf = sender.addr
	}
}

// learn takes what an exchange says of the group, and keeps the rest.
func (g *group) learn(c *content, smf node) {
	if c.hasCP {
		if !c.behindUPF {
			g.formerSMF = address{}
		} else if g.formerSMF.none() {
			g.formerSMF = g.smf
		}
		was := g.smf
		g.setCP(c.cp, smf)
		if !g.hasSMF(was) {
			g.smfNode = 0 // it may be another SMF's now
		}
	}
	if c.smfNode != 0 {
		g.smfNode = c.smfNode
	}
	if len(c.cpLabels) > 0 {
		clear(g.cpLabels[copy(g.cpLabels[:], c.cpLabels):])
	}
	if len(c.upLabels) > 0 {
		clear(g.upLabels[copy(g.upLabels[:], c.upLabels):])
	}
}

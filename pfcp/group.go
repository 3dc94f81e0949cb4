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

	upfPort    uint16
	upfNodeLen uint16
	upfNodeID  [124]byte // as on the wire; absent if it is longer
}

func (g *group) ended() bool { return g.endedAt != 0 }

func (g *group) hasUPF(a address) bool { return g.upf == a || g.upfFSEID.has(a) }

func (g *group) hasSMF(a address) bool { return g.smf == a || g.smfVia == a || g.smfFSEID.has(a) }

func (g *group) upfNode() ies { return g.upfNodeID[:g.upfNodeLen] }

func (g *group) hasAnyLabel(labels []label) bool {
	return slices.ContainsFunc(labels, func(l label) bool {
		return slices.Contains(g.cpLabels[:], l) || slices.Contains(g.upLabels[:], l)
	})
}

// node is one end of a node-level exchange.
type node struct {
	addr address
	id   nodeKey
}

// between reports whether the group's sessions run between a and b, either of
// which may be the UPF.
func (g *group) between(a, b node) bool {
	isUPF := func(n node) bool { return g.hasUPF(n.addr) || n.id != 0 && n.id == readNodeID(g.upfNode()) }
	isSMF := func(n node) bool { return g.hasSMF(n.addr) || n.id != 0 && n.id == g.smfNode }
	return isUPF(a) && isSMF(b) || isUPF(b) && isSMF(a)
}

// setCP points the group at a CP F-SEID that came in a message from sender.
func (g *group) setCP(cp fseid, sender address) {
	g.smf, g.smfFSEID, g.smfVia, g.redirect = cp.like(g.upf.addr()), cp.dualAddress, sender, address{}
	if g.smf.none() {
		g.smf = sender
	}
}

// learn takes what an exchange says of the group, and keeps the rest.
func (g *group) learn(c *content, smf address) {
	if c.hasCP {
		g.setCP(c.cp, smf)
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

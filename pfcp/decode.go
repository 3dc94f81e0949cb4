package pfcp

import (
	"net/netip"
	"slices"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
)

// flagRestoration is RESTI in the PFCPSEReq-Flags (8.2.136).
const flagRestoration = 0x01

// ruleKind says which numbering a rule's id belongs to.
type ruleKind uint8

const (
	kindPDR ruleKind = iota
	kindFAR
	kindEndpoint
)

type ruleKey struct {
	kind ruleKind
	id   uint32
}

type ruleOp uint8

const (
	opCreate ruleOp = iota
	opUpdate
	opRemove
	opAssign // a response names the F-TEIDs that the UPF chose
)

// ruleEdit is what one grouped IE does to a rule's tunnels.
type ruleEdit struct {
	ruleKey
	op ruleOp
	// tunnels holds the ordinary tunnel, and the one for redundant transmission.
	tunnels [2]fteid
	// endpoint is the ID, plus one, of the traffic endpoint that a PDR names.
	endpoint uint16
	side     side
	link     linkType
	// hasAction is set if a FAR's Apply Action is there to give forwards.
	hasAction, forwards bool
}

// linkType is what a 3GPP Interface Type says of the node at the far end.
type linkType uint8

const (
	linkUnsaid linkType = iota
	linkAccess          // a radio network, or a gateway to another access
	linkUPF             // N9
	linkEPC             // an SGW or a PGW
)

// sideOf reads a Source or Destination Interface (8.2.2, 8.2.24).
func sideOf(value ies) side {
	if len(value) == 0 {
		return sideUnsaid
	}
	switch value[0] & 0xf {
	case 0:
		return sideAccess
	case 1, 2: // the latter is N6-LAN
		return sideCore
	case 3:
		return sideControl
	}
	return sideOther
}

// content is what we need of a session request and its response, together.
// Its slices point into the messages.
type content struct {
	edits  []ruleEdit
	failed []ruleKey
	broken bool // an IE that bears on tunnels cannot be read

	cp, up       fseid
	hasCP, hasUP bool
	smfNode      nodeKey
	upfNode      ies
	cpLabels     []label
	upLabels     []label
	cause        Cause

	timer    uint32
	hasTimer bool
	slice    uint32
	hasSlice bool
	userID   ies
	dnn      ies
	// instances holds the first Network Instance on the core side and elsewhere.
	instances [2]ies
	ueAddress netip.Addr
	uePrefix  netip.Prefix

	accesses    Access
	multiAccess bool
	restores    bool // the SMF gives a restarted UPF its session again
	// asked is when the request came, or zero.
	asked time.Duration
	// behindUPF is set if the UPF has not seen cp.
	behindUPF bool
}

func (c *content) reset() {
	edits, failed, cpLabels, upLabels := c.edits, c.failed, c.cpLabels, c.upLabels
	*c = content{}
	c.edits, c.failed, c.cpLabels, c.upLabels = edits[:0], failed[:0], cpLabels[:0], upLabels[:0]
}

// readRequest takes an Establishment or Modification Request. Of an IE that
// may stand only once, the first counts (7.6.10).
func (c *content) readRequest(body ies) {
	c.reset()
	for at := 0; body.has(at); {
		typ, value, next := body.ie(at)
		at = next
		switch typ {
		case ie.CreatePDR:
			c.readRule(kindPDR, opCreate, value)
		case ie.UpdatePDR:
			c.readRule(kindPDR, opUpdate, value)
		case ie.RemovePDR:
			c.readRule(kindPDR, opRemove, value)
		case ie.CreateFAR:
			c.readRule(kindFAR, opCreate, value)
		case ie.UpdateFAR:
			c.readRule(kindFAR, opUpdate, value)
		case ie.RemoveFAR:
			c.readRule(kindFAR, opRemove, value)
		case ie.CreateTrafficEndpoint:
			c.readRule(kindEndpoint, opCreate, value)
		case ie.UpdateTrafficEndpoint:
			c.readRule(kindEndpoint, opUpdate, value)
		case ie.RemoveTrafficEndpoint:
			c.readRule(kindEndpoint, opRemove, value)
		case ie.FSEID:
			if !c.hasCP {
				c.cp, c.hasCP = readFSEID(value)
				c.check(c.hasCP)
			}
		case ie.NodeID:
			if c.smfNode == 0 {
				c.smfNode = readNodeID(value)
			}
		case ie.UserPlaneInactivityTimer:
			c.readTimer(value)
		case ie.SNSSAI:
			if !c.hasSlice && len(value) >= 4 {
				c.slice, c.hasSlice = be.Uint32(value), true
			}
		case ie.UserID:
			keepFirst(&c.userID, value)
		case ie.APNDNN:
			keepFirst(&c.dnn, value)
		case ie.FQCSID:
			c.cpLabels = appendCSIDs(c.cpLabels, value)
		case ieGroupID:
			c.cpLabels = append(c.cpLabels, groupLabel(value))
		case ieRATType:
			c.readRAT(value)
		case ie.PFCPSEReqFlags:
			c.restores = c.restores || value.octet()&flagRestoration != 0
		case ie.CreateMAR, ie.ProvideATSSSControlInformation:
			c.multiAccess = true
		}
	}
}

// readResponse adds the response to the request that was read last.
func (c *content) readResponse(body ies) {
	for at := 0; body.has(at); {
		typ, value, next := body.ie(at)
		at = next
		switch typ {
		case ie.Cause:
			if c.cause == 0 {
				c.cause = Cause(value.octet())
			}
		case ie.FSEID:
			if !c.hasUP {
				c.up, c.hasUP = readFSEID(value)
			}
		case ie.NodeID:
			keepFirst(&c.upfNode, value)
		case ie.FQCSID:
			c.upLabels = appendCSIDs(c.upLabels, value)
		case ie.CreatedPDR, ie.UpdatedPDR:
			c.readRule(kindPDR, opAssign, value)
		case ie.CreatedTrafficEndpoint:
			c.readRule(kindEndpoint, opAssign, value)
		case iePartialFailure:
			c.readFailure(value.first(ie.FailedRuleID))
		}
	}
}

// grow adds a zero value to a slice and returns it. Filling that in place is
// quicker than having append copy it from the stack.
func grow[S ~[]T, T any](s *S) *T {
	n := len(*s)
	if n == cap(*s) {
		*s = slices.Grow(*s, 1)
	}
	*s = (*s)[:n+1]
	last := &(*s)[n]
	*last = *new(T)
	return last
}

func keepFirst(kept *ies, value ies) {
	if len(*kept) == 0 {
		*kept = value
	}
}

// readTimer takes an empty IE as "off", since that is how any IE is removed.
func (c *content) readTimer(b ies) {
	switch {
	case c.hasTimer || b == nil:
	case len(b) >= 4:
		c.timer, c.hasTimer = be.Uint32(b), true
	case len(b) == 0:
		c.hasTimer = true
	}
}

func (c *content) readRAT(b ies) {
	const wlan, virtual = 3, 7
	switch b.octet() {
	case 0:
	case wlan, virtual:
		c.accesses |= AccessNon3GPP
	default:
		c.accesses |= Access3GPP
	}
}

// readFailure follows 8.2.80.
func (c *content) readFailure(b ies) {
	const pdr, far = 0, 1
	switch kind := b.octet() & 0x1f; {
	case kind == pdr && len(b) >= 3:
		c.failed = append(c.failed, ruleKey{kindPDR, uint32(be.Uint16(b[1:]))})
	case kind == far && len(b) >= 5:
		c.failed = append(c.failed, ruleKey{kindFAR, be.Uint32(b[1:])})
	case kind <= far:
		c.broken = true
	}
}

// readRule takes any grouped IE about a PDR, a FAR or a traffic endpoint.
func (c *content) readRule(kind ruleKind, op ruleOp, group ies) {
	e := grow(&c.edits)
	e.kind, e.op, e.side = kind, op, sideUnsaid
	var id ies
	if kind == kindFAR {
		id = c.readFAR(e, group)
	} else {
		id = c.readDetection(e, group, true)
	}
	switch {
	case kind == kindPDR && len(id) >= 2:
		e.id = uint32(be.Uint16(id))
	case kind == kindFAR && len(id) >= 4:
		e.id = be.Uint32(id)
	case kind == kindEndpoint && len(id) >= 1:
		e.id = uint32(id[0])
	default:
		c.broken = true
	}
}

// readDetection takes a PDR, its PDI or a traffic endpoint, which share their
// IEs, and returns the rule's ID.
func (c *content) readDetection(e *ruleEdit, group ies, outer bool) (id ies) {
	var instance, interfaceType ies
	for at := 0; group.has(at); {
		typ, value, next := group.ie(at)
		at = next
		switch typ {
		case ie.PDRID:
			keepFirst(&id, value)
		case ie.TrafficEndpointID:
			if e.kind == kindEndpoint {
				keepFirst(&id, value)
			} else {
				e.endpoint = uint16(value.octet()) + 1
			}
		case ie.PDI:
			c.check(value != nil)
			// A PDI holds no PDI, so skipping one bounds the recursion.
			if outer {
				c.readDetection(e, value, false)
			}
		case ie.FTEID:
			// A response gives the redundant F-TEID as a second plain one.
			if !e.tunnels[0].present {
				c.readFTEID(&e.tunnels[0], value)
			} else {
				c.readFTEID(&e.tunnels[1], value)
			}
		case ie.RedundantTransmissionParameters:
			c.readFTEID(&e.tunnels[1], value.first(ie.FTEID))
		case ie.SourceInterface:
			e.side = sideOf(value)
		case ie.NetworkInstance:
			keepFirst(&instance, value)
		case ie.TGPPInterfaceType:
			keepFirst(&interfaceType, value)
		case ie.UEIPAddress:
			c.readUEAddress(value)
		case ieRATType:
			c.readRAT(value)
		}
	}
	c.noteSide(e, instance, interfaceType)
	return id
}

// readFAR returns the rule's ID.
func (c *content) readFAR(e *ruleEdit, group ies) (id ies) {
	const forward = 0x02
	for at := 0; group.has(at); {
		typ, value, next := group.ie(at)
		at = next
		switch typ {
		case ie.FARID:
			keepFirst(&id, value)
		case ie.ApplyAction:
			c.check(len(value) > 0)
			if !e.hasAction {
				e.hasAction, e.forwards = true, value.octet()&forward != 0
			}
		case ie.ForwardingParameters, ie.UpdateForwardingParameters:
			c.readForwarding(e, &e.tunnels[0], value)
		case ie.RedundantTransmissionForwardingParameters:
			c.readForwarding(e, &e.tunnels[1], value)
		}
	}
	return id
}

func (c *content) readForwarding(e *ruleEdit, tunnel *fteid, group ies) {
	c.check(group != nil)
	var instance, interfaceType ies
	for at := 0; group.has(at); {
		typ, value, next := group.ie(at)
		at = next
		switch typ {
		case ie.OuterHeaderCreation:
			c.check(tunnel.present || tunnel.readOuterHeader(value))
		case ie.DestinationInterface:
			e.side = sideOf(value)
		case ie.NetworkInstance:
			keepFirst(&instance, value)
		case ie.TGPPInterfaceType:
			keepFirst(&interfaceType, value)
		}
	}
	c.noteSide(e, instance, interfaceType)
}

func (c *content) readFTEID(tunnel *fteid, value ies) {
	c.check(tunnel.present || tunnel.readFTEID(value))
}

func (c *content) check(sound bool) { c.broken = c.broken || !sound }

func (c *content) readUEAddress(value ies) {
	addr, prefix := readUEAddress(value)
	if !c.ueAddress.IsValid() {
		c.ueAddress = addr
	}
	if !c.uePrefix.IsValid() {
		c.uePrefix = prefix
	}
}

// noteSide learns from a rule's Network Instance and 3GPP Interface Type (8.2.118).
func (c *content) noteSide(e *ruleEdit, instance, interfaceType ies) {
	const (
		s1, s5, s4, s11, s12, gn, s2a, s2b = 0, 1, 2, 3, 4, 5, 6, 7
		n3, n3Trusted, n3Untrusted         = 11, 12, 13
		n9, s8, gp, n9Roaming              = 15, 19, 20, 21
	)
	if e.side == sideCore {
		keepFirst(&c.instances[0], instance)
	} else {
		keepFirst(&c.instances[1], instance)
	}
	if len(interfaceType) == 0 {
		return
	}
	var access Access
	switch interfaceType[0] & 0x3f {
	case n3:
		e.link, access = linkAccess, Access3GPP
	case n3Trusted, n3Untrusted:
		e.link, access = linkAccess, AccessNon3GPP
	case s1, s11, s12, s2a, s2b:
		e.link = linkAccess
	case s5, s4, gn, s8, gp:
		e.link = linkEPC
	case n9, n9Roaming:
		e.link = linkUPF
	}
	if e.side != sideCore {
		c.accesses |= access
	}
}

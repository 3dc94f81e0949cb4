package pfcp

import (
	"iter"
	"net/netip"
	"time"
)

// SessionID is a session's place in a Follower, from 0 up to its Slots. It
// suits arrays and timer wheels, and passes to another session after a release.
type SessionID uint32

// Access is a set of access types.
type Access uint8

// The access types.
const (
	Access3GPP Access = 1 << iota
	AccessNon3GPP
)

// Gap says why a session's tunnels may not be all that it has.
type Gap uint8

const (
	// NoGap means that N4 named each way in which the session takes packets.
	NoGap Gap = iota
	// GapNoTunnel means that the session has never had a tunnel, or has a rule
	// with none known.
	GapNoTunnel
	// GapLost means that a message about the session was missed or unreadable,
	// and that N4 has not yet stated anew what that may have changed.
	GapLost
	// GapFull means that a table had no room for the session's rules.
	GapFull
)

// Session is a copy of what a Follower knows of a session.
type Session struct {
	ID SessionID
	// Generation tells apart the sessions that have had the same ID. It is never zero.
	Generation uint32

	// UPF is where the Establishment Response came from, and SMF is the address
	// of the CP F-SEID.
	UPF            netip.AddrPort
	SMF            netip.Addr
	UPSEID, CPSEID SEID

	// SST and SD are the session's S-NSSAI if HasSlice is set.
	SST      uint8
	SD       uint32
	HasSlice bool
	// DNN and the Network Instances are in lower case, without the operator
	// identifier. They are text from the wire, and may hold any bytes.
	DNN, CoreInstance, AccessInstance string

	UEAddress netip.Addr   // IPv4
	UEPrefix  netip.Prefix // IPv6
	// Access is Access3GPP unless N4 says otherwise.
	Access Access
	// Branch is set where the access side is N9: N4 says so, or the downlink
	// leads to another UPF. It can become true with no Change, when that UPF
	// becomes known.
	Branch bool
	// AccessKnown is set once a 3GPP Interface Type has named the access side.
	AccessKnown bool
	// Intermediate is set where the core side is a tunnel too, so that this UPF
	// is not the session's only anchor.
	Intermediate bool

	// Context is the TEID under which the UPF forwards to the SMF of a 5G
	// session, or zero. For Open5GS it is the smContextRef.
	Context TEID
	// Restored is set if the SMF gave the session to a UPF that had lost it.
	Restored bool
	// Reassociated is set if its peers have set up a new association since it
	// began. Some UPFs delete their sessions then, and N4 does not show which.
	Reassociated bool
	// Anonymous is set for an adopted session until N4 shows its SMF and its
	// CPSEID. No report about it can be sent before.
	Anonymous bool

	imsi  imsi
	supi  []byte // if it is no IMSI
	flags recordFlags
	// formerCP is the CP SEID that the UPF still uses, under recFormer.
	formerCP SEID
	group    groupID
	profile  profileID
	names    [3]nameID // of DNN, CoreInstance and AccessInstance
	rules    rules
}

func (s *Session) has(flags recordFlags) bool { return s.flags&flags != 0 }

func (s *Session) set(flag recordFlags, to bool) { s.flags = s.flags&^flag | flagIf(to, flag) }

// AppendSUPI appends the subscriber's SUPI to b, if N4 gave one.
func (s *Session) AppendSUPI(b []byte) []byte {
	if s.imsi != 0 {
		return s.imsi.appendTo(b)
	}
	return append(b, s.supi...)
}

// Tunnels yields each of the session's tunnels once: its local F-TEIDs with
// true, and the targets of its forwarding FARs with false.
func (s *Session) Tunnels() iter.Seq2[Tunnel, bool] {
	return func(yield func(Tunnel, bool) bool) {
		for i := range s.rules {
			r := &s.rules[i]
			if r.carries() && !s.rules[:i].hasTunnelOf(r, inUse) && !yield(Tunnel{r.addr.addr(), r.teid}, r.local()) {
				return
			}
		}
	}
}

// Dormant yields, like Tunnels, those that N4 named but that should carry
// nothing: one that came with an action other than forwarding, or in a
// Modification that the UPF refused or was not seen to answer. Packets on them show that the UPF has
// understood N4 otherwise.
func (s *Session) Dormant() iter.Seq2[Tunnel, bool] {
	return func(yield func(Tunnel, bool) bool) {
		for i := range s.rules {
			r := &s.rules[i]
			if r.asleep() && !s.rules.hasTunnelOf(r, inUse) && !s.rules[:i].hasTunnelOf(r, dormant, refused) &&
				!yield(Tunnel{r.addr.addr(), r.teid}, r.local()) {
				return
			}
		}
	}
}

// Yielded reports whether the session's downlink tunnel has gone to another UE.
// Tunnels leaves it out until N4 names it again, or Follower.Reclaim is called.
func (s *Session) Yielded() bool {
	return s.rules.any(func(r *rule) bool { return r.state == yielded })
}

// Shared reports whether another session has been given this one's downlink
// tunnel since N4 last named it. Packets on it may then be the other's.
func (s *Session) Shared() bool { return s.has(recShared) }

// Gap says whether Tunnels can be trusted to show all of the session's packets.
func (s *Session) Gap() Gap {
	switch {
	case s.has(recFull):
		return GapFull
	case s.has(recLost):
		return GapLost
	case !s.has(recHadTunnel) || s.rules.any(func(r *rule) bool { return r.state == unknown }):
		return GapNoTunnel
	}
	return NoGap
}

// reset makes s a new session, and keeps its memory.
func (s *Session) reset() {
	supi, rules := s.supi, s.rules
	*s = Session{}
	s.supi, s.rules, s.Access = supi[:0], rules[:0], Access3GPP
}

// copyFrom makes s a copy of other that shares no memory with it.
func (s *Session) copyFrom(other *Session) {
	supi, rules := append(s.supi[:0], other.supi...), append(s.rules[:0], other.rules...)
	*s = *other
	s.supi, s.rules = supi, rules
}

// ChangeKind is the kind of a Change.
type ChangeKind uint8

const (
	// Established means that the UPF accepted a new session.
	Established ChangeKind = iota + 1
	// Modified means that the session may differ from Change.Before.
	Modified
	// Released means that the session has ended, in any of the ways that N4 has.
	Released
	// Orphaned means that the SMF does not know the session, and that the
	// Follower has dropped it although the UPF may still hold it.
	Orphaned
	// Buffered means that the UPF reported downlink data for the session.
	Buffered
	// Reported means that the UPF itself reported the session as inactive.
	Reported
	// Used means that the UPF reported a volume of traffic for the session.
	Used
)

// Change is something that N4 did to a session. The sessions that it points to
// are valid only during the call that passes it.
type Change struct {
	Kind ChangeKind
	Time time.Duration
	// Session is the session after the change, or as it last was if it has ended.
	Session *Session
	// Before is set for Modified.
	Before *Session
	// Timer is the User Plane Inactivity Timer, if the request carried one at
	// message level. Zero means off.
	Timer    time.Duration
	HasTimer bool

	// Ending is set for Released.
	Ending Ending
	// Asked is when the request came, for the changes that an exchange makes. For
	// the others, and where the request was not seen, it is Time.
	Asked time.Duration
	// Missed is set if this change found that a message about the session was
	// missed or unreadable, even if its Gap was GapLost before.
	Missed bool
	// ShowsUplink and ShowsDownlink are set for a Modification that stated that
	// direction anew: it gave the tunnels, or said that there are none.
	ShowsUplink, ShowsDownlink bool
	// Volume is set for Used.
	Volume Volume
}

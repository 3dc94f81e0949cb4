package pfcp

import (
	"iter"
	"net/netip"
	"time"
)

// SessionID is a session's place in a Follower, from 0 up to MaxSessions. It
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
	// GapNoTunnel means that the session has no tunnel, or a rule with none known.
	GapNoTunnel
	// GapLost means that a message about the session was missed or unreadable.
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
	// Branch is set where the access side is known to be N9.
	Branch bool

	imsi  imsi
	supi  []byte // if it is no IMSI
	group groupID
	names [3]nameID // of DNN, CoreInstance and AccessInstance
	lost  bool
	full  bool
	rules rules
}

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
			if r.carries() && !s.rules[:i].hasTunnelOf(r) && !yield(Tunnel{r.addr.addr(), r.teid}, r.kind != kindFAR) {
				return
			}
		}
	}
}

// Gap says whether Tunnels can be trusted to show all of the session's packets.
func (s *Session) Gap() Gap {
	switch {
	case s.full:
		return GapFull
	case s.lost:
		return GapLost
	}
	gap := GapNoTunnel
	for i := range s.rules {
		if s.rules[i].unknown {
			return GapNoTunnel
		}
		if s.rules[i].carries() {
			gap = NoGap
		}
	}
	return gap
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
}

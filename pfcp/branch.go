package pfcp

import (
	"net/netip"
	"slices"
)

// This file tells a session's place in a chain of UPFs.

// upfAddresses knows which tunnel addresses are those of UPFs.
type upfAddresses struct {
	listed []netip.Prefix
	known  []upfEvidence // by the address's id in the pool
}

type upfEvidence uint8

const (
	upfListed upfEvidence = 1 << iota
	upfSeen               // N4 gave it as a local F-TEID, or as the far end of a core side
)

// SetUPFs names the GTP-U addresses of other UPFs, in place of those named
// before. A session whose downlink leads to one of them is a Branch. The UPFs
// whose N4 the Follower sees need not be named.
func (f *Follower) SetUPFs(upfs []netip.Prefix) {
	u := &f.table.upfs
	u.listed = slices.Clone(upfs)
	for id, addr := range f.table.addrs.used() {
		seen := u.known[id] & upfSeen
		u.reset(id, *addr)
		u.known[id] |= seen
	}
}

// reset forgets what N4 said of an id.
func (u *upfAddresses) reset(id uint32, addr address) {
	u.known[id] = flagIf(slices.ContainsFunc(u.listed, func(p netip.Prefix) bool { return p.Contains(addr.addr()) }), upfListed)
}

func (u *upfAddresses) learn(r *rule) {
	if r.state == inUse && (r.local() || r.side == sideCore) {
		u.known[r.addrID] |= upfSeen
	}
}

// judge notes whether a session's downlink leads to another UPF. With no
// downlink left, the last answer stands.
func (u *upfAddresses) judge(s *Session) {
	believed := upfListed | flagIf(!s.AccessKnown, upfSeen)
	for i := range s.rules {
		r := &s.rules[i]
		if !r.agreedDownlink() || r.addrID == 0 {
			continue
		}
		own := func(other *rule) bool { return other.local() && other.addrID == r.addrID }
		s.set(recPeerBranch, u.known[r.addrID]&believed != 0 && !s.rules.any(own))
		if s.has(recPeerBranch) {
			return
		}
	}
}

func (rs rules) tunnelsToCore() bool {
	return rs.any(func(r *rule) bool { return r.side == sideCore && !r.addr.none() && r.state != refused })
}

// editRules applies the edits of an exchange to a session's rules, and takes
// what they say of its place.
func (s *Session) editRules(c *content) {
	tunnelled := s.rules.tunnelsToCore()
	s.rules = s.rules.apply(c)
	var typed, branch, relays bool
	for i := range c.edits {
		switch e := &c.edits[i]; {
		case e.link == linkUnsaid:
		case e.side == sideCore:
			relays = relays || e.link != linkAccess
		case e.side == sideAccess || e.link == linkAccess:
			typed, branch = true, branch || e.link == linkUPF
		}
	}
	if typed {
		s.AccessKnown = true
		s.set(recBranch, branch)
	}
	switch {
	case relays || s.rules.tunnelsToCore():
		s.Intermediate = true
	case tunnelled && s.rules.any(func(r *rule) bool { return r.local() && r.carries() }):
		s.Intermediate = false // and not merely idle, with its rules taken away
	}
}

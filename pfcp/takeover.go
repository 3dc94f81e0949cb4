package pfcp

import (
	"bytes"
	"time"
)

// This file follows a gNB that gives one UE's TEID to another. The first UE's
// session has been leaked then, and must not look busy with the other's packets.

// maxSharers bounds the sessions with one tunnel that are looked at.
const maxSharers = 16

// takeDownlinks has other UEs give up the downlink tunnels that c has newly
// given to s. before holds the rules that s had.
func (f *Follower) takeDownlinks(s *Session, before rules, c *content, now time.Duration) {
	f.taken = f.taken[:0]
	for i := range s.rules {
		r := &s.rules[i]
		if r.downlink() && r.carries() && !before.hasTunnelOf(r, inUse, yielded) && c.givesTunnel(r.ruleKey) {
			f.taken = append(f.taken, *r)
		}
	}
	taker := s.ID // the changes below reuse s
	for i := range f.taken {
		r := &f.taken[i]
		var sharers [maxSharers]SessionID
		n := 0
		for _, by := range [...]int{byDownlink, byDormant} {
			f.table.indexes[by].each(tunnelKey(r.addrID, r.teid), func(id uint32) bool {
				if SessionID(id) != taker && n < len(sharers) {
					sharers[n] = SessionID(id)
					n++
				}
				return n < len(sharers)
			})
		}
		for _, id := range sharers[:n] {
			f.yield(id, taker, r, now)
		}
	}
}

func (f *Follower) yield(id, taker SessionID, tunnel *rule, now time.Duration) {
	f.table.read(taker, &f.other)
	f.edit(id, &Change{Time: now}, func(s *Session) bool {
		news := !s.Shared() && s.rules.hasTunnelOf(tunnel, inUse)
		s.flags |= flagIf(news, recShared)
		if !s.rules.hasTunnelOf(tunnel, inUse, dormant, refused) || !otherUE(s, &f.other) ||
			s.names[2] != f.other.names[2] && s.names[2] != 0 && f.other.names[2] != 0 { // two networks may use one address
			return news
		}
		s.rules = s.rules.drop(func(r *rule) bool { return r.state == refused && r.sameTunnel(tunnel) })
		for i := range s.rules {
			switch r := &s.rules[i]; {
			case !r.sameTunnel(tunnel):
			case r.state == inUse:
				r.state = yielded
			case r.state == dormant:
				r.state = parked
			}
		}
		return true
	})
}

// otherUE reports whether two sessions are known to be of different UEs.
func otherUE(a, b *Session) bool {
	switch {
	case a.hasSUPI() && b.hasSUPI():
		return a.imsi != b.imsi || !bytes.Equal(a.supi, b.supi)
	case a.UEAddress.IsValid() && b.UEAddress.IsValid():
		return a.UEAddress != b.UEAddress
	}
	return a.UEPrefix.IsValid() && b.UEPrefix.IsValid() && a.UEPrefix != b.UEPrefix
}

func (s *Session) hasSUPI() bool { return s.imsi != 0 || len(s.supi) > 0 }

// Reclaim gives a session that has Yielded its downlink back, and announces it
// as Modified. Both sessions have the tunnel from then on. Call it when the
// session shows uplink again, but not from OnChange.
func (f *Follower) Reclaim(id SessionID, now time.Duration) {
	f.edit(id, &Change{Time: now}, func(s *Session) bool {
		had := s.Yielded()
		for i := range s.rules {
			if s.rules[i].state == yielded {
				s.rules[i].state = inUse
			}
		}
		return had
	})
	f.mem.Commit()
}

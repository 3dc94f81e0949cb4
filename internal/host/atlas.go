package host

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
)

// An atlas gives a Sight for every IPv4 and IPv6 address. It is a sorted list of
// ranges, and the first starts at the zero Addr. Neighbours differ, so a million
// routes over sound interfaces make one range.
type atlas []span

// span reaches up to the start of the next.
type span struct {
	From  netip.Addr     `json:"from"`
	Blind session.Reason `json:"blind,omitempty"`
	Since time.Duration  `json:"since,omitempty"`
}

func (s span) sight() session.Sight { return session.Sight{Blind: s.Blind, Since: s.Since} }

// claim is a verdict on the addresses of a prefix.
type claim struct {
	prefix netip.Prefix
	blind  session.Reason
}

// The prefixes that hold all addresses of a family.
var (
	allIPv4 = netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	allIPv6 = netip.PrefixFrom(netip.IPv6Unspecified(), 0)
)

// only returns the prefix that holds one address.
func only(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func uniform(blind session.Reason) atlas { return atlas{{Blind: blind}} }

// newAtlas gives each address the verdict of its longest claim, or else rest.
// Of several claims on one prefix, the worst holds. It reorders claims.
func newAtlas(rest session.Reason, claims []claim) atlas {
	slices.SortFunc(claims, func(a, b claim) int {
		return cmp.Or(a.prefix.Addr().Compare(b.prefix.Addr()), a.prefix.Bits()-b.prefix.Bits())
	})
	a := uniform(rest)
	open := []claim{{blind: rest}} // nested, the longest last
	closeUpTo := func(addr netip.Addr) {
		for len(open) > 1 && !open[len(open)-1].prefix.Contains(addr) {
			end := after(open[len(open)-1].prefix)
			open = open[:len(open)-1]
			if end.IsValid() {
				a = a.extend(span{From: end, Blind: open[len(open)-1].blind})
			}
		}
	}
	for _, c := range claims {
		closeUpTo(c.prefix.Addr())
		if top := &open[len(open)-1]; top.prefix == c.prefix {
			top.blind = worse(top.blind, c.blind)
		} else {
			open = append(open, c)
		}
		a = a.extend(span{From: c.prefix.Addr(), Blind: open[len(open)-1].blind})
	}
	closeUpTo(netip.Addr{})
	return a
}

// after returns the first address beyond p. IPv6 follows IPv4, and nothing
// follows IPv6.
func after(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(b); bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	if last.Is4() && !last.Next().IsValid() {
		return netip.IPv6Unspecified()
	}
	return last.Next()
}

// extend gives s's verdict to all addresses from s.From on.
func (a atlas) extend(s span) atlas {
	if len(a) > 0 && a[len(a)-1].From == s.From {
		a = a[:len(a)-1]
	}
	if len(a) > 0 && a[len(a)-1].sight() == s.sight() {
		return a
	}
	return append(a, s)
}

func (a atlas) at(addr netip.Addr) session.Sight {
	addr = addr.Unmap()
	lo, hi := 0, len(a) // a[lo] starts at or before addr, and a[hi] after it
	for hi-lo > 1 {
		if mid := (lo + hi) / 2; addr.Less(a[mid].From) {
			hi = mid
		} else {
			lo = mid
		}
	}
	return a[lo].sight()
}

// combine applies f to the verdicts of a and b, address by address.
func (a atlas) combine(b atlas, f func(a, b session.Sight) session.Sight) atlas {
	var (
		out  atlas
		x, y span
	)
	for len(a)+len(b) > 0 {
		var from netip.Addr
		if len(b) == 0 || len(a) > 0 && a[0].From.Less(b[0].From) {
			from = a[0].From
		} else {
			from = b[0].From
		}
		if len(a) > 0 && a[0].From == from {
			x, a = a[0], a[1:]
		}
		if len(b) > 0 && b[0].From == from {
			y, b = b[0], b[1:]
		}
		s := f(x.sight(), y.sight())
		out = out.extend(span{from, s.Blind, s.Since})
	}
	return out
}

// and judges flows that are seen only where a and all the others are.
func (a atlas) and(others ...atlas) atlas {
	for _, b := range others {
		a = a.combine(b, both)
	}
	return a
}

// then returns a's history with next as the present, which began no later than now.
func (a atlas) then(next atlas, now time.Duration) atlas {
	return a.combine(next, func(was, is session.Sight) session.Sight {
		switch {
		case is.Blind != session.Watched:
			return is
		case was.Blind != session.Watched:
			return session.Sight{Since: now}
		}
		return was
	})
}

// valid reports whether a stored atlas keeps the type's invariants.
func (a atlas) valid() bool {
	for i, s := range a {
		if s.Blind >= session.NumReasons || i > 0 && !a[i-1].From.Less(s.From) {
			return false
		}
	}
	return len(a) > 0 && !a[0].From.IsValid()
}

// both judges a flow that is seen only where a and b both are.
func both(a, b session.Sight) session.Sight {
	if blind := worse(a.Blind, b.Blind); blind != session.Watched {
		return session.Sight{Blind: blind}
	}
	return session.Sight{Since: max(a.Since, b.Since)}
}

// either judges a flow that is hidden only while a and b both are.
func either(a, b session.Sight) session.Sight {
	if a.Blind != session.Watched {
		return b
	}
	if b.Blind != session.Watched {
		return a
	}
	return session.Sight{Since: min(a.Since, b.Since)}
}

// worse picks one of two reasons to show. Those declared first are more basic.
func worse(a, b session.Reason) session.Reason {
	if a == session.Watched || b == session.Watched {
		return max(a, b)
	}
	return min(a, b)
}

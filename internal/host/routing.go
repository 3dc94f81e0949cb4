package host

import (
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/internal/session"
)

// A route is one next hop of a routing entry.
type route struct {
	prefix  netip.Prefix
	table   int
	ifindex int // or one of those below
	metric  int
	gateway bool // it leads to a router
	dead    bool // the kernel passes it over
}

const (
	anyInterface = 0 // the kernel does not say which
	// noInterface sees the packets as they are: the route itself wraps them, in
	// MPLS or SRv6, before they reach one.
	noInterface = -1
	rejected    = -2 // blackhole, unreachable or prohibit
	thrown      = -3 // the lookup goes on with the next rule
)

const mainTable = 254

// unrouted stands in an atlas where a table has no answer, so that the next is asked.
const unrouted = session.NumReasons

func orElse(a, b session.Sight) session.Sight {
	if a.Blind == unrouted {
		return b
	}
	return a
}

// A rule is a routing policy rule that the host's own UDP may match.
type rule struct {
	from, to           netip.Prefix
	srcPorts, dstPorts portRange
	// unsure is set if it also selects by what we do not know of a flow, such as a mark.
	unsure bool
	table  int // or rejected
	// shortest is the least length of a prefix whose route it takes.
	shortest int
}

// portRange is zero where a rule selects all ports.
type portRange struct{ first, last uint16 }

// A flow is the datagrams from one socket. Its address is unset if the socket has the wildcard.
type flow struct {
	from netip.Addr
	port uint16
}

// flows returns those that use a port, as far as the rules tell them apart.
func (l *layout) flows(port uint16) (flows []flow) {
	if slices.ContainsFunc(l.rules, func(r rule) bool { return r.from.Bits() > 0 }) {
		for _, s := range l.sockets {
			f := flow{port: port}
			if !s.At.Addr().IsUnspecified() {
				f.from = s.At.Addr()
			}
			if s.At.Port() == port && !slices.Contains(flows, f) {
				flows = append(flows, f)
			}
		}
	}
	if flows == nil {
		return []flow{{port: port}}
	}
	return flows
}

type chance uint8

const (
	never chance = iota
	maybe
	surely
)

func (p portRange) selects(port uint16) chance {
	switch {
	case p == portRange{} || p.first <= port && port <= p.last:
		return surely
	case p.first < p.last: // a UPF may send from ports of its own choice
		return maybe
	}
	return never
}

// selects says whether r matches a flow. A rule for certain sources matches a
// flow from the wildcard as unbound says.
func (r rule) selects(f flow, unbound chance) chance {
	c := min(r.srcPorts.selects(f.port), r.dstPorts.selects(f.port))
	switch {
	case r.from.Bits() > 0 && !f.from.IsValid():
		c = min(c, unbound)
	case r.from.Bits() > 0 && !r.from.Contains(f.from):
		return never
	}
	if r.unsure {
		return min(c, maybe)
	}
	return c
}

// A lookup follows the rules for every destination at once.
type lookup struct {
	routes  func(table int) []route
	verdict func(ifindex int) session.Reason
	// nowhere is the verdict where no route is found, or one that rejects.
	nowhere session.Reason
	// merge joins the outcomes of a rule that may match.
	merge   func(a, b session.Sight) session.Sight
	unbound chance
}

func (k lookup) follow(rules []rule, f flow) atlas {
	result := uniform(k.nowhere)
	for _, r := range slices.Backward(rules) {
		switch r.selects(f, k.unbound) {
		case surely:
			result = k.answers(r).combine(result, orElse)
		case maybe:
			result = k.answers(r).combine(result, func(a, b session.Sight) session.Sight { return k.merge(orElse(a, b), b) })
		case never:
		}
	}
	return result
}

// answers returns the verdicts of a rule that matches.
func (k lookup) answers(r rule) atlas {
	if r.table == rejected {
		return newAtlas(unrouted, []claim{{r.to, k.nowhere}})
	}
	var claims []claim
	for _, hop := range k.routes(r.table) {
		switch {
		case hop.prefix.Bits() < r.shortest:
		case hop.ifindex == thrown:
			claims = append(claims, claim{hop.prefix, unrouted})
		case hop.ifindex == rejected:
			claims = append(claims, claim{hop.prefix, k.nowhere})
		default:
			claims = append(claims, claim{hop.prefix, k.verdict(hop.ifindex)})
		}
	}
	selected := newAtlas(unrouted, []claim{{prefix: r.to}})
	return selected.combine(newAtlas(unrouted, claims), func(selected, answer session.Sight) session.Sight {
		return session.Sight{Blind: max(selected.Blind, answer.Blind)}
	})
}

// exits judges the hooks on every way by which the flows may leave for each destination.
func (j *judgement) exits(flows []flow) atlas {
	all := uniform(session.Watched)
	if j.allSeen() {
		return all
	}
	k := lookup{routes: func(table int) []route { return j.tables[table] }, verdict: j.unseenOn, merge: both, unbound: never}
	for _, f := range flows {
		all = all.and(k.follow(j.rules, f))
	}
	return all
}

// allSeen reports whether every way out is seen, so that it does not matter which a packet takes.
func (l *layout) allSeen() bool {
	seen := map[int]bool{anyInterface: true, rejected: true, thrown: true}
	for _, i := range l.interfaces {
		if i.unseen != session.Watched {
			return false
		}
		seen[i.Index] = true
	}
	return !slices.ContainsFunc(l.routes, func(r route) bool { return !seen[r.ifindex] })
}

// steered judges the ways that exits leaves out, by source: a socket on the
// wildcard takes a table that is chosen by source only when it sends from there.
// So a tunnel device with a table of its own concerns no other address.
func (j *judgement) steered(flows []flow) atlas {
	var claims []claim
	if f := (flow{port: flows[0].port}); slices.Contains(flows, f) {
		for _, r := range j.rules {
			if r.from.Bits() == 0 || r.selects(f, maybe) == never {
				continue
			}
			for _, hop := range j.tables[r.table] {
				if hop.ifindex > rejected && j.unseenOn(hop.ifindex) != session.Watched {
					claims = append(claims, claim{r.from, j.unseenOn(hop.ifindex)})
				}
			}
		}
	}
	return newAtlas(session.Watched, claims)
}

// reach says which destinations none of the flows can get to.
func (j *judgement) reach(flows []flow) atlas {
	crowded := j.crowded()
	k := lookup{
		routes:  func(table int) []route { return preferred(j.tables[table], crowded) },
		verdict: j.deadOn, nowhere: session.NoRoute, merge: nearer, unbound: maybe,
	}
	best := uniform(session.NoRoute)
	for _, f := range flows {
		best = best.combine(k.follow(j.rules, f), nearer)
	}
	return best
}

// nearer prefers a live way to a dead one, and that to none.
func nearer(a, b session.Sight) session.Sight { return session.Sight{Blind: min(a.Blind, b.Blind)} }

// preferred returns the next hops that the kernel uses: the live ones with each
// prefix's least metric.
func preferred(routes []route, crowded map[int]bool) (hops []route) {
	least := map[netip.Prefix]int{}
	for _, r := range routes {
		if crowded[r.ifindex] {
			r.prefix = widen(r.prefix)
		}
		if r.dead || len(hops) > 0 && hops[len(hops)-1] == r { // the kernel lists a crowd in order
			continue
		}
		if metric, ok := least[r.prefix]; !ok || r.metric < metric {
			least[r.prefix] = r.metric
		}
		hops = append(hops, r)
	}
	return slices.DeleteFunc(hops, func(r route) bool { return r.metric > least[r.prefix] })
}

// crowd is the most routes through one interface that are followed one by one.
// Some hosts have a route for each UE, and those come and go all day.
const crowd = 1000

// crowded returns the interfaces with more routes than that.
func (l *layout) crowded() map[int]bool {
	counts, crowded := map[int]int{}, map[int]bool{}
	for _, r := range l.routes {
		counts[r.ifindex]++
		if r.ifindex > 0 && counts[r.ifindex] > crowd {
			crowded[r.ifindex] = true
		}
	}
	return crowded
}

// widen returns the block that stands for a route in a crowd.
func widen(p netip.Prefix) netip.Prefix {
	bits := 16
	if p.Addr().Is6() {
		bits = 32
	}
	return netip.PrefixFrom(p.Addr(), min(bits, p.Bits())).Masked()
}

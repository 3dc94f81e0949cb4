package host

import (
	"cmp"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	n3Index = iota + 2
	n4Index
	otherIndex
)

var (
	prefix = netip.MustParsePrefix
	addr   = netip.MustParseAddr
	at     = netip.MustParseAddrPort

	upfN3, gnb = addr("192.0.2.1"), addr("192.0.2.2")
	upfN4, smf = addr("198.51.100.1"), addr("198.51.100.2")
)

// upfHost has N3 and N4 on interfaces of their own, and a default route on a third.
func upfHost() *layout {
	l := layout{
		rules:   []rule{{from: allIPv4, to: allIPv4, table: mainTable}},
		sockets: []udpSocket{{At: at("192.0.2.1:2152"), Inode: 1}, {At: at("198.51.100.1:8805"), Inode: 2}},
		interfaces: []Interface{
			{Index: loopback, Name: "lo"},
			{Index: n3Index, Name: "n3"}, {Index: n4Index, Name: "n4"}, {Index: otherIndex, Name: "other"},
		},
		locals: []route{
			{prefix: prefix("127.0.0.0/8"), ifindex: loopback},
			{prefix: prefix("192.0.2.1/32"), ifindex: n3Index},
			{prefix: prefix("198.51.100.1/32"), ifindex: n4Index},
		},
		routes: []route{
			via(prefix("192.0.2.0/24"), mainTable, n3Index),
			via(prefix("198.51.100.0/24"), mainTable, n4Index),
			via(prefix("0.0.0.0/0"), mainTable, otherIndex),
		},
	}
	return l.with(func(i *Interface) { i.Up, i.ethernet, i.guarded, i.lowerNetns = true, true, true, -1 })
}

func via(to netip.Prefix, table, ifindex int) route {
	return route{prefix: to, table: table, ifindex: ifindex}
}

// viewOf returns the first view of l, with hooks on the listed interfaces and with
// each of the host's addresses already in doubt.
func viewOf(l *layout, aliases aliases) *view {
	l = l.with(func(i *Interface) {
		if !i.Listed {
			i.unseen = session.HookMissing
		}
		if i.Hides() {
			i.hides = session.XDP
		}
	})
	return newView(unseen().then(l.judge(), 1), census{sockets: l.sockets, doubted: []netip.Addr{upfN3, upfN4}}, aliases, newQuestions())
}

// asked is the time on the clock of newQuestions.
const asked = 7

func newQuestions() *questions {
	return &questions{now: func() time.Duration { return asked }, hurry: func() {}, asked: map[netip.AddrPort]time.Duration{}}
}

// verdicts are on a session's three flows.
type verdicts struct{ Uplink, Downlink, N4 session.Reason }

func sights(v session.Host) [3]session.Sight {
	return [3]session.Sight{v.Tunnel(upfN3, true), v.Tunnel(gnb, false), v.N4(upfN4, smf)}
}

func blindness(v session.Host) verdicts {
	s := sights(v)
	return verdicts{s[0].Blind, s[1].Blind, s[2].Blind}
}

func TestVerdicts(t *testing.T) {
	const missing, xdp, ipsec = session.HookMissing, session.XDP, session.IPsec
	policy := func(p Policy) func(*layout) { return func(l *layout) { l.policies = append(l.policies, p) } }
	addRoute := func(r route) func(*layout) { return func(l *layout) { l.routes = append(l.routes, r) } }
	otherHasXDP := func(l *layout) { l.interfaces[3].XDP = true }
	everywhere, port := prefix("0.0.0.0/0"), func(p uint16) ports { return ports{p, 0xffff} }
	n3n4 := []string{"n3", "n4"}
	const noCarrier, noRoute = session.NoCarrier, session.NoRoute
	all := func(changes ...func(*layout)) func(*layout) {
		return func(l *layout) {
			for _, change := range changes {
				change(l)
			}
		}
	}
	down := func(index int) func(*layout) { return func(l *layout) { l.interfaces[index-1].Up = false } }
	bind := func(n int, to string) func(*layout) { return func(l *layout) { l.sockets[n].At = at(to) } }
	noRoutes := func(l *layout) { l.routes = nil }
	// steer sends what r selects through an interface, ahead of the main table.
	steer := func(r rule, ifindex int) func(*layout) {
		r.from, r.to, r.table = cmp.Or(r.from, everywhere), cmp.Or(r.to, everywhere), 100
		return all(addRoute(via(everywhere, 100, ifindex)), func(l *layout) { l.rules = slices.Insert(l.rules, 0, r) })
	}

	for name, c := range map[string]struct {
		listed, trusted []string
		change          func(*layout)
		want            verdicts
	}{
		"all hooked":                      {},
		"only the default route unlisted": {listed: n3n4},
		"N3 unlisted":                     {listed: []string{"n4"}, want: verdicts{missing, missing, 0}},
		"N4 unlisted":                     {listed: []string{"n3"}, want: verdicts{N4: missing}},
		"listed by another name": {listed: []string{"enp1s0", "n4"},
			change: func(l *layout) { l.interfaces[1].altNames = []string{"enp1s0"} }},
		"longer route unlisted": {listed: n3n4, want: verdicts{Downlink: missing},
			change: addRoute(via(prefix("192.0.2.2/32"), mainTable, otherIndex))},
		"one of two next hops unlisted": {listed: n3n4, want: verdicts{Downlink: missing},
			change: addRoute(via(prefix("192.0.2.0/24"), mainTable, otherIndex))},
		"a table that a mark may choose":    {listed: n3n4, want: verdicts{0, missing, missing}, change: steer(rule{unsure: true}, otherIndex)},
		"a table that no rule names":        {listed: n3n4, change: addRoute(via(everywhere, 100, otherIndex))},
		"a table for N4's port":             {listed: n3n4, want: verdicts{N4: missing}, change: steer(rule{srcPorts: portRange{8805, 8805}}, otherIndex)},
		"a table for other destinations":    {listed: n3n4, change: steer(rule{to: prefix("10.0.0.0/8")}, otherIndex)},
		"a table without its default route": {listed: n3n4, change: steer(rule{shortest: 1}, otherIndex)},
		"a table for a UE's address":        {listed: n3n4, change: steer(rule{from: prefix("10.45.0.2/32")}, otherIndex)},
		"a table for a UE's address, and wildcards": {listed: n3n4,
			change: all(steer(rule{from: prefix("10.45.0.2/32")}, otherIndex), bind(0, "[::]:2152"), bind(1, "0.0.0.0:8805"))},
		"a table for the N3 address": {listed: n3n4, want: verdicts{Downlink: missing}, change: steer(rule{from: only(upfN3)}, otherIndex)},
		"a table for the N4 address, and a wildcard": {listed: n3n4, want: verdicts{N4: missing},
			change: all(steer(rule{from: only(upfN4)}, otherIndex), bind(1, "0.0.0.0:8805"))},

		"N3 has no carrier":                {change: down(n3Index), want: verdicts{noCarrier, noCarrier, 0}},
		"N3's parent has none":             {change: all(down(otherIndex), func(l *layout) { l.interfaces[1].lower = otherIndex }), want: verdicts{noCarrier, noCarrier, 0}},
		"N4 has no carrier":                {change: down(n4Index)},
		"another link is down":             {change: down(otherIndex)},
		"a spare route is down":            {change: all(down(otherIndex), addRoute(route{prefix: prefix("192.0.2.0/24"), table: mainTable, ifindex: otherIndex, metric: 9}))},
		"one of two next hops is down":     {want: verdicts{Downlink: noCarrier}, change: all(down(otherIndex), addRoute(via(prefix("192.0.2.0/24"), mainTable, otherIndex)))},
		"and the kernel passes it over":    {change: all(down(otherIndex), addRoute(route{prefix: prefix("192.0.2.0/24"), table: mainTable, ifindex: otherIndex, dead: true}))},
		"GTP-U's table is down":            {want: verdicts{Downlink: noCarrier}, change: all(down(otherIndex), steer(rule{dstPorts: portRange{2152, 2152}}, otherIndex))},
		"a blackhole":                      {want: verdicts{Downlink: noRoute}, change: addRoute(via(only(gnb), mainTable, rejected))},
		"a table that throws":              {change: steer(rule{}, thrown)},
		"a route only for the N3 address":  {change: all(noRoutes, steer(rule{from: only(upfN3)}, n3Index))},
		"a route only for another address": {want: verdicts{Downlink: noRoute}, change: all(noRoutes, steer(rule{from: only(upfN4)}, n4Index))},

		"no socket on N3":                            {change: bind(0, "127.0.0.7:2152"), want: verdicts{Uplink: session.NoSocket}},
		"a socket on another port":                   {change: bind(0, "192.0.2.1:2153"), want: verdicts{Uplink: session.NoSocket}},
		"a socket for IPv6 alone":                    {want: verdicts{Uplink: session.NoSocket}, change: all(bind(0, "[::]:2152"), func(l *layout) { l.sockets[0].V6Only = true })},
		"no socket, but matches":                     {change: func(l *layout) { l.sockets, l.proven = nil, []netip.Addr{upfN3} }},
		"no socket, but an XDP program that is seen": {change: func(l *layout) { l.sockets, l.interfaces[1].forwards = nil, true }},
		"matches at a translated address":            {change: func(l *layout) { l.locals, l.proven = slices.Delete(l.locals, 1, 2), []netip.Addr{upfN3} }},

		"nothing guards a way in": {listed: n3n4, want: verdicts{Uplink: missing},
			change: func(l *layout) { l.routes[2].gateway, l.interfaces[3].guarded = true, false }},
		"nothing guards what is no way in": {listed: n3n4, change: func(l *layout) { l.interfaces[3].guarded = false }},
		"uplink passes the hooks by":       {want: verdicts{Uplink: session.OtherInterface}, change: func(l *layout) { l.bypassed = []netip.Addr{upfN3} }},
		"another address's does":           {change: func(l *layout) { l.bypassed = []netip.Addr{upfN4} }},
		"the N4 address is away":           {change: func(l *layout) { l.locals = l.locals[:2] }},

		"next hop unknown": {listed: n3n4, want: verdicts{Downlink: missing},
			change: addRoute(via(prefix("192.0.2.2/32"), mainTable, anyInterface))},
		"next hop unknown, all hooked": {change: addRoute(via(prefix("192.0.2.2/32"), mainTable, anyInterface))},
		"no route to the peers":        {change: noRoutes, want: verdicts{Downlink: noRoute}},
		"SMF on this host, lo unlisted": {listed: n3n4, want: verdicts{N4: missing},
			change: func(l *layout) {
				l.locals = append(l.locals, route{prefix: prefix("198.51.100.2/32"), ifindex: n4Index})
			}},
		"N3 on lo, and only lo listed": {listed: []string{"lo"}, want: verdicts{0, missing, missing},
			change: func(l *layout) { l.locals[1].ifindex = loopback }},
		"N3 on lo, and its way in listed": {listed: []string{"lo", "n3", "n4"},
			change: func(l *layout) { l.locals[1].ifindex = loopback }},
		"N3 elsewhere": {want: verdicts{Uplink: session.NotLocal},
			change: func(l *layout) { l.locals = slices.Delete(l.locals, 1, 2) }},

		"XDP on the N6 side": {change: otherHasXDP, want: verdicts{xdp, xdp, 0}},
		"XDP trusted":        {change: otherHasXDP, trusted: []string{"other"}},
		"XDP unlisted":       {change: otherHasXDP, listed: n3n4},
		"XDP on a listed bond's port": {listed: n3n4, want: verdicts{xdp, xdp, 0},
			change: func(l *layout) { otherHasXDP(l); l.interfaces[3].master = n3Index }},

		"IPsec to the gNB":   {change: policy(Policy{Local: prefix("192.0.2.1/32"), Remote: prefix("192.0.2.0/24")}), want: verdicts{Downlink: ipsec}},
		"IPsec from the gNB": {change: policy(Policy{Local: prefix("192.0.2.1/32"), Remote: everywhere, Inbound: true}), want: verdicts{Uplink: ipsec}},
		"IPsec on N4 only":   {change: policy(Policy{Local: everywhere, Remote: everywhere, dstPorts: port(8805)}), want: verdicts{N4: ipsec}},
		"IPsec on a range of ports": {want: verdicts{Downlink: ipsec},
			change: policy(Policy{Local: everywhere, Remote: everywhere, dstPorts: ports{2048, 0xff00}})},
		"IPsec on L2TP":             {change: policy(Policy{Local: everywhere, Remote: everywhere, dstPorts: port(1701)})},
		"IPsec to another site":     {change: policy(Policy{Local: everywhere, Remote: prefix("203.0.113.0/24")})},
		"IPsec in the other family": {change: policy(Policy{Local: prefix("::/0"), Remote: prefix("::/0")})},
		"IPsec through a VTI": {change: func(l *layout) {
			policy(Policy{Local: everywhere, Remote: everywhere, mark: 42})(l)
			l.interfaces[1].vtiKeys = []uint32{42, 42}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			l := upfHost()
			if c.change != nil {
				c.change(l)
			}
			configure(l.interfaces, c.listed, c.trusted)
			if got := blindness(viewOf(l, nil)); got != c.want {
				t.Errorf("got %+v, want %+v", got, c.want)
			}
		})
	}
}

func soundView() *view {
	l := upfHost()
	configure(l.interfaces, nil, nil)
	return viewOf(l, aliases{addr("203.0.113.1"): upfN3, addr("203.0.113.2"): gnb})
}

func TestAnAliasCountsOnlyIfItIsLocal(t *testing.T) {
	v := soundView()
	for a, want := range map[string]session.Reason{
		"203.0.113.1": session.Watched, "203.0.113.2": session.NotLocal, "203.0.113.3": session.NotLocal,
		"::ffff:192.0.2.1": session.Watched,
	} {
		if got := v.Tunnel(addr(a), true).Blind; got != want {
			t.Errorf("%s is %q, want %q", a, got, want)
		}
	}
}

func TestVerdictsAllocateNothing(t *testing.T) {
	v := soundView()
	if n := testing.AllocsPerRun(100, func() { sights(v) }); n != 0 {
		t.Errorf("judging a session allocated %v times", n)
	}
}

// BenchmarkVerdicts judges one session: two tunnels and its N4.
func BenchmarkVerdicts(b *testing.B) {
	v := soundView()
	for b.Loop() {
		sights(v)
	}
}

func TestACrowdOfRoutesIsJudgedByItsBlocks(t *testing.T) {
	l := upfHost()
	l.routes = l.routes[:2]
	for n := range 2 * crowd {
		l.routes = append(l.routes, via(only(netip.AddrFrom4([4]byte{10, 45, byte(n >> 7), byte(n << 1)})), mainTable, otherIndex))
	}
	configure(l.interfaces, nil, nil)
	v := viewOf(l, nil)
	in, out := v.Tunnel(addr("10.45.3.2"), false).Blind, v.Tunnel(addr("10.46.0.1"), false).Blind
	if spans := len(v.atlases[peerTunnels]); in != session.Watched || out != session.NoRoute || spans > 20 {
		t.Errorf("a peer in the crowd is %q, and one outside %q, in %d spans", in, out, spans)
	}
}

// A socket may be younger than the view, so the first answer only stops the clock.
func TestAnAddressWithoutASocketIsBlindOnceTheWatcherHasLooked(t *testing.T) {
	l := upfHost()
	l.sockets = nil
	configure(l.interfaces, nil, nil)
	v := viewOf(l, nil)
	if got := v.Tunnel(upfN3, true); got != (session.Sight{Blind: session.NoSocket, Since: 1}) {
		t.Errorf("an address in doubt is %+v", got)
	}
	v.doubted = nil
	if got := v.Tunnel(upfN3, true); got != (session.Sight{Since: asked}) || len(v.questions.all()) != 1 {
		t.Errorf("a new one is %+v, with the questions %v", got, v.questions.all())
	}
	for n := range mostQuestions {
		v.Tunnel(netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}), true)
	}
	if got := v.Tunnel(upfN4, true); got.Blind != session.NoSocket {
		t.Errorf("one that there is no room to ask about is %+v", got)
	}
}

func TestAUPFLivesAsLongAsItsSocket(t *testing.T) {
	bound := func(to string, inode uint32) udpSocket { return udpSocket{At: at(to), Inode: inode} }
	gone := func(since time.Duration) session.Sight { return session.Sight{Blind: session.UPFGone, Since: since} }
	own, smf := bound("198.51.100.1:8805", 1), bound("198.51.100.2:8805", 9)
	for name, c := range map[string]struct {
		at      string
		sockets [][]udpSocket // at times 1, 2 and so on
		want    session.Sight
	}{
		"there":                             {"198.51.100.1:8805", [][]udpSocket{{own}, {smf, own}}, session.Sight{}},
		"on the wildcard":                   {"198.51.100.1:8805", [][]udpSocket{{bound("[::]:8805", 1)}}, session.Sight{}},
		"closed beside an SMF":              {"198.51.100.1:8805", [][]udpSocket{{own, smf}, {smf}, {smf}}, gone(2)},
		"back":                              {"198.51.100.1:8805", [][]udpSocket{{own}, nil, {own}}, session.Sight{Since: 3}},
		"restarted between looks":           {"198.51.100.1:8805", [][]udpSocket{{own}, {bound("198.51.100.1:8805", 2)}}, session.Sight{Since: 2}},
		"never on loopback":                 {"127.0.0.7:8805", [][]udpSocket{{smf}}, gone(1)},
		"behind NAT":                        {"203.0.113.9:30805", [][]udpSocket{{own}}, session.Sight{}},
		"behind NAT, and closed":            {"203.0.113.9:30805", [][]udpSocket{{own}, nil}, gone(2)},
		"aliased, and closed beside an SMF": {"203.0.113.80:8805", [][]udpSocket{{own, smf}, {smf}}, gone(2)},
	} {
		aliases := aliases{addr("203.0.113.80"): upfN4}
		u := newUPF(at(c.at), c.sockets[0], aliases, 1)
		for n, sockets := range c.sockets[1:] {
			u = u.then(sockets, aliases, time.Duration(n+2))
		}
		if got := newView(unseen(), census{upfs: []upf{u}}, aliases, nil).UPF(u.At); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

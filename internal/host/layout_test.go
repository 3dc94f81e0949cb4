package host

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	n3Index = iota + 2
	n4Index
	otherIndex

	mainTable = 254
)

var (
	prefix = netip.MustParsePrefix
	addr   = netip.MustParseAddr

	upfN3, gnb = addr("192.0.2.1"), addr("192.0.2.2")
	upfN4, smf = addr("198.51.100.1"), addr("198.51.100.2")
)

// upfHost has N3 and N4 on interfaces of their own, and a default route on a third.
func upfHost() *layout {
	return &layout{
		interfaces: []Interface{
			{Index: loopback, Name: "lo", virtual: true},
			{Index: n3Index, Name: "n3"}, {Index: n4Index, Name: "n4"}, {Index: otherIndex, Name: "other"},
		},
		locals: []route{
			{prefix: prefix("127.0.0.0/8"), ifindex: loopback},
			{prefix: prefix("192.0.2.1/32"), ifindex: n3Index},
			{prefix: prefix("198.51.100.1/32"), ifindex: n4Index},
		},
		routes: []route{
			{prefix("192.0.2.0/24"), mainTable, n3Index},
			{prefix("198.51.100.0/24"), mainTable, n4Index},
			{prefix("0.0.0.0/0"), mainTable, otherIndex},
		},
	}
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
			change: addRoute(route{prefix("192.0.2.2/32"), mainTable, otherIndex})},
		"one of two next hops unlisted": {listed: n3n4, want: verdicts{Downlink: missing},
			change: addRoute(route{prefix("192.0.2.0/24"), mainTable, otherIndex})},
		"another table leads elsewhere": {listed: n3n4, want: verdicts{0, missing, missing},
			change: addRoute(route{everywhere, 100, otherIndex})},
		"next hop unknown": {listed: n3n4, want: verdicts{Downlink: missing},
			change: addRoute(route{prefix("192.0.2.2/32"), mainTable, anyInterface})},
		"next hop unknown, all hooked": {change: addRoute(route{prefix("192.0.2.2/32"), mainTable, anyInterface})},
		"no route to the peers":        {change: func(l *layout) { l.routes = nil }},
		"SMF on this host, lo unlisted": {listed: n3n4, want: verdicts{N4: missing},
			change: func(l *layout) {
				l.locals = append(l.locals, route{prefix: prefix("198.51.100.2/32"), ifindex: n4Index})
			}},
		"N3 on lo, and only lo listed": {listed: []string{"lo"}, want: verdicts{missing, missing, missing},
			change: func(l *layout) { l.locals[1].ifindex = loopback }},
		"N3 on lo, and its way in listed": {listed: []string{"lo", "n3", "n4"},
			change: func(l *layout) { l.locals[1].ifindex = loopback }},
		"N3 elsewhere": {want: verdicts{Uplink: session.NotLocal},
			change: func(l *layout) { l.locals = slices.Delete(l.locals, 1, 2) }},

		"XDP on the N6 side": {change: otherHasXDP, want: verdicts{xdp, xdp, 0}},
		"XDP trusted":        {change: otherHasXDP, trusted: []string{"other"}},
		"XDP unlisted":       {change: otherHasXDP, listed: n3n4},
		"XDP on a listed bond's port": {listed: n3n4, want: verdicts{xdp, xdp, 0},
			change: func(l *layout) { otherHasXDP(l); l.interfaces[3].uppers = []int{n3Index} }},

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
			listed := func(index int) bool { return index > 0 && l.interfaces[index-1].Listed }
			if got := blindness(&view{atlases: unseen().then(l.judge(listed), 1)}); got != c.want {
				t.Errorf("got %+v, want %+v", got, c.want)
			}
		})
	}
}

func soundView() *view {
	l := upfHost()
	configure(l.interfaces, nil, nil)
	return &view{
		atlases: unseen().then(l.judge(func(int) bool { return true }), 1),
		aliases: map[netip.Addr]netip.Addr{addr("203.0.113.1"): upfN3, addr("203.0.113.2"): gnb},
	}
}

func TestAnAliasCountsOnlyIfItIsLocal(t *testing.T) {
	v := soundView()
	for a, want := range map[string]session.Reason{
		"203.0.113.1": session.Watched, "203.0.113.2": session.NotLocal, "203.0.113.3": session.NotLocal,
		"127.9.9.9": session.Watched, "::ffff:192.0.2.1": session.Watched,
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

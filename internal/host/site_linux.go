package host

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/text"
)

// A site is the network namespace that the UPF runs in, followed by netlink.
type site struct {
	w     *Watcher
	eyes  eyes
	netns *namespace // nil for the process's own

	links, rtNews, xfrmNews *netlinkSocket
	sockets                 *socketLister
	lookout                 *lookout
	lookoutErr              error

	layout    layout
	pulses    map[int]pulse // the layout's
	census    census
	addresses []netip.Prefix // the layout's, but for loopback's
	tapped    []netip.Prefix // as the Probe has them
	// crowds are the blocks whose routes come and go to no effect, by interface.
	crowds map[route]bool

	stale    bool // the layout must be read again
	rerouted bool // its routes are out of date, to no effect so far
	// What has been found since the last survey.
	passed []atlases    // states that have come and gone
	gaps   map[int]part // by interface
}

// eyes are how a way sees the interfaces of a site.
type eyes interface {
	// cover mends the hooks, and says in each interface what is seen of it. It
	// calls gap for those on which packets may have passed unseen meanwhile.
	cover(interfaces []Interface, gap func(ifindex int, in part)) error
	// stirred reports whether cover is due, though the site has not changed.
	stirred() bool
	notices() []Notice
}

// A part is a set of the places where an interface can have a gap.
type part uint8

const (
	inHooks part = 1 << iota
	inGuard      // a G-PDU may have arrived unnoticed
	inXDP
	inCarrier
)

func openSite(w *Watcher, eyes eyes, netns *namespace) (*site, error) {
	s := &site{w: w, eyes: eyes, netns: netns, lookout: newLookout(), stale: true, gaps: map[int]part{}}
	if err := netns.do(s.open); err != nil {
		_ = s.close() // the first error says more
		return nil, err
	}
	return s, nil
}

func (s *site) open() (err error) {
	s.links, err = dial(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	s.rtNews, err = dial(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_TC, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE)
	if err != nil {
		return err
	}
	s.xfrmNews, err = dialXFRM(nl.XFRMNLGRP_POLICY, nl.XFRMNLGRP_EXPIRE)
	if err != nil {
		return fmt.Errorf("follow IPsec policies, which takes CAP_NET_ADMIN: %w", err)
	}
	s.sockets, err = openSocketLister()
	if err != nil {
		return err
	}
	return s.w.outlet.open(s.w.config.Reports)
}

func (s *site) close() error {
	s.links.close()
	s.rtNews.close()
	s.xfrmNews.close()
	s.sockets.close()
	s.lookout.keepOnly(nil)
	return s.w.outlet.close()
}

func (s *site) wakers() []int {
	if s.xfrmNews == nil {
		return []int{s.rtNews.fd}
	}
	return []int{s.rtNews.fd, s.xfrmNews.fd}
}

func (s *site) look() (*survey, error) {
	if err := s.readNews(); err != nil {
		return nil, err
	}
	next := s.layout
	s.stale = s.stale || s.eyes.stirred() || s.links.pulsesDiffer(s.pulses)
	if s.stale {
		if err := s.read(&next); err != nil {
			return nil, err
		}
	}
	census, err := s.gather(&next)
	if err != nil {
		return nil, err
	}
	if !s.stale && len(s.passed) == 0 && census.agrees(s.census) &&
		slices.Equal(next.proven, s.layout.proven) && slices.Equal(next.bypassed, s.layout.bypassed) {
		return nil, nil
	}
	s.stale = true // until the survey is made
	if err := s.tap(&next); err != nil {
		return nil, err
	}
	found := &survey{states: s.states(&next), census: census, notices: s.noticesOf(&next)}
	s.layout, s.census, s.stale = next, census, false
	return found, nil
}

// readNews empties the notification sockets. What they announce may be gone
// again when we look, so it is noted now.
func (s *site) readNews() error {
	lost, err := s.rtNews.drain(func(kind uint16, body []byte) {
		if (kind == unix.RTM_NEWROUTE || kind == unix.RTM_DELROUTE) && s.inACrowd(body) {
			s.rerouted = true
			return
		}
		s.stale = true
		if kind == unix.RTM_NEWLINK && octetAt(body, 0) == unix.AF_UNSPEC {
			s.notePulse(parsePulse(body))
		}
	})
	s.stale = s.stale || lost
	if s.xfrmNews == nil || err != nil {
		return err
	}
	passing := s.layout
	lost, err = s.xfrmNews.drain(func(kind uint16, body []byte) {
		s.stale = true
		if p, ok := parsePolicy(body); ok && (kind == nl.XFRM_MSG_NEWPOLICY || kind == nl.XFRM_MSG_UPDPOLICY) {
			passing.policies = append(slices.Clip(passing.policies), p)
		}
	})
	s.stale = s.stale || lost
	if len(passing.policies) > len(s.layout.policies) && s.pulses != nil {
		s.passed = append(s.passed, passing.judge())
	}
	return err
}

// inACrowd reports whether a notification is about one route of a crowd.
func (s *site) inACrowd(body []byte) bool {
	all := len(s.crowds) > 0
	parseRoute(body, func(r route, local bool) {
		block := widen(r.prefix)
		all = all && !local && block != r.prefix && s.crowds[route{prefix: block, ifindex: r.ifindex}]
	})
	return all
}

func (s *site) notePulse(ifindex int, now pulse) {
	was, known := s.pulses[ifindex]
	if known && was.Up && !now.Up {
		s.gaps[ifindex] |= inCarrier
	}
	// An XDP program hides nothing from the far end of a veth.
	if known && s.netns == nil && now.XDP && now.program != was.program {
		s.gaps[ifindex] |= inXDP
	}
}

// read reads the whole layout but for what gather adds, and mends the hooks.
func (s *site) read(l *layout) (err error) {
	l.interfaces, err = s.links.links()
	if err != nil {
		return err
	}
	configure(l.interfaces, s.w.config.Interfaces, s.w.config.TrustXDP)
	if s.w.view.Load() == nil {
		if err := s.w.config.checkNames(s.w.config.Interfaces, l.interfaces); err != nil {
			return err
		}
	}
	// Routes are read after hooking: what was routed through an interface
	// before it had its hooks is then among them, unless it has moved on.
	if err := s.eyes.cover(l.interfaces, s.noteGap); err != nil {
		return err
	}
	l.locals, l.routes, err = s.links.routes()
	if err != nil {
		return err
	}
	err = s.netns.do(func() (err error) {
		s.guard(l)
		l.policies, err = readPolicies()
		return err
	})
	if err != nil {
		return err
	}
	l.rules, err = s.links.rules(l.routes)
	if err != nil {
		return err
	}
	s.note(l)
	return nil
}

// noteGap notes a gap, unless the interface's counters show that nothing can have passed in it.
func (s *site) noteGap(ifindex int, in part) {
	if in&(inHooks|inGuard) != 0 {
		in |= inGuard
		// A NIC's counters trail its packets, unless it has been down all along.
		if i, err := s.links.link(ifindex); err == nil && i.counters.received == 0 && (i.Kind != "" || !i.Up) {
			in &^= inGuard
			if i.counters.sent == 0 && (i.Kind == "tun" || !i.Up) {
				in &^= inHooks
			}
		}
	}
	// One that was made a moment ago matters only to the routes that lead through
	// it. Or each new container would start all timers anew.
	if _, known := s.pulses[ifindex]; !known && s.pulses != nil {
		in &^= inGuard
	}
	if in != 0 {
		s.gaps[ifindex] |= in
	}
}

// guard has the lookout listen wherever a G-PDU could arrive unseen.
func (s *site) guard(l *layout) {
	open := l.entrances()
	s.lookoutErr = nil
	for n := range l.interfaces {
		i := &l.interfaces[n]
		if i.unseen == session.Watched || !open[i.Index] {
			delete(open, i.Index)
			continue
		}
		began, err := s.lookout.guard(i.Index)
		i.guarded = err == nil
		if err != nil {
			s.lookoutErr = fmt.Errorf("cannot listen for G-PDUs on %s, which has no hook: %w", i.Name, err)
		} else if began {
			s.noteGap(i.Index, inGuard)
		}
	}
	s.lookout.keepOnly(open)
}

// note keeps what later looks compare with.
func (s *site) note(l *layout) {
	known := &s.w.record.Site
	carriers := map[int]uint32{}
	s.pulses = map[int]pulse{}
	for _, i := range l.interfaces {
		s.pulses[i.Index], carriers[i.Index] = i.pulse, i.carrierChanges
		if was, ok := known.Carriers[i.Index]; known.Carriers != nil && (!ok || was != i.carrierChanges) {
			s.gaps[i.Index] |= inCarrier
		}
	}
	known.Carriers = carriers
	known.hold(l.localPrefixes())
	s.addresses = slices.DeleteFunc(slices.Clone(known.Locals), func(p netip.Prefix) bool { return p.Addr().IsLoopback() })

	s.crowds = map[route]bool{}
	if crowded := l.crowded(); l.allSeen() {
		for _, r := range l.routes {
			if crowded[r.ifindex] {
				s.crowds[route{prefix: widen(r.prefix), ifindex: r.ifindex}] = true
			}
		}
	}
}

// tap tells the Probe whose N4 to copy. An address that has left stays, so that
// nothing is missed at the moment of its return.
func (s *site) tap(l *layout) error {
	known := &s.w.record.Site
	all := slices.Concat(known.Locals, known.Former)
	for _, addr := range slices.AppendSeq(slices.Clone(l.proven), maps.Keys(s.w.config.Aliases)) {
		if anyContains(all, s.w.aliases.of(addr)) || slices.Contains(l.proven, addr) {
			all = append(all, only(addr))
		}
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	if slices.Equal(all, s.tapped) {
		return nil
	}
	err := s.w.config.Probe.SetLocal(all)
	if err == nil {
		s.tapped = all
	}
	return err
}

// states returns the verdicts on all that has come to pass, and last on l.
func (s *site) states(l *layout) []atlases {
	states := s.passed
	if len(s.gaps) > 0 {
		if s.layout.interfaces != nil && !s.rerouted {
			// What has just moved off an interface may have been there in its gap.
			states = append(states, s.layout.with(s.inItsGap).judge())
		}
		states = append(states, l.with(s.inItsGap).judge())
	}
	s.passed, s.rerouted = nil, false
	clear(s.gaps)
	return append(states, l.judge())
}

func (s *site) inItsGap(i *Interface) {
	in := s.gaps[i.Index]
	if in&inHooks != 0 {
		i.unseen, i.guarded = worse(i.unseen, session.HookMissing), true
	}
	if in&inGuard != 0 {
		i.guarded = false
	}
	if in&inXDP != 0 && i.exposed() {
		i.hides = session.XDP
	}
	if in&inCarrier != 0 {
		i.Up = false
	}
}

// noticesOf names what hides packets in l.
func (s *site) noticesOf(l *layout) []Notice {
	notices := s.eyes.notices()
	add := func(check, found string, reason session.Reason, keep func(*Interface) bool) {
		if names := NamesOf(l.interfaces, keep); names != nil {
			notices = append(notices, unwatchedNotice(check, found+text.Safe(text.Few(names, 8)), reason))
		}
	}
	used := map[int]bool{}
	for _, r := range slices.Concat(l.locals, l.routes) {
		used[r.ifindex] = used[r.ifindex] || !r.prefix.Addr().IsLinkLocalUnicast()
	}
	add("links", "down, or without carrier: ", session.NoCarrier, func(i *Interface) bool { return !i.Up && !i.virtual() && used[i.Index] })
	add("xdp", "an XDP program is in the way on ", session.XDP, func(i *Interface) bool { return i.hides == session.XDP })
	add("links", "no veth to this host: ", session.NotVeth, func(i *Interface) bool { return i.unseen == session.NotVeth && used[i.Index] })
	for _, addr := range l.bypassed {
		add("hooks", "G-PDUs for "+addr.String()+" arrive on ", session.OtherInterface,
			func(i *Interface) bool { return i.Index == s.lookout.bypasses[addr].ifindex })
	}
	if len(l.hiding()) > 0 {
		notices = append(notices, unwatchedNotice("ipsec", "an IPsec policy may cover GTP-U or PFCP", session.IPsec))
	}
	if s.lookoutErr != nil {
		notices = append(notices, Notice{Check: "hooks", Found: s.lookoutErr.Error(), Remedy: "allow that, or add the interface to --interface"})
	}
	return append(notices, absentNotices(s.w.config.Interfaces, l.interfaces)...)
}

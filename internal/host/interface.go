package host

import (
	"slices"

	"github.com/idlewheel/idlewheel/internal/session"
)

// loopback is lo's index, in every network namespace.
const loopback = 1

// Interface is a network interface, as the configuration sees it.
type Interface struct {
	Index int
	Name  string
	// Kind is the driver's name for a virtual interface, such as "veth", and else empty.
	Kind string
	pulse
	// Listed is set if the interface is to be hooked, and Trusted if its XDP
	// program is known to be harmless.
	Listed, Trusted bool
	Promiscuous     bool

	altNames []string
	ethernet bool
	master   int
	// lower is the interface that it is stacked on, or a veth's other end. That is
	// in the namespace with the id lowerNetns, or in this one if the id is negative.
	lower, lowerNetns int
	carries           bool     // a listed interface's packets cross it first, as they do a bond's port
	vtiKeys           []uint32 // the marks of the policies that a VTI applies
	counters          counters // zero unless it was read by itself

	// The way of watching fills in the rest.
	unseen session.Reason // why the packets that cross it are not seen
	hides  session.Reason // why its XDP program may hide any tunnel
	// guarded is set if no G-PDU can arrive on it unnoticed, even if it is unseen.
	guarded bool
	// forwards is set if it has an XDP program whose packets are seen.
	forwards bool
}

// A pulse is what may change about an interface before netlink says so, if it ever does.
type pulse struct {
	// Up is set if it is up and has carrier.
	Up bool
	// XDP is set if it has an XDP program.
	XDP            bool
	program        uint32
	carrierChanges uint32
}

type counters struct{ received, sent, dropped uint64 }

// Hides reports whether the interface's XDP program may hide G-PDUs from the hooks.
func (i *Interface) Hides() bool { return i.XDP && i.exposed() }

// exposed reports whether an XDP program on the interface would be in the way.
func (i *Interface) exposed() bool { return !i.Trusted && (i.Listed || i.carries) }

// Enslaved reports whether the interface is a port of a bridge or a bond.
func (i *Interface) Enslaved() bool { return i.master != 0 }

// virtual reports whether the packets for the interface's addresses arrive elsewhere.
func (i *Interface) virtual() bool { return i.Index == loopback || i.Kind == "dummy" }

// stacked reports whether lower is an interface of this namespace that carries its packets.
func (i *Interface) stacked() bool { return i.lower != 0 && i.lowerNetns < 0 && i.Kind != "veth" }

func (i *Interface) namedIn(names []string) bool {
	return slices.ContainsFunc(names, func(n string) bool { return n == i.Name || slices.Contains(i.altNames, n) })
}

// configure marks the interfaces that are listed, and those that are trusted.
func configure(interfaces []Interface, listed, trusted []string) {
	watched := map[int]bool{}
	uppers := map[int][]int{}
	for n := range interfaces {
		i := &interfaces[n]
		i.Listed, i.Trusted = len(listed) == 0 || i.namedIn(listed), i.namedIn(trusted)
		watched[i.Index] = i.Listed
		uppers[i.Index] = append(uppers[i.Index], i.master)
		if i.stacked() {
			uppers[i.lower] = append(uppers[i.lower], i.Index)
		}
	}
	for grown := true; grown; {
		grown = false
		for n := range interfaces {
			if i := &interfaces[n]; !watched[i.Index] && slices.ContainsFunc(uppers[i.Index], func(u int) bool { return watched[u] }) {
				i.carries, watched[i.Index], grown = true, true, true
			}
		}
	}
}

// Absent returns those of names that no interface has.
func Absent(names []string, interfaces []Interface) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return slices.ContainsFunc(interfaces, func(i Interface) bool { return i.namedIn([]string{name}) })
	})
}

// NamesOf returns the names of the interfaces that keep holds for.
func NamesOf(interfaces []Interface, keep func(*Interface) bool) (names []string) {
	for n := range interfaces {
		if keep(&interfaces[n]) {
			names = append(names, interfaces[n].Name)
		}
	}
	return names
}

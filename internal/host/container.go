package host

import "net/netip"

// Container is a network namespace behind one of this host's veth pairs, in which something speaks N4.
type Container struct {
	// Path is what --upf-netns would take, and Name that of the namespace or of a process in it.
	Path, Name string
	// NamedUPF is set if a name says that it is a UPF.
	NamedUPF bool
	N4       []netip.Addr
}

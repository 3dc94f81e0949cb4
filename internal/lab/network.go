//go:build linux

package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// The UPF's interfaces in a Lab with Config.Veth.
const (
	N4Link = "n4"
	N3Link = "n3"
)

// Addresses says where the peers are.
type Addresses struct {
	UPF      netip.Addr // the UPF on N4
	N3       netip.Addr // the UPF on N3
	SMF      netip.Addr
	OtherSMF netip.Addr // a second member of the SMF's set
	GNBs     [2]netip.Addr
}

func addresses(config Config) Addresses {
	n4, n3 := "127.0.4.", "127.0.3."
	switch {
	case config.IPv6:
		n4, n3 = "2001:db8:4::", "2001:db8:3::"
	case config.Veth:
		n4, n3 = "192.0.2.", "198.51.100."
	}
	addr := netip.MustParseAddr
	return Addresses{
		UPF: addr(n4 + "7"), SMF: addr(n4 + "4"), OtherSMF: addr(n4 + "5"),
		N3: addr(n3 + "7"), GNBs: [2]netip.Addr{addr(n3 + "2"), addr(n3 + "3")},
	}
}

// Namespace is a network namespace. It lasts until it is closed and no socket
// or process is left in it.
type Namespace struct{ handle netns.NsHandle }

// NewNamespace makes a network namespace with loopback up.
func NewNamespace() (Namespace, error) {
	var made Namespace
	err := onThread(func() (err error) {
		made.handle, err = netns.New()
		if err != nil {
			return fmt.Errorf("make a network namespace: %w", err)
		}
		return configure("lo")
	})
	return made, err
}

// ThisNamespace returns the calling thread's network namespace.
func ThisNamespace() (Namespace, error) {
	handle, err := netns.Get()
	if err != nil {
		return Namespace{}, fmt.Errorf("find own network namespace: %w", err)
	}
	return Namespace{handle}, nil
}

// Path returns a path by which other processes can open the namespace, until it is closed.
func (n Namespace) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(n.handle)) }

// Do calls f in the namespace. Sockets that f opens and processes that it
// starts stay there, but goroutines do not.
func (n Namespace) Do(f func() error) error {
	return onThread(func() error {
		if err := netns.Set(n.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// Close lets go of the namespace.
func (n Namespace) Close() error { return n.handle.Close() }

// onThread lets f change the thread's network namespace, and changes it back.
func onThread(f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := ThisNamespace()
	if err != nil {
		return err
	}
	defer home.Close()
	defer func() {
		if err := netns.Set(home.handle); err != nil {
			panic(fmt.Sprintf("thread stranded in another network namespace: %v", err))
		}
	}()
	return f()
}

// network is the UPF's namespace, that of its peers, and the links between.
type network struct {
	near, far Namespace // the same on loopback
	links     map[string]link
}

type link struct{ near, far []netip.Addr }

func newNetwork(config Config, a Addresses) (*network, error) {
	here, err := ThisNamespace()
	if err != nil {
		return nil, err
	}
	n := &network{near: here, far: here}
	if !config.Veth {
		if config.IPv6 { // unlike 127/8, these are not local until they are added
			all := []netip.Addr{a.UPF, a.N3, a.SMF, a.OtherSMF, a.GNBs[0], a.GNBs[1]}
			err = configure("lo", all...)
			if err == nil {
				err = awaitUp("lo", all...)
			}
		}
		return n, err
	}
	var far Namespace
	if config.Peers != nil {
		err = config.Peers.Do(func() (err error) {
			far, err = ThisNamespace()
			return err
		})
	} else {
		far, err = NewNamespace()
	}
	if err != nil {
		return n, err
	}
	n.far = far
	n.links = map[string]link{
		N4Link: {near: []netip.Addr{a.UPF}, far: []netip.Addr{a.SMF, a.OtherSMF}},
		N3Link: {near: []netip.Addr{a.N3}, far: a.GNBs[:]},
	}
	return n, errors.Join(n.connect(N4Link), n.connect(N3Link))
}

// connect makes a veth pair whose two ends have the same name.
func (n *network) connect(name string) error {
	// Fixed hardware addresses and neighbours keep ARP and NDP from delaying or
	// dropping the first packets.
	nearMAC, farMAC := net.HardwareAddr{2, 0, 0, 0, name[1], 1}, net.HardwareAddr{2, 0, 0, 0, name[1], 2}
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.HardwareAddr = name, nearMAC
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = name, farMAC, netlink.NsFd(n.far.handle)
	if err := n.near.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
		return fmt.Errorf("make veth pair %s: %w", name, err)
	}
	ends := n.links[name]
	return errors.Join(
		n.near.Do(func() error { return configure(name, ends.near...) }),
		n.far.Do(func() error { return configure(name, ends.far...) }),
		n.near.Do(func() error { return errors.Join(awaitUp(name, ends.near...), introduce(name, farMAC, ends.far)) }),
		n.far.Do(func() error { return errors.Join(awaitUp(name, ends.far...), introduce(name, nearMAC, ends.near)) }),
	)
}

// awaitUp waits for what the kernel does in the background: an interface's
// carrier, and the local routes of its IPv6 addresses.
func awaitUp(name string, addrs ...netip.Addr) error {
	foreign := func(addr netip.Addr) bool {
		routes, err := netlink.RouteGet(addr.AsSlice())
		return err != nil || len(routes) == 0 || routes[0].Type != unix.RTN_LOCAL
	}
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		device, err := netlink.LinkByName(name)
		if err == nil && device.Attrs().RawFlags&unix.IFF_RUNNING != 0 && !slices.ContainsFunc(addrs, foreign) {
			return nil
		}
	}
	return fmt.Errorf("%s does not come up", name)
}

// configure brings an interface up and gives it addresses.
func configure(name string, addrs ...netip.Addr) error {
	device, err := netlink.LinkByName(name)
	if err == nil {
		err = netlink.LinkSetUp(device)
	}
	for _, addr := range addrs {
		if err != nil {
			break
		}
		mask := net.CIDRMask(addr.BitLen()-8, addr.BitLen())
		err = netlink.AddrReplace(device, &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: mask}, Flags: unix.IFA_F_NODAD})
	}
	if err != nil {
		return fmt.Errorf("configure %s: %w", name, err)
	}
	return nil
}

func introduce(name string, mac net.HardwareAddr, neighbours []netip.Addr) error {
	device, err := netlink.LinkByName(name)
	for _, addr := range neighbours {
		if err != nil {
			break
		}
		err = netlink.NeighSet(&netlink.Neigh{
			LinkIndex: device.Attrs().Index, State: netlink.NUD_PERMANENT, IP: addr.AsSlice(), HardwareAddr: mac,
		})
	}
	if err != nil {
		return fmt.Errorf("add neighbours on %s: %w", name, err)
	}
	return nil
}

func (n *network) disconnect(name string) error {
	return n.near.Do(func() error {
		if err := netlink.LinkDel(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name}}); err != nil {
			return fmt.Errorf("delete %s: %w", name, err)
		}
		return nil
	})
}

func (n *network) recreate(name string) error {
	if err := n.disconnect(name); err != nil {
		return err
	}
	return n.connect(name)
}

func (n *network) close() (err error) {
	for name := range n.links {
		err = errors.Join(err, n.disconnect(name))
	}
	if n.far != n.near {
		err = errors.Join(err, n.far.Close())
	}
	return errors.Join(err, n.near.Close())
}

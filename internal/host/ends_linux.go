package host

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ends are a few interfaces of the process's own network namespace, with hooks on them.
type ends struct {
	keeper      *keeper
	links, news *netlinkSocket
	kept        []Interface
	stale       bool
}

func openEnds(keeper *keeper) (_ *ends, err error) {
	e := &ends{keeper: keeper, stale: true}
	e.links, err = dial(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	e.news, err = dial(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_TC)
	if err != nil {
		e.close()
		return nil, err
	}
	return e, nil
}

func (e *ends) close() {
	e.links.close()
	e.news.close()
}

func (e *ends) readNews() error {
	lost, err := e.news.drain(func(uint16, []byte) { e.stale = true })
	e.stale = e.stale || lost
	return err
}

// stirred reports whether keep is due.
func (e *ends) stirred() bool {
	return e.stale || e.keeper.stirred() || slices.ContainsFunc(e.kept, func(was Interface) bool {
		now, err := e.links.link(was.Index)
		return err != nil || now.pulse != was.pulse
	})
}

func (e *ends) keep(interfaces []Interface, gap func(ifindex int)) error {
	if err := e.keeper.keep(interfaces, gap); err != nil {
		return err
	}
	e.kept, e.stale = interfaces, false
	return nil
}

// endOf returns the other end of an interface in netns, if that is a veth to this host.
func (e *ends) endOf(i *Interface, netns *namespace) (Interface, bool, error) {
	if i.Kind != "veth" || i.lowerNetns < 0 {
		return Interface{}, false, nil
	}
	end, err := e.links.link(i.lower)
	if errors.Is(err, unix.ENODEV) {
		return Interface{}, false, nil
	} else if err != nil {
		return Interface{}, false, fmt.Errorf("read the host's end of %s: %w", i.Name, err)
	}
	id, err := netlink.GetNetNsIdByFd(netns.fd)
	if err != nil {
		return Interface{}, false, fmt.Errorf("identify the UPF's network namespace: %w", err)
	}
	return end, end.Kind == "veth" && end.lower == i.Index && id >= 0 && end.lowerNetns == id, nil
}

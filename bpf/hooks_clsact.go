//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Filters run by priority, and within one priority the newest runs first. The
// handle is one that tc does not hand out, so that we replace no other filter.
const (
	filterPriority = 1
	filterHandle   = 0x8805
)

// filterName is "idlewheel:INSTANCE:SERIAL". A filter has no id and no pin, so
// its name says whose it is, and tells it from one that was put back later.
func (h *Hooks) filterName(serial uint64) string {
	return fmt.Sprintf("%s:%s:%d", brand, h.instance, serial)
}

// filterOwner returns the instance that made f, or "".
func filterOwner(f *netlink.BpfFilter) string {
	rest, ok := strings.CutPrefix(f.Name, brand+":")
	if end := strings.LastIndexByte(rest, ':'); ok && end > 0 {
		return rest[:end]
	}
	return ""
}

func device(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

// firstFilters returns the BPF filters of our priority, in the order they run.
func firstFilters(at hook) ([]*netlink.BpfFilter, error) {
	all, err := netlink.FilterList(device(at.ifindex), at.parent)
	if err != nil {
		return nil, fmt.Errorf("list filters: %w", err)
	}
	var first []*netlink.BpfFilter
	for _, f := range all {
		if b, ok := f.(*netlink.BpfFilter); ok && b.Priority == filterPriority && (b.Chain == nil || *b.Chain == 0) {
			first = append(first, b)
		}
	}
	return first, nil
}

func (h *Hooks) verifyFilter(at hook, last hookSeal) (hookSeal, error) {
	if list, err := h.tcxList(at); err != nil || list.Programs > 0 {
		return hookSeal{}, err
	}
	filters, err := firstFilters(at)
	if err != nil || len(filters) == 0 || filters[0].Name != h.filterName(last.Filter) {
		return hookSeal{}, err
	}
	return last, nil
}

func (h *Hooks) installFilter(at hook, program *ebpf.Program, held hookSeal) (hookSeal, error) {
	if err := h.addClsact(at.ifindex); err != nil {
		return hookSeal{}, err
	}
	seal := hookSeal{Filter: held.Filter}
	if seal.Filter == 0 {
		// A replacement would keep the old filter's place in the order.
		if err := h.removeFilter(at); err != nil {
			return hookSeal{}, err
		}
		seal.Filter = uint64(Now())
	}
	err := putFilter(at, program, h.filterName(seal.Filter))
	if errors.Is(err, unix.EINVAL) {
		return hookSeal{}, fmt.Errorf("add a filter: %w: if a filter of another kind or protocol has priority %d, give it a later one", err, filterPriority)
	} else if err != nil {
		return hookSeal{}, fmt.Errorf("add a filter: %w", err)
	}
	if err := h.removeLink(at); err != nil {
		return hookSeal{}, err
	}
	list, err := h.tcxList(at)
	if list.Programs > 0 {
		err = errors.New("a TCX program runs ahead of every clsact filter: stop forcing clsact")
	}
	return seal, err
}

func putFilter(at hook, program *ebpf.Program, name string) error {
	return netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: at.ifindex, Parent: at.parent,
			Priority: filterPriority, Handle: filterHandle, Protocol: unix.ETH_P_ALL,
		},
		Fd: program.FD(), Name: name, DirectAction: true,
	})
}

// swapFilter replaces the program of our filter, if the hook has one.
func (h *Hooks) swapFilter(at hook, program *ebpf.Program) error {
	filters, err := firstFilters(at)
	for _, f := range filters {
		if filterOwner(f) == h.instance {
			return putFilter(at, program, f.Name)
		}
	}
	return err
}

func clsactOf(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0)}}
}

// clsactNote is an empty folder among the pins, which says that we made a qdisc.
func (h *Hooks) clsactNote(ifindex int) string {
	return filepath.Join(h.pinDir, hooksDir, strconv.Itoa(ifindex)+"-clsact")
}

// addClsact gives an interface the qdisc that holds filters, if it has none.
func (h *Hooks) addClsact(ifindex int) error {
	qdiscs, err := netlink.QdiscList(device(ifindex))
	if err != nil {
		return fmt.Errorf("list qdiscs: %w", err)
	}
	i := slices.IndexFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Parent == netlink.HANDLE_CLSACT })
	if i >= 0 {
		if kind := qdiscs[i].Type(); kind != "clsact" {
			return fmt.Errorf("the interface's %s qdisc has no egress hook: replace it with clsact", kind)
		}
		return nil
	}
	if h.pinDir != "" {
		if err := os.MkdirAll(h.clsactNote(ifindex), 0o700); err != nil {
			return err
		}
	}
	if err := netlink.QdiscAdd(clsactOf(ifindex)); err != nil {
		return fmt.Errorf("add the clsact qdisc: %w", err)
	}
	h.qdiscs[ifindex] = true
	return nil
}

// removeClsact removes a qdisc that we made, unless others have come to use it.
func (h *Hooks) removeClsact(ifindex int) error {
	noted := h.pinDir != "" && os.Remove(h.clsactNote(ifindex)) == nil
	if !noted && !h.qdiscs[ifindex] {
		return nil
	}
	delete(h.qdiscs, ifindex)
	for _, d := range directions {
		if filters, err := netlink.FilterList(device(ifindex), d.parent); err != nil || len(filters) > 0 {
			return err
		}
	}
	// These errors say that the interface or the qdisc is gone, or is now of another kind.
	err := netlink.QdiscDel(clsactOf(ifindex))
	if err != nil && !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("remove the clsact qdisc: %w", err)
	}
	return nil
}

func (h *Hooks) removeFilter(at hook) error {
	filters, err := firstFilters(at)
	for _, f := range filters {
		if filterOwner(f) == h.instance {
			if err := netlink.FilterDel(f); err != nil {
				return fmt.Errorf("remove the filter: %w", err)
			}
		}
	}
	return err
}

// checkFilters fails if another instance is attached to a hook by clsact.
func (h *Hooks) checkFilters(at hook) error {
	filters, err := firstFilters(at)
	for _, f := range filters {
		if owner := filterOwner(f); owner != "" && owner != h.instance {
			return hookedBy(owner)
		}
	}
	return err
}

//go:build linux

package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrHooked means that another instance of idlewheel has an interface's hooks.
// Two would send each report twice, and take each other's responses.
var ErrHooked = errors.New("another idlewheel has the hooks")

// brand starts the names of our programs and filters.
const brand = "idlewheel"

// direction is one of an interface's two hooks.
type direction struct {
	name   string
	attach ebpf.AttachType // for TCX
	parent uint32          // for clsact
}

var directions = [2]direction{
	{"ingress", ebpf.AttachTCXIngress, netlink.HANDLE_MIN_INGRESS},
	{"egress", ebpf.AttachTCXEgress, netlink.HANDLE_MIN_EGRESS},
}

// hook is a place where a program can be attached.
type hook struct {
	ifindex int
	direction
}

// A Seal describes an interface's hooks at one moment, so that a later look,
// by this process or the next, can tell whether they were disturbed meanwhile.
// It is opaque, and can be stored as JSON. The zero Seal matches no hooks.
type Seal [2]hookSeal

type hookSeal struct {
	// Link is the id of our TCX link, and Filter the serial number in the name
	// of our clsact filter. One of them is set, and neither is ever used again.
	Link   link.ID `json:"link,omitempty"`
	Filter uint64  `json:"filter,omitempty"`
	tcxList
	// Swaps counts the times that we have replaced the link's program.
	Swaps uint64 `json:"swaps,omitempty"`
}

// Hooks keeps a Probe's programs first in line on the interfaces of the calling
// thread's network namespace. One goroutine owns it.
type Hooks struct {
	probe    *Probe
	pinDir   string
	instance string // the pin folder's name, which marks our filters
	haveTCX  bool
	clsact   bool

	links   map[hook]link.Link
	current map[hook]bool // the hook runs this process's program
	qdiscs  map[int]bool  // the interfaces whose qdisc this process made
}

// Hooks returns the keeper of the Probe's hooks. It attaches by TCX, or by
// clsact if asked to or if the kernel is older than 6.6. The hooks of a pinned
// Probe outlive the process. Close it before the Probe.
func (p *Probe) Hooks(clsact bool) *Hooks {
	h := newHooks(p.pinDir)
	h.probe, h.clsact = p, clsact || !h.haveTCX
	return h
}

func newHooks(pinDir string) *Hooks {
	h := &Hooks{pinDir: pinDir, instance: filepath.Base(pinDir), links: map[hook]link.Link{}, current: map[hook]bool{}, qdiscs: map[int]bool{}}
	if pinDir == "" {
		h.instance = "pid-" + strconv.Itoa(os.Getpid())
	}
	const loopback = 1
	_, err := queryTCX(hook{loopback, directions[0]})
	h.haveTCX = !errors.Is(err, unix.EINVAL)
	return h
}

// Keep puts the programs first on both hooks of an interface, or leaves them
// there. Programs of an earlier process are replaced with no gap.
//
// intact reports that the hooks have seen every packet since last was made.
func (h *Hooks) Keep(ifindex int, last Seal) (now Seal, intact bool, err error) {
	intact = true
	for i, program := range h.probe.hookPrograms() {
		at := hook{ifindex, directions[i]}
		seal, err := h.verify(at, last[i])
		held := seal != hookSeal{}
		if err == nil && (!held || !h.current[at]) {
			seal, err = h.install(at, program, seal)
		}
		if err != nil {
			return Seal{}, false, fmt.Errorf("%s hook: %w", at.name, err)
		}
		now[i], intact = seal, intact && held
	}
	return now, intact, nil
}

// Stirred reports whether an interface's TCX programs have changed since Keep
// made seal, so that Keep is due again. It is cheap enough to poll, which is
// the only way to know: netlink announces changes to clsact, but not to TCX.
func (h *Hooks) Stirred(ifindex int, seal Seal) bool {
	for i, d := range directions {
		list, err := h.tcxList(hook{ifindex, d})
		if err != nil || list != seal[i].tcxList {
			return true
		}
	}
	return false
}

// Remove takes this instance's hooks off an interface, which may be gone. A clsact
// qdisc that it made goes too, unless others have put filters there.
func (h *Hooks) Remove(ifindex int) error {
	var errs []error
	for _, d := range directions {
		at := hook{ifindex, d}
		delete(h.current, at)
		errs = append(errs, h.removeLink(at), h.removeFilter(at))
	}
	return errors.Join(append(errs, h.removeClsact(ifindex))...)
}

// Close leaves the hooks in place if the Probe is pinned, and else removes them.
func (h *Hooks) Close() error {
	var errs []error
	if h.pinDir == "" {
		for at := range h.current {
			errs = append(errs, h.Remove(at.ifindex))
		}
	}
	for _, l := range h.links {
		errs = append(errs, l.Close())
	}
	clear(h.links)
	return errors.Join(errs...)
}

// verify brings a seal up to date. It returns zero unless the hook has been
// ours, and first, ever since the seal was made.
func (h *Hooks) verify(at hook, last hookSeal) (hookSeal, error) {
	switch {
	case last.Link != 0:
		return h.verifyLink(at, last)
	case last.Filter != 0:
		return h.verifyFilter(at, last)
	}
	return hookSeal{}, nil
}

// install attaches program, in the place that held describes if there is one.
// When the mechanism changes, the new hook is there before the old one goes.
func (h *Hooks) install(at hook, program *ebpf.Program, held hookSeal) (seal hookSeal, err error) {
	delete(h.current, at)
	if err := cmp.Or(h.checkLinks(at), h.checkFilters(at)); err != nil {
		return seal, err
	}
	if h.clsact {
		seal, err = h.installFilter(at, program, held)
	} else {
		seal, err = h.installLink(at, program, held)
	}
	if err == nil {
		h.current[at] = true
	}
	return seal, err
}

// hookPrograms returns the programs in the order of directions.
func (p *Probe) hookPrograms() [2]*ebpf.Program {
	return [2]*ebpf.Program{p.programs.Ingress, p.programs.Egress}
}

// takeOver gives the Probe's programs to every hook of its instance, in the place
// that each has. Their seals stay good.
func (p *Probe) takeOver() (err error) {
	h := p.Hooks(false)
	defer func() { err = errors.Join(err, h.Close()) }()
	return eachInterface(func(ifindex int) (err error) {
		for i, program := range p.hookPrograms() {
			at := hook{ifindex, directions[i]}
			err = errors.Join(err, h.swapLink(at, program), h.swapFilter(at, program))
		}
		if errors.Is(err, unix.ENOLINK) || errors.Is(err, unix.ENODEV) {
			return nil // the hook is gone, which Keep will find
		}
		return err
	})
}

// CheckHooks returns [ErrHooked] if an instance other than that of pinDir has an
// interface's hooks. It changes nothing.
func CheckHooks(pinDir string, ifindex int) (err error) {
	h := newHooks(pinDir)
	for _, d := range directions {
		err = cmp.Or(err, h.checkLinks(hook{ifindex, d}), h.checkFilters(hook{ifindex, d}))
	}
	return errors.Join(err, h.Close())
}

// eachInterface is how an instance's filters are found: they need no pin to stay.
func eachInterface(do func(ifindex int) error) error {
	interfaces, err := netlink.LinkList()
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 20; tries++ {
		interfaces, err = netlink.LinkList()
	}
	if err != nil {
		return fmt.Errorf("list interfaces: %w", err)
	}
	var errs []error
	for _, i := range interfaces {
		if err := do(i.Attrs().Index); err != nil {
			errs = append(errs, fmt.Errorf("the hooks of %s: %w", i.Attrs().Name, err))
		}
	}
	return errors.Join(errs...)
}

func hookedBy(instance string) error {
	return fmt.Errorf("%w (%s): stop it and run `idlewheel detach` with its --state-dir, or give each its own --interface",
		ErrHooked, instance)
}

//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

var errOvertaken = errors.New("another program took the first place at once")

// tcxList describes the TCX programs on a hook. Each attachment, replacement
// and removal adds one to its revision. An empty list is the zero value.
type tcxList struct {
	Revision uint64 `json:"revision,omitempty"`
	Programs uint32 `json:"programs,omitempty"`
}

// queryTCX is the half of link.QueryPrograms that a poll needs: one system
// call, and no allocation.
func queryTCX(at hook) (tcxList, error) {
	attr := struct { // the BPF_PROG_QUERY member of union bpf_attr
		ifindex, attachType uint32
		_                   [4]uint32
		count               uint32
		_                   [7]uint32
		revision            uint64
	}{ifindex: uint32(at.ifindex), attachType: uint32(at.attach)}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_QUERY, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	switch {
	case errno != 0 && errno != unix.ENOENT:
		return tcxList{}, os.NewSyscallError("query TCX programs", errno)
	case attr.count == 0:
		return tcxList{}, nil
	}
	return tcxList{attr.revision, attr.count}, nil
}

func (h *Hooks) tcxList(at hook) (tcxList, error) {
	if !h.haveTCX {
		return tcxList{}, nil
	}
	return queryTCX(at)
}

// firstLink returns the id of the link that runs first on a hook, or zero.
func firstLink(at hook) (link.ID, tcxList, error) {
	q, err := link.QueryPrograms(link.QueryOptions{Target: at.ifindex, Attach: at.attach})
	if err != nil || len(q.Programs) == 0 {
		return 0, tcxList{}, err
	}
	id, _ := q.Programs[0].LinkID()
	return id, tcxList{q.Revision, uint32(len(q.Programs))}, nil
}

func (h *Hooks) verifyLink(at hook, last hookSeal) (hookSeal, error) {
	l, err := h.link(at)
	if l == nil {
		return hookSeal{}, err
	}
	first, list, err := firstLink(at)
	if err != nil || first != last.Link {
		return hookSeal{}, err
	}
	// A program that came and went may have run ahead of ours. It leaves two
	// revisions that neither the length of the list nor our own swaps account for.
	swaps := h.swaps(first)
	grown := max(list.Programs, last.Programs) - min(list.Programs, last.Programs)
	if list.Revision+last.Swaps >= last.Revision+swaps+uint64(grown)+2 || list.Revision < last.Revision {
		return hookSeal{}, nil
	}
	if h.pinDir != "" {
		if _, err := os.Stat(linkPath(h.pinDir, at)); err != nil {
			// Our descriptor has kept the link alive. Pin it again, for the next process.
			if err := errors.Join(l.Unpin(), h.pin(at, l)); err != nil {
				return hookSeal{}, err
			}
		}
	}
	return hookSeal{Link: first, tcxList: list, Swaps: swaps}, nil
}

// swaps returns how often any process has replaced the program of a link of ours.
// The count is pinned, since a process may be killed before it stores a new seal.
func (h *Hooks) swaps(id link.ID) (n uint64) {
	_ = h.probe.collection.Maps[mapSwaps].Lookup(id, &n) // none, if it is not there
	return n
}

// swapLink replaces the program of our link, if the hook has one.
func (h *Hooks) swapLink(at hook, program *ebpf.Program) error {
	l, err := h.link(at)
	if l == nil {
		return err
	}
	info, err := l.Info()
	if err != nil {
		return err
	}
	if err := h.probe.collection.Maps[mapSwaps].Put(info.ID, h.swaps(info.ID)+1); err != nil {
		return err
	}
	if err := l.Update(program); err != nil {
		return fmt.Errorf("replace the program: %w", err)
	}
	return nil
}

func (h *Hooks) installLink(at hook, program *ebpf.Program, held hookSeal) (hookSeal, error) {
	if held.Link != 0 {
		if err := h.swapLink(at, program); err != nil {
			return hookSeal{}, err
		}
		seal, err := h.verifyLink(at, held)
		if err == nil && seal.Link == 0 {
			err = errOvertaken
		}
		return seal, err
	}

	// A hook takes a program only once, so a link that has lost its place must
	// go before the new one comes.
	if err := h.removeLink(at); err != nil {
		return hookSeal{}, err
	}
	l, err := link.AttachTCX(link.TCXOptions{Interface: at.ifindex, Attach: at.attach, Program: program, Anchor: link.Head()})
	if err != nil {
		return hookSeal{}, err
	}
	h.links[at] = l
	info, err := l.Info()
	if err != nil {
		return hookSeal{}, err
	}
	if err := errors.Join(h.pin(at, l), h.removeFilter(at)); err != nil {
		return hookSeal{}, err
	}
	first, list, err := firstLink(at)
	if err == nil && first != info.ID {
		err = errOvertaken
	}
	return hookSeal{Link: first, tcxList: list}, err
}

func linkPath(pinDir string, at hook) string {
	return filepath.Join(pinDir, hooksDir, strconv.Itoa(at.ifindex)+"-"+at.name)
}

func (h *Hooks) pin(at hook, l link.Link) error {
	if h.pinDir == "" {
		return nil
	}
	path := linkPath(h.pinDir, at)
	if err := os.Mkdir(filepath.Dir(path), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := l.Pin(path); err != nil {
		return fmt.Errorf("pin the link: %w", err)
	}
	return nil
}

// link returns our link for a hook, or nil. It may no longer be attached.
func (h *Hooks) link(at hook) (link.Link, error) {
	if l := h.links[at]; l != nil || h.pinDir == "" {
		return l, nil
	}
	l, err := link.LoadPinnedLink(linkPath(h.pinDir, at), nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("open the pinned link: %w", err)
	}
	h.links[at] = l
	return l, nil
}

func (h *Hooks) removeLink(at hook) error {
	l, err := h.link(at)
	if l == nil {
		return err
	}
	delete(h.links, at)
	// Without Detach, the kernel would let go of the hook some time later.
	return errors.Join(l.Detach(), l.Unpin(), l.Close())
}

// checkLinks fails if another instance is attached to a hook by TCX.
func (h *Hooks) checkLinks(at hook) error {
	if list, err := h.tcxList(at); list.Programs == 0 {
		return err
	}
	q, err := link.QueryPrograms(link.QueryOptions{Target: at.ifindex, Attach: at.attach})
	if err != nil {
		return err
	}
	isLink := func(l link.Link) func(link.AttachedProgram) bool {
		info, err := l.Info()
		return func(p link.AttachedProgram) bool {
			id, _ := p.LinkID()
			return err == nil && id == info.ID
		}
	}
	if own, _ := h.link(at); own != nil {
		q.Programs = slices.DeleteFunc(q.Programs, isLink(own))
	}

	// Pins beside ours name their instance, and take no privilege to open.
	if h.pinDir != "" {
		parent := filepath.Dir(h.pinDir)
		instances, _ := os.ReadDir(parent) // what cannot be read is left to the check below
		for _, instance := range instances {
			l, err := link.LoadPinnedLink(linkPath(filepath.Join(parent, instance.Name()), at), nil)
			if err != nil {
				continue
			}
			attached := slices.ContainsFunc(q.Programs, isLink(l))
			l.Close()
			if attached {
				return hookedBy(instance.Name())
			}
		}
	}
	// An instance on another bpffs shows only by its program's name, and to
	// read that takes CAP_SYS_ADMIN, as mounting a bpffs does.
	for _, p := range q.Programs {
		if strings.HasPrefix(programName(p.ID), brand) {
			return hookedBy(fmt.Sprint("BPF program ", p.ID))
		}
	}
	return nil
}

func programName(id ebpf.ProgramID) string {
	p, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return ""
	}
	defer p.Close()
	info, err := p.Info()
	if err != nil {
		return ""
	}
	return info.Name
}

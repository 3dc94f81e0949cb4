//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// ErrAFXDP means that an XDP program hands packets to an AF_XDP socket. What that
// socket sends passes no program, so tracing cannot see it.
var ErrAFXDP = errors.New("it hands packets to an AF_XDP socket, whose downlink passes no program")

// examine returns the name of a program's main function, if tracing that would
// show both directions.
func examine(target *ebpf.Program, id ebpf.ProgramID) (function string, err error) {
	parts, err := extensions(id)
	if err != nil {
		return "", fmt.Errorf("list its extensions: %w", err)
	}
	parts = append(parts, id)
	for i := 0; i < len(parts); i++ {
		called, err := checkMaps(parts[i])
		if err != nil {
			return "", err
		}
		for _, id := range called {
			if !slices.Contains(parts, id) {
				parts = append(parts, id)
			}
		}
	}

	info, err := target.Info()
	if err != nil {
		return "", err
	}
	functions, err := info.FuncInfos()
	if _, described := info.BTFID(); !described || err == nil && len(functions) == 0 {
		return "", errors.New("it has no BTF: build the UPF's program with clang -g, or use --upf-netns or --mirror")
	} else if err != nil {
		return "", fmt.Errorf("read its BTF: %w", err)
	}
	return functions[0].Func.Name, nil
}

// extensions returns the programs that replace functions of another, as those
// behind libxdp's dispatcher do.
func extensions(id ebpf.ProgramID) (ids []ebpf.ProgramID, err error) {
	var links link.Iterator
	defer links.Close()
	for links.Next() {
		info, err := links.Link.Info()
		if err != nil {
			continue // of a kind that is newer than the library, and so no extension
		}
		t := info.Tracing()
		if t == nil || t.TargetObjectId != uint32(id) {
			continue
		}
		// An extension has the attach type of its target.
		if kind := ebpf.AttachType(t.AttachType); kind == ebpf.AttachNone || kind == ebpf.AttachXDP {
			ids = append(ids, info.Program)
		}
	}
	return ids, links.Err()
}

// checkMaps fails if a program can pass packets to where tracing does not follow.
// It returns the programs that it can reach by a tail call.
func checkMaps(id ebpf.ProgramID) (called []ebpf.ProgramID, err error) {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil, err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	ids, _ := info.MapIDs()
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return nil, fmt.Errorf("open its map %d: %w", id, err)
		}
		defer m.Close()
		switch m.Type() {
		case ebpf.XSKMap:
			return nil, ErrAFXDP
		case ebpf.CPUMap:
			return nil, errors.New("it hands packets to other CPUs, where another program may wrap them: use --upf-netns or --mirror")
		case ebpf.ProgramArray:
			for slot := range m.MaxEntries() {
				var next uint32
				if err := m.Lookup(slot, &next); err == nil {
					called = append(called, ebpf.ProgramID(next))
				}
			}
		default:
		}
	}
	return called, nil
}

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
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Tracer stamps the G-PDUs that XDP programs receive and send, which tc never
// sees. It needs CAP_SYS_ADMIN, and the kernel's BTF. One goroutine owns it.
//
// A trace keeps its XDP program alive, with all the maps of that program, until
// [Tracer.Retain] lets go of it. The traces of a pinned Probe outlive the process.
type Tracer struct {
	probe  *Probe
	dir    string
	traces map[uint32]trace // those of this process, by program id
}

// trace is a link on a program's entry, and one on its exit. They are pinned in a
// folder whose name has the program's id and the time since when it is traced.
type trace struct {
	links []link.Link
	since time.Duration
}

const tracesDir = "traces"

var traceEnds = [...]string{traceProgIdlewheelEnter, traceProgIdlewheelExit}

// Tracer returns the keeper of the Probe's traces. Close it before the Probe.
func (p *Probe) Tracer() *Tracer {
	t := &Tracer{probe: p, traces: map[uint32]trace{}}
	if p.pinDir != "" {
		t.dir = filepath.Join(p.pinDir, tracesDir)
	}
	return t
}

// Keep traces the XDP program with the given id, and returns since when all its
// packets have been seen. An earlier process's trace is replaced with no gap.
func (t *Tracer) Keep(id uint32) (since time.Duration, err error) {
	if tr, ok := t.traces[id]; ok {
		return tr.since, nil
	}
	var tr trace
	tr.links, err = t.attach(id)
	if err == nil {
		tr.since, err = t.pin(id, tr.links)
	}
	if err != nil {
		return 0, errors.Join(fmt.Errorf("cannot trace XDP program %d: %w", id, err), tr.close(), t.drop(id))
	}
	t.traces[id] = tr
	return tr.since, nil
}

// Retain ends the traces of all programs but the given ones.
func (t *Tracer) Retain(ids ...uint32) (err error) {
	for id := range t.pinned() {
		if !slices.Contains(ids, id) {
			err = errors.Join(err, t.drop(id))
		}
	}
	for id := range t.traces {
		if !slices.Contains(ids, id) {
			err = errors.Join(err, t.drop(id))
		}
	}
	return err
}

// Close leaves the traces in place if the Probe is pinned, and else ends them.
func (t *Tracer) Close() (err error) {
	for _, tr := range t.traces {
		err = errors.Join(err, tr.close())
	}
	clear(t.traces)
	return err
}

// takeOver gives the Probe's programs to every pinned trace. One that cannot
// have them ends, and the next Keep says why.
func (t *Tracer) takeOver() error {
	for id := range t.pinned() {
		_, _ = t.Keep(id)
	}
	return t.Close()
}

func (tr trace) close() (err error) {
	for _, l := range tr.links {
		err = errors.Join(err, l.Close())
	}
	return err
}

func (t *Tracer) drop(id uint32) error {
	err := t.traces[id].close()
	delete(t.traces, id)
	if since, ok := t.pinned()[id]; ok {
		err = errors.Join(err, os.RemoveAll(t.folder(id, since)))
	}
	return err
}

func (t *Tracer) folder(id uint32, since time.Duration) string {
	return filepath.Join(t.dir, fmt.Sprintf("%d-%d", id, since))
}

// pinned returns the start of each pinned trace.
func (t *Tracer) pinned() map[uint32]time.Duration {
	traces := map[uint32]time.Duration{}
	folders, _ := os.ReadDir(t.dir) // there is none before the first trace
	for _, folder := range folders {
		program, start, _ := strings.Cut(folder.Name(), "-")
		id, idErr := strconv.ParseUint(program, 10, 32)
		since, sinceErr := strconv.ParseInt(start, 10, 64)
		if idErr == nil && sinceErr == nil {
			traces[uint32(id)] = time.Duration(since)
		}
	}
	return traces
}

// pin pins new links over the old, which ends those, and returns the trace's start.
func (t *Tracer) pin(id uint32, links []link.Link) (time.Duration, error) {
	if t.dir == "" {
		return Now(), nil
	}
	since, whole := t.pinned()[id]
	for _, name := range traceEnds {
		_, err := os.Stat(filepath.Join(t.folder(id, since), name))
		whole = whole && err == nil
	}
	if !whole {
		stale := t.folder(id, since)
		since = Now()
		if err := errors.Join(os.RemoveAll(stale), os.MkdirAll(t.folder(id, since), 0o700)); err != nil {
			return 0, err
		}
	}
	for i, l := range links {
		if err := pinOver(l, filepath.Join(t.folder(id, since), traceEnds[i])); err != nil {
			return 0, fmt.Errorf("pin the trace: %w", err)
		}
	}
	return since, nil
}

// attach returns the links that it has made, even with an error.
func (t *Tracer) attach(id uint32) (links []link.Link, err error) {
	target, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("%w: to open another process's program takes CAP_SYS_ADMIN", unix.EPERM)
	} else if err != nil {
		return nil, err
	}
	defer target.Close()
	function, err := examine(target, ebpf.ProgramID(id))
	if err != nil {
		return nil, err
	}
	programs, err := t.load(target, function)
	if err != nil {
		return nil, explainTrace(err)
	}
	defer programs.Close()
	for _, name := range traceEnds {
		l, err := link.AttachTracing(link.TracingOptions{Program: programs.Programs[name]})
		if err != nil {
			return links, explainTrace(err)
		}
		links = append(links, l)
	}
	return links, nil
}

// load loads the tracing programs for one target, over the Probe's maps.
func (t *Tracer) load(target *ebpf.Program, function string) (*ebpf.Collection, error) {
	spec, err := loadTrace()
	if err != nil {
		return nil, err
	}
	shared := map[string]*ebpf.Map{}
	for name, m := range t.probe.collection.Maps {
		if want := spec.Maps[name]; want != nil && isState(name) {
			want.MaxEntries, shared[name] = m.MaxEntries(), m
		}
	}
	for _, program := range spec.Programs {
		program.AttachTarget, program.AttachTo = target, function
	}
	table := &t.probe.table
	if err := configure(spec, Options{N4Port: t.probe.options.N4Port}, uint32(len(table.buckets)), uint32(len(table.cells))); err != nil {
		return nil, err
	}
	return ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: shared})
}

func explainTrace(err error) error {
	const otherwise = "use --upf-netns or --mirror"
	if errors.Is(err, unix.EPERM) {
		// cilium/ebpf's text suggests the memlock limit, which Linux 5.11 dropped.
		return fmt.Errorf("the kernel refuses tracing programs (%w), as it does in lockdown: %s", unix.EPERM, otherwise)
	}
	if _, missing := btf.LoadKernelSpec(); missing != nil {
		return fmt.Errorf("the kernel has no BTF: boot one that is built with CONFIG_DEBUG_INFO_BTF, or %s", otherwise)
	}
	return fmt.Errorf("the kernel refuses the tracing programs (%w): %s", err, otherwise)
}

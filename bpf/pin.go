//go:build linux

package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Names in the pin folder. A BPF file system allows no dot in them.
const (
	mapsDir    = "maps"
	stagingDir = "maps-new"
	labelName  = "label"
	hooksDir   = "hooks"
)

const startOver = "run 'idlewheel detach' to start over, which forgets the current sessions"

// isState tells the maps that are pinned from those of the programs' variables.
func isState(name string) bool { return !strings.HasPrefix(name, ".") }

// pins is the pinned state, as its label describes it. Of a folder where nothing
// was published, it has no label and no maps.
type pins struct {
	dir   string // empty if nothing is to be pinned
	label label
	maps  map[pinName]*ebpf.Map // as they were opened, of this and of earlier generations
}

// openPins opens the pinned maps, if they can be used for c. Close them either way.
func openPins(c Config) (*pins, error) {
	ps := &pins{maps: map[pinName]*ebpf.Map{}}
	if c.PinDir == "" {
		return ps, nil
	}
	ps.dir = filepath.Join(c.PinDir, mapsDir)
	files, err := os.ReadDir(ps.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return ps, nil
	} else if err != nil {
		return ps, ps.damaged(mapsDir, err)
	}
	ps.label, err = readLabel(filepath.Join(ps.dir, labelName))
	if err != nil {
		return ps, ps.damaged(labelName, err)
	}
	if ps.label.Format > format {
		return ps, fmt.Errorf("the kernel state in %s has format %d, newer than this version's %d: run the newer idlewheel, or %s",
			ps.dir, ps.label.Format, format, startOver)
	}
	if err := ps.load(files); err != nil {
		return ps, err
	}
	return ps, ps.checkFit(c)
}

// load leaves out what a killed process pinned and did not publish.
func (ps *pins) load(files []fs.DirEntry) error {
	spec, err := ps.label.config().spec(Options{})
	if err != nil {
		return err
	}
	maps.DeleteFunc(spec.Maps, func(name string, _ *ebpf.MapSpec) bool {
		return !isState(name) || ps.label.Format == 1 && !slices.Contains(format1, name)
	})
	for _, file := range files {
		n := parsePinName(file.Name())
		if spec.Maps[n.name] == nil || n.generation > ps.label.pin(n.name).generation {
			continue
		}
		m, err := ebpf.LoadPinnedMap(ps.path(n), nil)
		if err != nil {
			return ps.damaged(file.Name(), err)
		}
		ps.maps[n] = m
	}
	for name, want := range spec.Maps {
		m := ps.maps[ps.label.pin(name)]
		if m == nil {
			return ps.damaged(name, fs.ErrNotExist)
		}
		if err := want.Compatible(m); err != nil {
			return ps.damaged(name, err)
		}
	}
	return nil
}

func (ps *pins) damaged(name string, err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("open the kernel state in %s: %w: run as its owner, with CAP_BPF", ps.dir, err)
	}
	return fmt.Errorf("the kernel state in %s is damaged (%s: %w): %s", ps.dir, name, err, startOver)
}

func (ps *pins) close() {
	for _, m := range ps.maps {
		m.Close()
	}
}

func (ps *pins) path(n pinName) string { return filepath.Join(ps.dir, n.String()) }

// kept returns the maps that stay in use under the next label.
func (ps *pins) kept(next label) map[string]*ebpf.Map {
	kept := map[string]*ebpf.Map{}
	for n, m := range ps.maps {
		if n == next.pin(n.name) {
			kept[n.name] = m
		}
	}
	return kept
}

// former returns the earlier generations of a map, oldest first.
func (ps *pins) former(name string) (former []pinName) {
	for n := range ps.maps {
		if n.name == name && n != ps.label.pin(name) {
			former = append(former, n)
		}
	}
	slices.SortFunc(former, func(a, b pinName) int { return cmp.Compare(a.generation, b.generation) })
	return former
}

// publish pins the maps that are new, and commits them by one rename: that of
// their folder the first time, and later that of the label.
func (ps *pins) publish(next label, all map[string]*ebpf.Map) (err error) {
	switch {
	case ps.dir == "" || next == ps.label:
	case ps.label.Format == 0:
		staging := filepath.Join(filepath.Dir(ps.dir), stagingDir)
		err = errors.Join(os.RemoveAll(staging), os.MkdirAll(staging, 0o700))
		if err == nil {
			err = ps.pinNew(staging, next, all)
		}
		if err == nil {
			err = os.Rename(staging, ps.dir)
		}
		err = errors.Join(err, os.RemoveAll(staging))
	default:
		err = ps.pinNew(ps.dir, next, all)
	}
	if err != nil {
		return fmt.Errorf("pin the kernel state in %s: %w", filepath.Dir(ps.dir), err)
	}
	ps.label = next
	return nil
}

func (ps *pins) pinNew(dir string, next label, all map[string]*ebpf.Map) error {
	for name, m := range all {
		if n := next.pin(name); isState(name) && ps.maps[n] == nil {
			if err := pinOver(m, filepath.Join(dir, n.String())); err != nil {
				return err
			}
		}
	}
	if err := interrupt(); err != nil {
		return err
	}
	return writeLabel(filepath.Join(dir, labelName), next)
}

func (ps *pins) markSettled() error {
	ps.label.Unsettled, ps.label.Upgraded = 0, min(ps.label.Upgraded, Now())
	return writeLabel(filepath.Join(ps.dir, labelName), ps.label)
}

// tidy removes the maps of other generations, but for the rings that are yet to be read.
func (ps *pins) tidy() error {
	files, _ := os.ReadDir(ps.dir) // there are none if nothing is pinned
	var errs []error
	for _, file := range files {
		n := parsePinName(file.Name())
		present := ps.label.pin(n.name).generation
		if n.generation > present || n.generation < present && n.name != mapRing || strings.HasSuffix(n.name, asideSuffix) {
			errs = append(errs, os.Remove(ps.path(n)))
		}
	}
	return errors.Join(errs...)
}

// Detach removes an instance's hooks and maps from the kernel, whatever their
// format or condition, and then the pin folder. No Probe may be open on it.
func Detach(pinDir string) error {
	var stat unix.Statfs_t
	if err := unix.Statfs(pinDir, &stat); err == nil && uint32(stat.Type) != unix.BPF_FS_MAGIC {
		return fmt.Errorf("detach: %s is not on a BPF file system, so it holds no pins and is left alone", pinDir)
	}
	if err := errors.Join(eachInterface(newHooks(pinDir).Remove), os.RemoveAll(pinDir)); err != nil {
		return fmt.Errorf("detach: %w", err)
	}
	return nil
}

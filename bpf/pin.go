//go:build linux

package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// format is the version of all that is pinned in mapsDir: the maps, their sizes
// for a given Config, the hashes and the records. Raise it when any changes.
const format = 1

// Names in the pin folder. A BPF file system allows no dot in them.
const (
	mapsDir    = "maps"
	stagingDir = "maps-new"
	labelName  = "label"
)

// label describes the pinned maps. It is the only value of an array, and starts
// with its format in every version.
type label struct {
	Format      uint64
	MaxSessions int64
	RingSize    int64
	Created     time.Duration
}

const startOver = "run 'idlewheel detach' to start over, which forgets the current sessions"

// isState tells the maps that are pinned from those of the programs' variables.
func isState(name string) bool { return !strings.HasPrefix(name, ".") }

// loadPins opens the pinned maps. It returns none if nothing was published.
func loadPins(c Config, spec *ebpf.CollectionSpec) (map[string]*ebpf.Map, label, error) {
	if c.PinDir == "" {
		return nil, label{}, nil
	}
	dir := filepath.Join(c.PinDir, mapsDir)
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return nil, label{}, nil
	}
	damaged := func(name string, err error) error {
		if errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("open the kernel state in %s: %w: run as its owner, with CAP_BPF", dir, err)
		}
		return fmt.Errorf("the kernel state in %s is damaged (%s: %w): %s", dir, name, err, startOver)
	}

	l, err := readLabel(filepath.Join(dir, labelName))
	switch {
	case err != nil:
		return nil, l, damaged(labelName, err)
	case l.Format > format:
		return nil, l, fmt.Errorf("the kernel state in %s has format %d, newer than this version's %d: run the newer idlewheel, or %s",
			dir, l.Format, format, startOver)
	case l.MaxSessions != int64(c.MaxSessions):
		return nil, l, fmt.Errorf("the kernel state in %s was made for %d sessions, not %d: keep --max-sessions %[2]d, or %[4]s",
			dir, l.MaxSessions, c.MaxSessions, startOver)
	case l.RingSize != int64(c.RingSize):
		return nil, l, fmt.Errorf("the kernel state in %s has an N4 ring of %d bytes, not %d: keep ringSize at %[2]d, or %[4]s",
			dir, l.RingSize, c.RingSize, startOver)
	}

	maps := map[string]*ebpf.Map{}
	for name, want := range spec.Maps {
		if !isState(name) {
			continue
		}
		m, err := ebpf.LoadPinnedMap(filepath.Join(dir, name), nil)
		if err == nil {
			maps[name] = m
			err = want.Compatible(m)
		}
		if err != nil {
			closeMaps(maps)
			return nil, l, damaged(name, err)
		}
	}
	return maps, l, nil
}

// readLabel reads only the format of a label that is newer.
func readLabel(path string) (label, error) {
	m, err := ebpf.LoadPinnedMap(path, &ebpf.LoadPinOptions{ReadOnly: true})
	if err != nil {
		return label{}, err
	}
	defer m.Close()
	value, err := m.LookupBytes(uint32(0))
	if err != nil {
		return label{}, err
	}
	if words := view[uint64](value); len(words) > 0 && words[0] > format {
		return label{Format: words[0]}, nil
	}
	if labels := view[label](value); len(labels) == 1 && labels[0].Format == format {
		return labels[0], nil
	}
	return label{}, errors.New("no known format")
}

func closeMaps(maps map[string]*ebpf.Map) {
	for _, m := range maps {
		m.Close()
	}
}

// pin pins new maps aside and publishes them by one rename, so that a later Open
// finds all or none.
func pin(c Config, maps map[string]*ebpf.Map, created time.Duration) error {
	if c.PinDir == "" {
		return nil
	}
	staging := filepath.Join(c.PinDir, stagingDir)
	err := stage(staging, maps, label{format, int64(c.MaxSessions), int64(c.RingSize), created})
	if err == nil {
		err = os.Rename(staging, filepath.Join(c.PinDir, mapsDir))
	}
	if err != nil {
		return errors.Join(fmt.Errorf("pin the kernel state in %s: %w", c.PinDir, err), os.RemoveAll(staging))
	}
	return nil
}

func stage(dir string, maps map[string]*ebpf.Map, l label) error {
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o700)); err != nil {
		return err
	}
	for name, m := range maps {
		if !isState(name) {
			continue
		}
		if err := m.Pin(filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	return writeLabel(filepath.Join(dir, labelName), l)
}

func writeLabel(path string, l label) error {
	m, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: labelName, Type: ebpf.Array, KeySize: 4, ValueSize: uint32(binary.Size(l)), MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: l}},
	})
	if err != nil {
		return err
	}
	defer m.Close()
	return m.Pin(path)
}

// Detach removes an instance's hooks and maps from the kernel, whatever their
// format or condition, and then the pin folder. No Probe may be open on it.
func Detach(pinDir string) error {
	var stat unix.Statfs_t
	if err := unix.Statfs(pinDir, &stat); err == nil && uint32(stat.Type) != unix.BPF_FS_MAGIC {
		return fmt.Errorf("detach: %s is not on a BPF file system, so it holds no pins and is left alone", pinDir)
	}
	if err := errors.Join(detachHooks(pinDir), os.RemoveAll(pinDir)); err != nil {
		return fmt.Errorf("detach: %w", err)
	}
	return nil
}

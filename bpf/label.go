//go:build linux

package bpf

import (
	"encoding/binary"
	"errors"
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/cilium/ebpf"
)

// format is the version of all that is pinned in mapsDir: the maps, their sizes
// for a given Config, the hashes and the records. Raise it when any changes.
const format = 2

// label describes the pinned maps, and to replace it is to commit a change to
// them. It is the only value of an array, and starts with its format in every version.
type label struct {
	Format      uint64
	MaxSessions int64
	RingSize    int64
	Created     time.Duration
	// Format 1 ends here.

	// Tables and Ring number the present generation of the maps that are sized by
	// MaxSessions and by RingSize.
	Tables, Ring uint64
	// Upgraded is until when the programs of format 1 ran, which recorded no strays.
	Upgraded time.Duration
	// Unsettled is 1 while programs that use an earlier generation may be attached.
	Unsettled uint64
}

// format1 is the maps that format 1 had. Each is still as it was then.
var format1 = []string{
	probeMapBuckets, probeMapCells, probeMapLossMarks, mapRing, probeMapTapState,
	probeMapExpected, probeMapCpus, probeMapLocal, probeMapPeers, probeMapN4Paths,
}

func (l label) config() Config {
	return Config{MaxSessions: int(l.MaxSessions), RingSize: int(l.RingSize)}
}

// next returns the label that the maps get when they are opened with c.
func (l label) next(c Config) label {
	next := l
	next.Format, next.MaxSessions, next.RingSize = format, int64(c.MaxSessions), int64(c.RingSize)
	if l.Format == 0 {
		return next
	}
	if l.Format == 1 {
		next.Upgraded = math.MaxInt64
	}
	if next.MaxSessions != l.MaxSessions {
		next.Tables++
	}
	if next.RingSize != l.RingSize {
		next.Ring++
	}
	if next != l {
		next.Unsettled = 1
	}
	return next
}

// pin returns the present generation of a map.
func (l label) pin(name string) pinName {
	switch name {
	case probeMapBuckets, probeMapCells, probeMapLossMarks:
		return pinName{name, l.Tables}
	case mapRing:
		return pinName{name, l.Ring}
	}
	return pinName{name, 0}
}

// pinName names one generation of a map: "ring", then "ring-1", and so on.
type pinName struct {
	name       string
	generation uint64
}

func (n pinName) String() string {
	if n.generation == 0 {
		return n.name
	}
	return n.name + "-" + strconv.FormatUint(n.generation, 10)
}

func parsePinName(file string) pinName {
	name, number, _ := strings.Cut(file, "-")
	generation, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return pinName{name: file}
	}
	return pinName{name, generation}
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
	whole := make([]byte, binary.Size(label{}))
	copy(whole, value)
	switch l := view[label](whole)[0]; {
	case l.Format > format:
		return label{Format: l.Format}, nil
	case l.Format == format && len(value) == len(whole), l.Format == 1 && len(value) == 32:
		return l, nil
	}
	return label{}, errors.New("no known format")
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
	return pinOver(m, path)
}

const asideSuffix = "-new"

// pinOver pins an object that has no pin yet, and in one step replaces what was there.
func pinOver(object interface{ Pin(string) error }, path string) error {
	aside := path + asideSuffix
	if err := errors.Join(os.RemoveAll(aside), object.Pin(aside)); err != nil {
		return err
	}
	return os.Rename(aside, path)
}

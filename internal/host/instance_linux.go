package host

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"
)

const (
	// trailFile, in a state folder, leads to its pins when the folder has been moved.
	trailFile = "pins"
	// ownerLink, in a pin folder, leads to its state folder when the pin folder's
	// name does not. The name stays, since clsact filters are known by it.
	ownerLink = "owner"
)

// An instance is a state folder and the place of its pins.
type instance struct {
	stateDir string
	root     string // a bpffs
	mounted  bool
	name     string
}

// A trail says where a state folder was, and where its pins were, at its last start.
type trail struct {
	StateDir string `json:"stateDir"`
	Name     string `json:"name"`
	Boot     string `json:"boot"`
	Device   uint64 `json:"device"` // the bpffs's
}

func readTrail(stateDir string) (t trail) {
	data, _ := os.ReadFile(filepath.Join(stateDir, trailFile))
	if err := json.Unmarshal(data, &t); err != nil || t.Name != filepath.Base(t.Name) || strings.HasPrefix(t.Name, ".") {
		return trail{} // the pins of a folder that stays in place are found without
	}
	return t
}

func findInstance(stateDir string) (i instance, err error) {
	i.stateDir, err = canonical(stateDir)
	if err != nil {
		return i, fmt.Errorf("find the state folder: %w", err)
	}
	i.root, i.mounted = BPFFS(i.stateDir)
	last := readTrail(i.stateDir)
	i.name = i.findName(last)
	if _, err := os.Stat(i.pinDir()); err != nil && last.StateDir == i.stateDir && last.Boot == bootID() && isCovered(i.root, last.Device) {
		return i, fmt.Errorf("another file system is mounted over %s, and hides the mount that holds this instance's pins: "+
			"run `umount %[1]s` to uncover them, and have the other tool use that mount", i.root)
	}
	return i, nil
}

func (i instance) pinDir() string { return filepath.Join(i.root, pinsFolder, i.name) }

// owns reports whether the pin folder of a name is, or would be, stateDir's.
func (i instance) owns(stateDir, name string) bool {
	owner, err := os.Readlink(filepath.Join(i.root, pinsFolder, name, ownerLink))
	return err == nil && owner == stateDir || err != nil && name == instanceName(stateDir)
}

func (i instance) findName(last trail) string {
	folders, _ := os.ReadDir(filepath.Join(i.root, pinsFolder)) // there may be none yet
	var own string
	for _, f := range folders {
		switch name := f.Name(); {
		case name == last.Name && i.owns(last.StateDir, name) && readTrail(last.StateDir).Name != name:
			return name // the folder was moved here: a copy would have left its trail behind
		case i.owns(i.stateDir, name) && (own == "" || name == last.Name):
			own = name
		}
	}
	if own != "" {
		return own
	}
	// An instance that has moved away from here keeps the plain name.
	name := instanceName(i.stateDir)
	for n := 2; exists(filepath.Join(i.root, pinsFolder, name)); n++ {
		name = fmt.Sprintf("%s-%d", instanceName(i.stateDir), n)
	}
	return name
}

// claim makes the links that lead from the state folder to the pins, and back.
func (i instance) claim() error {
	if err := os.MkdirAll(filepath.Dir(i.pinDir()), 0o700); err != nil {
		return err
	}
	if !i.owns(i.stateDir, i.name) {
		link := filepath.Join(i.pinDir(), ownerLink)
		os.Remove(link + "-next") // left by a crash, if it is there
		if err := errors.Join(os.MkdirAll(i.pinDir(), 0o700), os.Symlink(i.stateDir, link+"-next"), os.Rename(link+"-next", link)); err != nil {
			return err
		}
	}
	if t := (trail{i.stateDir, i.name, bootID(), deviceOf(i.root)}); t != readTrail(i.stateDir) {
		data, _ := json.Marshal(t)
		path := filepath.Join(i.stateDir, trailFile)
		err := os.WriteFile(path+".new", data, 0o600)
		if err == nil {
			err = os.Rename(path+".new", path)
		}
		if err != nil {
			os.Remove(path + ".new") // a full disk must not keep the instance from starting
		}
	}
	return nil
}

// Covered reports whether something has been mounted over pinDir, of which anchor is the Anchor.
func Covered(pinDir, anchor string) bool {
	return deviceOf(filepath.Dir(pinDir)) != deviceOf(filepath.Dir(anchor))
}

// isCovered reports whether a device is mounted at path, beneath another.
func isCovered(path string, device uint64) bool {
	mounts, _ := os.ReadFile("/proc/self/mountinfo") // without it, none is known
	for line := range strings.Lines(string(mounts)) {
		if f := strings.Fields(line); len(f) > 4 && f[4] == path && f[2] == fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device)) {
			return deviceOf(path) != device
		}
	}
	return false
}

func deviceOf(path string) uint64 {
	var stat unix.Stat_t
	_ = unix.Stat(path, &stat) // zero is no device
	return stat.Dev
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // the daemon complains of that by itself
	return strings.TrimSpace(string(id))
}

// canonical returns an absolute path without links. Its last parts need not exist.
func canonical(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	resolved, err := filepath.EvalSymlinks(dir)
	if errors.Is(err, fs.ErrNotExist) {
		resolved, err = canonical(filepath.Dir(dir))
		resolved = filepath.Join(resolved, filepath.Base(dir))
	}
	return resolved, err
}

var notAlphanumeric = regexp.MustCompile(`[^A-Za-z0-9]+`)

// instanceName spells a state folder's path with what a bpffs and a filter's
// name allow, so that people can tell whose pins they see. A hash keeps it unique.
func instanceName(stateDir string) string {
	const longest = 64
	name := notAlphanumeric.ReplaceAllString(stateDir, "-")
	name = name[max(0, len(name)-longest):]
	return strings.TrimLeft(fmt.Sprintf("%s-%08x", name, uint32(xxhash.Sum64String(stateDir))), "-")
}

package host

import (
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
	systemBPFFS = "/sys/fs/bpf" // where a host mounts the BPF file system
	pinsFolder  = "idlewheel"   // in a bpffs, holds a folder for each instance
)

// PinDir returns the folder that holds the pins of the instance in stateDir,
// which must exist. The folder is on the bpffs at stateDir/bpf if one is mounted
// there, and else on the system's. With neither, PinDir mounts one. It makes the
// folder's parent, and leaves the folder itself to whoever pins.
func PinDir(stateDir string) (string, error) {
	dir, err := canonical(stateDir)
	if err != nil {
		return "", fmt.Errorf("find the state folder: %w", err)
	}
	root, ok := BPFFS(dir)
	if !ok {
		if root, err = mountBPFFS(dir); err != nil {
			return "", fmt.Errorf("mount a BPF file system: %w: run `mount -t bpf bpf %s`, or grant CAP_SYS_ADMIN", err, systemBPFFS)
		}
	}
	pinDir := filepath.Join(root, pinsFolder, instanceName(dir))
	if err := os.MkdirAll(filepath.Dir(pinDir), 0o700); err != nil {
		return "", fmt.Errorf("make the folder for pins: %w: run as root, or mount a bpffs of this user's at %s", err, privateBPFFS(dir))
	}
	return pinDir, nil
}

// Pinned reports whether the instance in stateDir has pins. It changes nothing.
func Pinned(stateDir string) bool {
	dir, err := canonical(stateDir)
	if err == nil {
		root, _ := BPFFS(dir)
		_, err = os.Stat(filepath.Join(root, pinsFolder, instanceName(dir)))
	}
	return err == nil
}

func canonical(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

// RemovePinDir undoes PinDir, once the pins are gone. The system's bpffs stays
// as it is, since others may have come to use it.
func RemovePinDir(stateDir string) error {
	private := privateBPFFS(stateDir)
	if !isBPFFS(private) {
		return nil
	}
	if err := unix.Unmount(private, unix.MNT_DETACH); err != nil {
		return &fs.PathError{Op: "unmount", Path: private, Err: err}
	}
	return os.Remove(private)
}

// BPFFS returns the mounted BPF file system that PinDir would use, if there is one.
func BPFFS(stateDir string) (string, bool) {
	if private := privateBPFFS(stateDir); isBPFFS(private) {
		return private, true
	}
	return systemBPFFS, isBPFFS(systemBPFFS) && !errors.Is(unix.Access(systemBPFFS, unix.W_OK), unix.EROFS)
}

func privateBPFFS(stateDir string) string { return filepath.Join(stateDir, "bpf") }

func isBPFFS(path string) bool {
	var s unix.Statfs_t
	return unix.Statfs(path, &s) == nil && s.Type == unix.BPF_FS_MAGIC
}

func mountBPFFS(stateDir string) (string, error) {
	mount := func(path string) error {
		return unix.Mount("bpf", path, "bpf", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "mode=0700")
	}
	// Two instances that start together must not mount one over the other's pins.
	if lock, err := os.Open(filepath.Dir(systemBPFFS)); err == nil {
		defer lock.Close()
		if unix.Flock(int(lock.Fd()), unix.LOCK_EX) == nil && !isBPFFS(systemBPFFS) && mount(systemBPFFS) == nil {
			return systemBPFFS, nil
		}
	}
	if root, ok := BPFFS(stateDir); ok {
		return root, nil
	}
	private := privateBPFFS(stateDir)
	if err := os.MkdirAll(private, 0o700); err != nil {
		return "", err
	}
	if err := mount(private); err != nil {
		os.Remove(private)
		return "", err
	}
	return private, nil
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

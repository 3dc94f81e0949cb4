package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

const (
	systemBPFFS = "/sys/fs/bpf" // where a host mounts the BPF file system
	pinsFolder  = "idlewheel"   // in a bpffs, holds a folder for each instance
)

// PinDir returns the folder that holds the pins of the instance in stateDir. The
// folder is on the bpffs at stateDir/bpf if one is mounted there, and else on the
// system's. With neither, PinDir mounts one. It makes the folder's parent, and as
// a rule leaves the folder itself to whoever pins. The caller holds the instance's
// lock, unless stateDir is gone.
func PinDir(stateDir string) (string, error) {
	i, err := findInstance(stateDir)
	if err != nil {
		return "", err
	}
	if !i.mounted {
		i.root, err = mountBPFFS(i.stateDir)
		if err != nil {
			return "", mountError(err)
		}
	}
	if err := i.claim(); err != nil {
		return "", fmt.Errorf("make the folder for pins: %w: run as root, or mount a bpffs of this user's at %s", err, privateBPFFS(i.stateDir))
	}
	return i.pinDir(), nil
}

func mountError(err error) error {
	return fmt.Errorf("mount a BPF file system: %w: run `mount -t bpf bpf %s`, or grant CAP_SYS_ADMIN", err, systemBPFFS)
}

// CheckMount returns the error that PinDir would give for want of a bpffs. It changes nothing.
func CheckMount(stateDir string) error {
	if _, mounted := BPFFS(stateDir); !mounted && !Capable(unix.CAP_SYS_ADMIN) {
		return mountError(unix.EPERM)
	}
	return nil
}

// FindPins returns the folder that PinDir would, which need not exist. It fails
// if a mount hides that, and changes nothing.
func FindPins(stateDir string) (string, error) {
	i, err := findInstance(stateDir)
	return i.pinDir(), err
}

// Pinned reports whether the instance in stateDir has pins. It changes nothing.
func Pinned(stateDir string) bool {
	pinDir, err := FindPins(stateDir)
	pins, _ := os.ReadDir(pinDir) // there are none if it cannot be read
	return err == nil && slices.ContainsFunc(pins, func(pin fs.DirEntry) bool { return pin.Name() != ownerLink })
}

// Anchor returns a path that leads to pinDir whatever is later mounted over it,
// until release is called.
func Anchor(pinDir string) (path string, release func() error, err error) {
	parent, err := os.Open(filepath.Dir(pinDir))
	if err != nil {
		return "", nil, err
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", parent.Fd(), filepath.Base(pinDir)), parent.Close, nil
}

// RemovePinDir undoes PinDir, once the pins are gone. The system's bpffs stays
// as it is, since others may have come to use it.
func RemovePinDir(stateDir string) error {
	os.Remove(filepath.Join(stateDir, trailFile)) // one that stays leads nowhere
	private := privateBPFFS(stateDir)
	if !isBPFFS(private) {
		return nil
	}
	err := unix.Unmount(private, unix.MNT_DETACH)
	switch {
	case errors.Is(err, unix.EPERM):
		return nil // someone else mounted it, as a container's runtime does
	case err != nil:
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
		if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err == nil && !isBPFFS(systemBPFFS) {
			_ = mount(systemBPFFS) // or else one is mounted in the state folder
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

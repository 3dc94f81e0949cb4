package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Check says why this process cannot make a sandbox and load eBPF programs in
// it, or returns nil.
func Check() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("read capabilities: %w", err)
	}
	var missing []string
	for _, c := range []struct {
		bit  int
		name string
	}{
		{unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN"},
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN"},
		{unix.CAP_NET_RAW, "CAP_NET_RAW"},
	} {
		if sets[0].Effective&(1<<c.bit) == 0 {
			missing = append(missing, c.name)
		}
	}
	if missing != nil {
		return errors.New("this process lacks " + strings.Join(missing, ", "))
	}
	// The first user namespace maps every id to itself.
	if ids, err := os.ReadFile("/proc/self/uid_map"); err == nil && !strings.Contains(string(ids), "4294967295") {
		return errors.New("this process is in a user namespace, whose capabilities do not count for eBPF")
	}
	return nil
}

// Command returns a command that runs this executable in a new sandbox. The
// copy must call Prepare first. It is killed if its parent dies.
func Command(ctx context.Context, args ...string) *exec.Cmd {
	self, err := os.Executable()
	if err != nil {
		return &exec.Cmd{Err: fmt.Errorf("find own executable: %w", err)}
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), marker+"="+namespaces())
	// Go makes all mounts private after it unshares the mount namespace.
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Unshareflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS,
		Pdeathsig:    unix.SIGKILL,
	}
	return cmd
}

// namespaces names this process's network and mount namespaces.
func namespaces() string {
	network, _ := os.Readlink("/proc/self/ns/net")
	mounts, _ := os.Readlink("/proc/self/ns/mnt")
	return network + " " + mounts
}

// Prepare brings loopback up and mounts a fresh /sys, which shows the
// sandbox's devices and hides the host's BPF file system.
func Prepare() error {
	// A stray variable must not make us cover the host's own /sys.
	left, own := strings.Fields(outer), strings.Fields(namespaces())
	if len(left) != 2 || len(own) != 2 || left[0] == own[0] || left[1] == own[1] {
		return fmt.Errorf("this process has no namespaces of its own: unset %s", marker)
	}
	// What this process starts shares the sandbox, and has none of its own.
	if err := os.Unsetenv(marker); err != nil {
		return err
	}
	if err := unix.Mount("sysfs", "/sys", "sysfs", 0, ""); err != nil {
		return fmt.Errorf("mount /sys in the sandbox: %w", err)
	}
	lo, err := netlink.LinkByName("lo")
	if err == nil {
		err = netlink.LinkSetUp(lo)
	}
	if err != nil {
		return fmt.Errorf("bring up loopback in the sandbox: %w", err)
	}
	return nil
}

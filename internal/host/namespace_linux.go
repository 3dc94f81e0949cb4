package host

import (
	"errors"
	"fmt"
	"io/fs"
	"runtime"

	"golang.org/x/sys/unix"
)

// A namespace is another network namespace than the process's. It keeps that
// alive, with its veth pairs, until it is closed.
type namespace struct {
	fd int
	id namespaceID
}

type namespaceID struct{ device, inode uint64 }

var errNoNamespace = errors.New("there is no network namespace")

// namespaceAt returns what is at a path now, or zero.
func namespaceAt(path string) namespaceID {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return namespaceID{}
	}
	return namespaceID{stat.Dev, stat.Ino}
}

// openNamespace fails with errNoNamespace where there may yet come to be one.
func openNamespace(path string) (*namespace, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESRCH) {
		return nil, fmt.Errorf("%w at %s", errNoNamespace, path)
	} else if err != nil {
		return nil, fmt.Errorf("open --upf-netns %s: %w: a path in /proc takes CAP_SYS_PTRACE", path, err)
	}
	var (
		stat   unix.Stat_t
		system unix.Statfs_t
	)
	if err := errors.Join(unix.Fstat(fd, &stat), unix.Fstatfs(fd, &system)); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("read --upf-netns %s: %w", path, err)
	}
	n := &namespace{fd, namespaceID{stat.Dev, stat.Ino}}
	switch {
	case system.Type != unix.NSFS_MAGIC && stat.Mode&unix.S_IFMT == unix.S_IFREG && stat.Size == 0:
		err = fmt.Errorf("%w at %s", errNoNamespace, path) // it is made as an empty file, and then mounted
	case system.Type != unix.NSFS_MAGIC || !n.isNetwork():
		err = fmt.Errorf("--upf-netns %s is no network namespace: give a path such as /run/netns/NAME or /proc/PID/ns/net", path)
	case n.id == namespaceAt("/proc/thread-self/ns/net"):
		err = fmt.Errorf("--upf-netns %s is idlewheel's own network namespace: leave the setting out, or run on the container's host", path)
	default:
		err = n.do(func() error { return nil })
	}
	if err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

func (n *namespace) isNetwork() bool {
	kind, err := unix.IoctlRetInt(n.fd, unix.NS_GET_NSTYPE)
	return err == nil && kind == unix.CLONE_NEWNET
}

func (n *namespace) close() {
	if n != nil {
		unix.Close(n.fd)
	}
}

// do calls f in the namespace, or just calls it if n is nil. Sockets that f opens stay there.
func (n *namespace) do(f func() error) error {
	if n == nil {
		return f()
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // a thread that cannot go home ends with the goroutine
		home, err := unix.Open("/proc/thread-self/ns/net", unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err == nil {
			defer unix.Close(home)
			err = unix.Setns(n.fd, unix.CLONE_NEWNET)
		}
		if err != nil {
			done <- fmt.Errorf("enter the UPF's network namespace, which takes CAP_SYS_ADMIN: %w", err)
			return
		}
		err = f()
		if err := unix.Setns(home, unix.CLONE_NEWNET); err == nil {
			runtime.UnlockOSThread()
		}
		done <- err
	}()
	return <-done
}

// Within calls f on a thread that is in the network namespace at path. With no
// path, it just calls f.
func Within(path string, f func() error) error {
	if path == "" {
		return f()
	}
	netns, err := openNamespace(path)
	if err != nil {
		return err
	}
	defer netns.close()
	return netns.do(f)
}
